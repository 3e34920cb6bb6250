"""The one derivative rule: differentiate the optimality conditions, not the loop.

With the projection P onto the face that was found, a solution satisfies

    p = x0,    C (x − p) + slope + Lᵀλ = 0,    L x = P(L x + λ).

Let D be the Jacobian of P, and E = I − D. The tangents solve

    C (dx − dp) + Lᵀ dλ = forces,    D dλ − E L dx = pulls.

Nonlinear rows have f(x) for L x, their Jacobian for L, and add Σ λ ∇²f dx to the
forces. The copy p hands a solver the point's tangent itself, whose product with an
ill-conditioned C would lose digits. The rule returns λ as a differentiable output,
which makes it right to second order.
"""

import abc
import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._atoms.base import Face
from .._problem.blocks import Block, Problem, Stack
from .._problem.stiffness import Stiffness
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    constant,
    epsilon,
    max_abs,
    nonzero_or_one,
    split,
    with_value,
)
from .._runtime.sharding import vary_together
from .._runtime.tangents import linear_solve, with_rule


class Optimum(NamedTuple):
    """A solution to differentiate.

    Attributes:
        sides: The faces of the rowwise blocks; see `Stack.sides_at`.
        margin: In the others, what is this near to tight counts as tight.
    """

    x: Vector
    multipliers: Vector
    sides: Int[Array, " rows"]
    margin: Scalar


class Linearisation(NamedTuple):
    """A problem on the face of its solution, at z = L x + λ.

    Attributes:
        moves_rows: Whether tight rows may move apart, which the point cannot cause.
    """

    problem: Problem
    optimum: Optimum
    z: Vector
    faces: list[Face]
    moves_rows: bool

    @property
    def flat_faces(self) -> list[Face]:
        """Those that no step changes. Another precision might break a tie otherwise."""
        pairs = zip(self.problem.stack.blocks, self.faces, strict=True)
        return [f if _has_flat_face(b) else None for b, f in pairs]


class RightSide(NamedTuple):
    """The right-hand side: dp, the forces and the pulls."""

    shift: Vector
    forces: Vector
    pulls: Vector


class Tangents(NamedTuple):
    """dx and dλ, and C dx unless C is the identity."""

    x: Vector
    multipliers: Vector
    bent: Vector | None = None


class AbstractTangentSolver(eqx.Module):
    @abc.abstractmethod
    def solve(self, at: Linearisation, loads: RightSide) -> Tangents:
        """They are NaN if they cannot be had. It is never differentiated."""


class AbstractQuickSolver(eqx.Module):
    """What a fast attempt leaves behind. It works in the user's precision."""

    @abc.abstractmethod
    def attempt(
        self, at: Linearisation, forces: Vector, pulls: Vector
    ) -> tuple[Tangents, Flag] | None:
        """For no shift: the tangents and whether they hold, unless it cannot try."""


def differentiable(
    problem: Problem, optimum: Optimum, solver: AbstractTangentSolver
) -> tuple[Vector, Vector]:
    """The optimum's x and multipliers, with the derivatives of the exact solution."""
    return _solution_of(problem, *constant((optimum, solver)))


def _has_flat_face(block: Block) -> bool:
    """Whether any length of a normal gives the same face, and no `sides` tell it."""
    return block.atom.is_polyhedral and not block.is_rowwise


def _shortened(stack: Stack, optimum: Optimum) -> Vector:
    """The multipliers, cut to a length whose rounding stays within the margin."""
    if not any(map(_has_flat_face, stack.blocks)):
        return optimum.multipliers
    most = jnp.where(
        optimum.margin > 0, optimum.margin / 8 / epsilon(optimum.x), jnp.inf
    )
    parts = [
        own * jnp.minimum(1, most / nonzero_or_one(max_abs(own)))
        if _has_flat_face(b)
        else own
        for b, own in stack.each(optimum.multipliers)
    ]
    return jnp.concatenate(parts)


def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, optimum, solver = primals
    solution, still = _solution_of(*primals), constant(problem)
    stack, size = still.stack, optimum.x.size
    image = stack.apply(optimum.x)
    z = image + optimum.multipliers
    normals = _shortened(stack, optimum)
    faces = stack.faces_at(image, normals, optimum.margin, optimum.sides)
    moves_rows = bool(jax.tree.leaves(tangents[0].stack))
    at = Linearisation(still, optimum, z, faces, moves_rows)

    def conditions(
        problem: Problem, p: Vector, x: Vector, multipliers: Vector
    ) -> Vector:
        # A user's function has no face, so rounding must not move it across a kink.
        moved = with_value(z, problem.stack.apply(x) + multipliers)
        pulls = multipliers - problem.stack.outside_on_faces(faces, moved)
        forces = dataclasses.replace(problem, x0=p).imbalance(x, multipliers)
        return jnp.concatenate([p - problem.x0, forces, pulls])

    # One vector, since a linear solve cannot be transposed in a part of its input.
    def parts(whole: Vector) -> tuple[Vector, ...]:
        return tuple(split(whole, [size, size, stack.rows]))

    unknowns = problem.x0, *solution

    def matvec(change: Vector) -> Vector:
        # JAX fails to differentiate a solve if only one of its two matrices moves,
        # and the transpose would drop the solution wherever the sets are linear.
        change *= jnp.where(False, solution[0][0], 1)
        return jax.jvp(partial(conditions, problem), unknowns, parts(change))[1]

    respond = jax.jit(lambda loads: solver.solve(at, loads))

    def solve(rhs: Vector) -> Vector:
        loads = RightSide(*parts(rhs))
        return jnp.concatenate([loads.shift, *respond(loads)[:2]])

    def solve_transposed(rhs: Vector) -> Vector:
        """The same system gives E w, for the last part w of the solution."""
        (shift, forces, pulls), normal = parts(rhs), Stiffness.at(stack, z, faces)
        u, held, bent = respond(
            RightSide(jnp.zeros_like(shift), forces, -normal(pulls))
        )
        loose = jnp.where(normal.diagonal == 1, 0, stack.at(optimum.x).apply(u) - pulls)
        return jnp.concatenate(
            [shift + (u if bent is None else bent), u, -(held + loose)]
        )

    zeros, moved = eqx.filter_jvp(
        lambda own: conditions(own, *unknowns), (problem,), tangents[:1]
    )
    rhs = vary_together(jnp.zeros_like(zeros) if moved is None else -moved, solution)
    return solution, parts(linear_solve(matvec, rhs, solve, solve_transposed))[1:]


_solution_of = with_rule(lambda problem, optimum, _: optimum[:2], _solution_jvp)


@eqx.filter_custom_jvp
def without_derivative(x: Vector, problem: Problem) -> Vector:
    """Returns `x`, a feasible point that is no projection, and refuses derivatives."""
    return x


@without_derivative.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    raise TypeError(
        "`alternating_projections` can be differentiated only if all sets are affine, "
        "since otherwise its result is not a projection. Use `project`, or "
        "`jax.lax.stop_gradient` on its arguments."
    )
