"""The tangents of a part with nonlinear rows, whose curvature is added to C."""

import dataclasses
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._atoms.base import Face
from .._atoms.custom import UserProjection
from .._core.bends import bend_of, nudged, random_like
from .._linalg.nonlinear import is_nonlinear
from .._linalg.operators import Diagonal
from .._lowering.nonlinear import Posed, in_units
from .._plan.nonlinear import added, bent_solver, jacobians
from .._problem.blocks import Problem, Stack
from .._runtime.arrays import Flag, Vector
from .._runtime.float64 import in_float64
from .._runtime.groups import Grouping
from .._runtime.queue import once_in_groups
from .._runtime.shielding import shielded
from .._sets.building import pull_back
from .factorised import tangents_on_face
from .rule import (
    AbstractTangentSolver,
    Linearisation,
    Optimum,
    RightSide,
    Tangents,
    differentiable,
)


def _solve(
    moves_rows: bool, arguments: tuple[Problem, Optimum, list[Face], RightSide]
) -> Tangents:
    problem, optimum, known, loads = arguments
    stack, curvature, x = problem.stack, problem.curvature, optimum.x
    linear, bend = jacobians(stack, x), bend_of(stack, x, optimum.multipliers)
    solver = bent_solver(stack, linear, curvature, bend, x)
    bent = Problem(x, linear, added(curvature, bend))
    return tangents_on_face(problem, bent, solver, optimum, known, loads, moves_rows)


class _Linearising(AbstractTangentSolver):
    has_answer: Flag
    grouping: Grouping = eqx.field(static=True)

    def solve(self, at: Linearisation, loads: RightSide) -> Tangents:
        arguments = at.problem, at.optimum, at.flat_faces, loads
        zeros = jnp.zeros_like(loads.forces)
        solve = partial(in_float64, partial(_solve, at.moves_rows), arguments, zeros)
        none = Tangents(
            zeros, jnp.zeros_like(loads.pulls), at.problem.curvature and zeros
        )
        is_needed = self.has_answer & jnp.any(jnp.concatenate(loads) != 0)
        return once_in_groups(solve, none, self.grouping, is_needed)


def with_tangents(
    posed: Posed, optimum: Optimum, lengths: Vector, is_sound: Flag, grouping: Grouping
) -> Vector:
    """The optimum's x, with its derivatives."""
    problem, optimum, lengths = shielded((posed.problem, optimum, lengths), is_sound)
    x, box = optimum.x, posed.box
    near = nudged(problem.stack, x, box.upper)
    # To the rows, an entry of infinite slope is a constant where a bound holds it.
    moves = ((near == x) | ((x > box.lower) & (x < box.upper))).astype(x.dtype)
    blocks = [
        pull_back(b, Diagonal(moves), near - moves * x)
        if is_nonlinear(b.operator)
        else b
        for b in problem.stack.blocks
    ]
    # On its boundary, a user's projection may give the mean of its two derivatives.
    marks = [np.full(b.rows, isinstance(b.atom, UserProjection)) for b in blocks]
    if (is_users := np.concatenate(marks)).any():
        off = jnp.where(
            is_users, optimum.margin / 4 * random_like(optimum.multipliers), 0
        )
        optimum = optimum._replace(multipliers=optimum.multipliers + off)
    problem = dataclasses.replace(
        problem, stack=in_units(Stack(tuple(blocks)), lengths)
    )
    return differentiable(problem, optimum, _Linearising(is_sound, grouping))[0]
