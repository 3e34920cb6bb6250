"""Calls of LAPACK that do not deadlock a small CPU under `vmap`.

On a CPU, JAX hands a large batch to its threads and blocks one of them to wait. If as
many such calls run at once as there are threads, none ends. A small batch is served on
the spot, so a machine with few cores gets its batch in small groups.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim

from .._plan import thresholds
from .._runtime.arrays import Matrix, Vector
from .._runtime.groups import Arrays, Grouping, usable_cores

T = TypeVar("T")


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

        def serve(grouping: Grouping, arrays: Arrays) -> T:
            if not batched[0] or grouping.cpu is None:
                return _in_turns(together, cost * (1 if is_symbolic else size))(*arrays)
            own = [a if b else None for a, b in zip(arrays, batched, strict=True)]
            if is_symbolic or group > 1 or abreast <= 1:
                return jax.lax.map(one, own, batch_size=None if is_symbolic else group)
            _, results = jax.lax.scan(lambda _, a: (_, one(a)), 0, own, unroll=abreast)
            return results

        group = max(thresholds.LAPACK_TASK // max(cost, 1), 1)
        fits = not is_symbolic and size <= group
        results = Grouping(None if fits else group).run(serve, size, list(arrays))
        return results, jax.tree.map(lambda _: True, results)

    return run


def lower_root(matrix: Matrix) -> Matrix:
    """L with L Lᵀ = `matrix`, or NaN if that is not definite."""

    def factorise(matrix: Matrix) -> Matrix:
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)

    return _in_turns(factorise, len(matrix) ** 3)(matrix)


def lower_inverse(lower: Matrix) -> Matrix:
    def invert(lower: Matrix) -> Matrix:
        identity = jnp.eye(len(lower), dtype=lower.dtype)
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True)

    return _in_turns(invert, len(lower) ** 3)(lower)


def solve_with_root(root: Matrix, rhs: Vector) -> Vector:
    def solve(root: Matrix, rhs: Vector) -> Vector:
        return jax.scipy.linalg.cho_solve((root, True), rhs)

    return _in_turns(solve, root.size)(root, rhs)


def left_singular(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The left singular vectors, and the values."""

    def decompose(matrix: Matrix) -> tuple[Matrix, Vector]:
        left, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values

    return _in_turns(decompose, 20 * matrix.size * min(matrix.shape))(matrix)


def eigen(symmetric: Matrix) -> tuple[Vector, Matrix]:
    """The values, and the vectors."""

    def decompose(symmetric: Matrix) -> tuple[Vector, Matrix]:
        values, vectors = jnp.linalg.eigh(symmetric, symmetrize_input=False)
        return values, vectors

    cost = 20 * len(symmetric) ** 3
    return _in_turns(decompose, cost, thresholds.CALLS_ABREAST)(symmetric)
