"""Linear subspaces."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp

from .._linalg.factor import materialise, orthonormalise, row_basis
from .._runtime.arrays import Mask, Matrix, Vector, matmul, unit_rows, with_value
from .._runtime.float64 import AbstractRounded, in_float64, widened
from .base import AbstractAtom, Margin


class AbstractSubspace(AbstractAtom):
    @abc.abstractmethod
    def component(self, z: Vector) -> Vector:
        """The part of `z` that lies in the subspace."""

    def lengths(self) -> list:
        return []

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


def _orthonormal(arguments: tuple[Matrix, Matrix, Mask]) -> Matrix:
    vectors, mix, independent = arguments
    return orthonormalise(unit_rows(vectors), mix, independent)[0]


class RowSpace(AbstractSubspace, AbstractRounded):
    basis: Matrix  # orthonormal or zero rows

    @staticmethod
    def of(vectors: Matrix) -> "RowSpace":
        """Float32 would turn the span of rows that nearly cancel."""
        arguments = vectors, *row_basis(unit_rows(vectors))[:2]
        exact = in_float64(_orthonormal, arguments, vectors)
        return RowSpace(with_value(exact, _orthonormal(arguments)))

    def widened(self) -> "RowSpace":
        """A step of Newton and Schulz's iteration makes it a projector again."""
        basis = widened(self.basis)
        return RowSpace(1.5 * basis - matmul(matmul(basis, basis.T), basis) / 2)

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
