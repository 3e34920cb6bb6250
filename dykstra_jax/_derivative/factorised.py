"""The tangents of any part: a quick attempt, and else a factorisation in float64."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.base import Face
from .._atoms.custom import UserProjection
from .._constants.precision import precision_of
from .._core.saddle import saddle_penalty, solve_on_face
from .._linear_solvers.base import AbstractSolver
from .._lowering.lower import Lowering
from .._lowering.part_kinds import FlatPart
from .._lowering.simplify import normal_form
from .._plan.solver import core_solver
from .._problem.blocks import Problem, Stack
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Flag, Vector, inner, max_abs, nan_unless, noise, select
from .._runtime.float64 import in_float64
from .._runtime.groups import Grouping
from .._runtime.loops import when
from .._runtime.queue import once_in_groups
from .._runtime.sharding import vary_together
from .implied import without_implied_rows
from .rule import (
    AbstractQuickSolver,
    AbstractTangentSolver,
    Linearisation,
    Optimum,
    RightSide,
    Tangents,
)


def _is_symmetric(normal: Stiffness, like: Vector) -> Flag:
    """As the Jacobian of every projection is, and a user's function may not be."""
    a, b = vary_together(noise((2, like.size), like.dtype), like)
    return jnp.abs(inner(a, normal(b)) - inner(b, normal(a))) <= 1e-3 * like.size**0.5


def _has_user_projection(stack: Stack) -> bool:
    return any(isinstance(block.atom, UserProjection) for block in stack.blocks)


def tangents_on_face(
    given: Problem,
    problem: Problem,
    solver: AbstractSolver,
    optimum: Optimum,
    known: list[Face],
    loads: RightSide,
    moves_rows: bool,
) -> Tangents:
    """`problem` is the `given` one, or its quadratic model if rows are nonlinear."""
    stack, (shift, forces, pulls) = problem.stack, loads
    penalty, precision = saddle_penalty(stack, shift), precision_of(shift)
    # The penalty would magnify the error in x, so z is set on the boundary's normal.
    found = given.stack.apply(optimum.x) + optimum.multipliers
    force, anchor = stack.normal_at(found)
    stack, z = stack.at_step(penalty), anchor + force / penalty
    if _has_user_projection(stack):  # which has no face to say what side it touched
        parts = stack.each(force, stack.split(found), stack.split(z))
        z = jnp.hstack(
            [jnp.where(max_abs(f) <= optimum.margin, *own) for _, f, *own in parts]
        )
    faces = stack.faces_at(anchor, force / penalty, optimum.margin, optimum.sides)
    faces = [own if old is None else old for own, old in zip(faces, known, strict=True)]
    if moves_rows:
        faces, is_released = without_implied_rows(stack, z, faces)
        pulls = jnp.where(is_released, 0, pulls)
    normal = Stiffness.at(stack, z, faces)
    gaps = -(pulls / penalty + (1 - 1 / penalty) * normal(pulls))
    forces += given.bent(shift)
    tol = precision.derivative_tol / 10
    end = solve_on_face(problem, normal, solver, forces, gaps, tol)
    size = max_abs(jnp.concatenate([end.x, forces, gaps]))
    is_solved = end.error <= max(tol, precision.promise / 10) * size
    bent = given.curvature and given.bent(end.x)
    tangents = Tangents(end.x, end.multipliers, bent)
    return jax.tree.map(lambda own: nan_unless(own, is_solved), tangents)


def _solve_exactly(
    lowering: Lowering,
    moves_rows: bool,
    arguments: tuple[FlatPart, Optimum, list[Face], RightSide],
) -> Tangents:
    """The rows are scaled anew, since even that rounding may be too much."""
    part, optimum, known, loads = arguments
    stack, curvature = normal_form(part, lowering).scaled.stack, part.curvature
    problem = Problem(loads.shift, stack, curvature)
    solver = core_solver(stack, curvature, loads.shift, part.metric.is_singular)
    return tangents_on_face(problem, problem, solver, optimum, known, loads, moves_rows)


class Factorised(AbstractTangentSolver):
    """Its fields hold no derivative.

    Attributes:
        is_proven: Whether the fast attempt's answer stood, so that `quick` may serve.
        has_answer: Whether there is anything to differentiate.
        grouping: Bounds the memory, unless the batch can share one factorisation.
    """

    part: FlatPart
    quick: AbstractQuickSolver | None
    is_proven: Flag
    has_answer: Flag
    lowering: Lowering = eqx.field(static=True)
    grouping: Grouping | None = eqx.field(static=True)

    def solve(self, at: Linearisation, loads: RightSide) -> Tangents:
        found, stack = self._solve(at, loads), at.problem.stack
        if not _has_user_projection(stack):
            return found
        holds = (
            _is_symmetric(Stiffness.at(stack, at.z, at.faces), at.z) | ~self.has_answer
        )
        return jax.tree.map(lambda own: nan_unless(own, holds), found)

    def _solve(self, at: Linearisation, loads: RightSide) -> Tangents:
        problem, is_solved = at.problem, jnp.array(False)
        x, multipliers = jnp.zeros_like(loads.forces), jnp.zeros_like(loads.pulls)
        if self.quick is not None:
            both = loads.forces + problem.bent(loads.shift), loads.pulls
            both = select(self.is_proven, both, (x, multipliers))
            if (quick := self.quick.attempt(at, *both)) is not None:
                (x, multipliers, _), is_solved = quick[0], quick[1] & self.is_proven
        found = Tangents(x, multipliers, problem.curvature and problem.bent(x))

        def exactly() -> Tangents:
            solve = partial(_solve_exactly, self.lowering, at.moves_rows)
            return in_float64(solve, (self.part, at.optimum, at.flat_faces, loads), x)

        is_needed = ~is_solved & self.has_answer & jnp.any(jnp.concatenate(loads) != 0)
        if self.grouping is None:
            return when(is_needed, exactly, found)
        return once_in_groups(exactly, found, self.grouping, is_needed)
