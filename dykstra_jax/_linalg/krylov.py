"""Matrix-free iterations on symmetric positive semidefinite maps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._loop import queued_loop, repeat, while_loop
from .arrays import Flag, Scalar, Vector, inner, max_abs, noise, nonzero_or_one, select

LinearMap = Callable[[Vector], Vector]


def largest_eigenvalue(matvec: LinearMap, size: int, like: Array) -> Scalar:
    """A power-iteration estimate from below, for a map of moderate norm. `like` gives the dtype."""

    def power_step(carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        image = matvec(carry[0] / nonzero_or_one(carry[1]))
        return image, jnp.sqrt(inner(image, image))

    return repeat(16, power_step, (noise((size,), like.dtype), jnp.ones((), like.dtype)))[1]


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Scalar  # residual · preconditioned residual
    error: Scalar  # residual · residual
    is_open: Flag


def conjugate_gradients(
    matvec: LinearMap,
    rhs: Vector,
    *,
    tol: float,
    max_steps: int,
    precondition: LinearMap | None = None,
    flat: float = 0.0,
    stride: int = 1,
    lanes: int | None = None,
) -> tuple[Vector, Scalar]:
    """Solves `matvec(u) = rhs`, and stays finite if there is no solution.

    Args:
        flat: Stop at a direction with no more curvature than this. On a singular
            system, the step along it would be rounding error divided by zero.
        stride: The steps between tests of the loop's condition.
        lanes: Serve a batch in groups of this size; see `queued_loop`.

    Returns:
        The best iterate, and its residual relative to `rhs`.
    """
    size = nonzero_or_one(max_abs(rhs))
    rhs = rhs / size

    def descent(residual: Vector) -> tuple[Vector, Scalar, Scalar]:
        error = inner(residual, residual)
        if precondition is None:
            return residual, error, error
        direction = precondition(residual)
        return direction, inner(residual, direction), error

    direction, energy, first_error = descent(rhs)

    def step(state: _State) -> _State:
        image = matvec(state.direction)
        curvature = inner(state.direction, image)
        moves = state.is_open & (
            curvature > flat * inner(state.direction, state.direction)
        )
        length = jnp.where(moves, state.energy / nonzero_or_one(curvature), 0)
        residual = state.residual - length * image
        downhill, energy, error = descent(residual)
        memory = jnp.where(moves, energy / nonzero_or_one(state.energy), 0)
        return _State(
            state.solution + length * state.direction,
            residual,
            downhill + memory * state.direction,
            energy,
            error,
            moves & (error > tol**2 * first_error),
        )

    Carry = tuple[_State, tuple[Vector, Scalar], Int[Array, ""]]

    def advance(carry: Carry) -> Carry:
        state, best, steps = carry
        state = step(state) if stride == 1 else repeat(stride, step, state)
        best = select(state.error < best[1], (state.solution, state.error), best)
        return state, best, steps + stride

    def is_open(carry: Carry) -> Flag:
        return carry[0].is_open & (carry[2] < max_steps)

    zero = jnp.zeros_like(rhs)
    start = _State(zero, rhs, direction, energy, first_error, first_error > 0)
    carry = (start, (zero, first_error), jnp.int32(0))
    if lanes is None:
        _, (solution, error), _ = while_loop(is_open, advance, carry)
    else:
        _, (solution, error), _ = queued_loop(is_open, advance, carry, lanes=lanes)
    return solution * size, jnp.sqrt(error / nonzero_or_one(first_error))
