"""Matrix-free iterations on symmetric positive semidefinite maps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    inner,
    max_abs,
    noise,
    nonzero_or_one,
    plain_norm,
    select,
)
from .._runtime.groups import Grouping
from .._runtime.loops import repeat, while_loop
from .._runtime.queue import queued_loop

LinearMap = Callable[[Vector], Vector]


def largest_eigenvalue(matvec: LinearMap, size: int, like: Array) -> Scalar:
    """A power-iteration estimate from below, in the dtype of `like`."""

    def power_step(carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        image = matvec(carry[0] / nonzero_or_one(carry[1]))
        return image, plain_norm(image)

    start = noise((size,), like.dtype), jnp.ones((), like.dtype)
    return repeat(16, power_step, start)[1]


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Scalar  # the previous residual · its preconditioned self
    error: Scalar  # residual · residual
    is_open: Flag


_Carry = tuple[_State, tuple[Vector, Scalar], Count]  # also the best iterate, and steps


def conjugate_gradients(
    matvec: LinearMap,
    rhs: Vector,
    *,
    tol: Scalar | float,
    max_steps: int,
    precondition: LinearMap | None = None,
    flat: float = 0.0,
    stride: int = 1,
    is_light: bool = False,
    grouping: Grouping | None = None,
) -> tuple[Vector, Scalar, Count]:
    """Solves `matvec(u) = rhs`, and stays finite if there is no solution.

    Args:
        flat: Stop at a direction with no more curvature than this. On a singular
            system, the step along it would be rounding error divided by zero.
        stride: The steps between tests of the loop's condition.
        is_light: Whether those may be written out; see `repeat`.
        grouping: Serve a batch in groups; see `queued_loop`.

    Returns:
        The best iterate, its residual relative to `rhs`, and the steps taken.
    """
    size = nonzero_or_one(max_abs(rhs))
    rhs = rhs / size

    first_error = inner(rhs, rhs)

    def step(state: _State) -> _State:
        downhill, energy = state.residual, state.error
        if precondition is not None:
            downhill = precondition(state.residual)
            energy = inner(state.residual, downhill)
        memory = jnp.where(state.is_open, energy / nonzero_or_one(state.energy), 0)
        direction = downhill + memory * state.direction
        image = matvec(direction)
        curvature = inner(direction, image)
        moves = state.is_open & (curvature > flat * inner(direction, direction))
        length = jnp.where(moves, energy / nonzero_or_one(curvature), 0)
        residual = state.residual - length * image
        error = inner(residual, residual)
        is_open = moves & (error > tol**2 * first_error)
        solution = state.solution + length * direction
        return _State(solution, residual, direction, energy, error, is_open)

    def advance(carry: _Carry) -> _Carry:
        state, best, steps = carry
        state = step(state) if stride == 1 else repeat(stride, step, state, is_light)
        best = select(state.error < best[1], (state.solution, state.error), best)
        return state, best, steps + stride

    def is_open(carry: _Carry) -> Flag:
        return carry[0].is_open & (carry[2] < max_steps)

    zero = jnp.zeros_like(rhs)
    start = _State(zero, rhs, zero, first_error, first_error, first_error > 0)
    carry = (start, (zero, first_error), jnp.int32(0))
    if grouping is None:
        _, (solution, error), steps = while_loop(
            lambda carry: carry[0].is_open, advance, carry, max_steps, lambda c: c[2]
        )
    else:
        _, (solution, error), steps = queued_loop(is_open, advance, carry, grouping)
    return solution * size, jnp.sqrt(error / nonzero_or_one(first_error)), steps
