"""One matrix W that stands for the active rows, and its update.

W has n slots. Those of the active rows hold their pseudo-inverse, and the others an
orthonormal basis of their null space. So for any row a, the active part of W a
expresses it by the active rows, and the free part is what they leave.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._constants.platforms import STACKS_FACTORS
from ..._runtime.arrays import nonzero_or_one
from ..._runtime.platforms import on_platform
from .algebra import (
    Codes,
    Flags,
    Integers,
    Masks,
    Matrices,
    Scalars,
    Vectors,
    bits_of,
    combined,
    entry,
    positions,
    times,
    with_or_without_bits,
)
from .polytope import Geometry, Polytope


class Held(NamedTuple):
    """A row that holds with equality, or is about to. Each field may have many slots.

    Attributes:
        row: Its index as a float, or −1 in a free slot.
        least, most: The range of its multiplier.
        length: Its norm under the inverse metric.
    """

    row: Array
    multiplier: Array
    least: Array
    most: Array
    bound: Array
    length: Array

    @property
    def cap(self) -> Array:
        return jnp.maximum(self.most, -self.least)

    @property
    def row_index(self) -> Array:
        return jnp.maximum(self.row, 0).astype(jnp.int32)


@jax.jit  # traced once, for its many uses
def _unpacked(slots: Float[Array, "6 n lanes"]) -> Held:
    return Held(*slots)


def held_row(
    polytope: Polytope, index: Integers, normal: Vectors, on_upper: Flags
) -> Held:
    rows = polytope.rows
    lower, upper = entry(rows.lower, index), entry(rows.upper, index)
    cap = (
        jnp.inf + jnp.zeros_like(normal[0])
        if rows.caps is None
        else entry(rows.caps, index)
    )
    return Held(
        index.astype(normal.dtype),
        jnp.zeros_like(cap),
        jnp.where(on_upper & (lower < upper), 0, -cap),
        jnp.where(on_upper | (lower == upper), cap, 0),
        jnp.where(on_upper, upper, lower),
        jnp.sqrt(jnp.sum(normal**2 * polytope.softness, axis=0)),
    )


class Parts(NamedTuple):
    """A row, split by a basis.

    Attributes:
        shares: W a.
        along: How x moves as the row's multiplier falls by one.
        squared: The squared length of that move.
        bulk: The summed length of the terms that cancel to leave it.
    """

    shares: Vectors
    along: Vectors
    squared: Scalars
    bulk: Scalars


class Update(NamedTuple):
    """Adding or dropping a row takes a multiple of one of two vectors from each slot.

    Attributes:
        own: The multiple of `for_active` that the changed slot is left with, negated.
        record: The `Held` of that slot.
    """

    for_active: Vectors
    for_free: Vectors
    factors: Vectors
    own: Scalars
    record: Float[Array, "6 lanes"]
    happens: Flags


class Basis(NamedTuple):
    directions: Matrices  # W
    slots: Float[Array, "6 n lanes"]  # a `Held`, in one array to update in one pass

    @property
    def held(self) -> Held:
        return _unpacked(self.slots)

    @property
    def is_active(self) -> Masks:
        return self.slots[0] >= 0

    def lengths(self, softness: Vectors) -> Vectors:
        """Those of the slots' vectors, under the diagonal of the metric."""
        return jnp.sqrt(times(self.directions**2, 1 / softness))

    def split(self, normal: Vectors, length: Scalars) -> Parts:
        shares = times(self.directions, normal)
        free = jnp.where(self.is_active, 0, shares)
        terms = jnp.where(self.is_active, jnp.abs(shares) * self.held.length, 0)
        return Parts(
            shares,
            combined(self.directions, free),
            jnp.sum(free**2, axis=0),
            length + jnp.sum(terms, axis=0),
        )

    def can_take(self, parts: Parts) -> Masks:
        """A slot with no share must stay as it is, so that bystanders stay exact."""
        return ~self.is_active & (parts.shares != 0)

    def adding(self, slot: Integers, new: Held, parts: Parts, adds: Flags) -> Update:
        """A reflection of the free slots, and an elimination in the active ones."""
        pivot, share = entry(self.directions, slot), entry(parts.shares, slot)
        squared = nonzero_or_one(parts.squared)
        length = jnp.sqrt(squared)
        mirror = parts.along + jnp.where(share < 0, -length, length)[None] * pivot
        return Update(
            parts.along * (1 / squared)[None],
            mirror * (1 / (squared + length * jnp.abs(share)))[None],
            jnp.where(adds[None], parts.shares, 0),
            jnp.full_like(squared, -1),
            jnp.stack(new),
            adds,
        )

    def dropping(self, slot: Integers, geometry: Geometry) -> Update:
        """A projection of the active slots, which frees this slot's vector."""
        pivot = entry(self.directions, slot)
        overlaps = times(self.directions, geometry.force(pivot))
        energy = nonzero_or_one(entry(overlaps, slot))
        return Update(
            pivot * (1 / energy)[None],
            jnp.zeros_like(pivot),
            jnp.where(self.is_active, overlaps, 0),
            -jnp.sqrt(energy),
            jnp.full_like(self.slots[:, 0], -1),
            jnp.ones_like(energy, bool),
        )

    def replacing(
        self, slot: Integers, new: Held, parts: Parts, swaps: Flags
    ) -> Update:
        """An elimination in the active slots, for a row that depends on them."""
        share = nonzero_or_one(entry(parts.shares, slot))
        pivot = entry(self.directions, slot) * (1 / share)[None]
        factors = jnp.where(swaps[None] & self.is_active, parts.shares, 0)
        own = jnp.full_like(share, -1)
        return Update(pivot, jnp.zeros_like(pivot), factors, own, jnp.stack(new), swaps)

    def changed(self, slot: Integers, update: Update) -> "Basis":
        factors = update.factors
        is_slot = (positions(len(factors)) == slot[None]) & update.happens[None]
        own = update.own[None]
        weights = [
            (~is_slot).astype(factors.dtype),
            jnp.where(is_slot, own, jnp.where(self.is_active, factors, 0)),
            jnp.where(is_slot | self.is_active, 0, factors),
        ]

        def columns(is_stacked: bool) -> list[Matrices]:
            return [w[:, None] for w in (jnp.stack(weights) if is_stacked else weights)]

        # Products vectorise, where choices among whole slots do not.
        kept, of_active, of_free = on_platform(STACKS_FACTORS, columns)
        directions = (
            kept * self.directions
            - of_active * update.for_active[None]
            - of_free * update.for_free[None]
        )
        slots = jnp.where(is_slot[None], update.record[:, None], self.slots)
        return Basis(directions, slots)

    def with_multipliers(self, multipliers: Vectors) -> "Basis":
        is_theirs = positions(len(self.slots))[:, None] == 1
        return Basis(
            self.directions, jnp.where(is_theirs, multipliers[None], self.slots)
        )

    def by_row(self, values: Array, rows: int) -> Array:
        """From one value for each slot, one for each row: zero unless it is active."""
        is_own = self.held.row[:, None] == positions(rows)[None].astype(
            self.slots.dtype
        )

        def summed(values: Array) -> Array:
            terms = jnp.where(is_own, values[:, None], 0)
            return jnp.sum(terms, axis=0, dtype=terms.dtype)

        def spread(has_bits: bool) -> Array:
            if not has_bits:
                return summed(values)
            # One kernel can hold a long sum of integers, and only one term is not zero.
            return jax.lax.bitcast_convert_type(summed(bits_of(values)), values.dtype)

        return with_or_without_bits(spread, values)


def first(mask: Masks) -> Integers:
    last = len(mask) - 1
    return jnp.min(jnp.where(mask, positions(len(mask)), last), axis=0)


class State(NamedTuple):
    """An iterate.

    Attributes:
        codes: What is known of each row.
        dependence: The share of its `bulk` below which what is left of a row is noise.
    """

    x: Vectors
    basis: Basis
    codes: Codes
    dependence: Scalars
    steps: Integers

    def is_dependent(self, parts: Parts) -> Flags:
        return parts.squared <= (self.dependence * parts.bulk) ** 2
