"""Running a method, again if an entry was pulled in further than it may be."""

from typing import NamedTuple

import jax.numpy as jnp

from .._lowering.bystanders import Bystanders
from .._lowering.simplify import Simplified
from .._methods.base import Iterate, Task, usable_start
from .._plan import Plan
from .._problem.blocks import Problem, Stack
from .._problem.split import Gram
from .._problem.verdict import (
    Tolerance,
    default_tolerance,
    has_status,
    lifting_slack,
    tight_margin,
)
from .._runtime.arrays import Flag, Scalar, Vector, constant, max_abs
from .._runtime.precision import precision_of
from .._runtime.queue import Grouping, queued_loop
from .._solution import Status
from .answer import Request, Wanted


class Round(NamedTuple):
    """Where a method ended, in the weighted coordinates.

    Attributes:
        reach: How far beyond its bound an entry of the point was allowed to start.
        margin: The slack below which a constraint counts as tight.
        is_refuted: Whether an entry that was pulled in has left its bound.
    """

    iterate: Iterate
    reach: Scalar | None
    margin: Scalar
    is_ill_conditioned: Flag
    distance_bound: Scalar
    error_bound: Scalar
    is_refuted: Flag


class Rounds:
    def __init__(
        self, simplified: Simplified, stack: Stack, plan: Plan, request: Request
    ):
        self.simplified, self.request = simplified, request
        self.bystanders: Bystanders = constant(simplified.bystanders)
        self.metric = constant(simplified.part.metric)
        self.plan, self.stack = plan, constant(stack)
        self.gram: Gram | None = Task.gram_of(
            Problem(self.bystanders.x0, self.stack), plan
        )

    def _task(self, reach: Scalar | None, x0_size: Scalar) -> Task:
        x0 = self.bystanders.only_tied(self.bystanders.pulled(reach))
        problem = Problem(self.metric.whiten(x0), self.stack)
        origin = problem.x0 if self.simplified.part.is_polar else None
        # Cycles without increments forget a far start, and its rounding errors too.
        start_size = max_abs(x0) if self.request.method._finds_nearest else x0_size
        tolerance = Tolerance(
            self.request.tol, x0_size, start_size, self.metric, origin
        )
        if self.request.is_default_tol:
            tolerance = default_tolerance(problem, tolerance)
        return Task(problem, tolerance, self.plan, self.gram)

    def _run(self, start: Iterate, reach: Scalar | None, x0_size: Scalar) -> Round:
        request, task = self.request, self._task(reach, x0_size)
        start = start._replace(x=task.problem.x0)
        outcome = request.method._run(task, start, request.max_steps)
        end = outcome.iterate._replace(memory=None)
        bounds = jnp.zeros((2,), x0_size.dtype)
        if request.wanted == Wanted.REPORT:
            bounds = [jnp.asarray(bound, x0_size.dtype) for bound in outcome.bounds()]
        is_refuted = jnp.array(False)
        if reach is not None:
            x = self.metric.restore(end.x)
            slack = lifting_slack(request.tol, jnp.maximum(max_abs(x), x0_size / 100))
            is_lifted = self.bystanders.is_lifted(x, slack) & self.bystanders.is_pulled(
                reach
            )
            is_refuted = has_status(end.status, Status.CONVERGED) & jnp.any(is_lifted)
        margin = tight_margin(task.tolerance, end.x, end.multipliers)
        is_ill_conditioned = jnp.asarray(outcome.is_ill_conditioned)
        return Round(
            end, reach, margin, is_ill_conditioned, bounds[0], bounds[1], is_refuted
        )

    def _warm_start(self, state: Vector, reach: Scalar | None) -> Vector:
        simplified, bystanders = self.simplified, self.bystanders
        multipliers = simplified.from_state(state)
        if bystanders.has_bounds:
            multipliers = bystanders.refitted(multipliers, reach, self.metric)
        problem = self._task(reach, bystanders.least_size).problem
        return usable_start(problem, constant(simplified.final.forward(multipliers)))

    def run(self, state: Vector | None) -> Round:
        bystanders, zero = self.bystanders, self.simplified.part.zero
        pulls = bystanders.has_bounds and self.request.method._finds_nearest
        reach = bystanders.first_reach() if pulls else None
        multipliers = jnp.broadcast_to(zero, (self.stack.rows,))
        if state is not None:
            multipliers = self._warm_start(state, reach)
        start = Iterate(
            bystanders.x0, multipliers, self.simplified.status, jnp.int32(0)
        )
        if reach is None:
            return self._run(start, None, bystanders.least_size)
        growth, least = 2 * precision_of(zero).headroom, bystanders.least_size

        def again(last: Round) -> Round:
            assert last.reach is not None
            # An entry that a reach could not hold proves forces of that size.
            size = jnp.where(last.reach < reach, least, jnp.maximum(least, last.reach))
            reopened = last.iterate._replace(status=start.status)
            return self._run(reopened, growth * last.reach, size)

        before = Round(start, reach / growth, zero, zero != 0, zero, zero, zero == 0)
        return queued_loop(lambda last: last.is_refuted, again, before, Grouping())
