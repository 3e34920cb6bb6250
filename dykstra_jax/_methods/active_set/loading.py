"""Making given rows active without a search, and without moving x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._runtime.arrays import noise
from ..._runtime.loops import while_loop
from .algebra import (
    Codes,
    Masks,
    Vectors,
    about_largest,
    combined,
    entry,
    if_any,
    positions,
    times,
)
from .basis import Basis, Held, State, first, held_row
from .problem import ACTIVE, FREE, Geometry, Polytope, Rows


class Rests(NamedTuple):
    """For each entry, the hard row on it alone that the point violates most.

    A point may start any distance beyond such a row, so these rows go first: then the
    distance never mixes with other entries.

    Attributes:
        row: Its index, or −1.
        coefficient: Its one entry, or one.
    """

    row: Vectors
    coefficient: Vectors
    lower: Vectors
    upper: Vectors

    @staticmethod
    def of(x0: Vectors, rows: Rows, geometry: Geometry) -> "Rests":
        is_lone = jnp.sum(rows.matrix != 0, axis=1, dtype=jnp.int32) == 1
        if rows.caps is not None:
            is_lone &= rows.caps == jnp.inf

        def find() -> jax.Array:
            values = rows.matrix * x0[None]
            excess = jnp.maximum(
                values - rows.upper[:, None], rows.lower[:, None] - values
            )
            counts = is_lone[:, None] & (rows.matrix != 0)
            if geometry.matrix is not None:
                counts &= (jnp.sum(geometry.matrix != 0, axis=0) == 1)[None]
            index, is_found = about_largest(jnp.where(counts, excess, -1))
            coefficient = jnp.take_along_axis(rows.matrix, index[None], 0)[0]
            bounds = [
                jnp.take_along_axis(b, index, 0) for b in (rows.lower, rows.upper)
            ]
            found = jnp.stack([index.astype(x0.dtype), coefficient, *bounds])
            return jnp.where(is_found[None], found, nothing)

        zeros = jnp.zeros_like(x0)
        nothing = jnp.stack([zeros - 1, zeros + 1, zeros - jnp.inf, zeros + jnp.inf])
        return Rests(*if_any(is_lone, find, nothing))

    def edge(self, x0: Vectors) -> Vectors:
        value = self.coefficient * x0
        bound = jnp.clip(value, self.lower, self.upper)
        return jnp.where(self.row >= 0, bound / self.coefficient, x0)

    def _basis(self, polytope: Polytope, chosen: Masks) -> Basis:
        excess = polytope.x0 - polytope.edge
        on_upper = self.coefficient * excess > 0
        is_fixed, zeros = self.lower == self.upper, jnp.zeros_like(excess)
        held = Held(
            jnp.where(chosen, self.row, -1),
            jnp.where(chosen, excess / polytope.softness / self.coefficient, 0),
            jnp.where(on_upper & ~is_fixed, zeros, -jnp.inf),
            jnp.where(on_upper | is_fixed, jnp.inf, zeros),
            jnp.where(chosen, jnp.where(on_upper, self.upper, self.lower), 0),
            jnp.abs(self.coefficient) * jnp.sqrt(polytope.softness),
        )
        own = Geometry().axes(excess) / self.coefficient[None]
        inverse = jnp.where(chosen[:, None], own, polytope.geometry.axes(excess))
        return Basis(inverse, jnp.stack(held))

    def among(self, polytope: Polytope, wanted: Codes) -> Masks:
        """Those that are `wanted`, on the side that the point violates."""
        sides = jnp.take_along_axis(
            wanted, jnp.maximum(self.row, 0).astype(jnp.int32), 0
        )
        excess = self.coefficient * (polytope.x0 - polytope.edge)
        return sides.astype(excess.dtype) * excess > 0

    def restart(
        self, polytope: Polytope, codes: Codes, chosen: Masks
    ) -> tuple[Basis, Codes]:
        """No row is active but the `chosen`. Capped rows stay so."""
        basis = self._basis(polytope, chosen)
        is_active = basis.by_row(chosen.astype(jnp.int32), len(codes)) > 0
        return basis, jnp.where(
            is_active, ACTIVE, jnp.where(jnp.abs(codes) == 1, codes, FREE)
        )


def _load_one(polytope: Polytope, state: State, wanted: Codes) -> tuple[State, Codes]:
    """One product with a direction in the null space shows the independent rows."""
    basis, matrix = state.basis, polytope.rows.matrix
    mix = jnp.where(basis.is_active, 0, noise((len(state.x), 1), state.x.dtype))
    image = times(matrix, combined(basis.inverse, mix))
    index, is_found = about_largest(jnp.where(wanted != 0, jnp.abs(image), -1))
    normal = entry(matrix, index)
    held = held_row(polytope, index, normal, entry(wanted, index) > 0)
    parts = basis.split(normal, held.length)
    adds = is_found & ~state.is_dependent(parts)
    is_added = (positions(len(wanted)) == index[None]) & adds[None]
    slot = first(basis.can_take(parts))
    state = state._replace(
        basis=basis.changed(slot, basis.adding(slot, held, parts, adds)),
        codes=jnp.where(is_added, ACTIVE, state.codes),
        met=state.met_after(adds[None] & (normal != 0)),
    )
    return state, jnp.where(adds[None] & ~is_added, wanted, 0)


def load(polytope: Polytope, state: State, wanted: Codes) -> State:
    """`wanted` is 1 for a row's upper bound, and −1 for its lower one."""
    return while_loop(
        lambda carry: jnp.any(carry[1] != 0),
        lambda carry: _load_one(polytope, *carry),
        (state, jnp.where(state.codes == ACTIVE, 0, wanted)),
    )[0]
