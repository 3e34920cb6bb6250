"""Any problem, by the steps of a method, in the coordinates y = R x."""

import jax.numpy as jnp

from .._derivative.rule import differentiable, without_derivative
from .._derivative.system import Optimum
from .._lowering.simplify import Simplified
from .._methods.base import Iterate, Task, usable_start
from .._plan.iteration import plan_iteration
from .._plan.precision import precision_of
from .._problem.blocks import Problem
from .._problem.scale import Tolerance
from .._problem.verdict import default_tolerance, has_answer
from .._runtime.arrays import Scalar, Vector, constant, max_abs, select
from .base import AbstractPath, Attempt, Found, Request, Wanted


class Iteration(AbstractPath):
    def __init__(self, simplified: Simplified, request: Request, warm: Vector | None):
        super().__init__(simplified, request, warm)
        bystanders = self.bystanders
        self.stack = bystanders.bounding(simplified.final.stack, bystanders.tied)
        self.plan = plan_iteration(self.stack, bystanders.x0.size)
        self.gram = Task.gram_of(Problem(bystanders.x0, self.stack), self.plan)

    @property
    def pulls(self) -> bool:
        return super().pulls and self.request.method._finds_nearest

    @property
    def headroom(self) -> float:
        return precision_of(self.bystanders.x0).headroom

    def _task(self, attempt: Attempt) -> Task:
        metric, scale = self.metric, attempt.scale._replace(counted=None)
        problem = Problem(metric.whiten(attempt.start), self.stack)
        size = max_abs(attempt.start)
        if not self.request.method._finds_nearest:
            size = scale.x0_size  # such cycles forget a far start, and its rounding too
        tolerance = Tolerance(self.request.tol, scale, size, metric)
        if self.request.is_default_tol:
            tolerance = default_tolerance(problem, tolerance)
        return Task(problem, tolerance, self.plan, self.gram)

    def _multipliers(self, attempt: Attempt, task: Task) -> Vector:
        if (warm := self.warm) is None:
            return jnp.broadcast_to(self.simplified.part.zero, (self.stack.rows,))
        if self.bystanders.has_bounds:
            start = self.bystanders.only_tied(attempt.start, self.bystanders.edge)
            warm = self.bystanders.refitted(warm, start, task.tolerance.metric)
        return usable_start(task.problem, self.simplified.final.forward(warm))

    def find(self, attempt: Attempt) -> Found:
        simplified, request, task = self.simplified, self.request, self._task(attempt)
        # Only a limit that the user set is shared among the attempts.
        spent = jnp.int32(0) if request.max_steps is None else attempt.steps
        start = Iterate(
            task.problem.x0, self._multipliers(attempt, task), simplified.status, spent
        )
        outcome = request.method._run(task, start, request.max_steps)
        y, multipliers, status, steps, _ = outcome.iterate
        if self.stack.is_soft:  # a force below the tolerance still has a derivative
            parts = self.stack.each(multipliers, self.stack.split(self.stack.apply(y)))
            multipliers = jnp.concatenate(
                [
                    b.atom.outside(image + own) if b.atom.is_soft else own
                    for b, own, image in parts
                ]
            )
        bounds = None
        if request.wanted == Wanted.REPORT:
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
        problem = Problem(self.metric.whiten(start), stack)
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
        return self.restored(
            differentiable(problem, self.plan, optimum), problem.x0, start
        )
