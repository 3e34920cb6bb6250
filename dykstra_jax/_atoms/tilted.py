"""How the point of an `Exponential` moves with its logits and its bounds."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._linalg.krylov import LinearMap
from .._linalg.table import Table
from .._runtime.arrays import (
    Matrix,
    Vector,
    constant,
    nonzero_or_one,
    tiny,
)
from .._runtime.tangents import with_rule
from .base import AbstractAtom, Margin
from .exponential import Exponential
from .interval import Interval, Sides


class _Held(NamedTuple):
    bounds: Interval
    sides: Sides

    @staticmethod
    def of(
        bounds: Interval, values: Vector, pulls: Vector | None, margin: float
    ) -> "_Held":
        pushed = values if pulls is None else values * (1 + jnp.clip(pulls, -1, 1))
        sides = constant(bounds).face(pushed, margin * values)
        # Only a mask or underflow brings an entry down to zero.
        return _Held(bounds, (sides[0] & (bounds.lower > 0), sides[1]))

    def values(self) -> Vector:
        """The bounds that hold, and zeros."""
        lower, upper = self.bounds.lower, self.bounds.upper
        return jnp.where(self.sides[1], upper, jnp.where(self.sides[0], lower, 0))


class Tilted(AbstractAtom):
    """It takes a change in the logits, and stands where a kept projection would.

    Its Jacobian is diag(`weights`), less a term of rank one for each group that a
    bound holds. That is symmetric and semidefinite, which is all that the derivative
    rule asks.

    Attributes:
        weights: x, or zero where it is clipped.
        masses: The sum of each group's weights, or zero if no bound holds the group.
    """

    x: Vector
    weights: Vector
    box: _Held | None
    table: Table | None = eqx.field(static=True)
    totals: _Held | None
    masses: Vector | None

    @staticmethod
    def at(
        kept: Exponential,
        x: Vector,
        sums: Vector,
        multipliers: tuple[Vector | None, Vector | None] = (None, None),
        margin: float = 0.0,
    ) -> "Tilted":
        """A bound holds if it has a multiplier, or is within the relative `margin`."""
        box = kept.box and _Held.of(kept.box, x, multipliers[0], margin)
        weights = x if box is None else jnp.where(box.sides[0] | box.sides[1], 0, x)
        if kept.table is None or kept.totals is None:
            return Tilted(x, weights, box, None, None, None)
        totals = _Held.of(kept.totals, sums, multipliers[1], margin)
        masses = sums if box is None else kept.table.take(weights).sum(axis=1)
        masses = jnp.where(totals.sides[0] | totals.sides[1], masses, 0)
        return Tilted(x, weights, box, kept.table, totals, masses)

    @property
    def inverse_masses(self) -> Vector:
        assert self.masses is not None
        is_held = self.masses > 4 * tiny(self.x)
        return jnp.where(is_held, 1 / jnp.where(is_held, self.masses, 1), 0)

    def where_held(self, sums: Vector) -> Vector:
        """Without it, XLA's CPU backend miscompiles a sum that is spread out again."""
        return jnp.where(self.inverse_masses > 0, sums, 0)

    def shares(self) -> Matrix:
        """Each entry's part of its group's mass."""
        assert self.table is not None
        return self.table.take(self.weights) * self.inverse_masses[:, None]

    def centred(self, change: Vector) -> Vector:
        """Less its weighted mean in each group."""
        if self.table is None:
            return change
        means = jnp.sum(self.shares() * self.table.take(change), axis=1)
        return change - self.table.put(self.where_held(means)[:, None])

    def with_weights(self, weights: Vector) -> "Tilted":
        """The masses are summed anew."""
        masses = self.masses
        if self.table is not None and masses is not None:
            masses = jnp.where(masses > 0, self.table.take(weights).sum(axis=1), 0)
        return Tilted(self.x, weights, self.box, self.table, self.totals, masses)

    def as_projection(self) -> "Tilted":
        """With the same range, and an orthogonal projector as its Jacobian."""
        return self.with_weights((self.weights > 0).astype(self.x.dtype))

    def face(self, z: Vector, margin: Margin) -> None:
        return None

    def on_face(self, face: None, z: Vector) -> Vector:
        held = [own and own.values() for own in (self.box, self.totals)]
        return _moved(constant(self), z, *held)

    def jacobian(self, face: None, z: Vector) -> LinearMap:
        return lambda change: self.weights * self.centred(change)


def _moved_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """It is written in terms of x, so that it can be differentiated again."""
    still, x, (_, of_logits, of_box, of_totals) = primals[0], _moved(*primals), tangents
    weights = x if still.box is None else jnp.where(still.weights > 0, x, 0)
    change = jnp.zeros_like(x) if of_logits is None else weights * of_logits
    change = change if of_box is None else change + of_box
    if (table := still.table) is None:
        return x, change
    excess = table.take(change).sum(axis=1)
    excess = excess if of_totals is None else excess - of_totals
    # Dividing by the sum itself would overflow a second derivative, where it is tiny.
    shares = table.take(weights) * still.inverse_masses[:, None]
    factors = still.where_held(excess) / nonzero_or_one(shares.sum(axis=1))
    return x, change - table.put(shares * factors[:, None])


_moved = with_rule(lambda still, *_: still.x, _moved_jvp)
