"""Recurrences along a vector, in steps that each double their reach."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._constants.platforms import Reach, scan_reach
from .._runtime.arrays import Count, Mask, Vector, constant
from .._runtime.loops import largest_in_batch, repeat, while_loop
from .._runtime.platforms import on_platform
from .._runtime.sharding import vary_together
from .._runtime.tangents import symmetric_solve


def _doubling(
    step: Callable[[Count, Vector], Vector], start: Vector, farthest: Count
) -> Vector:
    """Steps with a reach of 1, 2, 4 and so on. From `farthest`, they change nothing."""
    length, first = start.shape[-1], (jnp.int32(1), start)

    def double(carry: tuple[Count, Vector]) -> tuple[Count, Vector]:
        return 2 * carry[0], step(*carry)

    def run(reach: Reach) -> Vector:
        if reach == "whole":
            return repeat((length - 1).bit_length(), double, first, is_light=True)[1]
        bound = largest_in_batch(farthest) if reach == "batch" else farthest
        return while_loop(lambda _: True, double, first, bound, lambda c: c[0])[1]

    return on_platform(scan_reach(length), run)


def sums_within(terms: Vector, starts: Mask) -> Vector:
    """For each entry, the sum of the earlier terms of its run.

    A scan that restarts at each run keeps a small run exact beside a huge one.
    """
    n = terms.size
    positions = jnp.arange(n, dtype=jnp.int32)
    earlier = positions - jax.lax.cummax(jnp.where(starts, positions, 0))

    def step(reach: Count, sums: Vector) -> Vector:
        return sums + jnp.where(earlier >= reach, jnp.roll(sums, reach), 0)

    return _doubling(step, jnp.where(starts, 0, jnp.roll(terms, 1)), jnp.max(earlier))


def solve_tridiagonal(
    diagonal: Vector, above: Vector, rhs: Vector, count: Count
) -> Vector:
    """By cyclic reduction. The matrix is definite, and diagonal beyond `count` rows."""

    def matvec(x: Vector) -> Vector:
        return diagonal * x + above * jnp.roll(x, -1) + jnp.roll(above * x, 1)

    def step(reach: Count, rows: Vector) -> Vector:
        # Links across the ends are zero, so rolling is safe.
        before, after = jnp.roll(rows, reach, 1), jnp.roll(rows, -reach, 1)
        left, right = before[1] / before[0], rows[1] / after[0]
        middle = rows[0] - left * before[1] - right * rows[1]
        side = rows[2] - left * before[2] - right * after[2]
        return jnp.stack([middle, -right * after[1], side])

    def solve(rhs: Vector) -> Vector:
        rows = _doubling(step, jnp.stack([*constant((diagonal, above)), rhs]), count)
        return rows[2] / rows[0]

    return symmetric_solve(matvec, vary_together(rhs, diagonal, count), solve)
