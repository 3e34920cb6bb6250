"""Recurrences along a vector, in steps that each double their reach."""

import jax
import jax.numpy as jnp

from .._runtime.arrays import Count, Mask, Vector, constant
from .._runtime.loops import while_loop
from .._runtime.sharding import vary_together
from .._runtime.tangents import symmetric_solve


def sums_within(terms: Vector, starts: Mask) -> Vector:
    """For each entry, the sum of the earlier terms of its run.

    A scan that restarts at each run keeps a small run exact beside a huge one.
    """
    n = terms.size
    positions = jnp.arange(n, dtype=jnp.int32)
    earlier = positions - jax.lax.cummax(jnp.where(starts, positions, 0))

    def double(carry: tuple[Count, Vector]) -> tuple[Count, Vector]:
        reach, sums = carry
        return 2 * reach, sums + jnp.where(earlier >= reach, jnp.roll(sums, reach), 0)

    start = (jnp.int32(1), jnp.where(starts, 0, jnp.roll(terms, 1)))
    return while_loop(lambda _: True, double, start, jnp.max(earlier), lambda c: c[0])[
        1
    ]


def solve_tridiagonal(
    diagonal: Vector, above: Vector, rhs: Vector, count: Count
) -> Vector:
    """By cyclic reduction. The matrix is definite, and diagonal beyond `count` rows."""

    def matvec(x: Vector) -> Vector:
        return diagonal * x + above * jnp.roll(x, -1) + jnp.roll(above * x, 1)

    def double(carry: tuple[Count, Vector]) -> tuple[Count, Vector]:
        # Links across the ends are zero, so rolling is safe.
        reach, rows = carry
        before, after = jnp.roll(rows, reach, 1), jnp.roll(rows, -reach, 1)
        left, right = before[1] / before[0], rows[1] / after[0]
        middle = rows[0] - left * before[1] - right * rows[1]
        side = rows[2] - left * before[2] - right * after[2]
        return 2 * reach, jnp.stack([middle, -right * after[1], side])

    def solve(rhs: Vector) -> Vector:
        start = jnp.int32(1), jnp.stack([*constant((diagonal, above)), rhs])
        rows = while_loop(lambda _: True, double, start, count, lambda c: c[0])[1]
        return rows[2] / rows[0]

    return symmetric_solve(matvec, vary_together(rhs, diagonal, count), solve)
