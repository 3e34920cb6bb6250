"""The singular value decomposition, as a loop of plain operations.

See Hestenes, "Inversion of matrices by biorthogonalization and related results", and
for the order of the pairs Brent and Luk, "The solution of singular-value and symmetric
eigenvalue problems on multiprocessor arrays".
"""

import jax.numpy as jnp

from .._runtime.arrays import Flag, Matrix, Vector, epsilon, nonzero_or_one, norm
from .._runtime.loops import repeat, while_loop

_MAX_SWEEPS = 30
_Pairs = tuple[Matrix, Matrix, Flag]  # two halves of the rows; whether any has turned


def _made_orthogonal(rows: Matrix, width: int) -> Matrix:
    """Rotates pairs of rows, until their first `width` columns are orthogonal."""
    count, eps = len(rows), epsilon(rows)
    negligible = eps**2 * jnp.max(jnp.sum(rows[:, :width] ** 2, axis=1))

    def dot(a: Matrix, b: Matrix) -> Matrix:
        return jnp.sum(a[:, :width] * b[:, :width], axis=1, keepdims=True)

    def rotate(pairs: _Pairs) -> _Pairs:
        top, bottom, has_turned = pairs
        first, second, overlap = dot(top, top), dot(bottom, bottom), dot(top, bottom)
        turns = jnp.abs(overlap) > 4 * eps * jnp.sqrt(first) * jnp.sqrt(second)
        turns &= jnp.minimum(first, second) > negligible
        ratio = (second - first) / (2 * nonzero_or_one(overlap))
        tangent = jnp.where(ratio < 0, -1, 1) / (jnp.abs(ratio) + jnp.hypot(1, ratio))
        tangent = jnp.where(turns, tangent, 0)
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        top, bottom = (
            cosine * (top - tangent * bottom),
            cosine * (bottom + tangent * top),
        )
        if len(top) > 1:  # all but the first move round, so that every pair meets
            top, bottom = (
                jnp.vstack([top[:1], bottom[:1], top[1:-1]]),
                jnp.vstack([bottom[1:], top[-1:]]),
            )
        return top, bottom, has_turned | jnp.any(turns)

    top, bottom = jnp.split(jnp.pad(rows, ((0, count % 2), (0, 0))), 2)
    top, bottom, _ = while_loop(
        lambda pairs: pairs[2],
        lambda pairs: repeat(2 * len(top) - 1, rotate, (*pairs[:2], jnp.array(False))),
        (top, bottom, jnp.array(True)),
        _MAX_SWEEPS,
    )
    return jnp.vstack([top, bottom])[:count]


def singular_by_rotations(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The left singular vectors and the values, for entries of moderate size.

    In a tall matrix, the vector of a negligible value is arbitrary.
    """
    rows, columns = matrix.shape
    if rows > columns:
        turned = _made_orthogonal(matrix.T, rows)
        values = norm(turned)
        left = turned / nonzero_or_one(values)[:, None]
    else:
        identity = jnp.eye(rows, dtype=matrix.dtype)
        turned = _made_orthogonal(jnp.hstack([matrix, identity]), columns)
        values, left = norm(turned[:, :columns]), turned[:, columns:]
    order = jnp.argsort(-values)
    return left[order].T, values[order]
