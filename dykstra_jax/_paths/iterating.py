"""Any problem, by the steps of a method, in the coordinates y = R x."""

import abc

import jax.numpy as jnp

from .._constants.precision import precision_of
from .._derivative.rule import differentiable, without_derivative
from .._derivative.system import Optimum
from .._linalg.operators import AbstractOperator
from .._lowering.simplify import Simplified
from .._methods.base import Iterate, Outcome, Task, usable_start
from .._plan.iteration import Plan, plan_iteration
from .._problem.blocks import Problem, Stack
from .._problem.scale import Tolerance
from .._problem.verdict import default_tolerance, has_answer, status_of
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    constant,
    epsilon,
    max_abs,
    select,
    strict_max,
)
from .base import AbstractPath, Attempt, Found, Request, Wanted


class AbstractIteration(AbstractPath):
    """What all paths share that step towards a tolerance."""

    def __init__(self, simplified: Simplified, request: Request, warm: Vector | None):
        super().__init__(simplified, request, warm)
        bystanders = self.bystanders
        self.stack = bystanders.bounding(simplified.final.stack, bystanders.tied)
        self.plan = self._plan()
        self.gram = Task.gram_of(Problem(bystanders.x0, self.stack), self.plan)

    @abc.abstractmethod
    def _plan(self) -> Plan: ...

    @abc.abstractmethod
    def _run(self, task: Task, start: Iterate) -> Outcome: ...

    @abc.abstractmethod
    def _differentiable(self, problem: Problem, optimum: Optimum) -> Vector: ...

    def _curvature(self) -> AbstractOperator | None:
        """What the frame leaves of the metric."""
        if not self.simplified.part.keeps_metric:
            return None
        factors = self.frame.restore(jnp.ones_like(self.bystanders.x0))
        return self.metric.operator.scale_rows(factors).scale_columns(factors)

    def _problem(self, start: Vector, stack: Stack, linear: Vector | None) -> Problem:
        slope = None if linear is None else self.frame.restore(linear)
        return Problem(self.frame.whiten(start), stack, self._curvature(), slope)

    def _start(self, problem: Problem, warm: Vector) -> tuple[Vector, Vector]:
        """Where a warm start leads. Newton's steps ask only that it be moderate."""
        force = self.frame.whiten(problem.imbalance(problem.x0, warm))
        y = problem.x0 - self.frame.whiten(self.metric.displacement(force))
        limit = precision_of(y).max_warm_start * problem.size
        size = strict_max(jnp.abs(jnp.concatenate([y, warm])))
        is_usable = jnp.any(warm != 0) & (size <= limit)
        return select(is_usable, (y, warm), (problem.x0, jnp.zeros_like(warm)))

    @property
    def pulls(self) -> bool:
        return super().pulls and self.request.method._finds_nearest

    @property
    def headroom(self) -> float:
        return precision_of(self.bystanders.x0).headroom

    def _task(self, attempt: Attempt) -> Task:
        metric, scale = self.frame, attempt.scale._replace(counted=None)
        problem = self._problem(attempt.start, self.stack, attempt.linear)
        size = max_abs(attempt.start)
        if attempt.linear is not None:
            size = jnp.maximum(size, self.metric.reach_of(attempt.linear))
        if not self.request.method._finds_nearest:
            size = scale.x0_size  # such cycles forget a far start, and its rounding too
        tolerance = Tolerance(self.request.tol, scale, size, metric)
        if self.request.is_default_tol:
            tolerance = default_tolerance(problem, tolerance)
        return Task(problem, tolerance, self.plan, self.gram, self.request.is_draft)

    def _first(self, attempt: Attempt, task: Task) -> tuple[Vector, Vector]:
        if (warm := self.warm) is None:
            zero = self.simplified.part.zero
            return task.problem.x0, jnp.broadcast_to(zero, (self.stack.rows,))
        if self.bystanders.has_bounds:
            start = self.bystanders.only_tied(attempt.start, self.bystanders.edge)
            warm = self.bystanders.refitted(warm, start, self.metric)
        return self._start(task.problem, self.simplified.final.forward(warm))

    def _is_face_unsure(self, task: Task, end: Iterate) -> Flag:
        """Whether a row holds a nearly weightless entry by a force lost in rounding.

        Only that force's sign tells whether the entry belongs far from the row.
        """
        eps, promise = epsilon(end.x), precision_of(end.x).promise
        is_weak = self.metric.stiffness < 10 * eps / promise * self.frame.stiffness
        noise = 100 * eps * jnp.maximum(max_abs(end.x), max_abs(end.multipliers))
        is_unsure = jnp.array(False)
        for block, own in self.stack.each(end.multipliers):
            if block.is_linear and not block.is_equalities:
                bounds, image = block.bounds, block.operator.apply(end.x)
                is_tight = jnp.logical_or(*bounds.face(image, noise))
                is_idle = (
                    is_tight & (jnp.abs(own) <= noise) & (bounds.lower < bounds.upper)
                )
                touched = block.operator.adjoint(is_idle.astype(own.dtype)) != 0
                is_unsure |= jnp.any(
                    self.bystanders.only_tied(touched & is_weak, False)
                )
        return is_unsure

    def find(self, attempt: Attempt) -> Found:
        simplified, request, task = self.simplified, self.request, self._task(attempt)
        # Only a limit that the user set is shared among the attempts.
        spent = jnp.int32(0) if request.max_steps is None else attempt.steps
        start = Iterate(*self._first(attempt, task), simplified.status, spent)
        outcome = self._run(task, start)
        y, multipliers, status, steps, _ = outcome.iterate
        if task.problem.curvature is not None:
            is_sure = ~self._is_face_unsure(task, outcome.iterate)
            status = jnp.maximum(status, status_of(is_sure))
        if self.stack.is_soft:  # a force below the tolerance still has a derivative
            parts = self.stack.each(multipliers, self.stack.split(self.stack.apply(y)))
            multipliers = jnp.concatenate(
                [
                    b.atom.outside(image + own) if b.atom.is_soft else own
                    for b, own, image in parts
                ]
            )
        bounds = None
        if request.wanted == Wanted.REPORT and outcome.bounds is not None:
            distance, error = (jnp.asarray(own, y.dtype) for own in outcome.bounds())
            bounds = distance, error / task.tolerance.metric.shrinkage
        margin = task.tolerance.margin(y, max_abs(multipliers))
        return Found(
            task.tolerance.metric.restore(y),
            simplified.final.backward(multipliers),
            simplified.doubted(status),
            attempt.steps + steps - spent,
            Optimum(
                y, multipliers, margin, jnp.asarray(outcome.is_ill_conditioned), None
            ),
            bounds,
        )

    def differentiable(
        self, found: Found, reach: Scalar | None, stretch: Scalar
    ) -> Vector:
        start, bystanders = self.moving(reach), self.bystanders
        end, stack = found.details, self.simplified.final.stack
        if bystanders.tied is not None:
            stack = bystanders.bounding(stack, ~bystanders.is_free())
        problem = self._problem(start, stack, self.simplified.part.linear)
        y = bystanders.only_tied(end.x, constant(problem.x0))
        if not (self.request.method._finds_nearest or stack.is_affine):
            return self.metric.restore(without_derivative(y, problem))
        # Whatever a failed example left behind must not reach a shared gradient.
        multipliers = stack.with_hard_scaled(end.multipliers, stretch)
        y, multipliers, margin = select(
            has_answer(found.status) & jnp.isfinite(end.x.sum() + multipliers.sum()),
            (y, multipliers, end.margin),
            (
                constant(problem.x0),
                jnp.zeros_like(multipliers),
                jnp.zeros_like(stretch),
            ),
        )
        gram = self.gram and self.gram.matrix
        optimum = Optimum(y, multipliers, margin, end.is_ill_conditioned, gram)
        return self.restored(self._differentiable(problem, optimum), problem.x0, start)


class Iteration(AbstractIteration):
    def _plan(self) -> Plan:
        return plan_iteration(self.stack, self.bystanders.x0.size)

    def _start(self, problem: Problem, warm: Vector) -> tuple[Vector, Vector]:
        return problem.x0, usable_start(problem, warm)

    def _run(self, task: Task, start: Iterate) -> Outcome:
        return self.request.method._run(task, start, self.request.max_steps)

    def _differentiable(self, problem: Problem, optimum: Optimum) -> Vector:
        return differentiable(problem, self.plan, optimum)
