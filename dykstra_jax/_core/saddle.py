"""The optimality conditions on a face, solved with one factorisation.

With the Jacobians D and E = I − D of the projection at a penalty σ, they are

    C x + Lᵀ (E λ + σ (E L x − gaps)) = forces,    σ (E L x − gaps) = D λ.

The first is a solve with H = C + σ Lᵀ E L. What it leaves for λ is the matrix
D + σ E L H⁻¹ Lᵀ E, whose eigenvalues lie near one unless rows nearly cancel. No C⁻¹
appears, so only the curvature along the face matters.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._constants.precision import precision_of
from .._linalg.krylov import conjugate_gradients
from .._linear_solvers.base import AbstractSolver
from .._problem.blocks import Problem, Stack
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Count, Flag, Scalar, Vector, direction_of, inner, max_abs
from .._runtime.float64 import coarsest_epsilon
from .._runtime.loops import while_loop

_PLAIN_PASSES = 2  # before conjugate gradients, which would magnify a conflict
_MAX_PASSES = 30
_MAX_STEPS = 100


def saddle_penalty(stack: Stack, like: Vector) -> float:
    """It magnifies rounding, and shortens the normals that curved sets must resolve."""
    return coarsest_epsilon(stack, like) ** (-0.4 if stack.is_rowwise else -0.25)


class Refined(NamedTuple):
    """`error` is the last correction of x."""

    x: Vector
    multipliers: Vector
    error: Scalar
    is_settled: Flag
    passes: Count


def solve_on_face(
    problem: Problem,
    normal: Stiffness,
    solver: AbstractSolver,
    forces: Vector,
    gaps: Vector,
    tol: Scalar | float,
) -> Refined:
    """Refines until x moves by less than `tol` times its size, or that of the forces.

    `normal` is E. Rows that contradict each other get a compromise.
    """
    stack, precision = normal.stack, precision_of(forces)
    eps, penalty = coarsest_epsilon(stack, forces), saddle_penalty(stack, forces)
    inverse = solver.factor(normal.times(penalty))
    # Rows that only the rounding of the data keeps apart must stay dependent.
    shift = penalty * (2 * precision.rank) ** 2

    def strain(x: Vector) -> Vector:
        return penalty * (normal(stack.apply(x)) - gaps)

    def response(multipliers: Vector) -> Vector:
        pulls = normal(multipliers)
        move = inverse(stack.adjoint(pulls), pulls)
        return (1 + shift) * multipliers - pulls + penalty * normal(stack.apply(move))

    def refine(last: Refined) -> Refined:
        held = normal(last.multipliers)
        pulls = -(held + strain(last.x))
        move = inverse(forces - problem.bent(last.x) + stack.adjoint(pulls), pulls)
        x, error = last.x + move, max_abs(move)
        left = strain(x) - (last.multipliers - held)
        size = jnp.maximum(max_abs(x), max_abs(forces))
        is_noise = max_abs(left) <= 4 * eps * penalty * max_abs(x)
        force = jnp.maximum(max_abs(stack.adjoint(left)), max_abs(left - normal(left)))
        is_dependent = force <= precision.farkas * max_abs(left)
        error = jnp.where(is_dependent & (last.passes > 1), 0, error)
        # A plain pass barely moves x along rows that nearly cancel.
        is_telling = is_noise | is_dependent | (last.passes > _PLAIN_PASSES)
        is_settled = (last.passes > 0) & is_telling & ~(error > tol * size)
        is_plain = last.passes < _PLAIN_PASSES
        change, residual, _ = conjugate_gradients(
            response,
            jnp.where(is_plain | is_settled | is_noise | is_dependent, 0, left),
            tol=eps**0.4,
            max_steps=_MAX_STEPS,
            flat=10 * eps,
        )
        # Where that is idle or makes no headway, the identity stands in for the matrix.
        change = jnp.where((residual < 0.5) & jnp.any(change != 0), change, left)
        # What earlier passes added for a conflict moves nothing, and is taken out.
        conflict = direction_of(left)
        change = jnp.where(
            is_dependent, -inner(conflict, last.multipliers) * conflict, change
        )
        multipliers = last.multipliers + change
        return Refined(x, multipliers, error, is_settled, last.passes + 1)

    x, multipliers = jnp.zeros_like(forces), jnp.zeros_like(gaps)
    start = Refined(
        x, multipliers, jnp.zeros((), x.dtype), jnp.array(False), jnp.int32(0)
    )
    return while_loop(
        lambda last: ~last.is_settled, refine, start, _MAX_PASSES, lambda c: c.passes
    )
