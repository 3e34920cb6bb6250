"""Bounds on each entry: the atom of every linear constraint."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._runtime.arrays import (
    Mask,
    Matrix,
    Vector,
    epsilon,
    nonzero_or_one,
    vanishes,
    with_value,
)
from .base import AbstractRowwise, Margin

Sides = tuple[Bool[Array, " m"], Bool[Array, " m"]]  # at the lower, at the upper bound


def own_rounding(values: Array) -> Array:
    """Each row is judged at its own size too, which may lie far above the scale."""
    return 8 * epsilon(values) * jnp.abs(values)


class Interval(AbstractRowwise):
    """Lower and upper bounds.

    `equalities` vouches that the two are equal throughout, and `is_uniform` that each
    is one scalar for all entries, before any weights. `is_signs` vouches that they
    are zero and infinity.
    """

    lower: Vector
    upper: Vector
    equalities: bool = eqx.field(static=True, default=False)
    is_uniform: bool = eqx.field(static=True, default=False)
    is_signs: bool = eqx.field(static=True, default=False)

    def face(self, z: Vector, margin: Margin) -> Sides:
        # Within the margin of both bounds, the nearer one holds the point.
        at_upper = (z >= self.upper - margin) & (z - self.lower >= self.upper - z)
        return z <= self.lower + margin, at_upper

    def face_at(self, image: Vector, multipliers: Vector, margin: Margin) -> Sides:
        return self.face(image + multipliers, margin + own_rounding(image))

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

    def sides_of(self, face: Sides) -> Int[Array, " m"]:
        return jnp.where(face[1], 1, -face[0].astype(jnp.int32))

    def face_of(self, sides: Int[Array, " m"]) -> Sides:
        return sides < 0, sides > 0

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
            moved = jnp.where(finite, bound, 0) * scale
            if not isinstance(shift, int):  # what only rounding leaves of a bound is 0
                noise, moved = own_rounding(moved), moved + shift
                moved = with_value(jnp.where(jnp.abs(moved) < noise, 0, moved), moved)
            return jnp.where(finite, moved, bound)

        return Interval(move(self.lower), move(self.upper), self.equalities)

    def divided(self, factors: Array) -> "Interval":
        """The bounds on z, from those on `factors * z`. A zero factor sets none."""
        moved = self.mapped(1 / nonzero_or_one(factors))
        is_negative = factors < 0
        lower = jnp.where(
            is_negative,
            jnp.where(self.upper == jnp.inf, -jnp.inf, moved.upper),
            moved.lower,
        )
        upper = jnp.where(
            is_negative,
            jnp.where(self.lower == -jnp.inf, jnp.inf, moved.lower),
            moved.upper,
        )
        return Interval(lower, upper).only_where(~vanishes(factors))

    def map(self, function: Callable[[Array], Array]) -> "Interval":
        """Rearranges both bounds alike."""
        return Interval(
            function(self.lower), function(self.upper), self.equalities, self.is_uniform
        )

    def only_where(self, mask: Mask) -> "Interval":
        return Interval(
            jnp.where(mask, self.lower, -jnp.inf), jnp.where(mask, self.upper, jnp.inf)
        )


def intersect(intervals: list[Interval]) -> Interval:
    return Interval(
        functools.reduce(jnp.maximum, [interval.lower for interval in intervals]),
        functools.reduce(jnp.minimum, [interval.upper for interval in intervals]),
        is_uniform=all(interval.is_uniform for interval in intervals),
    )


def share_out(excess: Array, intervals: list[Interval]) -> list[Array]:
    """Gives each entry's multiplier to the first of the intervals that binds there."""
    common, shares = intersect(intervals), []
    for own in intervals:
        binds = jnp.where(
            excess > 0, own.upper == common.upper, own.lower == common.lower
        )
        shares.append(jnp.where(binds, excess, 0))
        excess = jnp.where(binds, 0, excess)
    return shares


def joined(intervals: list[Interval]) -> Interval:
    """The bounds of all, one after another."""
    return Interval(
        jnp.concatenate([interval.lower for interval in intervals]),
        jnp.concatenate([interval.upper for interval in intervals]),
        all(interval.equalities for interval in intervals),
        len(intervals) == 1 and intervals[0].is_uniform,
    )


def pinned(values: Vector) -> Interval:
    return Interval(values, values, equalities=True)


def at_least(values: Vector) -> Interval:
    return Interval(values, jnp.full_like(values, jnp.inf))


def at_most(values: Vector) -> Interval:
    return Interval(jnp.full_like(values, -jnp.inf), values)
