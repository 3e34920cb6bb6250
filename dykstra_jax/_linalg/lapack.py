"""The factorisations of each platform's library, made safe under `vmap`.

On a CPU, JAX hands a large batch to its threads and blocks one of them to wait. If as
many such calls run at once as there are threads, none ends. A small batch is served on
the spot, so a machine with few cores gets its batch in small groups. A TPU gets
loops of plain operations, and so do a GPU's larger singular value decompositions.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim

from .._constants import thresholds
from .._constants.platforms import (
    FACTORISES_BY_LOOPS,
    INVERTS_ROOTS,
    ByPlatform,
    rotates_by_loops,
)
from .._runtime.arrays import Matrix, Vector
from .._runtime.deferred import deferred
from .._runtime.groups import usable_cores
from .._runtime.platforms import on_platform
from .jacobi import singular_by_rotations
from .panels import (
    divided_by_panels,
    inverse_by_panels,
    inverse_root_by_panels,
    root_by_panels,
)

T = TypeVar("T")


def _even(group: int, batch: int) -> int:
    """A group that leaves no remainder to compile, unless it is much smaller."""
    return next((k for k in range(group, group // 3, -1) if batch % k == 0), group)


def _in_turns(
    function: Callable[..., T], cost: int, abreast: int = 1
) -> Callable[..., T]:
    """`function` has no derivative, and takes its matrix first.

    Args:
        abreast: So many single calls stand side by side, for XLA to share out among its
            threads. None of them waits, but each adds to the time to compile.
    """
    if jax.device_count() > 1 or not 1 < usable_cores() <= thresholds.FEW_CORES:
        return function
    run = custom_vmap(function)

    @run.def_vmap
    def _(size: int, batched: list[bool], *arrays: jax.Array):
        is_symbolic = bool(is_symbolic_dim(size))
        axes = [0 if is_batched else None for is_batched in batched]
        together = jax.vmap(function, axes)

        # An outer `vmap` gets what is left of `abreast`.
        inner = _in_turns(function, cost, 1 if is_symbolic else abreast // (size or 1))

        def one(own: list[jax.Array | None]) -> T:
            pairs = zip(arrays, own, strict=True)
            return inner(*(shared if a is None else a for shared, a in pairs))

        def at_once() -> T:
            return _in_turns(together, cost * (1 if is_symbolic else size))(*arrays)

        def by_groups() -> T:
            own = [a if b else None for a, b in zip(arrays, batched, strict=True)]
            if is_symbolic or group > 1 or abreast <= 1:
                return jax.lax.map(
                    one, own, batch_size=None if is_symbolic else _even(group, size)
                )
            _, results = jax.lax.scan(lambda _, a: (_, one(a)), 0, own, unroll=abreast)
            return results

        group = max(thresholds.LAPACK_TASK // max(cost, 1), 1)
        if not batched[0] or (not is_symbolic and size <= group):
            results = at_once()
        else:  # no choice of the plan's: a CPU needs it whichever choices it takes
            results = jax.lax.platform_dependent(cpu=by_groups, default=at_once)
        return results, jax.tree.map(lambda _: True, results)

    return run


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


def _cholesky(matrix: Matrix) -> Matrix:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _substitute(root: Matrix, rhs: Matrix, transposed: bool = False) -> Matrix:
    return jax.lax.linalg.triangular_solve(
        root, rhs, left_side=True, lower=True, transpose_a=transposed
    )


def _invert(lower: Matrix) -> Matrix:
    return _substitute(lower, jnp.eye(len(lower), dtype=lower.dtype))


def lower_root(matrix: Matrix) -> Matrix:
    """L with L Lᵀ = `matrix`, or NaN if that is not definite."""
    return _or_loops(_in_turns(_cholesky, len(matrix) ** 3), root_by_panels)(matrix)


def lower_inverse(lower: Matrix) -> Matrix:
    return _or_loops(_in_turns(_invert, len(lower) ** 3), inverse_by_panels)(lower)


def inverse_root(matrix: Matrix) -> Matrix:
    """The inverse of `lower_root`."""
    library = _in_turns(lambda own: _invert(_cholesky(own)), len(matrix) ** 3)
    return _or_loops(library, inverse_root_by_panels)(matrix)


def block_root(block: Matrix) -> Matrix:
    """`lower_root`, for a chain, whose many small calls are not worth taking turns."""
    return _or_loops(_cholesky, root_by_panels)(block)


def block_divided(root: Matrix, rhs: Matrix, transposed: bool) -> Matrix:
    """Solves with a `block_root`, or with its transpose."""
    library = partial(_substitute, transposed=transposed)
    loops = partial(divided_by_panels, transposed=transposed)
    return _or_loops(library, loops)(root, rhs)


def cholesky(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Solves with a positive definite matrix; NaN if rounding made it indefinite."""

    def factorise(inverts: bool) -> Matrix:
        if inverts:
            return inverse_root(matrix)
        return _in_turns(_cholesky, len(matrix) ** 3)(matrix)

    factor = on_platform(INVERTS_ROOTS, factorise)

    def substitute(root: Matrix, rhs: Vector) -> Vector:
        return jax.scipy.linalg.cho_solve((root, True), rhs)

    def solve(inverts: bool, rhs: Vector) -> Vector:
        if inverts:
            # A batch of such products would compile very slowly.
            halfway = jnp.sum(factor * rhs[None], axis=1)
            return jnp.sum(factor * halfway[:, None], axis=0)
        return _in_turns(substitute, factor.size)(factor, rhs)

    return partial(on_platform, INVERTS_ROOTS, solve)


def left_singular(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The left singular vectors, and the values."""

    def decompose(matrix: Matrix) -> tuple[Matrix, Vector]:
        left, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values

    library = _in_turns(decompose, 20 * matrix.size * min(matrix.shape))
    takes_loops = rotates_by_loops(matrix.shape)
    return _or_loops(library, singular_by_rotations, takes_loops)(matrix)


def eigen(symmetric: Matrix) -> tuple[Vector, Matrix]:
    """The values, and the vectors."""

    def decompose(symmetric: Matrix) -> tuple[Vector, Matrix]:
        values, vectors = jnp.linalg.eigh(symmetric, symmetrize_input=False)
        return values, vectors

    cost = 20 * len(symmetric) ** 3
    return _in_turns(decompose, cost, thresholds.CALLS_ABREAST)(symmetric)
