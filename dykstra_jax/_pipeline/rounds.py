"""Attempts on a path, each from a nearer point that has the same projection.

- An entry that rests on a bound may start at any distance beyond it. So it is pulled in
  to within a `reach`, which grows if the entry then leaves its bound.
- Every point between x and x0 has the projection x. So if the rounding of a far point
  has left x outside the sets, the next attempt starts a small `share` of the way out.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._paths.base import AbstractPath, Attempt, Found
from .._plan.precision import precision_of, promise_at
from .._problem.scale import Scale
from .._problem.verdict import has_status, status_of
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    constant,
    epsilon,
    max_abs,
    nonzero_or_one,
    select,
)
from .._runtime.groups import Grouping
from .._runtime.queue import queued_loop
from .._runtime.sharding import vary_together
from .._solution import Status
from .judge import Verdict, judge

_MAX_ROUNDS = 64
_NEAR = 25  # a point this many sizes of x away costs no accuracy


class Round(NamedTuple):
    """Where an attempt starts.

    Attributes:
        x0_size: That of the pulled point, as it counts towards the scale.
        growth: What the reach was last multiplied by.
        known: The most exact x so far.
    """

    start: Vector
    reach: Scalar
    share: Scalar
    x0_size: Scalar
    growth: Scalar
    known: Vector


class _Progress(NamedTuple):
    """`round` is the next one if it `is_open`, and otherwise that of `found`."""

    round: Round
    found: Found
    is_open: Flag
    count: Count


def _attempt(path: AbstractPath, round: Round, steps: Count) -> Attempt:
    origin = round.start if path.simplified.part.is_polar else None
    x0_size = jnp.where(round.share < 1, max_abs(round.start), round.x0_size)
    return Attempt(round.start, Scale(x0_size, path.bystanders.tied, origin), steps)


def _nearer(
    path: AbstractPath, last: Round, found: Found, x: Vector, size: Scalar
) -> Round:
    """The hard sets' force shrinks. The soft sets' force is what it is."""
    stack, metric = path.simplified.given, path.metric
    way, offset = path.bystanders.only_tied(path.bystanders.pulled(last.reach)) - x, 0
    if stack.is_soft:
        offset = metric.displacement(
            stack.adjoint(stack.with_hard_scaled(found.multipliers, 0))
        )
    share = jnp.minimum(_NEAR * size / nonzero_or_one(max_abs(way - offset)), 1)
    return last._replace(
        start=x + offset + share * (way - offset), share=share, known=x
    )


def _following(
    path: AbstractPath, last: Round, found: Found, verdict: Verdict
) -> tuple[Round, Flag]:
    """The next round, and whether it is needed."""
    bystanders, promise, is_near = (
        path.bystanders,
        promise_at(path.request.tol),
        last.share < 1,
    )
    move, noise = (
        max_abs(verdict.x - last.known),
        64 * epsilon(promise) * max_abs(last.start),
    )
    # A round that cannot tell its x from the last one keeps that, which was more exact.
    is_same = (
        (last.growth > 1)
        & ~is_near
        & (move <= jnp.maximum(noise, path.request.tol * last.x0_size))
    )
    x = jnp.where(is_same, last.known, verdict.x)
    size = jnp.where(is_same, max_abs(x), verdict.size)
    nearer = _nearer(path, last, found, x, size)
    is_unsettled = jnp.where(is_near, move > size / 100, is_same)
    needs_nearer = (
        (verdict.is_loose | is_unsettled) & (nearer.share < 0.25) & (size > 0)
    )
    if not (bystanders.has_bounds and path.headroom):
        return nearer, needs_nearer

    lifts, least = bystanders.lifts(x), bystanders.least_size
    is_lifted = lifts > promise / 10 * Scale(least).of(x)
    distances = jnp.abs(bystanders.overshoot)
    nearest = jnp.min(
        jnp.where(is_lifted & (distances > last.reach), distances, jnp.inf)
    )
    needs_reach, headroom = (
        ~needs_nearer & (nearest < jnp.inf),
        precision_of(x).headroom,
    )
    growth = jnp.where(is_same | is_near, last.growth**2, 1)
    growth = jnp.maximum(growth, 2 * headroom)
    reach = growth * jnp.maximum(last.reach, jnp.max(lifts))
    reach = jnp.where(needs_reach, jnp.minimum(reach, headroom * nearest), last.reach)
    start = bystanders.only_tied(bystanders.pulled(reach))
    x0_size = jnp.maximum(least, max_abs(jnp.where(is_lifted, start, 0)))
    # An entry that came to rest after all has not earned the scale that it was given.
    is_inflated = last.x0_size > 10 * jnp.maximum(x0_size, 100 * size)
    one = jnp.ones_like(reach)
    wider = Round(start, reach, one, x0_size, jnp.where(needs_reach, growth, one), x)
    restarts = needs_reach | is_inflated
    return select(restarts, wider, nearer), restarts | needs_nearer


def run_rounds(path: AbstractPath) -> tuple[Round, Found]:
    """The last round, and what it found, with the judge's x and status."""
    bystanders, one = path.bystanders, path.simplified.part.zero + 1
    reach = one * jnp.inf
    if bystanders.has_bounds and path.headroom:
        reach = bystanders.first_reach(path.headroom)
    start = bystanders.only_tied(bystanders.pulled(reach))
    first = Round(start, reach, one, bystanders.least_size, one, start)

    @jax.jit  # so that it is traced once
    def play(round: Round, steps: Count) -> tuple[Round, Found, Flag]:
        attempt = _attempt(path, round, steps)
        found = path.find(attempt)
        verdict = judge(path.simplified, path.request, attempt, found)
        judged = found._replace(x=verdict.x, status=verdict.status)
        if not path.repeats:
            return round, judged, jnp.array(False)
        following, goes_on = _following(path, round, found, verdict)
        goes_on &= has_status(found.status, Status.CONVERGED)
        status = jnp.maximum(verdict.status, status_of(~goes_on))
        return (
            select(goes_on, following, round),
            judged._replace(status=status),
            goes_on,
        )

    # No derivative may enter through the arrays that the path holds.
    none = vary_together(jnp.int32(0), one)
    first = vary_together(constant(first), one)
    play = constant(eqx.filter_closure_convert(play, first, none))
    if not path.repeats:
        return play(first, none)[:2]
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: play(first, none)[1]))
    end = queued_loop(
        lambda last: last.is_open & (last.count < _MAX_ROUNDS),
        lambda last: _Progress(*play(last.round, last.found.steps), last.count + 1),
        _Progress(first, nothing, jnp.array(True), none),
        Grouping(),
    )
    return end.round, end.found
