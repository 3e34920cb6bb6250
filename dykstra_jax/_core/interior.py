"""Interior-point steps, which bring a long polyhedral problem near its face.

Newton steps may change that face one row at a time. These take a few dozen, whatever
the length. They are those of Mehrotra ("On the implementation of a primal-dual interior
point method"), with a proximal term on the multipliers, so that rows may be dependent.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from .._constants.precision import DOUBLE, precision_of
from .._methods.base import Iterate, Task
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    select,
)
from .._runtime.queue import queued_loop
from .barrier import Barrier, InnerPoint

_MAX_STEPS = 80
_MAX_IDLE = 12


class _Progress(NamedTuple):
    point: InnerPoint
    best: tuple[Vector, Vector, Scalar]  # x, the multipliers, and their error
    idle: Count
    steps: Count


def interior_steps(
    task: Task, start: Iterate, is_due: Flag, max_steps: int
) -> tuple[Iterate, Flag]:
    """A start for Newton's steps, if one `is_due`, and whether it is near the end."""
    problem, tolerance = task.problem, task.tolerance
    unit = dataclasses.replace(problem, slope=None).size
    firmest = jnp.sqrt(jnp.max(jnp.asarray(tolerance.metric.stiffness, unit.dtype)))
    unit = jnp.minimum(
        jnp.maximum(unit, firmest * tolerance.scale.x0_size), problem.size
    )
    barrier = Barrier(problem, task.plan.solver, unit)
    limit = jnp.minimum(_MAX_STEPS, (max_steps - start.steps) // 2)

    def advance(old: _Progress) -> _Progress:
        point = barrier.advance(old.point)
        error = barrier.error(point)
        best = select(
            error < old.best[2], (point.x, point.multipliers, error), old.best
        )
        # Far from the end, many short steps are needed just to grow the multipliers.
        is_near = old.best[2] < DOUBLE.tol**0.5
        idle = jnp.where(
            error < 0.9 * old.best[2], 0, old.idle + jnp.where(is_near, 4, 0)
        )
        idle = jnp.where(jnp.isfinite(error), idle, _MAX_IDLE).astype(jnp.int32)
        return _Progress(point, best, idle, old.steps + 1)

    def goes_on(old: _Progress) -> Flag:
        is_near_enough = old.best[2] <= 10 * max(
            DOUBLE.tol, precision_of(unit).rounding
        )
        return is_due & ~is_near_enough & (old.idle < _MAX_IDLE) & (old.steps < limit)

    point, none = barrier.first_point(), jnp.int32(0)
    first = _Progress(
        point, (point.x, point.multipliers, jnp.inf + barrier.unit), none, none
    )
    end = queued_loop(goes_on, advance, first, task.plan.grouping)
    is_near = end.best[2] < DOUBLE.tol**0.25
    x, multipliers = select(
        is_near,
        (barrier.unit * end.best[0], barrier.unit * end.best[1]),
        (start.x, start.multipliers),
    )
    return Iterate(x, multipliers, start.status, start.steps + end.steps), is_near
