"""Attempts on a path, each from a nearer point that has the same projection.

- An entry that rests on a bound may start at any distance beyond it. So it is pulled in
  to within a `reach`, which grows if the entry then leaves its bound.
- Every point between x and x0 has the projection x. So if the rounding of a far point
  has left x outside the sets, the next attempt starts a small `share` of the way out.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._constants.precision import DOUBLE, precision_of, promise_at
from .._paths.base import AbstractPath, Attempt, Found, Pull
from .._problem.scale import Scale
from .._problem.verdict import has_status, status_of
from .._runtime.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    constant,
    epsilon,
    max_abs,
    nonzero_or_one,
    select,
)
from .._runtime.groups import Grouping
from .._runtime.loops import when
from .._runtime.queue import queued_loop
from .._runtime.sharding import vary_together
from .._solution import Status
from .judge import Verdict, judge

_MAX_ROUNDS = 64
_NEAR = 25  # a point this many sizes of x away costs no accuracy


class _Round(NamedTuple):
    start: Vector
    pull: Pull
    growth: Scalar  # what the reach was last multiplied by
    known: Vector  # the most exact x so far
    is_blurred: Flag  # whether the rounding of the sets' data may look like a conflict
    linear: Vector | None

    def distance(self, path: AbstractPath, x: Vector | float = 0) -> Scalar:
        """How far it starts from x, or its linear term would take it."""
        distance = max_abs(self.start - x)
        if self.linear is None:
            return distance
        return jnp.maximum(distance, path.metric.reach_of(self.linear))


def _given(
    path: AbstractPath, pull: Pull, growth: Scalar, known: Vector | None
) -> _Round:
    """The round that starts from the user's point, pulled in to the reach."""
    start, linear = path.bystanders.pulled(pull.reach, 0), path.linear
    known = start if known is None else known
    return _Round(start, pull, growth, known, jnp.array(False), constant(linear))


def _nearer(
    path: AbstractPath, last: _Round, found: Found, x: Vector, size: Scalar
) -> _Round:
    """The hard sets' force shrinks. The soft sets' force is what it is."""
    stack, given = path.simplified.given, _given(path, last.pull, last.growth, x)
    force = soft = 0
    if stack.is_soft:
        plain = path.simplified.plain.stack
        force = plain.adjoint(plain.with_hard_scaled(found.multipliers, 0))
        if given.linear is None:  # or else that takes it, with no solve
            soft = path.metric.displacement(force)
    far = given.distance(path, x + soft)
    share = jnp.minimum(_NEAR * size / nonzero_or_one(far), 1)
    nearer = given._replace(
        start=x + soft + share * (given.start - x - soft),
        pull=last.pull._replace(share=share),
    )
    if given.linear is not None:
        nearer = nearer._replace(linear=share * (given.linear + force) - force)
    extent = max_abs(
        path.bystanders.bounding(stack, path.bystanders.tied).hard_sizes(x)
    )
    is_blurred = 100 * nearer.distance(path) < jnp.minimum(last.pull.x0_size, extent)
    return nearer._replace(is_blurred=is_blurred)


def _refutations(path: AbstractPath, pull: Pull, x: Vector) -> tuple[Mask, Mask]:
    """The entries that have left their bound, and those of them that were pulled in."""
    bystanders, reach = path.bystanders, pull.reach
    assert reach is not None
    least = promise_at(path.request.tol) / 10 * Scale(bystanders.least_size).of(x)
    # Where the answer is zero there is no scale, and only rounding is left of x.
    least = jnp.maximum(least, epsilon(x) * pull.share * reach)
    is_lifted = bystanders.lifts(x) > least
    return is_lifted, is_lifted & (jnp.abs(bystanders.overshoot) > reach)


def _wider(
    path: AbstractPath, last: _Round, x: Vector, is_still: Flag
) -> tuple[_Round, Flag]:
    """The round that `x` calls for, and whether an entry was pulled in too far."""
    bystanders, reach = path.bystanders, last.pull.reach
    assert reach is not None
    least, headroom = bystanders.least_size, precision_of(x).headroom
    lifts, distances = bystanders.lifts(x), jnp.abs(bystanders.overshoot)
    is_lifted, refutes = _refutations(path, last.pull, x)
    nearest = jnp.min(jnp.where(refutes, distances, jnp.inf))
    is_refuted = nearest < jnp.inf
    growth = jnp.maximum(jnp.where(is_still, last.growth**2, 1), 2 * headroom)
    wider = jnp.minimum(growth * jnp.maximum(reach, jnp.max(lifts)), headroom * nearest)
    reach, growth = select(is_refuted, (wider, growth), (reach, jnp.ones_like(reach)))
    start = bystanders.pulled(reach, 0)
    x0_size = jnp.maximum(least, max_abs(jnp.where(is_lifted, start, 0)))
    pull = Pull(reach, jnp.ones_like(reach), bystanders.counted(x0_size))
    return _given(path, pull, growth, x), is_refuted


def _following(
    path: AbstractPath, round: _Round, claim: Found, verdict: Verdict
) -> tuple[_Round, Flag, Flag]:
    """The next round, whether it is needed, and whether this one's x is void."""
    pull, is_near = round.pull, round.pull.share < 1
    # A round that cannot tell its x from the last one keeps that, which was more exact.
    move, tol = max_abs(verdict.x - round.known), path.request.tol
    harmless = promise_at(tol) / 10 * Scale(pull.x0_size).of(verdict.x)
    noise = jnp.maximum(64 * epsilon(tol), tol) * round.distance(path)
    noise = jnp.minimum(noise, harmless)
    is_same = (round.growth > 1) & ~is_near & (move <= noise)
    if path.pulls:  # unless it has brought an entry to rest, and is sound
        before, after = map(path.bystanders.lifts, (round.known, verdict.x))
        has_rested = (after <= before / 100) & (before > promise_at(tol) * verdict.size)
        is_same &= verdict.is_loose | ~jnp.any(has_rested)
    x = jnp.where(is_same, round.known, verdict.x)
    size = jnp.where(is_same, max_abs(x), verdict.size)
    nearer = _nearer(path, round, claim, x, size)
    is_far = round.distance(path, x) > 4 * _NEAR * size
    goes_on = (verdict.is_loose & is_far) | jnp.where(
        is_near, move > size / 100, is_same
    )
    goes_on &= (nearer.pull.share < 0.25) & (size > 0)
    if not path.pulls:
        return nearer, goes_on, jnp.array(False)
    wider, is_refuted = _wider(path, round, x, is_same | is_near)
    # An entry that came to rest after all has not earned the scale that it got.
    earned = jnp.maximum(wider.pull.x0_size, 100 * size)
    is_void = is_refuted | (pull.x0_size > 3 * earned)
    return select(goes_on, nearer, wider), goes_on | is_void, is_void


def _judged(
    path: AbstractPath, warm: Vector | None, round: _Round, steps: Count
) -> tuple[Found, Verdict]:
    start, pull, is_near = round.start, round.pull, round.pull.share < 1
    distance = round.distance(path)
    # If every entry rests on a bound of zero, only rounding gives the answer a scale.
    least = 100 * DOUBLE.rounding * distance
    x0_size = jnp.where(is_near, distance, jnp.maximum(pull.x0_size, least))
    x0_size = path.simplified.resolved(x0_size, times=100)
    origin = start if path.simplified.part.is_polar else None
    scale = Scale(x0_size, path.bystanders.tied, origin)
    attempt = Attempt(start, scale, steps, round.linear, warm)
    claim = path.find(attempt)
    return claim, judge(path.simplified, path.request, attempt, claim)


def _first_round(path: AbstractPath) -> _Round:
    one = constant(path.simplified.part.zero) + 1
    pull = Pull(path.first_reach, one, path.bystanders.least_size)
    return vary_together(_given(path, pull, one, None), one)


def play_once(path: AbstractPath, warm: Vector | None) -> tuple[Found, Pull]:
    """What one attempt finds. It stays open if it calls for another round."""
    first = _first_round(path)

    def play(first: _Round) -> Found:
        claim, verdict = _judged(path, warm, first, vary_together(jnp.int32(0), first))
        is_far = first.distance(path, verdict.x) > 4 * _NEAR * verdict.size
        stands = ~(verdict.is_loose & is_far) | (not path.repeats)
        if path.pulls:
            stands &= ~jnp.any(_refutations(path, first.pull, verdict.x)[1])
        return claim._replace(
            x=verdict.x, status=jnp.maximum(verdict.status, status_of(stands))
        )

    # No derivative may enter through the arrays that it holds.
    return constant(eqx.filter_closure_convert(play, first))(first), first.pull


def _play(
    path: AbstractPath, warm: Vector | None, round: _Round, steps: Count
) -> tuple[Found, _Round, Flag]:
    """What is found and judged, the following round, and whether that is needed."""
    pull, (claim, verdict) = round.pull, _judged(path, warm, round, steps)
    found = claim._replace(x=verdict.x, status=verdict.status)
    is_unusual = verdict.is_loose | (pull.share < 1) | (round.growth > 1)
    if pull.reach is not None:
        is_unusual |= max_abs(path.bystanders.overshoot) > pull.reach
    is_unusual &= has_status(claim.status, Status.CONVERGED)
    following, goes_on, is_void = when(
        is_unusual,
        lambda: _following(path, round, claim, verdict),
        (round, jnp.array(False), jnp.array(False)),
    )
    status = jnp.maximum(found.status, status_of(~is_void))
    is_blurred = round.is_blurred & has_status(status, Status.INFEASIBLE)
    status = jnp.where(is_blurred, status_of(False), status)
    return found._replace(status=status), following, goes_on


class _Progress(NamedTuple):
    found: Found
    pull: Pull  # that of `found`
    following: _Round
    is_open: Flag
    number: Count


def run_rounds(
    path: AbstractPath, warm: Vector | None, steps: Count
) -> tuple[Found, Pull]:
    """What was found in the end, with the judge's x and status, and from where."""
    if path.request.is_draft:
        return play_once(path, warm)
    first = _first_round(path)
    steps, none = vary_together((steps, jnp.int32(0)), first)
    # It is traced once, and no derivative may enter through the arrays that it holds.
    play = constant(
        eqx.filter_closure_convert(jax.jit(partial(_play, path, warm)), first, none)
    )

    def advance(last: _Progress) -> _Progress:
        found, following, is_open = play(last.following, last.found.steps)
        was_right = has_status(last.found.status, Status.CONVERGED)
        is_worse = was_right & has_status(found.status, Status.MAX_STEPS)
        kept = last.found._replace(steps=found.steps), last.pull
        best = select(is_worse & ~is_open, kept, (found, last.following.pull))
        return _Progress(*best, following, is_open, last.number + 1)

    like = jax.eval_shape(lambda: play(first, none)[0])
    nothing = jax.tree.map(lambda own: jnp.zeros(own.shape, own.dtype), like)
    nothing = nothing._replace(status=status_of(False), steps=steps)
    return queued_loop(
        lambda last: last.is_open & (last.number < _MAX_ROUNDS),
        advance,
        _Progress(nothing, first.pull, first, jnp.array(True), none),
        Grouping(),
    )[:2]
