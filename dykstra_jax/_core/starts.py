"""The core as a whole: the plan's start, and then Newton's steps."""

from functools import partial

import jax.numpy as jnp

from .._constants.precision import promise_at
from .._methods.base import Iterate, Task
from .._plan.core import Start
from .._problem.blocks import Problem
from .._problem.stiffness import Stiffness
from .._problem.verdict import status_of
from .._runtime.arrays import Flag, max_abs, select
from .._runtime.loops import when
from .interior import interior_steps
from .newton import newton_steps
from .saddle import solve_on_face
from .separated import separated_steps
from .warm import face_steps


def _unless_at_rest(problem: Problem, start: Iterate) -> Iterate:
    """A point that nothing pulls on is the answer. No step would hit the origin."""
    x0, stack = problem.x0, problem.stack
    pulls = stack.outside(stack.apply(x0))
    is_at_rest = jnp.all(pulls == 0) & jnp.all(problem.imbalance(x0, pulls) == 0)
    rest = Iterate(x0, jnp.zeros_like(pulls), status_of(True), start.steps)
    return select(start.is_open & is_at_rest, rest, start)


def _solve_equalities(task: Task, start: Iterate) -> Iterate:
    """One factorisation, which a batch shares. Rows that conflict stay at `start`."""
    problem, tolerance, stack = task.problem, task.tolerance, task.problem.stack
    image = stack.apply(problem.x0)
    normal = Stiffness.at(stack, image, stack.faces(image))
    forces = -problem.imbalance(problem.x0, jnp.zeros_like(image))
    solver, gaps = task.plan.solver, -stack.outside(image)
    end = solve_on_face(problem, normal, solver, forces, gaps, tolerance.relative)
    x = problem.x0 + end.x
    safe = promise_at(tolerance.relative) / 100 * tolerance.unit(x)
    holds = stack.violation(x) <= tolerance.threshold(x, 4 * max_abs(x))
    solved = Iterate(x, end.multipliers, status_of(True), start.steps + 1)
    return select(start.is_open & holds & (end.error <= safe), solved, start)


def _from_the_interior(
    task: Task, start: Iterate, is_warm: Flag | None, max_steps: int
) -> Iterate:
    is_settled = jnp.array(False)
    if is_warm is not None:
        start, is_settled = face_steps(task, start, start.is_open & is_warm, max_steps)
    start, is_near = interior_steps(task, start, start.is_open & ~is_settled, max_steps)
    return newton_steps(task, start, max_steps, is_settled | is_near)


def run_core(
    task: Task, state: Iterate, is_warm: Flag | None, max_steps: int
) -> Iterate:
    """`is_warm` is `None` if no start can be."""
    state, start = _unless_at_rest(task.problem, state), task.plan.start
    if start == Start.SEPARATED:
        state = separated_steps(task, state, max_steps)
    elif start == Start.EQUALITIES and max_steps:
        state = _solve_equalities(task, state)
    steps = partial(newton_steps, task, state, max_steps)
    if start == Start.INTERIOR:
        steps = partial(_from_the_interior, task, state, is_warm, max_steps)
    # Without `when`, the compiler would hoist their set-up out and always run it.
    return when(state.is_open, steps, state)
