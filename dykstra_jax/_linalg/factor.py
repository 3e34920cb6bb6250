"""Factors with their derivatives, and orthonormal bases of rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._constants.precision import precision_of
from .._runtime.arrays import (
    Matrix,
    Scalar,
    constant,
    epsilon,
    matmul,
    nonzero_or_one,
    norm,
)
from .._runtime.loops import when
from .._runtime.sharding import vary_together
from .._runtime.tangents import with_rule
from .krylov import LinearMap
from .lapack import inverse_root, left_singular, lower_inverse, lower_root


def materialise(matvec: LinearMap, size: int, like: Array) -> Matrix:
    """The matrix of a linear map on vectors of length `size`."""
    identity = vary_together(jnp.eye(size, dtype=like.dtype), like)
    return jax.vmap(matvec, out_axes=1)(identity)


def _roots_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Gives constant factors their derivatives, by products alone."""
    root, inverse = _roots_of(*primals)
    change = matmul(matmul(inverse.T, tangents[0]), inverse)
    ones = jnp.ones(root.shape, root.dtype)
    change = change * (jnp.tril(ones) + jnp.tril(ones, -1)) / 2
    return (root, inverse), (matmul(change, root), -matmul(inverse, change))


_roots_of = with_rule(lambda matrix, root, inverse: (root, inverse), _roots_jvp)


def moving_roots(matrix: Matrix, root: Matrix) -> tuple[Matrix, Matrix]:
    """The lower triangular R with Rᵀ R = `matrix`, and R⁻¹, with their derivatives."""
    return _roots_of(matrix, constant(root), lower_inverse(constant(root)))


def moving_inverse(lower: Matrix) -> Matrix:
    """That of a triangle. Two Newton steps of length zero give it its derivatives."""
    inverse = lower_inverse(constant(lower))
    for _ in range(2):
        inverse = 2 * inverse - matmul(inverse, matmul(lower, inverse))
    return inverse


def row_basis(
    matrix: Matrix, known: Bool[Array, " k"] | None = None
) -> tuple[Matrix, Bool[Array, " k"], Scalar]:
    """For unit rows, finds `mix` so that `mix @ matrix` is about orthonormal, or zero.

    Args:
        known: Its first rows, if they are known to be independent and the others zero.

    Returns:
        `mix`, which of its rows are not zero, and roughly their condition number.
    """
    matrix = jax.lax.stop_gradient(matrix)
    rows, columns = matrix.shape

    def by_svd() -> tuple[Matrix, Bool[Array, " k"], Scalar]:
        left, values = left_singular(matrix)
        independent = values > precision_of(matrix).rank * values[0]
        if known is not None:
            independent, values = (
                known,
                jnp.maximum(values, epsilon(values) * values[0]),
            )
        inverse = jnp.where(independent, 1 / nonzero_or_one(values), 0)
        return inverse[:, None] * left.T, independent, values[0] * jnp.max(inverse)

    if rows > columns:
        return by_svd()
    # Cholesky is far cheaper, and enough where the rows are clearly independent.
    identity = jnp.eye(rows, dtype=matrix.dtype)
    rounding = (rows + columns**0.5) * epsilon(matrix)
    gram = matmul(matrix, matrix.T) + rounding * identity
    mix = inverse_root(gram)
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
    root = lower_root(constant(gram))[::-1, ::-1].T
    inverse = moving_roots(gram[::-1, ::-1], root)[1][::-1, ::-1].T
    return matmul(inverse, rows), matmul(inverse, mix)
