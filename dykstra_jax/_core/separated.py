"""Costs on single entries beside a few rows, as in a portfolio with a factor model."""

import jax.numpy as jnp

from .._atoms.costs import SoftInterval
from .._atoms.interval import pinned
from .._constants.precision import DOUBLE, least_curvature, promise_at
from .._linalg.metric import Euclidean, Weights
from .._linalg.operators import Dense, UpdatedDiagonal
from .._lowering.rewriting import Rewritten, Setting
from .._lowering.scaling import fold_metric
from .._methods.base import Iterate, Task
from .._problem.blocks import Block, Problem, Stack
from .._problem.verdict import status_of
from .._runtime.arrays import (
    Flag,
    Vector,
    epsilon,
    select,
    strict_max,
)
from .dual_newton import dual_newton


def _checked(task: Task, state: Iterate, start: Iterate, is_exact: Flag) -> Iterate:
    """A tiny diagonal can blur x, or throw it far off. Newton's steps take over."""
    problem = task.problem
    forces = jnp.abs(problem.stack.adjoint(state.multipliers))
    errors = jnp.abs(problem.imbalance(state.x, state.multipliers))
    errors -= 16 * epsilon(forces) * forces
    allowed = promise_at(task.tolerance.relative) / 10 * task.tolerance.unit(state.x)
    is_balanced = is_exact & (strict_max(errors) <= allowed)
    status = jnp.maximum(state.status, status_of(is_balanced))
    is_near = strict_max(jnp.abs(state.x)) <= DOUBLE.headroom * problem.size
    x, multipliers = select(~state.is_open | is_near, state[:2], start[:2])
    return Iterate(x, multipliers, status, state.steps)


class _Whitened:
    """The same problem with no curvature and no slope. Factors become soft rows."""

    def __init__(self, problem: Problem):
        stack, curvature, x0 = problem.stack, problem.curvature, problem.x0
        self.rows, self.springs, self.metric = stack.rows, None, Euclidean()
        if isinstance(curvature, UpdatedDiagonal):
            operator = Dense(curvature.left.T)
            ones = jnp.ones(operator.shape[0], x0.dtype)
            self.springs = Block(
                operator, SoftInterval(pinned(operator.apply(x0)), ones, 2)
            )
            stack = Stack((*stack.blocks, self.springs))
        if curvature is not None:
            ones = jnp.ones_like(x0)
            has_factors = isinstance(curvature, UpdatedDiagonal)
            own = curvature.diagonal if has_factors else curvature.apply(ones)
            self.is_exact = jnp.all(own > 0)
            own = jnp.where(own > 0, own, least_curvature(own))
            self.metric = Weights(jnp.sqrt(own))
        setting = Setting(x0, self.metric, 0 * x0[0], 0 * x0[0])
        self.folded = Rewritten.of(stack).after([fold_metric], setting)
        if problem.slope is not None:
            x0 = x0 - self.metric.displacement(problem.slope)
        self.problem = Problem(self.metric.whiten(x0), self.folded.stack)

    def forward(self, x: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        if (springs := self.springs) is not None:
            pulls = springs.bounds.outside(springs.operator.apply(x))
            multipliers = jnp.concatenate([multipliers, pulls])
        return self.metric.whiten(x), self.folded.forward(multipliers)

    def backward(self, y: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        return self.metric.restore(y), self.folded.backward(multipliers)[: self.rows]


def separated_steps(task: Task, start: Iterate, max_steps: int) -> Iterate:
    problem, tolerance, whitened = task.problem, task.tolerance, _Whitened(task.problem)
    if problem.curvature is not None:
        root = whitened.metric.whiten(tolerance.metric.whiten(jnp.ones_like(start.x)))
        tolerance = tolerance._replace(metric=Weights(root))
    state = dual_newton(
        task._replace(problem=whitened.problem, tolerance=tolerance),
        Iterate(*whitened.forward(*start[:2]), *start[2:]),
        max_steps,
    )
    state = Iterate(*whitened.backward(*state[:2]), *state[2:])
    if problem.curvature is None:
        return state
    return _checked(task, state, start, whitened.is_exact)
