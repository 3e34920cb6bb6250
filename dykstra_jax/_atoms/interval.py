"""Bounds on each entry: the atom of every linear constraint."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.krylov import LinearMap
from .._runtime.arrays import Matrix, Scalar, Vector, max_abs
from .base import AbstractAtom, Margin

Sides = tuple[Bool[Array, " m"], Bool[Array, " m"]]  # at the lower, at the upper bound


class Interval(AbstractAtom):
    """`equalities` vouches that `lower` equals `upper` throughout."""

    lower: Vector
    upper: Vector
    equalities: bool = eqx.field(static=True, default=False)

    def face(self, z: Vector, margin: Margin) -> Sides:
        # Within the margin of both bounds, the nearer one holds the point.
        at_upper = (z >= self.upper - margin) & (z - self.lower >= self.upper - z)
        return z <= self.lower + margin, at_upper

    def on_face(self, face: Sides, z: Vector) -> Vector:
        if self.equalities:
            return self.lower
        return jnp.where(face[1], self.upper, jnp.where(face[0], self.lower, z))

    def nearest(self, z: Vector) -> Vector:
        if self.equalities:
            return self.lower
        return jnp.minimum(jnp.maximum(z, self.lower), self.upper)

    def active(self, face: Sides) -> Vector:
        if self.equalities:  # a constant, so that `vmap` shares what is built from it
            return jnp.ones(self.lower.shape, self.lower.dtype)
        return (face[0] | face[1]).astype(self.lower.dtype)

    def jacobian(self, face: Sides, z: Vector) -> LinearMap:
        free = 1 - self.active(face)
        return lambda tangent: free * tangent

    def length(self, residual: Vector) -> Scalar:
        return max_abs(residual)

    def inequalities(self, z: Vector) -> tuple[Matrix, Vector, Vector]:
        return jnp.eye(z.size, dtype=z.dtype), self.lower, self.upper

    @property
    def is_polyhedral(self) -> bool:
        return True

    @property
    def is_affine(self) -> bool:
        return self.equalities

    def mapped(
        self, scale: Vector | float = 1, shift: Vector | float = 0
    ) -> "Interval":
        """The bounds on `scale * z + shift`, for `scale` ≥ 0."""

        def move(bound: Vector) -> Vector:
            finite = jnp.isfinite(bound)  # 0 · inf would reach the gradient of `scale`
            return jnp.where(finite, jnp.where(finite, bound, 0) * scale + shift, bound)

        return Interval(move(self.lower), move(self.upper), self.equalities)


def pinned(values: Vector) -> Interval:
    return Interval(values, values, equalities=True)


def at_least(values: Vector) -> Interval:
    return Interval(values, jnp.full_like(values, jnp.inf))


def at_most(values: Vector) -> Interval:
    return Interval(jnp.full_like(values, -jnp.inf), values)
