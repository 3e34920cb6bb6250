"""Solving with a small symmetric matrix whose unit diagonal dominates, with no loop.

A GPU then has no flag to read back, which would cost more than the arithmetic.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim

from .._constants.thresholds import MAX_SQUARED
from .._runtime.arrays import Matrix, Scalar, Vector, matmul

Iteration = Callable[[Matrix, Vector, Scalar], Vector]


def by_elimination(matrix: Matrix, rhs: Vector) -> Vector:
    """Gauss and Jordan's, written out, for a compiler to fuse."""
    work, rows = jnp.column_stack([matrix, rhs]), jnp.arange(len(rhs))[:, None]
    for k in range(len(rhs)):
        row = work[k : k + 1, 1:] / work[k, 0]
        work = jnp.where(rows == k, row, work[:, 1:] - work[:, :1] * row)
    return work[:, 0]


def _by_squaring(matrix: Matrix, rhs: Vector, _: Scalar) -> Vector:
    """Jacobi's half steps, whose number each product doubles.

    They resolve every eigenvalue above some 16 roundings, and damp those below.
    """
    steps, u = jnp.eye(len(rhs), dtype=rhs.dtype) - matrix / 2, rhs / 2
    for _level in range(jnp.finfo(rhs.dtype).nmant - 3):
        steps, u = matmul(steps, steps), u + jnp.sum(steps * u[None], axis=1)
    return u


def squaring_or(iteration: Iteration, squaring: Iteration = _by_squaring) -> Iteration:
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
