"""Paths that step towards a tolerance, in the coordinates y = R x."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._constants.precision import precision_of
from .._derivative.by_rows import ByRows
from .._linalg.krylov import LinearMap
from .._linalg.metric import AbstractMetric
from .._linalg.operators import AbstractOperator, Identity, LinearPart
from .._lowering.rewriting import Rewritten
from .._lowering.simplify import Simplified
from .._methods.base import Iterate, Outcome, Task, usable_start
from .._plan.iteration import Plan, plan_iteration
from .._problem.blocks import Problem
from .._problem.scale import Tolerance
from .._problem.split import Gram, Split
from .._problem.verdict import Code, default_tolerance, status_of
from .._runtime.arrays import Matrix, Vector, max_abs
from .base import AbstractPath, Attempt, Found, Request, Wanted
from .vouching import is_near_its_face, is_regular


class AbstractIteration(AbstractPath):
    """`frame` is the part of the metric that the `rewritten` blocks have taken in."""

    plan: Any
    gram: Gram | None = None
    curvature: AbstractOperator | None = None

    def __init__(
        self,
        simplified: Simplified,
        request: Request,
        rewritten: Rewritten,
        frame: AbstractMetric,
    ):
        super().__init__(simplified, request)
        self.rewritten, self.frame = rewritten, frame
        self.stack = self.bystanders.bounding(rewritten.stack, self.bystanders.tied)

    @abc.abstractmethod
    def _run(self, task: Task, start: Iterate, may_be_warm: bool) -> Outcome: ...

    @abc.abstractmethod
    def _start(self, problem: Problem, warm: Vector) -> tuple[Vector, Vector]:
        """The first point and multipliers."""

    def _task(self, attempt: Attempt) -> Task:
        frame, scale, linear = (
            self.frame,
            attempt.scale._replace(counted=None),
            attempt.linear,
        )
        slope = None if linear is None else frame.restore(linear)
        problem = Problem(
            frame.whiten(attempt.start), self.stack, self.curvature, slope
        )
        size = max_abs(attempt.start)
        if linear is not None:
            size = jnp.maximum(size, self.metric.reach_of(linear))
        if not self.request.method._finds_nearest:
            size = scale.x0_size  # such cycles forget a far start, and its rounding too
        tolerance = Tolerance(self.request.tol, scale, size, frame)
        if self.request.is_default_tol:
            tolerance = default_tolerance(problem, tolerance)
        return Task(problem, tolerance, self.plan, self.gram)

    def _first(self, attempt: Attempt, task: Task) -> tuple[Vector, Vector]:
        if attempt.warm is None:
            zero = self.simplified.part.zero
            return task.problem.x0, jnp.broadcast_to(zero, (self.stack.rows,))
        return self._start(task.problem, self.rewritten.forward(attempt.warm))

    def find(self, attempt: Attempt) -> Found:
        request, task = self.request, self._task(attempt)
        # Only a limit that the user set is shared among the attempts.
        spent = jnp.int32(0) if request.max_steps is None else attempt.steps
        start = Iterate(*self._first(attempt, task), self._first_status(), spent)
        outcome = self._run(task, start, attempt.warm is not None)
        y, multipliers, status, steps, _ = outcome.iterate
        if self.stack.is_soft:  # a force below the tolerance still has a derivative
            parts = self.stack.each(multipliers, self.stack.split(self.stack.apply(y)))
            multipliers = jnp.concatenate(
                [
                    b.atom.outside(image + own) if b.atom.is_soft else own
                    for b, own, image in parts
                ]
            )
        bounds, shrinkage = None, self.frame.shrinkage
        if request.wanted == Wanted.REPORT and outcome.bounds is not None:
            distance, error = (jnp.asarray(own, y.dtype) for own in outcome.bounds())
            bounds = distance, error / shrinkage
        margin = task.tolerance.margin(y, max_abs(multipliers))
        x, multipliers = self.frame.restore(y), self.rewritten.backward(multipliers)
        sides, steps = self.sides(x, multipliers, margin), attempt.steps + steps - spent
        return Found(x, multipliers, status, steps, margin, sides, bounds=bounds)

    def _first_status(self) -> Code:
        return self.simplified.status


class Iteration(AbstractIteration):
    """The method's own steps, with the whole metric folded in.

    In a fast attempt, they are only those that converge at a good linear rate.
    """

    def __init__(
        self,
        simplified: Simplified,
        request: Request,
        is_fast: bool,
    ):
        if request.is_default_tol and not request.needs.has_core:  # no step corrects it
            safe = precision_of(request.tol).promise / 200
            request = request._replace(tol=jnp.minimum(request.tol, safe))
        super().__init__(simplified, request, simplified.final, simplified.part.metric)
        self.is_fast, x0 = is_fast, self.bystanders.x0
        self.plan = plan_iteration(self.stack, x0.size)
        self.gram = Task.gram_of(Problem(x0, self.stack), self.plan)

    def _start(self, problem: Problem, warm: Vector) -> tuple[Vector, Vector]:
        return problem.x0, usable_start(problem, warm)

    def _first_status(self) -> Code:
        return self.simplified.status if self.is_fast else self.simplified.final_status

    def _run(self, task: Task, start: Iterate, may_be_warm: bool) -> Outcome:
        method, max_steps = self.request.method, self.request.max_steps
        run = method._attempt if self.is_fast else method._run
        outcome = run(task, start, max_steps)
        status = self.simplified.doubted(outcome.iterate.status)
        if method._finds_nearest:
            vouches = is_regular if self.is_fast else is_near_its_face
            status = jnp.maximum(status, status_of(vouches(task, outcome.iterate)))
        return outcome._replace(iterate=outcome.iterate._replace(status=status))

    def quick_solver(self, found: Found) -> ByRows | None:
        return by_rows(self.simplified, self.plan, self.gram and self.gram.matrix)


def by_rows(simplified: Simplified, plan: Plan, gram: Matrix | None) -> ByRows | None:
    """Under a full metric, the rule scales all but linear sets differently."""
    part, final, scaled = simplified.part, simplified.final, simplified.scaled
    is_coupled = part.has_curvature
    if plan.quick_stride is None or (is_coupled and not final.stack.is_linear):
        return None

    def linear(function: LinearMap, rows: int, columns: int) -> LinearPart:
        like = jnp.broadcast_to(part.zero, (columns,))
        return LinearPart(eqx.filter_closure_convert(function, like), (rows, columns))

    size, rows = part.x0.size, (scaled.stack.rows, final.stack.rows)
    entries = Identity(size)
    if is_coupled:
        entries = linear(
            lambda y: part.frame.whiten(part.metric.restore(y)), size, size
        )
    multipliers = linear(lambda own: scaled.forward(final.backward(own)), *rows)
    return ByRows(
        Split(Problem(part.x0, final.stack), plan.kept),
        plan,
        gram,
        entries,
        multipliers,
    )
