"""Factorisations, each returned as the function that solves with it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import (
    Matrix,
    Scalar,
    Vector,
    epsilon,
    matmul,
    nonzero_or_one,
    norm,
)
from .._runtime.loops import when
from .._runtime.precision import precision_of
from .._runtime.sharding import vary_together
from .krylov import LinearMap

Bands = Float[Array, "n width"]  # entry (i, k) is the matrix's entry (i, i + k)


def materialise(matvec: LinearMap, size: int, like: Array) -> Matrix:
    """The matrix of a linear map on vectors of length `size`."""
    identity = vary_together(jnp.eye(size, dtype=like.dtype), like)
    return jax.vmap(matvec, out_axes=1)(identity)


def cholesky(matrix: Matrix) -> LinearMap:
    """Solves with a positive definite matrix; NaN if rounding made it indefinite."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lambda rhs: jax.scipy.linalg.cho_solve((factor, True), rhs)


def banded_cholesky(bands: Bands) -> LinearMap:
    """Solves with a banded matrix that is at least the identity, in linear time."""
    width = bands.shape[1] - 1
    if width == 0:
        return lambda rhs: rhs / bands[:, 0]
    zero = vary_together(jnp.zeros((), bands.dtype), bands)

    # The carries are lists of scalars, so that a step fuses into few kernels.
    def eliminate(pending: list[list[Scalar]], row: tuple[Scalar, ...]):
        pending = [[*line, zero] for line in pending] + [[zero] * (width + 1)]
        entries = [a - b for a, b in zip(row, pending[0], strict=True)]
        pivot = jnp.maximum(entries[0], 1)  # smaller only through rounding
        ratios = [entry / pivot for entry in entries[1:]]
        updated = [
            [
                pending[i + 1][k] + ratios[i] * entries[i + 1 + k]
                for k in range(width - i)
            ]
            for i in range(width)
        ]
        return updated, (pivot, ratios)

    nothing = [[zero] * (width - i) for i in range(width)]
    _, (pivots, ratios) = jax.lax.scan(eliminate, nothing, tuple(bands.T))

    def forward(pending: list[Scalar], row: tuple[Scalar, list[Scalar]]):
        value = row[0] - pending[0]
        later = zip([*pending[1:], zero], row[1], strict=True)
        return [total + ratio * value for total, ratio in later], value

    def backward(later: list[Scalar], row: tuple[Scalar, list[Scalar]]):
        value = row[0] - sum(a * b for a, b in zip(row[1], later, strict=True))
        return [value, *later[:-1]], value

    def solve(rhs: Vector) -> Vector:
        start = vary_together([zero] * width, rhs)
        _, half = jax.lax.scan(forward, start, (rhs, ratios))
        return jax.lax.scan(backward, start, (half / pivots, ratios), reverse=True)[1]

    return solve


def row_basis(matrix: Matrix) -> tuple[Matrix, Bool[Array, " k"], Scalar]:
    """For unit rows, finds `mix` so that `mix @ matrix` is about orthonormal, or zero.

    Returns:
        `mix`, which of its rows are not zero, and roughly their condition number.
    """
    matrix = jax.lax.stop_gradient(matrix)
    rows, columns = matrix.shape

    def by_svd() -> tuple[Matrix, Bool[Array, " k"], Scalar]:
        left, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
        independent = values > precision_of(matrix).rank * values[0]
        inverse = jnp.where(independent, 1 / nonzero_or_one(values), 0)
        return inverse[:, None] * left.T, independent, values[0] * jnp.max(inverse)

    if rows > columns:
        return by_svd()
    # Cholesky is far cheaper, and enough where the rows are clearly independent.
    identity = jnp.eye(rows, dtype=matrix.dtype)
    rounding = (rows + columns**0.5) * epsilon(matrix)
    gram = matmul(matrix, matrix.T) + rounding * identity
    mix = jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(gram), identity, lower=True
    )
    condition = norm(mix.ravel())
    is_clear = rounding * condition**2 < 0.01
    return when(~is_clear, by_svd, (mix, jnp.ones(rows, bool), condition))


def orthonormalise(
    matrix: Matrix, mix: Matrix, independent: Bool[Array, " k"]
) -> tuple[Matrix, Matrix]:
    """Applies a constant `row_basis`, so that rows stay orthonormal to every order.

    Differentiating the SVD itself would fail at repeated singular values.

    Returns:
        The orthonormal rows, and the refined `mix` that gives them.
    """
    rows = matmul(mix, matrix)
    gram = matmul(rows, rows.T) + jnp.diag((~independent).astype(rows.dtype))
    both = jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(gram), jnp.concatenate([rows, mix], axis=1), lower=True
    )
    return both[:, : rows.shape[1]], both[:, rows.shape[1] :]
