"""Linear subspaces."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp

from .._linalg.factor import materialise
from .._runtime.arrays import Matrix, Vector, matmul
from .base import AbstractAtom, Margin


class AbstractSubspace(AbstractAtom):
    @abc.abstractmethod
    def component(self, z: Vector) -> Vector:
        """The part of `z` that lies in the subspace."""

    def face(self, z: Vector, margin: Margin) -> None:
        return None

    def on_face(self, face: None, z: Vector) -> Vector:
        return self.component(z)

    def inequalities(self, z: Vector) -> tuple[Matrix, Vector, Vector]:
        normals = materialise(lambda v: v - self.component(v), z.size, z)
        return normals, jnp.zeros_like(z), jnp.zeros_like(z)

    @property
    def is_polyhedral(self) -> bool:
        return True

    @property
    def is_affine(self) -> bool:
        return True


class RowSpace(AbstractSubspace):
    basis: Matrix  # orthonormal or zero rows

    def component(self, z: Vector) -> Vector:
        return matmul(matmul(z, self.basis.T), self.basis)


class SymmetricMatrices(AbstractSubspace):
    order: int = eqx.field(static=True)

    def component(self, z: Vector) -> Vector:
        matrix = z.reshape(self.order, self.order)
        return ((matrix + matrix.T) / 2).ravel()


class ConstantDiagonals(AbstractSubspace):
    shape: tuple[int, int] = eqx.field(static=True)

    def component(self, z: Vector) -> Vector:
        rows, columns = jnp.indices(self.shape)
        diagonal = (columns - rows + self.shape[0] - 1).ravel()

        def total(terms: Vector) -> Vector:
            return jax.ops.segment_sum(terms, diagonal, sum(self.shape) - 1)

        return (total(z) / total(jnp.ones_like(z)))[diagonal]
