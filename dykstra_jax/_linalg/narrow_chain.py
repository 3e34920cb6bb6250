"""A chain of narrow blocks on a CPU, where a library's call costs more than its work.

The factorisation and each solve are one compiled loop over the blocks. That can hold
no product of two matrices, which XLA would hand to a library.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim

from .._constants.thresholds import MAX_KERNEL_SUM
from .._runtime.arrays import Count, Matrix, matmul
from .._runtime.groups import Arrays
from .._runtime.lanes import example_by_example
from .._runtime.loops import repeat, scan
from .block_tridiagonal import Blocks
from .krylov import LinearMap


def _transposed_times(matrix: Matrix, sides: Matrix) -> Matrix:
    if sides.shape[1] == 1:
        return matmul(sides[:, 0], matrix)[:, None]
    if matrix.size * sides.shape[1] >= MAX_KERNEL_SUM:
        return jax.lax.map(lambda column: matmul(column, sides), matrix.T)
    return jnp.sum(matrix[:, :, None] * sides[:, None], axis=0)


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
        return _transposed_times(link, link), [inverse, link]

    return scan(step, jnp.zeros((width, width), dtype), arrays)[1]


def _substitute(arrays: Arrays) -> Blocks:
    def forward(taken: Matrix, row: Arrays) -> tuple[Matrix, Matrix]:
        inverse, link, rhs = row
        own = _transposed_times(inverse.T, rhs - taken)
        return _transposed_times(link, own), own

    def backward(known: Matrix, row: Arrays) -> tuple[Matrix, Matrix]:
        inverse, link, halfway = row
        own = _transposed_times(inverse, halfway - _transposed_times(link.T, known))
        return own, own

    zeros = jnp.zeros_like(arrays[2][0])
    halfway = scan(forward, zeros, arrays)[1]
    return scan(backward, zeros, [*arrays[:2], halfway], reverse=True)[1]


@custom_vmap
def _solve(arrays: Arrays) -> Blocks:
    return example_by_example(_substitute)(arrays)


@_solve.def_vmap
def _(size: int, in_batched: list[list[bool]], arrays: Arrays):
    """Examples that share a factor are its right-hand sides, which vectorise."""
    (batched,), (*factor, rhs) = in_batched, arrays
    if any(batched[:2]) or is_symbolic_dim(size) or size == 0:
        axes = [0 if is_batched else None for is_batched in batched]
        return jax.vmap(example_by_example(_substitute), (axes,))(arrays), True
    rhs = jnp.moveaxis(rhs, 0, -1)
    solutions = _solve([*factor, rhs.reshape(*rhs.shape[:2], -1)])
    return jnp.moveaxis(solutions.reshape(rhs.shape), -1, 0), True


def narrow_cholesky(diagonal: Blocks, above: Blocks) -> LinearMap:
    """As `chain_cholesky`, in one piece."""
    factor = example_by_example(_factorise)([diagonal, above])
    return lambda rhs: _solve([*factor, rhs.reshape(*diagonal.shape[:2], 1)]).ravel()
