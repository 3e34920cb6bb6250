"""Solving with a small symmetric matrix whose unit diagonal dominates, in fixed steps.

A GPU then has no flag to read back, which would cost more than the arithmetic.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim

from .._constants.thresholds import MAX_SQUARED
from .._runtime.arrays import Matrix, Scalar, Vector, matmul
from .._runtime.loops import repeat

_Solve = Callable[[Matrix, Vector, Scalar], Vector]


def by_elimination(matrix: Matrix, rhs: Vector) -> Vector:
    """Gauss and Jordan's. Each step rolls the next pivot into the corner.

    The steps must not be written out. A compiler may repeat them for two readers, with
    unlike roundings that a tiny pivot turns into unlike solutions.
    """

    def eliminate(work: Matrix) -> Matrix:
        row = work[:1] / work[0, 0]
        return jnp.roll(jnp.vstack([work[1:] - work[1:, :1] * row, row]), -1, axis=1)

    return repeat(len(rhs), eliminate, jnp.column_stack([matrix, rhs]))[:, 0]


def _by_squaring(matrix: Matrix, rhs: Vector, _: Scalar) -> Vector:
    """Jacobi's half steps, whose number each product doubles.

    They resolve every eigenvalue above some 16 roundings, and damp those below.
    """
    steps, u = jnp.eye(len(rhs), dtype=rhs.dtype) - matrix / 2, rhs / 2
    for _level in range(jnp.finfo(rhs.dtype).nmant - 3):
        steps, u = matmul(steps, steps), u + jnp.sum(steps * u[None], axis=1)
    return u


def squaring_or(iteration: _Solve, squaring: _Solve = _by_squaring) -> _Solve:
    """The `iteration` takes a batch so large that arithmetic costs more than flags."""
    run = custom_vmap(squaring)

    @run.def_vmap
    def _(size: int, in_batched: list[bool], *arguments: jax.Array):
        axes = [0 if is_batched else None for is_batched in in_batched]
        both = jax.vmap(iteration, axes), jax.vmap(squaring, axes)
        entries = arguments[0].size
        is_large = not is_symbolic_dim(entries) and entries > MAX_SQUARED
        return (both[0] if is_large else squaring_or(*both))(*arguments), True

    return run
