"""A cone inside an intersection, where each projection is a solve of its own."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.factor import orthonormalise, row_basis
from .._runtime.arrays import (
    Matrix,
    Vector,
    constant,
    epsilon,
    matmul,
    max_abs,
    with_value,
)
from .base import AbstractAtom, Margin

# From unit generators and a point, to its projection onto their polar, and multipliers.
PolarSolver = Callable[[Matrix, Vector], tuple[Vector, Vector]]
_ConeFace = tuple[Vector, Matrix, Bool[Array, " k"]]  # the projection, and a row basis


class GeneratedCone(AbstractAtom):
    generators: Matrix
    project_on_polar: PolarSolver = eqx.field(static=True)

    def lengths(self) -> list:
        return []

    def nearest(self, z: Vector) -> Vector:
        return z - self.project_on_polar(*constant((self.generators, z)))[0]

    def face(self, z: Vector, margin: Margin) -> _ConeFace:
        polar, multipliers = self.project_on_polar(*constant((self.generators, z)))
        margin = jnp.maximum(margin, 32 * epsilon(z) * max_abs(z))
        spans = (multipliers > 0) | (matmul(self.generators, polar) >= -margin)
        mix, independent, _ = row_basis(jnp.where(spans[:, None], self.generators, 0))
        return z - polar, jnp.where(spans[None, :], mix, 0), independent

    def on_face(self, face: _ConeFace, z: Vector) -> Vector:
        basis, _ = orthonormalise(self.generators, *face[1:])
        return with_value(face[0], matmul(matmul(basis, z), basis))

    @property
    def is_polyhedral(self) -> bool:
        return True

    @property
    def is_costly(self) -> bool:
        return True
