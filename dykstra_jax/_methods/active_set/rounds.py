"""The whole method: load rows, search, review, and again if the review objects."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._problem.verdict import status_of
from ..._runtime.arrays import epsilon
from ..._runtime.loops import while_loop
from .algebra import (
    Codes,
    Flags,
    Indices,
    Masks,
    Matrices,
    Vectors,
    by_lane,
    if_any,
    times,
)
from .basis import State
from .loading import Rests, load
from .problem import FREE, Polytope, least_cap
from .review import Review, proves_empty, review
from .search import search
from .start import Inputs, first_state, prepared

_MAX_ROUNDS = 40
_REBUILD_PERIOD = 4  # of W, in rounds that do not settle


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
    number: Indices


def _loaded(polytope: Polytope, rests: Rests, last: _Round) -> State:
    def rebuild_and_load() -> State:
        old, chosen = last.state, rests.among(polytope, last.wanted)
        fresh = rests.restart(polytope, old.codes, chosen)
        basis, codes = by_lane(last.rebuilds, fresh, (old.basis, old.codes))
        return load(polytope, old._replace(basis=basis, codes=codes), last.wanted)

    is_needed = jnp.any(last.wanted != 0, axis=0) | last.rebuilds
    return if_any(is_needed, rebuild_and_load, last.state)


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


def _tight(polytope: Polytope, state: State, image: Vectors, lanes: Flags) -> Codes:
    """The derivative needs these rows, since other multipliers could have used them."""
    rows, margin = polytope.rows, 2 * state.rounding(polytope)[None]
    above, below = image - rows.upper, rows.lower - image
    excess = jnp.maximum(above, below) + 8 * epsilon(image) * jnp.abs(image)
    is_near = (excess >= -margin) & (state.codes == FREE) & lanes[None]
    if rows.caps is not None:
        is_near &= rows.caps > least_cap(image)

    def sides() -> Codes:
        # A row on other entries has no share in the rounding of those that were met.
        share = times(jnp.abs(rows.matrix), state.met.astype(image.dtype))
        is_tight = is_near & (excess >= -margin * jnp.minimum(share, 1))
        return jnp.where(is_tight, jnp.where(above >= below, 1, -1), 0).astype(
            jnp.int32
        )

    return if_any(is_near, sides, jnp.zeros_like(state.codes))


def _advance(polytope: Polytope, rests: Rests, max_steps: int, last: _Round) -> _Round:
    searches = last.is_open & ~last.is_fresh
    found, entering = search(
        polytope, _loaded(polytope, rests, last), searches, max_steps
    )
    is_stuck = entering.is_stuck
    is_empty = if_any(
        is_stuck, lambda: is_stuck & proves_empty(polytope, found, entering), is_stuck
    )
    reviewed = review(polytope, found)
    state = by_lane(last.is_open & ~is_stuck, reviewed.state, found)

    image, is_judged = times(polytope.rows.matrix, state.x), searches & ~is_stuck
    worst = jnp.max(polytope.rows.violations(image, state.codes), axis=0)
    evicts = is_judged & jnp.any(reviewed.beyond != 0, axis=0)
    converged = is_judged & reviewed.is_settled & ~evicts
    converged &= worst <= 2 * state.rounding(polytope)
    is_open = last.is_open & ~converged & ~is_empty
    is_open &= (state.steps < max_steps) & (last.number < _MAX_ROUNDS)
    is_due = searches & (last.number % _REBUILD_PERIOD == _REBUILD_PERIOD - 1)
    rebuilds = is_open & (evicts | is_stuck | is_due)

    tight = _tight(polytope, state, image, converged)
    kept, codes = if_any(
        rebuilds, lambda: _kept(reviewed, evicts), (tight, state.codes)
    )
    # A row that is stuck without a certificate was less dependent than it seemed.
    dependence = jnp.where(is_stuck, state.dependence / 30, state.dependence)
    return _Round(
        state._replace(codes=codes, dependence=dependence),
        jnp.where(rebuilds[None], kept, tight),
        rebuilds,
        rebuilds,
        is_open,
        jnp.where(last.is_open, status_of(converged, is_empty), last.status),
        last.number + 1,
    )


def find_face(inputs: Inputs, max_steps: int) -> Face:
    polytope, rests = prepared(inputs)
    state, wanted, is_warm = first_state(polytope, rests, inputs.warm)
    never = jnp.zeros_like(is_warm)
    is_open = inputs.is_open | never
    first = _Round(
        state, wanted, never, is_warm, is_open, status_of(never), jnp.int32(0)
    )
    end = while_loop(
        lambda last: jnp.any(last.is_open) | jnp.any(last.wanted != 0),
        lambda last: _advance(polytope, rests, max_steps, last),
        first,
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
