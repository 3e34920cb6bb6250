"""The constraints linearised on a face, which is what every linear solver takes."""

from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.base import AbstractRowwise, Face
from .._linalg.krylov import LinearMap
from .._problem.blocks import Stack
from .._runtime.arrays import Vector


class Linearised(NamedTuple):
    """L, and the Jacobians D of the projection onto K and J of that onto a kept block.

    With E = I − D, two matrices are built from them. The finish solves with
    H = I + σ J Lᵀ E L J, on the side of the variables. The derivative solves with
    K = E D + E L J Lᵀ E, on the side of the rows. A solver that holds a curvature has
    that in place of I.
    """

    stack: Stack
    z: Vector
    faces: list[Face]
    tangential: LinearMap  # D
    kept: LinearMap | None = None  # J, if it is not the identity
    is_projector: bool = False  # whether D and J both are
    kept_is_box: bool = False

    @staticmethod
    def at(stack: Stack, z: Vector, faces: list[Face]) -> "Linearised":
        return Linearised(stack, z, faces, stack.jacobian(faces, z))

    @property
    def size(self) -> int:
        return self.stack.blocks[0].operator.shape[1]

    def row_weights(self) -> Vector:
        """The diagonal of E in rowwise blocks, and zero in the others."""
        parts = [
            b.atom.active(own) if isinstance(b.atom, AbstractRowwise) else 0 * z
            for b, z, own in self.stack.each(self.z, self.faces)
        ]
        return jnp.concatenate(parts)

    def normal(self, v: Vector) -> Vector:
        return v - self.tangential(v)

    def on_kept(self, v: Vector) -> Vector:
        return v if self.kept is None else self.kept(v)

    def moved(self, multipliers: Vector) -> Vector:
        return self.on_kept(self.stack.adjoint(multipliers))

    def coupled(self, multipliers: Vector) -> Vector:
        return self.stack.apply(self.moved(multipliers))

    def push(self, u: Vector) -> Vector:
        return self.moved(self.normal(u))

    def matvec(self, u: Vector) -> Vector:
        """K u."""
        return self.completed(u, self.stack.apply(self.push(u)))

    def completed(self, u: Vector, coupled: Vector) -> Vector:
        """K u, from `coupled` = L J Lᵀ E u. On a polyhedron, E D is zero."""
        if not self.stack.is_polyhedral:
            coupled = coupled + self.tangential(u)
        return self.normal(coupled)

    def careful_matvec(self, u: Vector) -> Vector:
        """Projecting twice squares the rounding error on K's null space."""
        if not self.is_projector:
            return self.matvec(u)
        return self.normal(self.stack.apply(self.on_kept(self.push(u))))
