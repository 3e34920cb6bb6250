"""The whole method: load rows, search, review, and again if the review objects."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._atoms.interval import own_rounding
from ..._constants.precision import promise_at
from ..._problem.verdict import status_of
from ..._runtime.arrays import epsilon
from ..._runtime.loops import while_loop
from .algebra import (
    Codes,
    Flags,
    Integers,
    Masks,
    Matrices,
    Vectors,
    by_lane,
    if_any,
    times,
)
from .basis import State
from .loading import empty_basis, give_way, load
from .polytope import ACTIVE, FREE, Polytope, least_penalty
from .review import Review, condition_of, is_stuck_for_good, review
from .search import search
from .start import Inputs, first_iterate, prepared

_MAX_PASSES = 40
_REBUILD_PERIOD = 4  # of W, in passes that do not settle


class Ending(NamedTuple):
    """Where the method ended.

    Attributes:
        directions: W.
        rows: For each slot, its row, or −1.
        sides: The face; see `Stack.sides_at`.
        capped: For each row, the share of its cap that it exerts without a slot. A row
            that is tight as well may have one too, whose multiplier comes on top.
    """

    x: Vectors
    directions: Matrices
    rows: Codes
    multipliers: Vectors
    sides: Codes
    capped: Vectors | None
    status: Integers
    steps: Integers


class _Pass(NamedTuple):
    state: State
    capped: Codes | None  # the codes when it was last open, before tight rows joined
    is_fresh: Flags  # whether x and the multipliers have yet to be found for the face
    is_open: Flags
    status: Integers
    number: Integers


def _emptied(polytope: Polytope, state: State, lanes: Flags) -> State:
    fresh = (
        empty_basis(polytope),
        jnp.where(jnp.abs(state.codes) == 1, state.codes, FREE),
    )
    basis, codes = by_lane(lanes, fresh, (state.basis, state.codes))
    return state._replace(basis=basis, codes=codes)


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
    rows, margin = polytope.rows, polytope.scale.margin(state.x)[None]
    above, below = image - rows.upper, rows.lower - image
    distance = jnp.abs(jnp.maximum(above, below)) - own_rounding(image)
    is_tight = (distance <= margin) & (state.codes < ACTIVE) & lanes[None]
    if rows.caps is not None:
        is_tight &= rows.caps > least_penalty(image)
    return jnp.where(is_tight, jnp.where(above >= below, 1, -1), 0).astype(jnp.int32)


def _advance(polytope: Polytope, max_steps: int, last: _Pass) -> _Pass:
    searches = last.is_open & ~last.is_fresh
    found, entering = search(polytope, last.state, searches, max_steps)
    is_stuck, reviewed = entering.is_stuck, review(polytope, found)
    state = by_lane(last.is_open & ~is_stuck, reviewed.state, found)

    image, is_judged = times(polytope.rows.matrix, state.x), searches & ~is_stuck
    worst = jnp.max(polytope.rows.violations(image, state.codes), axis=0)
    evicts = is_judged & jnp.any(reviewed.beyond != 0, axis=0)
    converged = is_judged & reviewed.is_settled & ~evicts
    converged &= worst <= 2 * polytope.least_violation(state.x)
    is_open = last.is_open & ~converged
    is_open &= (state.steps < max_steps) & (last.number < _MAX_PASSES)
    is_due = searches & (last.number % _REBUILD_PERIOD == _REBUILD_PERIOD - 1)
    needs_rebuild = is_open & (evicts | is_stuck | is_due)
    tight, has_caps = _tight(polytope, state, image, converged), last.capped is not None

    def reload() -> tuple[State, Codes | None, Flags, Flags]:
        is_empty = is_stuck & is_stuck_for_good(polytope, state, entering)
        rebuilds, (kept, codes) = needs_rebuild & ~is_empty, _kept(reviewed, evicts)
        # A row that is stuck without a certificate was less dependent than it seemed.
        dependence = jnp.where(is_stuck, state.dependence / 30, state.dependence)
        new = state._replace(codes=codes, dependence=dependence)
        wanted = jnp.where(rebuilds[None], kept, tight)
        new = load(polytope, _emptied(polytope, new, rebuilds), wanted)
        # A tight row may be violated a little, and all but parallel to an active one.
        scale, rows = polytope.scale.of(state.x), polytope.rows
        misses = jnp.where(
            tight == 0, 0, jnp.maximum(image - rows.upper, rows.lower - image)
        )
        error = jnp.max(misses, axis=0, initial=0) + epsilon(scale) * scale
        is_sure = (
            error * condition_of(polytope, new.basis)
            <= promise_at(polytope.tol) / 2 * scale
        )
        return new, codes if has_caps else None, is_empty, is_sure

    # All rare work is behind one test, since a GPU's host waits for each.
    state, codes, is_empty, is_sure = if_any(
        is_stuck | needs_rebuild | jnp.any(tight != 0, axis=0),
        reload,
        (state, state.codes if has_caps else None, is_stuck, converged),
    )
    return _Pass(
        state,
        by_lane(last.is_open, codes, last.capped),
        needs_rebuild,
        is_open & ~is_empty,
        jnp.where(
            last.is_open,
            status_of(converged & (is_sure | ~jnp.any(tight != 0, axis=0)), is_empty),
            last.status,
        ),
        last.number + 1,
    )


def find_face(inputs: Inputs, max_steps: int) -> Ending:
    polytope = prepared(inputs)
    state = first_iterate(polytope, inputs.warm)
    never = jnp.zeros_like(state.steps, bool)
    capped = None if polytope.rows.caps is None else state.codes
    end = while_loop(
        lambda last: last.is_open,
        lambda last: _advance(polytope, max_steps, last),
        _Pass(
            state,
            capped,
            never,
            inputs.is_open | never,
            status_of(never),
            jnp.int32(0),
        ),
        _MAX_PASSES + 1,
        lambda last: last.number,
    )
    state = end.state
    if (capped := end.capped) is not None:
        image = times(polytope.rows.matrix, state.x)
        tight = _tight(polytope, state, image, end.status == status_of(True))
        state, released = give_way(polytope, state, tight)
        capped = (
            jnp.where(jnp.abs(capped) == 1, capped, 0).astype(image.dtype) + released
        )
    held = state.basis.held
    basis, rows = state.basis, len(state.codes)
    sides = basis.by_row(jnp.where(_is_on_upper(state), 1, -1).astype(jnp.int32), rows)
    if capped is not None:
        sides = jnp.where(
            (sides == 0) & (jnp.abs(capped) >= 1),
            2 * jnp.sign(capped).astype(jnp.int32),
            sides,
        )
    return Ending(
        state.x,
        basis.directions,
        held.row.astype(jnp.int32),
        basis.by_row(jnp.where(basis.is_active, held.multiplier, 0), rows),
        sides,
        capped,
        end.status,
        state.steps,
    )
