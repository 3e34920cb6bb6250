"""Costs on single entries beside a few rows, as in a portfolio with a factor model."""

import dataclasses
from functools import partial

import jax.numpy as jnp

from .._atoms.costs import SoftInterval
from .._atoms.interval import at_most
from .._derivative.rule import differentiable
from .._derivative.system import Optimum
from .._linalg.lapack import lower_root
from .._linalg.operators import Dense, Identity
from .._methods.accelerated import finish
from .._methods.base import Iterate, Outcome, Task, outcome_near
from .._methods.dual_newton import dual_newton
from .._plan.iteration import Plan, plan_iteration, plan_separated_derivative
from .._plan.linear_solvers import bordered_solver
from .._problem.blocks import Block, Problem, Stack
from .._problem.separation import Separation
from .._runtime.arrays import Flag, Vector, constant, epsilon, inner, matmul
from .._runtime.loops import when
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


class Separated(AbstractIteration):
    def _plan(self) -> Plan:
        size = self.bystanders.x0.size
        return plan_iteration(self.stack, size, bordered_solver(self.stack))

    def _run(self, task: Task, start: Iterate) -> Outcome:
        max_steps = self.request.max_steps
        state = dual_newton(task, start, max_steps)
        end = when(state.is_open, partial(finish, task, state, None, max_steps), state)
        return outcome_near(task.problem, end)

    def _differentiable(self, problem: Problem, optimum: Optimum) -> Vector:
        """On its face, a ball is a fixed cost on the entries, and a row with no force."""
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
