"""A warm start for rows that can be factorised, which interior steps would forget.

The multipliers' signs give a face. Each step solves on it, frees the rows that pull the
wrong way most, and holds those that are violated most: the method of Hintermüller, Ito
and Kunisch ("The primal-dual active set strategy as a semismooth Newton method").
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.interval import joined
from .._methods.base import Iterate, Task
from .._problem.blocks import Problem
from .._runtime.arrays import Count, Flag, Vector, epsilon, max_abs, select
from .._runtime.queue import queued_loop
from .newton import FACE_PENALTY, newton_step

_MAX_STEPS = 10
_MAX_GROWTH = 10  # of the multipliers, beyond which the face holds too many rows


class _Search(NamedTuple):
    guess: Vector  # a z whose face is the one to try
    x: Vector
    multipliers: Vector
    is_settled: Flag
    is_open: Flag
    steps: Count


def _first_guess(problem: Problem, start: Iterate) -> Vector:
    stack, pulls = problem.stack, start.multipliers
    bounds = joined([block.bounds for block in stack.blocks])
    room = jnp.minimum((bounds.upper - bounds.lower) / 2, problem.size)
    inside = jnp.clip(stack.apply(start.x), bounds.lower + room, bounds.upper - room)
    bound = jnp.where(pulls > 0, bounds.upper, bounds.lower)
    beyond = bound + 1.001 * pulls / FACE_PENALTY  # which keeps a soft row at its cap
    return jnp.where((pulls != 0) & jnp.isfinite(bound), beyond, inside)


def face_steps(
    task: Task, start: Iterate, is_due: Flag, max_steps: int
) -> tuple[Iterate, Flag]:
    """A start for Newton's steps, and whether it is one: whether a face has settled."""
    size = task.problem.size
    penalty = jnp.full_like(size, FACE_PENALTY)
    most = _MAX_GROWTH * jnp.maximum(max_abs(start.multipliers), size)

    def advance(old: _Search) -> _Search:
        step = newton_step(task, start._replace(x=old.x), penalty, old.guess)
        z, misses = step.line.z + step.line.along, jnp.abs(step.mismatch)
        is_held = step.multipliers != 0
        worst = [max_abs(jnp.where(own, misses, 0)) for own in (is_held, ~is_held)]
        guess = jnp.where(misses >= jnp.where(is_held, *worst) / 2, z, old.guess)
        is_sound = max_abs(step.multipliers) <= most
        is_settled = max_abs(misses) <= 16 * epsilon(z) * jnp.maximum(max_abs(z), size)
        flags = is_sound & is_settled, is_sound & ~is_settled
        return _Search(guess, step.x, step.multipliers, *flags, old.steps + 1)

    limit = jnp.minimum(_MAX_STEPS, (max_steps - start.steps) // 4)
    guess = _first_guess(task.problem, start)
    end = queued_loop(
        lambda search: search.is_open & (search.steps < limit),
        advance,
        _Search(guess, *start[:2], jnp.array(False), is_due, jnp.int32(0)),
        task.plan.grouping,
    )
    x, multipliers = select(end.is_settled, (end.x, end.multipliers), start[:2])
    steps = start.steps + end.steps
    return Iterate(x, multipliers, start.status, steps), end.is_settled
