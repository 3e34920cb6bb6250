"""Newton's and interior steps from the start, with the metric left as it is.

No R⁻¹ spreads the rows or magnifies a linear term, and no first-order step creeps along
a horizon. Only the metric's diagonal is folded in.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp

from .._derivative.augmented import differentiable_on_face
from .._derivative.system import Optimum
from .._methods.accelerated import finish
from .._methods.base import Iterate, Outcome, Task
from .._methods.equalities import solve_equalities
from .._plan.iteration import Plan, plan_iteration
from .._plan.sole_solvers import factorised_solver
from .._problem.blocks import Problem
from .._problem.verdict import status_of
from .._runtime.arrays import Vector, constant, select
from .._runtime.loops import when
from .iterating import AbstractIteration


def _unless_at_rest(problem: Problem, start: Iterate) -> Iterate:
    """A point that nothing pulls on is the answer. No step would hit the origin."""
    x0, stack = problem.x0, problem.stack
    pulls = stack.outside(stack.apply(x0))
    is_at_rest = jnp.all(pulls == 0) & jnp.all(problem.imbalance(x0, pulls) == 0)
    rest = Iterate(x0, jnp.zeros_like(pulls), status_of(True), start.steps)
    return select(start.is_open & is_at_rest, rest, start)


class Factorised(AbstractIteration):
    def _plan(self) -> Plan:
        stack, curvature = constant((self.stack, self._curvature()))
        solver = factorised_solver(stack, curvature, self.bystanders.x0)
        return plan_iteration(stack, self.bystanders.x0.size, solver)

    def _run(self, task: Task, start: Iterate) -> Outcome:
        is_warm, max_steps = jnp.any(start.multipliers != 0), self.request.max_steps
        start = _unless_at_rest(task.problem, start)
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
