"""The factorisations of each platform's library, made safe under `vmap`.

A TPU gets loops of plain operations, and so do a GPU's larger singular value
decompositions.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from .._constants import thresholds
from .._constants.platforms import (
    FACTORISES_BY_LOOPS,
    INVERTS_ROOTS,
    ByPlatform,
    rotates_by_loops,
)
from .._runtime.arrays import Matrix, Vector
from .._runtime.deferred import deferred
from .._runtime.platforms import on_platform
from .jacobi import singular_by_rotations
from .limits import require_room
from .panels import (
    divided_by_panels,
    inverse_by_panels,
    inverse_root_by_panels,
    root_by_panels,
)
from .threads import factorised, in_turns, substituted

T = TypeVar("T")


def _or_loops(
    library: Callable[..., T],
    loops: Callable[..., T],
    takes_loops: ByPlatform[bool] = FACTORISES_BY_LOOPS,
) -> Callable[..., T]:
    """Two functions that agree. `loops` may serve a batch of their first argument."""
    run = custom_vmap(library)

    @run.def_vmap
    def _(size: int, batched: list[bool], *arrays: jax.Array):
        axes = [0 if is_batched else None for is_batched in batched]
        both = jax.vmap(library, axes), jax.vmap(loops, axes)

        def by_platform(own: list[jax.Array]) -> list[jax.Array]:
            results = on_platform(takes_loops, lambda i: both[i](*own))
            return jax.tree.leaves(results)

        if batched[0]:
            like, form = jax.tree.flatten(jax.eval_shape(both[0], *arrays))
            results = form.unflatten(deferred(by_platform, [*arrays], like))
        else:
            results = _or_loops(*both, takes_loops)(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _invert(lower: Matrix) -> Matrix:
    return substituted(lower, jnp.eye(len(lower), dtype=lower.dtype))


def _require_order(matrix: Matrix) -> None:
    require_room((min(matrix.shape),) * 2, "A dense matrix would have to be factorised")


def lower_root(matrix: Matrix) -> Matrix:
    """L with L Lᵀ = `matrix`. It holds NaN if that is not definite."""
    _require_order(matrix)
    return _or_loops(factorised, root_by_panels)(matrix)


def lower_inverse(lower: Matrix) -> Matrix:
    return _or_loops(_invert, inverse_by_panels)(lower)


def inverse_root(matrix: Matrix) -> Matrix:
    """The inverse of `lower_root`."""
    _require_order(matrix)
    return _or_loops(lambda own: _invert(factorised(own)), inverse_root_by_panels)(
        matrix
    )


def divided(root: Matrix, rhs: Matrix, transposed: bool) -> Matrix:
    """Solves with a `lower_root`, or with its transpose."""
    loops = partial(divided_by_panels, transposed=transposed)
    return _or_loops(partial(substituted, transposed=transposed), loops)(root, rhs)


def cholesky(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Solves with a positive definite matrix; NaN if rounding made it indefinite."""

    _require_order(matrix)
    factor = on_platform(
        INVERTS_ROOTS, lambda inverts: (inverse_root if inverts else factorised)(matrix)
    )

    def solve(inverts: bool, rhs: Vector) -> Vector:
        if inverts:
            # A batch of such products would compile very slowly.
            halfway = jnp.sum(factor * rhs[None], axis=1)
            return jnp.sum(factor * halfway[:, None], axis=0)
        return substituted(factor, substituted(factor, rhs[:, None]), True)[:, 0]

    return partial(on_platform, INVERTS_ROOTS, solve)


def left_singular(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The left singular vectors, and the values."""

    def decompose(matrix: Matrix) -> tuple[Matrix, Vector]:
        left, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values

    _require_order(matrix)
    library = in_turns(decompose, 20 * matrix.size * min(matrix.shape))
    takes_loops = rotates_by_loops(matrix.shape)
    return _or_loops(library, singular_by_rotations, takes_loops)(matrix)


def eigen(symmetric: Matrix) -> tuple[Vector, Matrix]:
    """The values, and the vectors."""

    def decompose(symmetric: Matrix) -> tuple[Vector, Matrix]:
        values, vectors = jnp.linalg.eigh(symmetric, symmetrize_input=False)
        return values, vectors

    _require_order(symmetric)
    cost = 20 * len(symmetric) ** 3
    return in_turns(decompose, cost, thresholds.CALLS_ABREAST)(symmetric)
