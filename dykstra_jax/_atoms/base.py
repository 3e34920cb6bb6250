"""What methods and the derivative rule may ask of a set."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._linalg.krylov import LinearMap
from .._runtime.arrays import (
    Mask,
    Matrix,
    Scalar,
    Vector,
    constant,
    matmul,
    max_abs,
    norm,
    with_value,
)

Face = PyTree
Margin = Scalar | float


class AbstractAtom(eqx.Module):
    """A closed convex set K, or a soft one, whose projection is a proximal map.

    Its projection is smooth piece by piece. `face` picks the piece, and is never
    differentiated; `on_face` is that piece's formula, and is differentiated freely.
    """

    @abc.abstractmethod
    def face(self, z: Vector, margin: Margin) -> Face:
        """The piece at `z`. Constraints within `margin` of tight count as tight."""

    @abc.abstractmethod
    def on_face(self, face: Face, z: Vector) -> Vector:
        """The projection of the `z` that gave `face`."""

    def project(self, z: Vector) -> Vector:
        return self.on_face(constant(self.face(z, 0.0)), z)

    def nearest(self, z: Vector) -> Vector:
        """The value of `project`, for loops that do not differentiate it."""
        return self.project(z)

    def outside(self, z: Vector) -> Vector:
        """`z` less its projection."""
        return z - self.nearest(z)

    def outside_on_face(self, face: Face, z: Vector) -> Vector:
        return z - self.on_face(face, z)

    def residual(self, image: Vector, multipliers: Vector) -> Vector:
        """Zero exactly if `multipliers` is a normal at `image`."""
        return image - self.nearest(image + multipliers)

    def face_at(self, image: Vector, multipliers: Vector, margin: Margin) -> Face:
        """The `face` at their sum, for a solution."""
        return self.face(image + multipliers, margin)

    def tightened(self, face: Face, z: Vector, margin: Margin) -> Face:
        """`face`, with every constraint that is tight at the projection of `z`.

        It matters only where tight constraints can depend on each other. Elsewhere a
        tight one without a multiplier is a kink, at which either piece will do.
        """
        return face

    def at_step(self, length: Scalar | float) -> "AbstractAtom":
        """The atom that a dual step of this length projects onto. A set is itself."""
        return self

    def soft_cost(self, z: Vector) -> Scalar | float:
        return 0.0

    def transformed(self, scale: Scalar, offset: Vector) -> "AbstractAtom":
        """The same demand on z as this one makes on `scale * z + offset`."""
        return Transformed(self, scale, offset)

    def jacobian(self, face: Face, z: Vector) -> LinearMap:
        """The derivative of `on_face`, for uses that do not differentiate it again."""
        return jax.linearize(lambda z: self.on_face(face, z), z)[1]

    def held(self, face: Face, z: Vector) -> Vector:
        """One for each entry that the face is known to fix, for a preconditioner."""
        return jnp.zeros_like(z)

    def length(self, residual: Vector) -> Scalar:
        """The size of a displacement, as a violation of this set."""
        return norm(residual)

    def lengths(self) -> list[Array]:
        """Its numbers that have the unit of z."""
        return [own for own in jax.tree.leaves(self) if eqx.is_inexact_array(own)]

    def offsets(self) -> list[Array]:
        """Those that its projection adds to z, so that a small z loses its digits."""
        return []

    def firmness(self, face: Face) -> Vector:
        """If it `can_give_way`: the penalty of each soft row that holds, or zero."""
        raise NotImplementedError

    def released(self, face: Face, rows: Mask) -> Face:
        """The face on which these rows keep their multipliers, and hold nothing."""
        raise NotImplementedError

    @property
    def can_give_way(self) -> bool:
        """Whether it has soft rows that hold exactly, which firmer ones may imply."""
        return False

    def inequalities(self, z: Vector) -> tuple[Matrix, Vector, Vector] | None:
        """Rows and bounds that describe K, if it has few enough facets to list."""
        return None

    @property
    def is_polyhedral(self) -> bool:
        """Whether every Jacobian is an orthogonal projector."""
        return False

    @property
    def is_affine(self) -> bool:
        """Whether the Jacobian is the same everywhere."""
        return False

    @property
    def is_costly(self) -> bool:
        """Whether a projection costs far more than a few passes over `z`."""
        return False

    @property
    def is_soft(self) -> bool:
        return False


class AbstractRowwise(AbstractAtom):
    """An atom that treats each entry on its own, so that rows may be scaled apart."""

    @abc.abstractmethod
    def active(self, face: Face) -> Vector:
        """The diagonal of the identity less the Jacobian."""

    @abc.abstractmethod
    def sides_of(self, face: Face) -> Int[Array, " m"]:
        """The face as one code for each row; see `Stack.sides_at`."""

    @abc.abstractmethod
    def face_of(self, sides: Int[Array, " m"]) -> Face: ...

    @abc.abstractmethod
    def mapped(self, scale: Vector | float = 1, shift: Vector | float = 0) -> Self:
        """The same demand, on `scale * z + shift`."""

    def jacobian(self, face: Face, z: Vector) -> LinearMap:
        free = 1 - self.active(face)
        return lambda tangent: free * tangent

    def length(self, residual: Vector) -> Scalar:
        return max_abs(residual)

    def transformed(self, scale: Scalar, offset: Vector) -> AbstractAtom:
        return self.mapped(1 / scale, -offset / scale)


class Transformed(AbstractAtom):
    """The set {z : scale · z + offset ∈ atom}."""

    atom: AbstractAtom
    scale: Scalar
    offset: Vector

    def face(self, z: Vector, margin: Margin) -> Face:
        return self.atom.face(self.scale * z + self.offset, self.scale * margin)

    def on_face(self, face: Face, z: Vector) -> Vector:
        moved = self.scale * z + self.offset
        projected = self.atom.on_face(face, moved)
        result = (projected - self.offset) / self.scale
        # A point inside must come back exactly, or it would look like a violation.
        return with_value(jnp.where(projected == moved, z, result), result)

    def jacobian(self, face: Face, z: Vector) -> LinearMap:
        return self.atom.jacobian(face, self.scale * z + self.offset)

    def held(self, face: Face, z: Vector) -> Vector:
        return self.atom.held(face, z)

    def lengths(self) -> list[Array]:
        lengths = self.offset, *self.atom.lengths()  # a user's are never widened
        return [own.astype(self.scale.dtype) / self.scale for own in lengths]

    def offsets(self) -> list[Array]:
        return [own / self.scale for own in (self.offset, *self.atom.offsets())]

    def inequalities(self, z: Vector) -> tuple[Matrix, Vector, Vector] | None:
        if (listed := self.atom.inequalities(z)) is None:
            return None
        rows, lower, upper = listed
        shift = matmul(rows, self.offset)
        return rows, (lower - shift) / self.scale, (upper - shift) / self.scale

    @property
    def is_polyhedral(self) -> bool:
        return self.atom.is_polyhedral

    @property
    def is_affine(self) -> bool:
        return self.atom.is_affine

    @property
    def is_costly(self) -> bool:
        return self.atom.is_costly
