"""Equalities alone: one factorisation, which a batch shares, and refinement."""

import jax.numpy as jnp

from .._constants.precision import promise_at
from .._linear_solvers.linearised import Linearised
from .._linear_solvers.saddle import solve_on_face
from .._problem.verdict import status_of
from .._runtime.arrays import max_abs, select
from .base import Iterate, Task


def solve_equalities(task: Task, start: Iterate) -> Iterate:
    """What stays open, as rows that contradict each other do, stays at `start`."""
    problem, tolerance, stack = task.problem, task.tolerance, task.problem.stack
    image = stack.apply(problem.x0)
    face = Linearised.at(stack, image, stack.faces(image))
    forces = -problem.imbalance(problem.x0, jnp.zeros_like(image))
    solver, gaps = task.plan.finish.solver, -stack.outside(image)
    end = solve_on_face(problem, face, solver, forces, gaps, tolerance.relative)
    x = problem.x0 + end.x
    safe = promise_at(tolerance.relative) / 100 * tolerance.unit(x)
    holds = stack.violation(x) <= tolerance.threshold(x, 4 * max_abs(x))
    solved = Iterate(x, end.multipliers, status_of(True), start.steps + 1)
    return select(start.is_open & holds & (end.error <= safe), solved, start)
