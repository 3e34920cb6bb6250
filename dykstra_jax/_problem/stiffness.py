"""How firmly the constraints resist a move of their rows."""

from typing import NamedTuple

from .._atoms.base import AbstractRowwise, Face
from .._linalg.krylov import LinearMap
from .._runtime.arrays import Scalar, Vector, concatenate
from .blocks import Stack


class Stiffness(NamedTuple):
    """A symmetric, positive semidefinite matrix W on the rows of a `stack`.

    Attributes:
        diagonal: W in rowwise blocks, and what is known of its diagonal in the others.
        coupled: For each of those others, the product with W.
    """

    stack: Stack
    diagonal: Vector
    coupled: list[LinearMap | None]

    @staticmethod
    def of_rows(stack: Stack, diagonal: Vector) -> "Stiffness":
        return Stiffness(stack, diagonal, [None] * len(stack.blocks))

    @staticmethod
    def at(stack: Stack, z: Vector, faces: list[Face]) -> "Stiffness":
        """E = I − D, for the Jacobian D of the projection of `z`."""
        diagonal, coupled = [], []
        for block, own, face in stack.each(z, faces):
            if isinstance(block.atom, AbstractRowwise):
                diagonal.append(block.atom.active(face))
                coupled.append(None)
            else:
                jacobian = block.atom.jacobian(face, own)
                diagonal.append(block.atom.held(face, own))
                coupled.append(lambda v, jacobian=jacobian: v - jacobian(v))
        return Stiffness(stack, concatenate(diagonal, z), coupled)

    def times(self, penalty: Scalar | float) -> "Stiffness":
        coupled = [f and (lambda v, f=f: penalty * f(v)) for f in self.coupled]
        return Stiffness(self.stack, penalty * self.diagonal, coupled)

    def __call__(self, v: Vector) -> Vector:
        if not any(self.coupled):
            return self.diagonal * v
        parts = self.stack.each(v, self.stack.split(self.diagonal), self.coupled)
        return self.stack.joined([f(v) if f else w * v for _, v, w, f in parts], v)

    def force(self, move: Vector) -> Vector:
        """Lᵀ W L `move`."""
        return self.stack.adjoint(self(self.stack.apply(move)))
