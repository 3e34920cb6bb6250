"""The derivative of a problem that keeps its metric, from the augmented Lagrangian.

With e = z − P(z) at z = L x + λ/σ, a solution satisfies, for any penalty σ,

    C (x − x0) + slope + σ Lᵀ e = 0,    e − λ/σ = 0.

Their Jacobian in x and λ is symmetric, and is the system of `solve_on_face`. The rule
returns λ as a differentiable output, which makes it right to second order.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp

from .._constants.precision import precision_of
from .._linear_solvers.linearised import Linearised
from .._linear_solvers.saddle import saddle_penalty, solve_on_face
from .._plan.linear_solvers import Solving
from .._problem.blocks import Problem
from .._runtime.arrays import Vector, constant, max_abs, nan_unless, with_value
from .._runtime.queue import once_in_groups
from .._runtime.sharding import vary_together
from .._runtime.tangents import symmetric_solve, with_rule
from .implied import without_implied_rows
from .system import Optimum

PrimalDual = tuple[Vector, Vector]  # for the entries of x, and for the rows


def differentiable_on_face(
    problem: Problem, solving: Solving, found: Optimum
) -> Vector:
    """Returns `found.x`, with the derivatives of the exact solution of `problem`."""
    return _solution_of(problem, constant(found), constant(solving))[0]


def _solve(
    problem: Problem, face: Linearised, solving: Solving, rhs: PrimalDual
) -> PrimalDual:
    precision, gaps = precision_of(rhs[0]), rhs[1]
    forces = rhs[0] - saddle_penalty(face.stack, gaps) * face.stack.adjoint(gaps)

    def solve() -> PrimalDual:
        tol = precision.derivative_tol
        end = solve_on_face(problem, face, solving.solver, forces, gaps, tol)
        size = max_abs(jnp.concatenate([end.x, forces, gaps]))
        is_solved = end.error <= 10 * precision.promise * size
        return nan_unless(end.x, is_solved), nan_unless(end.multipliers, is_solved)

    if face.stack.is_equalities:  # the batch may share one factorisation
        return solve()
    return once_in_groups(solve, rhs, solving.grouping)


def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[PrimalDual, PrimalDual]:
    problem, found, solving = primals
    solution, still = _solution_of(problem, found, solving), constant(problem)
    penalty = saddle_penalty(problem.stack, found.x)
    # The penalty would magnify the error in x, so z is set on the boundary's normal.
    normal, anchor = still.stack.normal_at(
        still.stack.apply(found.x) + found.multipliers
    )
    stack, z = still.stack.at_step(penalty), anchor + normal / penalty
    faces = stack.faces_at(anchor, normal / penalty, found.margin)
    if jax.tree.leaves(tangents[0].stack):
        faces = without_implied_rows(stack, z, faces)

    def conditions(problem: Problem, solution: PrimalDual) -> PrimalDual:
        x, scaled = solution[0], solution[1] / penalty
        moved = with_value(z, problem.stack.apply(x) + scaled)
        excess = problem.stack.at_step(penalty).outside_on_faces(faces, moved)
        pulls = with_value(found.multipliers, penalty * excess)
        return problem.imbalance(x, pulls), excess - scaled

    # One vector, since a linear solve cannot be transposed in a part of its input.
    def as_pair(both: Vector) -> PrimalDual:
        return both[: found.x.size], both[found.x.size :]

    def matvec(change: Vector) -> Vector:
        _, moved = jax.jvp(
            partial(conditions, problem), (solution,), (as_pair(change),)
        )
        return jnp.concatenate(moved)

    def solve(rhs: Vector) -> Vector:
        face = Linearised.at(stack, z, faces)
        return jnp.concatenate(_solve(still, face, solving, as_pair(rhs)))

    zeros, moved = eqx.filter_jvp(
        lambda own: jnp.concatenate(conditions(own, solution)),
        (problem,),
        (tangents[0],),
    )
    rhs = vary_together(jnp.zeros_like(zeros) if moved is None else -moved, solution)
    return solution, as_pair(symmetric_solve(matvec, rhs, solve))


_solution_of = with_rule(
    lambda problem, found, solving: (found.x, found.multipliers), _solution_jvp
)
