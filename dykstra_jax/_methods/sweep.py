"""What the papers' methods share: one step is one sweep over all sets."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._problem.blocks import Problem
from .._problem.verdict import blurred, proves_empty, status_of
from .._runtime.arrays import Flag, Scalar, Vector, norm
from .._runtime.loops import when
from .._solution import History
from .base import AbstractMethod, Iterate, Outcome, Task, record_loop, run_loop

CERTIFICATE_PERIOD = 16


class Sweep(NamedTuple):
    x: Vector
    multipliers: Vector
    anchors: Vector  # where each multiplier is a normal of its set
    change: Scalar  # the root of the summed squared change of the increments
    residual: Scalar  # a length that the stopping rule needs to be small


Sweeper = Callable[[Sweep], Sweep]
ErrorBound = Callable[[Sweep], Scalar]


class AbstractSweepMethod(AbstractMethod):
    @abc.abstractmethod
    def _sweeper(self, problem: Problem) -> Sweeper: ...

    def _error_bound(self, task: Task) -> ErrorBound:
        return lambda sweep: jnp.array(jnp.inf, sweep.x.dtype)

    def _run(self, task: Task, start: Iterate, max_steps: int | None) -> Outcome:
        state = self._sweep_until(
            lambda sweep, threshold: sweep.residual <= threshold,
            task,
            start,
            max_steps,
        )
        sweep = last_sweep(state)
        return Outcome(
            state,
            lambda: (
                task.problem.distance_bound(sweep.multipliers, sweep.anchors),
                self._error_bound(task)(sweep),
            ),
        )

    def _sweep_until(
        self,
        is_done: Callable[[Sweep, Scalar], Flag],
        task: Task,
        start: Iterate,
        max_steps: int | None,
    ) -> Iterate:
        problem, tolerance = task.problem, task.tolerance
        sweeper = self._sweeper(problem)

        def advance(state: Iterate) -> Iterate:
            sweep, steps = sweeper(last_sweep(state)), state.steps + 1
            sweep = sweep._replace(
                residual=blurred(problem.stack, sweep.residual, sweep.multipliers)
            )
            magnitude = norm(sweep.multipliers) + norm(sweep.x)
            threshold = tolerance.threshold_after(steps, sweep.x, magnitude)
            change = sweep.multipliers - state.multipliers
            empty = when(
                steps % CERTIFICATE_PERIOD == 0,
                lambda: proves_empty(
                    problem, tolerance.metric, sweep.x, sweep.anchors, change, threshold
                ),
                jnp.array(False),
            )
            status = status_of(
                is_done(sweep, threshold), empty, jnp.isnan(sweep.residual)
            )
            return _after(sweep, state._replace(status=status, steps=steps))

        limit = self._step_limit(max_steps)
        return run_loop(
            advance, _before_any_sweep(problem, start), limit, task.plan.sweeps
        )

    def _record(self, task: Task, start: Iterate, steps: int) -> History:
        problem = task.problem
        sweeper, error_bound = self._sweeper(problem), self._error_bound(task)

        def describe(_: Iterate, state: Iterate) -> History:
            sweep = last_sweep(state)
            bound = problem.distance_bound(sweep.multipliers, sweep.anchors)
            return History(sweep.x, sweep.change**2, bound, error_bound(sweep))

        return record_loop(
            lambda state: _after(sweeper(last_sweep(state)), state),
            _before_any_sweep(problem, start),
            steps,
            describe,
        )


def last_sweep(state: Iterate) -> Sweep:
    return state.memory._replace(x=state.x, multipliers=state.multipliers)


def _after(sweep: Sweep, state: Iterate) -> Iterate:
    memory = sweep._replace(x=None, multipliers=None)
    return state._replace(x=sweep.x, multipliers=sweep.multipliers, memory=memory)


def _before_any_sweep(problem: Problem, start: Iterate) -> Iterate:
    x, unknown = problem.point(start.multipliers), jnp.array(jnp.inf, start.x.dtype)
    sweep = Sweep(x, start.multipliers, problem.stack.apply(x), unknown, unknown)
    return _after(sweep, start)
