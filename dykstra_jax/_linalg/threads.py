"""Calls of a CPU's LAPACK that wait for no other thread.

JAX hands a large batch to its threads, and blocks one of them to wait. If as many such
calls run at once as there are threads, none ends. So a batch is served in small groups.

OpenBLAS shares out even a small call among threads of its own. On a busy machine, each
call then waits a hundred times its work for them. So those are cut below its limits.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float

from .._constants import thresholds
from .._constants.platforms import CUTS_CALLS
from .._runtime.arrays import Matrix, matmul
from .._runtime.groups import usable_cores
from .._runtime.platforms import on_platform

T = TypeVar("T")
_Stacked = Float[Array, "*batch rows _"]


def _even(group: int, batch: int) -> int:
    """A group that leaves no remainder to compile, unless it is much smaller."""
    return next((k for k in range(group, group // 3, -1) if batch % k == 0), group)


def in_turns(
    function: Callable[..., T], cost: int, abreast: int | None = None
) -> Callable[..., T]:
    """`function` has no derivative, and takes its matrix first.

    Args:
        abreast: So many single calls stand side by side, for XLA to share out among its
            threads. None of them waits, but each adds to the time to compile. By
            default, only a machine with many cores has any.
    """
    if abreast is None:
        has_many = usable_cores() > thresholds.FEW_CORES
        abreast = thresholds.CALLS_ABREAST if has_many else 1
    run = custom_vmap(function)

    @run.def_vmap
    def _(size: int, batched: list[bool], *arrays: jax.Array):
        is_symbolic = bool(is_symbolic_dim(size))
        axes = [0 if is_batched else None for is_batched in batched]
        together = jax.vmap(function, axes)

        # An outer `vmap` gets what is left of `abreast`.
        inner = in_turns(function, cost, 1 if is_symbolic else abreast // (size or 1))

        def one(own: list[jax.Array | None]) -> T:
            pairs = zip(arrays, own, strict=True)
            return inner(*(shared if a is None else a for shared, a in pairs))

        def at_once() -> T:
            return in_turns(together, cost * (1 if is_symbolic else size), abreast)(
                *arrays
            )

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


def _by_columns(root: Matrix, rhs: Matrix, transposed: bool) -> Matrix:
    solve = partial(
        jax.lax.linalg.triangular_solve,
        root,
        left_side=True,
        lower=True,
        transpose_a=transposed,
    )
    order, columns = rhs.shape
    most = (thresholds.SERIAL_SOLVE - 1) // max(order, 1)
    if is_symbolic_dim(columns) or columns <= most or order > thresholds.SMALL_ORDER:
        return solve(rhs)

    def in_runs() -> Matrix:
        width = -(-columns // (count := -(-columns // most)))
        runs = jnp.pad(rhs.T, ((0, count * width - columns), (0, 0)))
        runs = jax.lax.map(
            lambda run: solve(run.T).T, runs.reshape(count, width, order)
        )
        return runs.reshape(-1, order)[:columns].T

    return on_platform(CUTS_CALLS, lambda cuts: in_runs() if cuts else solve(rhs))


def substituted(root: Matrix, rhs: Matrix, transposed: bool = False) -> Matrix:
    """Solves with the lower triangle of `root`, or with its transpose."""

    @custom_vmap
    def run(root: _Stacked, rhs: _Stacked) -> _Stacked:
        order, columns = rhs.shape[-2:]
        cost = order**2 * (1 if is_symbolic_dim(columns) else columns)
        solve = in_turns(partial(_by_columns, transposed=transposed), cost)
        for _ in range(root.ndim - 2):
            solve = jax.vmap(solve)
        return solve(root, rhs)

    @run.def_vmap
    def _(size: int, batched: list[bool], root: _Stacked, rhs: _Stacked):
        """Examples that share a root are its columns."""
        if batched[0]:
            rhs = rhs if batched[1] else jnp.broadcast_to(rhs, (size, *rhs.shape))
            return run(root, rhs), True
        rhs = jnp.moveaxis(rhs, 0, -2)
        wide = rhs.reshape(*rhs.shape[:-2], size * rhs.shape[-1])
        return jnp.moveaxis(run(root, wide).reshape(rhs.shape), -2, 0), True

    return run(root, rhs)


def _by_halves(matrix: Matrix) -> Matrix:
    half = len(matrix) // 2
    first = _whole_root(matrix[:half, :half])
    below = substituted(first, matrix[half:, :half].T).T
    second = _whole_root(matrix[half:, half:] - matmul(below, below.T))
    return jnp.block([[first, jnp.zeros_like(below.T)], [below, second]])


def _whole_root(matrix: Matrix) -> Matrix:
    factorise = partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    return in_turns(lambda own: factorise(own), len(matrix) ** 3)(matrix)


def factorised(matrix: Matrix) -> Matrix:
    """The lower triangular L with L Lᵀ = `matrix`. It holds NaN if there is none."""
    # One cut is free. A second would double the time on a quiet machine.
    if not (len(matrix) + 1) // 2 < thresholds.SERIAL_ROOT <= len(matrix):
        return _whole_root(matrix)
    return on_platform(
        CUTS_CALLS, lambda cuts: (_by_halves if cuts else _whole_root)(matrix)
    )
