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
from .order import CERTIFICATE_PERIOD, KeyData, Order, witnessed


class Sweep(NamedTuple):
    x: Vector
    multipliers: Vector
    anchors: Vector  # where each multiplier is a normal of its set
    change: Scalar  # the root of the summed squared change of the increments
    residual: Scalar  # a length that the stopping rule needs to be small
    witness: "Sweep | None" = None  # see `witnessed`


Sweeper = Callable[[Sweep, Order], Sweep]
ErrorBound = Callable[[Sweep], Scalar]


class AbstractSweepMethod(AbstractMethod):
    @abc.abstractmethod
    def _sweeper(self, problem: Problem) -> Sweeper: ...

    @property
    def _key(self) -> KeyData | None:
        return None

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
            old, steps = last_sweep(state), state.steps + 1
            sweep = sweeper(old, Order.of_cycle(self._key, steps))
            sweep = sweep._replace(
                residual=blurred(problem.stack, sweep.residual, sweep.multipliers)
            )
            magnitude = norm(sweep.multipliers) + norm(sweep.x)
            threshold = tolerance.threshold_after(steps, sweep.x, magnitude)

            def look() -> tuple[Flag, Sweep | None]:
                before, last = (
                    witnessed(sweeper, old.witness) if old.witness else (old, sweep)
                )
                change = last.multipliers - before.multipliers
                return proves_empty(
                    problem, tolerance.metric, last.x, last.anchors, change, threshold
                ), old.witness and last

            empty, witness = when(
                steps % CERTIFICATE_PERIOD == 0, look, (jnp.array(False), old.witness)
            )
            status = status_of(
                is_done(sweep, threshold), empty, jnp.isnan(sweep.residual)
            )
            state = state._replace(status=status, steps=steps)
            return _after(sweep._replace(witness=witness), state)

        first = _before_any_sweep(problem, start)
        if self._key is not None:
            first = first._replace(witness=first)
        limit = self._step_limit(max_steps)
        return run_loop(advance, _after(first, start), limit, task.plan.sweeps)

    def _record(self, task: Task, start: Iterate, steps: int) -> History:
        problem = task.problem
        sweeper, error_bound = self._sweeper(problem), self._error_bound(task)

        def describe(_: Iterate, state: Iterate) -> History:
            sweep = last_sweep(state)
            bound = problem.distance_bound(sweep.multipliers, sweep.anchors)
            return History(sweep.x, sweep.change**2, bound, error_bound(sweep))

        def advance(state: Iterate) -> Iterate:
            state = state._replace(steps=state.steps + 1)
            order = Order.of_cycle(self._key, state.steps)
            return _after(sweeper(last_sweep(state), order), state)

        first = _after(_before_any_sweep(problem, start), start)
        return record_loop(advance, first, steps, describe)


def last_sweep(state: Iterate) -> Sweep:
    return state.memory._replace(x=state.x, multipliers=state.multipliers)


def _after(sweep: Sweep, state: Iterate) -> Iterate:
    memory = sweep._replace(x=None, multipliers=None)
    return state._replace(x=sweep.x, multipliers=sweep.multipliers, memory=memory)


def _before_any_sweep(problem: Problem, start: Iterate) -> Sweep:
    x, unknown = problem.point(start.multipliers), jnp.array(jnp.inf, start.x.dtype)
    return Sweep(x, start.multipliers, problem.stack.apply(x), unknown, unknown)
