"""The interface of a method, and the loop that all of them run."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._constants.precision import precision_of
from .._plan.iteration import Plan
from .._problem.blocks import Problem, Stack
from .._problem.scale import Tolerance
from .._problem.split import Gram, Split
from .._problem.verdict import Code, has_status
from .._runtime.arrays import Count, Flag, Scalar, Vector, epsilon, max_abs
from .._runtime.groups import Grouping
from .._runtime.queue import queued_loop
from .._runtime.sharding import vary_together
from .._solution import History, Status
from .entropic.task import EntropicEnd, EntropicTask

MAX_SWEEPS = 100_000


class Iterate(NamedTuple):
    x: Vector
    multipliers: Vector
    status: Code
    steps: Count
    memory: PyTree = None  # whatever else the method carries

    @property
    def is_open(self) -> Flag:
        return has_status(self.status, Status.MAX_STEPS)


class Task(NamedTuple):
    """A problem, with what the plan chose for it."""

    problem: Problem
    tolerance: Tolerance
    plan: Any  # a `Plan`, or a `CorePlan` for the core
    gram: Gram | None = None

    @staticmethod
    def gram_of(problem: Problem, plan: Plan) -> Gram | None:
        return Split(problem, plan.kept).gram() if plan.uses_gram else None


class Outcome(NamedTuple):
    """`bounds` gives any on the distance and on the error."""

    iterate: Iterate
    bounds: Callable[[], tuple[Scalar, Scalar | float]] | None = None


class AbstractMethod(eqx.Module):
    @abc.abstractmethod
    def _run(self, task: Task, start: Iterate, max_steps: int | None) -> Outcome: ...

    @abc.abstractmethod
    def _record(self, task: Task, start: Iterate, steps: int) -> History: ...

    def _attempt(self, task: Task, start: Iterate, max_steps: int | None) -> Outcome:
        """The fast attempt, of a method that does not keep the sets apart."""
        raise NotImplementedError

    def _step_limit(self, max_steps: int | None) -> int:
        return MAX_SWEEPS if max_steps is None else max_steps

    def _check(self, stack: Stack, like: Array) -> None:
        """Raises, with the reason, if the method cannot handle these blocks."""

    def _check_entropic(self) -> None:
        """Raises, with the reason, if the method has no `_run_entropic`."""
        raise ValueError(
            f"`{type(self).__name__}` is defined by Euclidean projections, and cannot "
            "be used with `KL`. Use `Accelerated` or `Cyclic`."
        )

    def _run_entropic(self, task: EntropicTask, max_steps: int | None) -> EntropicEnd:
        raise NotImplementedError

    def _default_tol(self, like: Array) -> float:
        return precision_of(like).tol

    @property
    def _keeps_sets_apart(self) -> bool:
        """Whether the method is defined by the sets and rows exactly as given."""
        return True

    @property
    def _has_core(self) -> bool:
        return False

    @property
    def _finds_nearest(self) -> bool:
        return True

    @property
    def _takes_closed_forms(self) -> bool:
        return True


def run_loop(
    advance: Callable[[Iterate], Iterate],
    start: Iterate,
    max_steps: Count | int,
    grouping: Grouping,
    goes_on: Callable[[Iterate], Flag | bool] = lambda _: True,
) -> Iterate:
    return queued_loop(
        lambda state: state.is_open & (state.steps < max_steps) & goes_on(state),
        advance,
        start,
        grouping,
    )


def record_loop(
    advance: Callable[[Iterate], Iterate],
    start: Iterate,
    steps: int,
    describe: Callable[[Iterate, Iterate], History],
) -> History:
    """One row for each step, from the iterates before and after it."""

    def step(before: Iterate, _: None) -> tuple[Iterate, History]:
        after = advance(before)
        return after, describe(before, after)

    return jax.lax.scan(step, vary_together(start), length=steps)[1]


def distance_bound_near(problem: Problem, x: Vector, multipliers: Vector) -> Scalar:
    """The distance bound for multipliers that need not be exact normals of K."""
    normal, anchor = problem.stack.normal_at(problem.stack.apply(x) + multipliers)
    return jnp.maximum(problem.distance_bound(normal, anchor), 0)


def usable_start(problem: Problem, multipliers: Vector) -> Vector:
    """A warm start if it is provably no further from the answer than zero is."""
    multipliers = jnp.where(jnp.isfinite(multipliers), multipliers, 0)
    x = problem.point(multipliers)
    # A very short step turns the multipliers into normals, and barely moves them.
    short = epsilon(x) ** 0.25
    normal, anchor = problem.stack.at_step(short).normal_at(
        problem.stack.apply(x) + multipliers / short
    )
    multipliers = short * normal
    size = jnp.maximum(max_abs(problem.x0), max_abs(x))
    is_moderate = max_abs(multipliers) <= precision_of(x).max_warm_start * size
    is_ahead = problem.distance_bound(multipliers, anchor) >= 0
    return jnp.where(is_moderate & is_ahead, multipliers, 0)
