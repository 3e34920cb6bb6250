"""The steps: raise the multiplier of the most violated row until that row holds.

A step ends early if the row's own multiplier reaches its cap, or if another reaches the
end of its range. That other row is then dropped.
"""

import functools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._constants.platforms import BRANCHES, SEARCH_STRIDE
from ..._constants.precision import precision_of
from ..._runtime.arrays import epsilon, nonzero_or_one, vanishes
from ..._runtime.loops import while_loop
from ..._runtime.platforms import on_platform
from .algebra import (
    Flags,
    Masks,
    Scalars,
    Vectors,
    about_largest,
    by_lane,
    entry,
    positions,
    times,
)
from .basis import Basis, Held, Parts, State, first, held_row
from .polytope import ACTIVE, EXCUSED, FREE, Polytope


class Entering(NamedTuple):
    """The row being worked on. `direction` is its multiplier's, or zero if none."""

    record: Float[Array, "6 lanes"]  # a `Held`
    normal: Vectors
    direction: Scalars
    is_stuck: Flags  # no step can make it hold

    @property
    def held(self) -> Held:
        return Held(*self.record)

    @property
    def moves(self) -> Flags:
        return (self.direction != 0) & ~self.is_stuck


def _most_violated(
    polytope: Polytope, state: State, may_pick: Flags, old: Entering | None = None
) -> Entering:
    """A new row in the lanes that `may_pick`. The others keep the `old` one."""
    rows = polytope.rows
    index, is_found = about_largest(
        rows.violations(times(rows.matrix, state.x), state.codes)
    )
    if old is not None:
        index = jnp.where(may_pick, index, old.held.row_index)
    normal = entry(rows.matrix, index)
    value = jnp.sum(normal * state.x, axis=0)
    on_upper = rises = value > entry(rows.upper, index)
    code = entry(state.codes, index)
    if rows.caps is not None:
        on_upper = jnp.where(code == FREE, on_upper, code == 1)
        rises = jnp.where(code == FREE, rises, code == -1)
    held = held_row(polytope, index, normal, on_upper)
    if rows.caps is not None:
        held = held._replace(
            multiplier=jnp.where(
                code == 1, held.most, jnp.where(code == -1, held.least, 0)
            )
        )
    direction = jnp.where(rises, 1, -1).astype(value.dtype)
    is_violated = is_found & (
        direction * (value - held.bound) > polytope.least_violation(state.x)
    )
    direction = jnp.where(may_pick & is_violated, direction, 0)
    if old is None:
        return Entering(jnp.stack(held), normal, direction, jnp.zeros_like(may_pick))
    return Entering(
        jnp.where(may_pick[None], jnp.stack(held), old.record),
        normal,
        jnp.where(may_pick, direction, old.direction),
        old.is_stuck,
    )


def significant(state: State, parts: Parts) -> Masks:
    """The active rows whose share in another is more than noise."""
    sizes = jnp.abs(parts.shares) * state.basis.held.length
    return state.basis.is_active & (sizes > (state.dependence * parts.bulk / 16)[None])


def _room(held: Held, rate: Array) -> Array:
    return jnp.where(
        rate > 0, held.most - held.multiplier, held.multiplier - held.least
    )


class _Move(NamedTuple):
    length: Scalars  # the change in the entering multiplier, without its sign
    rates: Vectors  # of the active multipliers
    slot: Array
    adds: Flags
    drops: Flags
    is_capped: Flags
    is_excused: Flags  # it is violated only as far as the active rows' rounding goes
    is_stuck: Flags

    @property
    def is_last(self) -> Flags:
        """Whether it ends the work on the entering row."""
        return self.adds | self.is_capped | self.is_excused


def _move(polytope: Polytope, state: State, entering: Entering, parts: Parts) -> _Move:
    own, direction, x = entering.held, entering.direction, state.x
    violation = jnp.maximum(
        direction * (jnp.sum(entering.normal * x, 0) - own.bound), 0
    )
    is_dependent = state.is_dependent(parts)
    to_hold = jnp.where(
        is_dependent, jnp.inf, violation / nonzero_or_one(parts.squared)
    )
    rates = jnp.where(significant(state, parts), -direction[None] * parts.shares, 0)
    rooms = jnp.maximum(_room(state.basis.held, rates), 0) / nonzero_or_one(
        jnp.abs(rates)
    )
    rooms = jnp.where(vanishes(rates), jnp.inf, rooms)
    to_drop, to_cap = jnp.min(rooms, axis=0), _room(own, direction)
    length = jnp.minimum(to_hold, jnp.minimum(to_drop, to_cap))

    is_endless = ~(length < jnp.inf)
    excusable = precision_of(x).rounding_cap / 2 * polytope.scale.of(state.x)
    # Rows have unit length in the user's coordinates, whatever the metric.
    noise = polytope.least_violation(x) * (1 + jnp.sum(jnp.abs(rates), axis=0))
    is_untouched = (own.multiplier == 0) & is_dependent & (violation <= excusable)
    # Rows that are only nearly dependent form a thin wedge, whose tip may be far away.
    is_parallel = is_endless & (parts.squared <= (32 * epsilon(x) * parts.bulk) ** 2)
    is_excused = entering.moves & is_untouched & (is_parallel | (violation <= noise))
    acts = entering.moves & ~is_excused & ~is_endless
    adds = acts & (to_hold <= length)
    is_capped = acts & ~adds & (to_cap <= length)
    candidates = jnp.where(
        adds[None], state.basis.can_take(parts), rooms == to_drop[None]
    )
    return _Move(
        jnp.where(acts, length, 0),
        rates,
        first(candidates),
        adds,
        acts & ~adds & ~is_capped,
        is_capped,
        is_excused,
        entering.moves & is_endless & ~is_excused,
    )


def _codes(state: State, entering: Entering, move: _Move, has_caps: bool) -> Array:
    codes, own, held = state.codes, entering.held, state.basis.held
    own_code, dropped_code = jnp.where(move.adds, ACTIVE, EXCUSED), FREE
    if has_caps:
        end = jnp.where(entering.direction > 0, own.most, own.least)
        own_code = jnp.where(move.is_capped, jnp.sign(end).astype(int), own_code)
        ends = jnp.sign(jnp.where(move.rates > 0, held.most, held.least))
        dropped_code = entry(ends, move.slot).astype(codes.dtype)[None]
    rows = positions(len(codes))
    is_own = (rows == own.row_index[None]) & move.is_last[None]
    is_dropped = (rows == entry(held.row_index, move.slot)[None]) & move.drops[None]
    # An excuse lapses with any of the rows that it rested on.
    codes = jnp.where(move.drops[None] & (codes == EXCUSED), FREE, codes)
    codes = jnp.where(is_dropped, dropped_code, codes)
    return jnp.where(is_own, own_code.astype(codes.dtype)[None], codes)


def _changed(
    polytope: Polytope, basis: Basis, own: Held, parts: Parts, move: _Move
) -> Basis:
    add = partial(basis.adding, move.slot, own, parts, move.adds)
    drop = partial(basis.dropping, move.slot, polytope.geometry)

    def change(branches: bool) -> Basis:
        if branches:
            return basis.changed(move.slot, jax.lax.cond(move.drops[0], drop, add))
        return basis.changed(move.slot, by_lane(move.drops, drop(), add()))

    return on_platform(BRANCHES, change) if move.drops.shape == (1,) else change(False)


def _step(
    polytope: Polytope, max_steps: int, state: State, entering: Entering
) -> tuple[State, Entering]:
    own, moves = entering.held, entering.moves
    parts = state.basis.split(entering.normal, own.length)
    move = _move(polytope, state, entering, parts)
    change = entering.direction * move.length
    shift = jnp.where(state.is_dependent(parts), 0, change)[None] * parts.along
    own = own._replace(multiplier=own.multiplier + change)
    basis = state.basis.with_multipliers(
        state.basis.held.multiplier + move.length[None] * move.rates
    )
    state = State(
        state.x - shift,
        _changed(polytope, basis, own, parts, move),
        _codes(state, entering, move, polytope.rows.caps is not None),
        state.dependence,
        state.steps + moves.astype(jnp.int32),
    )
    entering = entering._replace(
        record=jnp.stack(own), is_stuck=entering.is_stuck | move.is_stuck
    )
    entering = _most_violated(polytope, state, move.is_last, entering)
    direction = jnp.where(state.steps < max_steps, entering.direction, 0)
    return state, entering._replace(direction=direction)


def search(
    polytope: Polytope, state: State, lanes: Flags, max_steps: int
) -> tuple[State, Entering]:
    """Steps in those `lanes` until no row is violated, or one is stuck."""
    start = state, _most_violated(polytope, state, lanes & (state.steps < max_steps))

    @jax.jit  # to trace it once
    def step(carry: tuple[State, Entering]) -> tuple[State, Entering]:
        return _step(polytope, max_steps, *carry)

    def run(stride: int) -> tuple[State, Entering]:
        return while_loop(
            lambda carry: carry[1].moves,
            lambda carry: functools.reduce(lambda c, _: step(c), range(stride), carry),
            start,
            max_steps,
            lambda carry: carry[0].steps,
        )

    return run(1) if state.steps.shape == (1,) else on_platform(SEARCH_STRIDE, run)
