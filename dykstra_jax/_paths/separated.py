"""Costs on single entries beside a few rows, as in a portfolio with a factor model."""

import dataclasses

import jax.numpy as jnp

from .._atoms.costs import SoftInterval
from .._atoms.interval import at_most, pinned
from .._constants.precision import precision_of, promise_at
from .._derivative.rule import differentiable
from .._derivative.system import Optimum
from .._linalg.lapack import lower_root
from .._linalg.metric import Euclidean, Weights
from .._linalg.operators import Dense, Identity, UpdatedDiagonal
from .._lowering.rewriting import Rewritten, Setting
from .._lowering.scaling import fold_metric
from .._methods.accelerated import finish_if_open
from .._methods.base import Iterate, Outcome, Task, outcome_near
from .._methods.dual_newton import dual_newton
from .._plan.iteration import Plan, plan_iteration, plan_separated_derivative
from .._plan.sole_solvers import separated_solver
from .._problem.blocks import Block, Problem, Stack
from .._problem.separation import Separation
from .._problem.verdict import status_of
from .._runtime.arrays import (
    Flag,
    Vector,
    constant,
    epsilon,
    inner,
    matmul,
    select,
    strict_max,
)
from .iterating import AbstractIteration


def _implies_entries(rows: Stack, optimum: Optimum, slopes: Vector) -> Flag | bool:
    """Whether tight rows depend on each other, once the held entries are left out."""
    matrices, weights = [], []
    for block, own in rows.each(optimum.multipliers):
        atom = block.atom
        if not (isinstance(atom, SoftInterval) and atom.power == 2):
            face = atom.face_at(block.operator.apply(optimum.x), own, optimum.margin)
            matrices.append(block.operator.dense(slopes))
            weights.append(1 - atom.jacobian(face, own)(jnp.ones_like(own)))
    if not matrices:
        return False
    is_tight = jnp.concatenate(weights)
    free = (
        jnp.concatenate(matrices)
        * is_tight[:, None]
        * (slopes > 0)[None].astype(slopes.dtype)
    )
    root = lower_root(matmul(free, free.T) + jnp.diag(1 - is_tight))
    return ~jnp.all(jnp.diagonal(root) ** 2 > 1000 * epsilon(root))


def _checked(task: Task, state: Iterate, start: Iterate) -> Iterate:
    """A tiny diagonal can blur x, or throw it far off. The finish then takes over."""
    problem, precision = task.problem, precision_of(state.x)
    forces = jnp.abs(problem.stack.adjoint(state.multipliers))
    errors = jnp.abs(problem.imbalance(state.x, state.multipliers))
    errors -= 16 * epsilon(forces) * forces
    allowed = promise_at(task.tolerance.relative) / 10 * task.tolerance.unit(state.x)
    status = jnp.maximum(state.status, status_of(strict_max(errors) <= allowed))
    is_near = strict_max(jnp.abs(state.x)) <= precision.headroom * problem.size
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
            self.metric = Weights(jnp.sqrt(curvature.diagonal))
        elif curvature is not None:
            self.metric = Weights(jnp.sqrt(curvature.apply(jnp.ones_like(x0))))
        setting = Setting(x0, self.metric, 0 * x0[0], 0 * x0[0])
        self.folded = Rewritten.of(stack).after([fold_metric], setting)
        if problem.slope is not None:
            x0 = x0 - self.metric.displacement(problem.slope)
        self.problem = Problem(self.metric.whiten(x0), self.folded.stack)

    def forward(self, x: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        if (springs := self.springs) is not None:
            pulls = springs.bounds.outside(springs.operator.apply(x))
            multipliers = jnp.concatenate([multipliers, pulls])
        return constant((self.metric.whiten(x), self.folded.forward(multipliers)))

    def backward(self, y: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        return self.metric.restore(y), self.folded.backward(multipliers)[: self.rows]


class Separated(AbstractIteration):
    def _plan(self) -> Plan:
        solver = separated_solver(self.stack, constant(self._curvature()))
        return plan_iteration(self.stack, self.bystanders.x0.size, solver)

    def _run(self, task: Task, start: Iterate) -> Outcome:
        problem, tolerance, max_steps = (
            task.problem,
            task.tolerance,
            self.request.max_steps,
        )
        whitened = _Whitened(problem)
        if problem.curvature is not None:
            root = whitened.metric.whiten(self.frame.whiten(jnp.ones_like(start.x)))
            tolerance = tolerance._replace(metric=Weights(root))
        state = dual_newton(
            task._replace(problem=whitened.problem, tolerance=tolerance),
            Iterate(*whitened.forward(*start[:2]), *start[2:]),
            max_steps,
        )
        state = Iterate(*whitened.backward(*state[:2]), *state[2:])
        if problem.curvature is not None:
            state = _checked(task, state, start)
        end = finish_if_open(task, state, None, max_steps)
        return (
            outcome_near(problem, end)
            if problem.curvature is None
            else Outcome(end, None)
        )

    def _differentiable(self, problem: Problem, optimum: Optimum) -> Vector:
        whitened = _Whitened(problem)
        y, multipliers = whitened.forward(optimum.x, optimum.multipliers)
        margin = optimum.margin * constant(whitened.metric).shrinkage
        optimum = optimum._replace(x=y, multipliers=multipliers, margin=margin)
        return whitened.metric.restore(self._on_face(whitened.problem, optimum))

    def _on_face(self, problem: Problem, optimum: Optimum) -> Vector:
        """There a ball is a fixed cost on the entries, and a row with no force."""
        separation, x = Separation(problem.stack, optimum.x), optimum.x
        own, force = constant(separation.restrict(optimum.multipliers))
        atom, count = separation.atom(own), separation.rows.rows
        face = constant(atom).face(x + force, optimum.margin)
        rows = separation.rows.blocks + tuple(
            Block(
                Dense(row[None]), at_most((ball.radius + inner(row, ball.centre))[None])
            )
            for ball, row in zip(
                separation.balls, separation.ball_rows(face), strict=True
            )
        )
        optimum = optimum._replace(
            multipliers=jnp.pad(own[:count], (0, own.size - count))
        )
        if any(b.is_diagonal and b.atom.can_give_way for b in problem.stack.blocks):
            flag = _implies_entries(
                constant(Stack(rows)), optimum, constant(atom).slopes(face)
            )
            atom = dataclasses.replace(atom, may_give_way=flag)
        stack = Stack((Block(Identity(x.size), atom), *rows))
        optimum = optimum._replace(
            multipliers=jnp.concatenate([force, optimum.multipliers])
        )
        plan = plan_separated_derivative(self.plan, stack)
        return differentiable(Problem(problem.x0, stack), plan, optimum)
