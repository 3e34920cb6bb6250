"""Cholesky's factorisation and triangular solves, as loops of plain operations.

Each is Gaussian elimination on [U | B], which builds L⁻¹ where it has made zeros. A
panel of rows is eliminated one row at a time, and then taken from all later rows by one
product. Shapes stay fixed, so the program does not grow with the order of the matrix.
"""

import jax
import jax.numpy as jnp

from .._constants.thresholds import PANEL
from .._runtime.arrays import Count, Matrix, matmul, nan_unless
from .._runtime.loops import repeat

_Carry = tuple[Matrix, Count]


def _eliminated(upper: Matrix, rhs: Matrix, is_factor: bool) -> tuple[Matrix, Matrix]:
    """The upper triangle holds Lᵀ if `is_factor`, and otherwise that of L Lᵀ.

    Returns:
        L⁻¹ with the rest of Lᵀ above its diagonal, and L⁻¹ `rhs`.
    """
    size = len(upper)
    count = -(-size // PANEL)
    width = -(-size // count)
    padded = count * width
    rows = jnp.arange(padded, dtype=jnp.int32)[:, None]
    columns = jnp.arange(padded + rhs.shape[1], dtype=jnp.int32)[None]
    work = jnp.hstack([jnp.pad(upper, ((0, 0), (0, padded - size))), rhs])
    work = jnp.pad(work, ((0, padded - size), (0, 0)))
    work = jnp.where((rows >= size) & (rows == columns), 1, work)

    def changes(last: Count) -> jax.Array:
        """The columns that the rows up to `last` act on."""
        return (columns <= last) | (columns >= (padded if is_factor else 0))

    def eliminate(panel: Matrix, start: Count | int) -> Matrix:
        own = start + rows[:width]

        def take_row(carry: _Carry) -> _Carry:
            panel, k = carry
            row = jnp.sum(jnp.where(own == k, panel, 0), axis=0, keepdims=True)
            pivot = jnp.sum(jnp.where(columns == k, row, 0))
            divisor = pivot if is_factor else jnp.sqrt(pivot)
            row = jnp.where(changes(k), jnp.where(columns == k, 1, row) / divisor, row)
            factors = jax.lax.dynamic_slice_in_dim(row, start, width, 1).T
            left = jnp.where(columns == k, 0, panel) - factors * row
            panel = jnp.where((own > k) & changes(k), left, panel)
            return jnp.where(own == k, row, panel), k + 1

        return repeat(width, take_row, (panel, jnp.int32(start)))[0]

    def take_panel(carry: _Carry) -> _Carry:
        work, start = carry
        panel = eliminate(jax.lax.dynamic_slice_in_dim(work, start, width), start)
        is_own = (columns >= start) & (columns < start + width)
        taken = jnp.where(is_own & (columns > start + rows[:width]), 0, panel)
        left = jnp.where(is_own, 0, work) - matmul(panel[:, :padded].T, taken)
        is_later = (rows >= start + width) & changes(start + width - 1)
        work = jnp.where(is_later, left, work)
        return jax.lax.dynamic_update_slice_in_dim(work, panel, start, 0), start + width

    if count == 1:
        work = eliminate(work, 0)
    else:
        work, _ = repeat(count, take_panel, (work, jnp.int32(0)))
    return work[:size, :size], work[:size, padded:]


def root_by_panels(matrix: Matrix) -> Matrix:
    """The lower triangular L with L Lᵀ = `matrix`, or NaN if that is not definite."""
    both = _eliminated(matrix.T, matrix[:, :0], is_factor=False)[0].T
    inverses = jnp.diagonal(both)
    root = jnp.tril(both, -1) + jnp.diag(1 / inverses)
    return nan_unless(root, jnp.all(jnp.isfinite(inverses)))


def inverse_root_by_panels(matrix: Matrix) -> Matrix:
    """L⁻¹, which is not finite if `matrix` is not definite."""
    return jnp.tril(_eliminated(matrix.T, matrix[:, :0], is_factor=False)[0])


def inverse_by_panels(root: Matrix) -> Matrix:
    return jnp.tril(_eliminated(root.T, root[:, :0], is_factor=True)[0])


def divided_by_panels(root: Matrix, rhs: Matrix, transposed: bool) -> Matrix:
    """Solves with the lower triangle of `root`, or with its transpose."""
    if transposed:
        return divided_by_panels(root.T[::-1, ::-1], rhs[::-1], False)[::-1]
    return _eliminated(root.T, rhs, is_factor=True)[1]
