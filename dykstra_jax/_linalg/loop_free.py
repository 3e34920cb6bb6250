"""Solves that need no loop and no library, for small matrices with a unit diagonal.

The diagonal must dominate. A GPU then runs them with no flag to read back.
"""

import jax.numpy as jnp

from .._runtime.arrays import Matrix, Vector, matmul


def by_elimination(matrix: Matrix, rhs: Vector) -> Vector:
    """Gauss and Jordan's, written out, for a compiler to fuse."""
    work, rows = jnp.column_stack([matrix, rhs]), jnp.arange(len(rhs))[:, None]
    for k in range(len(rhs)):
        row = work[k : k + 1, 1:] / work[k, 0]
        work = jnp.where(rows == k, row, work[:, 1:] - work[:, :1] * row)
    return work[:, 0]


def by_squaring(matrix: Matrix, rhs: Vector) -> Vector:
    """Jacobi's half steps, whose number each product doubles.

    They resolve every eigenvalue above some 16 roundings, and damp those below.
    """
    size = len(rhs)
    half_step = jnp.pad(jnp.column_stack([-matrix, rhs]) / 2, ((0, 1), (0, 0)))
    steps = jnp.eye(size + 1, dtype=rhs.dtype) + half_step
    for _ in range(jnp.finfo(rhs.dtype).nmant - 3):
        steps = matmul(steps, steps)
    return steps[:size, size]
