"""Making given rows active without a search, and without moving x."""

import jax.numpy as jnp

from ..._runtime.arrays import noise
from ..._runtime.loops import while_loop
from .algebra import (
    Codes,
    Vectors,
    about_largest,
    combined,
    entry,
    positions,
    times,
)
from .basis import Basis, Held, State, first, held_row
from .polytope import ACTIVE, Polytope


def empty_basis(polytope: Polytope) -> Basis:
    x0 = polytope.x0
    axes = jnp.broadcast_to(polytope.geometry.axes(x0), (len(x0), *x0.shape))
    return Basis(axes, jnp.stack(Held(*6 * [jnp.full_like(x0, -1)])))


def _load_one(
    polytope: Polytope, pivots: bool, state: State, wanted: Codes
) -> tuple[State, Codes]:
    basis, matrix = state.basis, polytope.rows.matrix
    if pivots:  # one product with the null space shows the independent rows
        mix = jnp.where(basis.is_active, 0, noise((len(state.x), 1), state.x.dtype))
        image = times(matrix, combined(basis.directions, mix))
    else:
        image = jnp.ones_like(wanted, state.x.dtype)
    index, is_found = about_largest(jnp.where(wanted != 0, jnp.abs(image), -1))
    normal = entry(matrix, index)
    held = held_row(polytope, index, normal, entry(wanted, index) > 0)
    parts = basis.split(normal, held.length)
    adds = is_found & ~state.is_dependent(parts)
    is_tried = positions(len(wanted)) == index[None]
    is_added = is_tried & adds[None]
    slot = first(basis.can_take(parts))
    state = state._replace(
        basis=basis.changed(slot, basis.adding(slot, held, parts, adds)),
        codes=jnp.where(is_added, ACTIVE, state.codes),
    )
    return state, jnp.where((adds[None] if pivots else True) & ~is_tried, wanted, 0)


def load(polytope: Polytope, state: State, wanted: Codes, pivots: bool = True) -> State:
    """`wanted` is 1 for a row's upper bound, and −1 for its lower one.

    Rows that were a face before need no `pivots`.
    """
    return while_loop(
        lambda carry: carry[1] != 0,
        lambda carry: _load_one(polytope, pivots, *carry),
        (state, jnp.where(state.codes == ACTIVE, 0, wanted)),
        len(state.x) + 1,
    )[0]


def _swap_one(
    polytope: Polytope, state: State, waiting: Codes, released: Vectors
) -> tuple[State, Codes, Vectors]:
    """A waiting row replaces the weakest of those that it depends on."""
    basis, index, rows = state.basis, first(waiting != 0), positions(len(waiting))
    normal = entry(polytope.rows.matrix, index)
    new = held_row(polytope, index, normal, entry(waiting, index) > 0)
    parts = basis.split(normal, new.length)
    # What would be left of the row without each slot must be more than noise.
    left = jnp.abs(parts.shares) / basis.lengths(polytope.softness)
    is_needed = basis.is_active & (left > (state.dependence * parts.bulk)[None])
    caps = jnp.where(is_needed, basis.held.cap, jnp.inf)
    weakest = jnp.min(caps, axis=0)
    swaps = jnp.any(waiting != 0, axis=0) & (weakest < new.cap)
    swaps &= state.is_dependent(parts)
    slot = first(caps == weakest[None])
    old = Held(*(entry(field, slot) for field in basis.held))
    is_released = (rows == old.row_index[None]) & swaps[None]
    basis = basis.changed(slot, basis.replacing(slot, new, parts, swaps))
    return (
        state._replace(basis=basis),
        jnp.where(rows == index[None], 0, waiting),
        released + jnp.where(is_released, (old.multiplier / weakest)[None], 0),
    )


def give_way(polytope: Polytope, state: State, tight: Codes) -> tuple[State, Vectors]:
    """Frees the soft rows that firmer `tight` ones imply, for the derivative's sake.

    Returns:
        The state, and the multipliers that those rows keep, as shares of their caps.
    """
    released = jnp.zeros_like(tight, state.x.dtype)
    state, _, released = while_loop(
        lambda carry: carry[1] != 0,
        lambda carry: _swap_one(polytope, *carry),
        (state, tight, released),
        len(tight),
    )
    return state, released
