"""Making given rows active without a search, and without moving x."""

import jax.numpy as jnp

from ..._runtime.arrays import noise
from ..._runtime.loops import while_loop
from .algebra import (
    Codes,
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


def _load_one(polytope: Polytope, state: State, wanted: Codes) -> tuple[State, Codes]:
    """One product with a direction in the null space shows the independent rows."""
    basis, matrix = state.basis, polytope.rows.matrix
    mix = jnp.where(basis.is_active, 0, noise((len(state.x), 1), state.x.dtype))
    image = times(matrix, combined(basis.directions, mix))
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
    )
    return state, jnp.where(adds[None] & ~is_added, wanted, 0)


def load(polytope: Polytope, state: State, wanted: Codes) -> State:
    """`wanted` is 1 for a row's upper bound, and −1 for its lower one."""
    return while_loop(
        lambda carry: jnp.any(carry[1] != 0),
        lambda carry: _load_one(polytope, *carry),
        (state, jnp.where(state.codes == ACTIVE, 0, wanted)),
        len(state.x) + 1,
    )[0]
