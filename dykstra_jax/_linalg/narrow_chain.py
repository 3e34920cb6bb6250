"""A chain of narrow blocks on a CPU, where a library's call costs more than its work.

The factorisation and each solve are one compiled loop over the blocks. That can hold
no product of two matrices, which XLA would hand to a library.
"""

import jax
import jax.numpy as jnp

from .._runtime.arrays import Count, Matrix, Vector, matmul
from .._runtime.groups import Arrays
from .._runtime.lanes import example_by_example
from .._runtime.loops import repeat, scan
from .block_tridiagonal import Blocks, summed_outer
from .krylov import LinearMap


def _eliminated(rows: Matrix) -> Matrix:
    """L⁻¹ `rows`, whose first columns hold L Lᵀ."""

    def take_row(carry: tuple[Matrix, Count]) -> tuple[Matrix, Count]:
        done, k = carry
        factors = jax.lax.dynamic_index_in_dim(done, k, 1, keepdims=False)
        row = jax.lax.dynamic_index_in_dim(rows, k, 0, False) - matmul(factors, done)
        row *= jax.lax.rsqrt(jax.lax.dynamic_index_in_dim(row, k, 0, False))
        return jax.lax.dynamic_update_index_in_dim(done, row, k, 0), k + 1

    return repeat(len(rows), take_row, (jnp.zeros_like(rows), jnp.int32(0)))[0]


def _factorise(arrays: Arrays) -> Arrays:
    """The inverse of each block's root, and how it acts on the next block."""
    width, dtype = arrays[0].shape[-1], arrays[0].dtype

    def step(taken: Matrix, row: Arrays) -> tuple[Matrix, Arrays]:
        rows = jnp.hstack([row[0] - taken, jnp.eye(width, dtype=dtype), row[1]])
        _, inverse, link = jnp.split(_eliminated(rows), 3, axis=1)
        return summed_outer(link, link), [inverse, link]

    return scan(step, jnp.zeros((width, width), dtype), arrays)[1]


def _solve(arrays: Arrays) -> Blocks:
    def forward(taken: Vector, row: Arrays) -> tuple[Vector, Vector]:
        inverse, link, rhs = row
        own = matmul(rhs - taken, inverse.T)
        return matmul(own, link), own

    def backward(known: Vector, row: Arrays) -> tuple[Vector, Vector]:
        inverse, link, halfway = row
        own = matmul(halfway - matmul(known, link.T), inverse)
        return own, own

    zeros = jnp.zeros_like(arrays[2][0])
    halfway = scan(forward, zeros, arrays)[1]
    return scan(backward, zeros, [*arrays[:2], halfway], reverse=True)[1]


def narrow_cholesky(diagonal: Blocks, above: Blocks) -> LinearMap:
    """As `chain_cholesky`, for any positive definite matrix."""
    factor = example_by_example(_factorise)([diagonal, above])
    solve = example_by_example(_solve)
    return lambda rhs: solve([*factor, rhs.reshape(diagonal.shape[:2])]).ravel()
