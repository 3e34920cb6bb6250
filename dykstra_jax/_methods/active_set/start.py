"""From the inputs to the first iterate, cold or warm."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._constants.precision import precision_of
from ..._problem.scale import Scale
from ..._runtime.arrays import epsilon
from ..._runtime.loops import while_loop
from .algebra import (
    Codes,
    Flags,
    Scalars,
    Vectors,
    about_largest,
    by_lane,
    combined,
    entry,
    positions,
    times,
)
from .basis import State
from .loading import empty_basis, load
from .polytope import FREE, Geometry, Polytope, Rows, least_penalty


class Inputs(NamedTuple):
    """Rows come block by block, so that the batch may share some and not others."""

    x0: Vectors
    scale: Scale
    blocks: list[Rows]
    geometry: Geometry
    warm: Vectors | None
    tol: Scalars
    is_open: Flags
    linear: Vectors | None


def _on_all_lanes(array: Array, others: list[Array]) -> Array:
    lanes = jnp.broadcast_shapes(*(other.shape[-1:] for other in others))
    return jnp.broadcast_to(array, (*array.shape[:-1], *lanes))


def prepared(inputs: Inputs) -> Polytope:
    x0 = _on_all_lanes(inputs.x0, jax.tree.leaves(inputs))
    rows: Rows = jax.tree.map(
        lambda *own: jnp.concatenate([_on_all_lanes(a, list(own)) for a in own]),
        *inputs.blocks,
    )
    if rows.caps is not None:
        rows = rows._replace(caps=jnp.maximum(rows.caps, least_penalty(x0)))
    geometry, tol, linear = inputs.geometry, inputs.tol, inputs.linear
    return Polytope(
        x0, inputs.scale, rows, geometry, geometry.softness(x0), tol, linear
    )


def _face_of(warm: Vectors, polytope: Polytope, zeros: Codes) -> tuple[Codes, Codes]:
    """The side of each row that the multipliers hold active, and of each capped one."""
    rows = polytope.rows
    has_bound = jnp.isfinite(jnp.where(warm > 0, rows.upper, rows.lower) + warm)
    sides = zeros + jnp.where(has_bound, jnp.sign(warm), 0).astype(jnp.int32)
    if rows.caps is None:
        return sides, zeros
    is_capped = jnp.abs(warm) >= (1 - 16 * epsilon(warm)) * rows.caps
    # Other rows could cancel a huge cap that is not needed, and leave its rounding.
    blur = epsilon(warm) * rows.caps * jnp.max(polytope.softness, axis=0)[None]
    harmless = precision_of(warm).promise / 4 * polytope.scale.of(polytope.x0)
    stays_capped = is_capped & (blur <= harmless[None])
    return jnp.where(is_capped, 0, sides), jnp.where(stays_capped, sides, 0)


def _on_face(polytope: Polytope, state: State) -> State:
    """x moves onto the loaded rows. Those that would leave their range are freed."""
    rows, geometry, x = polytope.rows, polytope.geometry, state.x
    values = jax.vmap(partial(entry, times(rows.matrix, x)))(state.basis.held.row_index)

    def placed(state: State) -> tuple[State, Vectors]:
        basis, held = state.basis, state.basis.held
        gaps = jnp.where(basis.is_active, held.bound - values, 0)
        onto = combined(basis.directions, gaps)
        own = -times(basis.directions, geometry.force(onto))
        excess = jnp.maximum(own - held.most, held.least - own)
        own, excess = (jnp.where(basis.is_active, v, 0) for v in (own, excess))
        return state._replace(x=x + onto, basis=basis.with_multipliers(own)), excess

    def free_one(carry: tuple[State, Vectors]) -> tuple[State, Vectors]:
        (state, excess), basis = carry, carry[0].basis
        slot, drops = about_largest(excess)
        row = entry(basis.held.row_index, slot)
        is_freed = (positions(len(state.codes)) == row[None]) & drops[None]
        dropped = basis.changed(slot, basis.dropping(slot, geometry))
        basis = by_lane(drops, dropped, basis)
        codes = jnp.where(is_freed, FREE, state.codes)
        return placed(state._replace(basis=basis, codes=codes))

    return while_loop(lambda carry: carry[1] > 0, free_one, placed(state), len(x))[0]


def first_iterate(polytope: Polytope, warm: Vectors | None) -> State:
    x, rows, force = polytope.x0, polytope.rows, polytope.linear
    wanted = codes = jnp.zeros((len(rows.matrix), x.shape[1]), jnp.int32)
    if warm is not None:
        wanted, codes = _face_of(warm, polytope, codes)
        if rows.caps is not None:
            pull = combined(rows.matrix, rows.capped(codes))
            force = pull if force is None else force + pull
    if force is not None:  # a review takes the rounding of this solve out
        axes = polytope.geometry.axes(x)
        x -= combined(axes, times(axes, force))
    dependence = jnp.full_like(x[0], precision_of(x).dependence)
    state = State(
        x, empty_basis(polytope), codes, dependence, jnp.zeros(x.shape[1], jnp.int32)
    )
    if warm is None:
        return state
    return _on_face(polytope, load(polytope, state, wanted, pivots=False))
