"""Rows of a matrix that happen to have a single entry, and so are bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._atoms.interval import Interval
from .._linalg.operators import Dense, Sparse
from .._problem.blocks import Block
from .._runtime.arrays import Vector, nonzero_or_one
from .._runtime.loops import when


class LoneRows(NamedTuple):
    """Those of one block.

    Attributes:
        box: The bounds that they set together.
        columns: Each row's entry.
        shares: Its multiplier, for a unit normal of a lower and of an upper bound.
    """

    box: Interval
    columns: jax.Array
    shares: jax.Array

    @staticmethod
    def of(block: Block, like: Vector) -> "LoneRows | None":
        operator, size = block.operator, like.size
        if not (block.is_linear and isinstance(operator, Dense | Sparse)):
            return None
        is_lone = operator.sum_over_entries(1) == 1

        def find() -> tuple[jax.Array, ...]:
            values = jnp.where(is_lone, operator.apply(jnp.ones_like(like)), 0)
            columns = operator.sum_over_entries(jnp.arange(size, dtype=jnp.int32))
            columns = jnp.where(is_lone, columns, 0)
            bounds = block.bounds.divided(values)
            limits = jnp.stack([-bounds.lower, bounds.upper], axis=1)
            least = nothing[0].at[columns].min(limits, mode="drop")
            binds = is_lone[:, None] & (limits == least.at[columns].get(mode="clip"))
            binds = binds.astype(like.dtype)
            counts = (
                jax.ops.segment_sum(binds, columns, size).at[columns].get(mode="clip")
            )
            return least, columns, binds / nonzero_or_one(counts * values[:, None])

        nothing = (
            jnp.full((size, 2), jnp.inf, like.dtype),
            jnp.zeros(block.rows, jnp.int32),
            jnp.zeros((block.rows, 2), like.dtype),
        )
        least, *others = when(jnp.any(is_lone), find, nothing)
        return LoneRows(Interval(-least[:, 0], least[:, 1]), *others)

    def multipliers(self, normal: Vector) -> Vector:
        """Equal shares of a normal of the box, for the rows that bind."""
        own = normal.at[self.columns].get(mode="clip")
        return own * jnp.where(own > 0, self.shares[:, 1], self.shares[:, 0])
