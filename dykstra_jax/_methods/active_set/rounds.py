"""The whole method: load rows, search, review, and again if the review objects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._problem.verdict import status_of
from ..._runtime.arrays import epsilon
from ..._runtime.loops import while_loop, with_fixed_types
from ..._runtime.precision import precision_of
from .algebra import (
    Codes,
    Flags,
    Indices,
    Masks,
    Matrices,
    Scalars,
    Vectors,
    largest,
    times,
)
from .basis import State
from .loading import Rests, load
from .problem import ACTIVE, FREE, Geometry, Polytope, Rows
from .review import Review, proves_empty, review
from .search import search

_MAX_ROUNDS = 40
_REBUILD_PERIOD = 4  # of W, in rounds that do not settle


class Inputs(NamedTuple):
    """Rows come block by block, so that the batch may share some and not others."""

    x0: Vectors
    blocks: list[Rows]
    geometry: Geometry
    warm: Vectors | None
    tol: Scalars
    is_open: Flags


class Face(NamedTuple):
    """Where the method ended.

    Attributes:
        inverse: W.
        rows: For each slot, its row, or −1.
        multipliers, on_upper: Those of the slots.
        capped: For each row, the sign of its multiplier if that is at its cap.
    """

    x: Vectors
    inverse: Matrices
    rows: Codes
    multipliers: Vectors
    on_upper: Masks
    capped: Vectors | None
    status: Indices
    steps: Indices


class _Round(NamedTuple):
    state: State
    wanted: Codes  # rows to load
    rebuilds: Flags  # whether to start from an empty W
    is_fresh: Flags  # whether x and the multipliers have yet to be found for the face
    is_open: Flags
    status: Indices
    count: Indices


def _joined(blocks: list[Rows]) -> Rows:
    def join(*arrays: jax.Array) -> jax.Array:
        (lanes,) = jnp.broadcast_shapes(*(a.shape[-1:] for a in arrays))
        return jnp.concatenate(
            [jnp.broadcast_to(a, (*a.shape[:-1], lanes)) for a in arrays]
        )

    return jax.tree.map(join, *blocks)


def _prepared(inputs: Inputs) -> tuple[Polytope, Rests]:
    (lanes,) = jnp.broadcast_shapes(*(a.shape[-1:] for a in jax.tree.leaves(inputs)))
    x0 = jnp.broadcast_to(inputs.x0, (len(inputs.x0), lanes))
    rows, softness = _joined(inputs.blocks), inputs.geometry.softness(x0)
    rests = Rests.of(x0, rows, inputs.geometry)
    edge = rests.edge(x0)
    # A masked score may be the lowest float, and its multiplier must not overflow.
    far = float(jnp.finfo(x0.dtype).max) / 2**12 * jnp.minimum(softness, 1)
    x0 = jnp.clip(x0, edge - far, edge + far)
    return Polytope(x0, edge, rows, inputs.geometry, softness, inputs.tol), rests


def _with_only(polytope: Polytope, rests: Rests, state: State, chosen: Masks) -> State:
    """No row is active but the `chosen` rests. Capped rows stay so."""
    basis = rests.basis(polytope, chosen)
    is_active = basis.by_row(chosen.astype(jnp.int32), len(state.codes)) > 0
    codes = jnp.where(jnp.abs(state.codes) == 1, state.codes, FREE)
    return state._replace(basis=basis, codes=jnp.where(is_active, ACTIVE, codes))


def _are_wanted(polytope: Polytope, rests: Rests, wanted: Codes) -> Masks:
    sides = jnp.take_along_axis(wanted, jnp.maximum(rests.row, 0).astype(jnp.int32), 0)
    excess = rests.coefficient * (polytope.x0 - polytope.edge)
    return sides.astype(excess.dtype) * excess > 0


def _first_round(polytope: Polytope, rests: Rests, inputs: Inputs) -> _Round:
    x, rows = polytope.edge, polytope.rows
    zeros = jnp.zeros(x.shape[1], jnp.int32)
    wanted = codes = jnp.zeros((len(rows.matrix), x.shape[1]), jnp.int32)
    chosen, is_open = rests.row >= 0, inputs.is_open & (zeros == 0)
    if (warm := inputs.warm) is not None:
        has_bound = jnp.isfinite(jnp.where(warm > 0, rows.upper, rows.lower) + warm)
        wanted += jnp.where(has_bound & is_open[None], jnp.sign(warm), 0).astype(
            jnp.int32
        )
    is_warm = jnp.any(wanted != 0, axis=0)
    if warm is not None:
        is_far = jnp.abs(polytope.x0 - x) * epsilon(x) ** 0.5 > largest(x)[None]
        chosen &= ~is_warm[None] | is_far | _are_wanted(polytope, rests, wanted)
        if rows.caps is not None:
            is_capped = jnp.abs(warm) >= (1 - 16 * epsilon(x)) * rows.caps
            codes, wanted = (
                jnp.where(is_capped, wanted, 0),
                jnp.where(is_capped, 0, wanted),
            )
    dependence = jnp.full_like(x[0], precision_of(x).dependence)
    state = State(x, rests.basis(polytope, chosen), codes, x != x, dependence, zeros)
    state = _with_only(polytope, rests, state, chosen)
    return _Round(
        state,
        wanted,
        zeros != 0,
        is_warm,
        is_open,
        zeros + status_of(False),
        jnp.int32(0),
    )


def _where(lanes: Flags, new: State, old: State) -> State:
    def choose(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(lanes, range(new.ndim - 1)), new, old)

    return jax.tree.map(choose, new, old)


def _loaded(polytope: Polytope, rests: Rests, last: _Round) -> State:
    def rebuild_and_load(state: State) -> State:
        chosen = _are_wanted(polytope, rests, last.wanted)
        state = _where(last.rebuilds, _with_only(polytope, rests, state, chosen), state)
        return load(polytope, state, last.wanted)

    is_needed = jnp.any(last.wanted != 0) | jnp.any(last.rebuilds)
    compute, state = with_fixed_types(rebuild_and_load, last.state)
    return jax.lax.cond(is_needed, compute, lambda state: state, state)


def _is_on_upper(state: State) -> Masks:
    held = state.basis.held
    return jnp.where(
        (held.least < 0) & (held.most > 0), held.multiplier > 0, held.most > 0
    )


def _kept(reviewed: Review, evicts: Flags) -> tuple[Codes, Codes]:
    """The rows to load again, and the codes with any newly capped rows."""
    state, beyond = reviewed.state, jnp.where(evicts[None], reviewed.beyond, 0)
    held = state.basis.held
    ends = jnp.sign(jnp.where(beyond > 0, held.most, held.least)).astype(jnp.int32)
    fates = jnp.where(beyond == 0, jnp.where(_is_on_upper(state), 2, -2), ends)
    fates = state.basis.by_row(fates.astype(jnp.int32), len(state.codes))
    is_kept = jnp.abs(fates) == 2
    return jnp.where(is_kept, fates // 2, 0), jnp.where(
        jnp.abs(fates) == 1, fates, state.codes
    )


def _advance(polytope: Polytope, rests: Rests, max_steps: int, last: _Round) -> _Round:
    state, rows = _loaded(polytope, rests, last), polytope.rows
    state, entering = search(polytope, state, last.is_open & ~last.is_fresh, max_steps)
    is_stuck = entering.is_stuck
    certify, is_empty = with_fixed_types(
        lambda _: is_stuck & proves_empty(polytope, state, entering), is_stuck
    )
    is_empty = jax.lax.cond(jnp.any(is_stuck), certify, lambda x: x, is_empty)
    reviewed = review(polytope, state)
    is_reviewed = last.is_open & ~is_stuck
    state = _where(is_reviewed, reviewed.state, state)

    image, rounding = times(rows.matrix, state.x), state.rounding(polytope)
    is_feasible = jnp.max(rows.violations(image, state.codes), axis=0) <= 2 * rounding
    evicts = is_reviewed & ~last.is_fresh & jnp.any(reviewed.beyond != 0, axis=0)
    converged = (
        is_reviewed & ~last.is_fresh & reviewed.is_settled & is_feasible & ~evicts
    )
    is_open = last.is_open & ~converged & ~is_empty
    is_open &= (state.steps < max_steps) & (last.count < _MAX_ROUNDS)
    is_due = last.count % _REBUILD_PERIOD == _REBUILD_PERIOD - 1
    rebuilds = is_open & (evicts | is_stuck | (is_due & ~last.is_fresh))

    # The derivative needs tight rows, since other multipliers could have used them.
    above, below = image - rows.upper, rows.lower - image
    is_tight = (jnp.maximum(above, below) >= -2 * rounding[None]) & (
        state.codes == FREE
    )
    if rows.caps is not None:
        is_tight &= rows.caps > 0
    tight = jnp.where(is_tight & converged[None], jnp.where(above >= below, 1, -1), 0)
    kept, codes = _kept(reviewed, evicts)
    # A row that is stuck without a certificate was less dependent than it seemed.
    dependence = jnp.where(is_stuck, state.dependence / 30, state.dependence)
    return _Round(
        state._replace(codes=codes, dependence=dependence),
        jnp.where(rebuilds[None], kept, tight.astype(jnp.int32)),
        rebuilds,
        rebuilds,
        is_open,
        jnp.where(last.is_open, status_of(converged, is_empty), last.status),
        last.count + 1,
    )


def find_face(inputs: Inputs, max_steps: int) -> Face:
    polytope, rests = _prepared(inputs)
    end = while_loop(
        lambda last: jnp.any(last.is_open) | jnp.any(last.wanted != 0),
        lambda last: _advance(polytope, rests, max_steps, last),
        _first_round(polytope, rests, inputs),
    )
    state, held = end.state, end.state.basis.held
    capped = jnp.where(jnp.abs(state.codes) == 1, state.codes, 0).astype(state.x.dtype)
    return Face(
        state.x,
        state.basis.inverse,
        held.row.astype(jnp.int32),
        jnp.where(state.basis.is_active, held.multiplier, 0),
        _is_on_upper(state),
        None if polytope.rows.caps is None else capped,
        end.status,
        state.steps,
    )
