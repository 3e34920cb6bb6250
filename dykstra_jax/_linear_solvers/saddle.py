"""The optimality conditions on a face, solved with one factorisation of H.

With the Jacobians D and E = I − D of the projection at a penalty σ, they are

    C x + Lᵀ (E λ + σ (E L x − gaps)) = forces,    σ (E L x − gaps) = D λ.

The first is a solve with H = C + σ Lᵀ E L. What it leaves for λ is the matrix
D + σ E L H⁻¹ Lᵀ E, whose eigenvalues lie near one unless rows nearly cancel. No C⁻¹
appears, so only the curvature along the face matters.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._linalg.krylov import conjugate_gradients
from .._problem.blocks import Problem, Stack
from .._runtime.arrays import Count, Scalar, Vector, epsilon, max_abs
from .._runtime.loops import while_loop
from .base import AbstractSolver
from .linearised import Linearised

_MAX_PASSES = 8
_MAX_STEPS = 100


def saddle_penalty(stack: Stack, like: Vector) -> float:
    """It magnifies rounding, and shortens the normals that curved sets must resolve."""
    return epsilon(like) ** (-0.4 if stack.is_rowwise else -0.25)


class Refined(NamedTuple):
    """`error` is the last correction of x."""

    x: Vector
    multipliers: Vector
    error: Scalar
    passes: Count


def solve_on_face(
    problem: Problem,
    face: Linearised,
    solver: AbstractSolver,
    forces: Vector,
    gaps: Vector,
    tol: Scalar | float,
) -> Refined:
    """Refines until x moves by less than `tol` times its size, or that of the forces.

    Rows that contradict each other get a compromise.
    """
    stack, eps, penalty = (
        face.stack,
        epsilon(forces),
        saddle_penalty(face.stack, forces),
    )
    inverse = solver.exact_inverse(face, jnp.asarray(penalty, forces.dtype))

    def strain(x: Vector) -> Vector:
        return penalty * (face.normal(stack.apply(x)) - gaps)

    def response(multipliers: Vector) -> Vector:
        pulls = face.normal(multipliers)
        move = inverse(stack.adjoint(pulls), pulls)
        return multipliers - pulls + penalty * face.normal(stack.apply(move))

    def is_settled(last: Refined) -> Scalar:
        size = jnp.maximum(max_abs(last.x), max_abs(forces))
        return (last.passes > 1) & ~(last.error > tol * size)

    def refine(last: Refined) -> Refined:
        pulls = -(face.normal(last.multipliers) + strain(last.x))
        move = inverse(forces - problem.bent(last.x) + stack.adjoint(pulls), pulls)
        new = Refined(last.x + move, last.multipliers, max_abs(move), last.passes + 1)
        left = strain(new.x) - face.tangential(last.multipliers)
        is_noise = max_abs(left) <= 4 * eps * penalty * max_abs(new.x)
        change, error, _ = conjugate_gradients(
            response,
            jnp.where(is_settled(new) | is_noise, 0, left),
            tol=eps**0.4,
            max_steps=_MAX_STEPS,
            flat=10 * eps,
        )
        # Where that is idle or makes no headway, the identity stands in for the matrix.
        change = jnp.where((error < 0.5) & jnp.any(change != 0), change, left)
        return new._replace(multipliers=last.multipliers + change)

    start = Refined(
        jnp.zeros_like(forces),
        jnp.zeros_like(gaps),
        jnp.zeros((), forces.dtype),
        jnp.int32(0),
    )
    return while_loop(
        lambda last: ~is_settled(last), refine, start, _MAX_PASSES, lambda c: c.passes
    )
