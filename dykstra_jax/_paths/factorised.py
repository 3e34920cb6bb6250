"""Newton's and interior steps from the start, with the metric left as it is.

No R⁻¹ spreads the rows or magnifies a linear term, and no first-order step creeps along
a horizon. Only the metric's diagonal is folded in.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp

from .._derivative.augmented import differentiable_on_face
from .._derivative.system import Optimum
from .._linalg.metric import AbstractCoupledMetric
from .._linalg.operators import AbstractOperator
from .._methods.accelerated import finish
from .._methods.base import Iterate, Outcome, Task
from .._methods.equalities import solve_equalities
from .._plan.iteration import Plan, plan_iteration
from .._plan.linear_solvers import factorised_solver
from .._plan.precision import precision_of
from .._problem.blocks import Problem, Stack
from .._runtime.arrays import Vector, constant, max_abs, select
from .._runtime.loops import when
from .iterating import AbstractIteration


class Factorised(AbstractIteration):
    def _curvature(self) -> AbstractOperator | None:
        if not self.simplified.part.keeps_metric:
            return None
        assert isinstance(self.metric, AbstractCoupledMetric)
        factors = self.frame.restore(jnp.ones_like(self.bystanders.x0))
        return self.metric.operator.scale_rows(factors).scale_columns(factors)

    def _plan(self) -> Plan:
        stack, curvature = constant((self.stack, self._curvature()))
        solver = factorised_solver(stack, curvature, self.bystanders.x0)
        return plan_iteration(stack, self.bystanders.x0.size, solver)

    def _problem(self, start: Vector, stack: Stack, linear: Vector | None) -> Problem:
        slope = None if linear is None else self.frame.restore(linear)
        return Problem(self.frame.whiten(start), stack, self._curvature(), slope)

    def _start(self, problem: Problem, warm: Vector) -> tuple[Vector, Vector]:
        """Newton's steps need only that it be finite, and round nothing away."""
        force = self.frame.whiten(problem.imbalance(problem.x0, warm))
        y = problem.x0 - self.frame.whiten(self.metric.displacement(force))
        limit = precision_of(y).max_warm_start * problem.size
        is_moderate = jnp.any(warm != 0) & (
            max_abs(jnp.concatenate([y, warm])) <= limit
        )
        return select(is_moderate, (y, warm), (problem.x0, jnp.zeros_like(warm)))

    def _run(self, task: Task, start: Iterate) -> Outcome:
        is_warm, max_steps = jnp.any(start.multipliers != 0), self.request.max_steps
        if self.stack.is_equalities and max_steps != 0:
            start = solve_equalities(task, start)
            task = task._replace(plan=dataclasses.replace(task.plan, interior=None))
        is_warm = None if self.warm is None else is_warm
        end = when(
            start.is_open, partial(finish, task, start, is_warm, max_steps), start
        )
        return Outcome(end, None)

    def _differentiable(self, problem: Problem, optimum: Optimum) -> Vector:
        return differentiable_on_face(problem, self.plan.derivative, optimum)
