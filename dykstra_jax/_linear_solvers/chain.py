"""Factorising a sparse system as a chain of blocks, on the side that is cheaper.

With weights Θ on the rows, H = Δ + Aᵀ Θ A, where bounds on single entries make up the
diagonal Δ. Scaled by it, H is I + BᵀB, with B = Θ^½ A Δ^−½. Woodbury's identity gives
its inverse from that of I + B Bᵀ, on the side of the rows. A dense system there is a
chain of one block.
"""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._linalg.block_tridiagonal import band_blocks, chain_cholesky
from .._linalg.elimination import Elimination
from .._linalg.indexing import Indices, on_device, summed, take
from .._linalg.krylov import LinearMap
from .._linalg.pattern import Ordered, Pattern
from .._problem.blocks import Stack
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Vector, nonzero_or_one
from .band import AbstractBandSolver
from .base import Inverse


class Chain(eqx.Module):
    """The layout that the plan chose.

    Attributes:
        pattern: That of the blocks in the chain, on top of each other.
        lone: Those of its entries that add to the diagonal only.
        elimination: The rounds that come before the chain, if any.
        width, length: Of a block, and of the chain in blocks.
    """

    pattern: Pattern = eqx.field(static=True)
    lone: tuple[int, ...] = eqx.field(static=True, repr=False)
    ordered: Ordered = eqx.field(static=True)
    elimination: Elimination | None = eqx.field(static=True)
    by_rows: bool = eqx.field(static=True)
    width: int = eqx.field(static=True)
    length: int = eqx.field(static=True)
    pieces: int = eqx.field(static=True)

    def _band_inverse(
        self, terms: Vector, rows: Indices, columns: Indices
    ) -> LinearMap:
        """That of the identity plus these terms, which are symmetric."""
        width, size, sides = self.width, self.length * self.width, min(self.length, 2)
        blocks = band_blocks(terms, rows, columns, self.length, width, sides)
        diagonal = blocks[0] + jnp.eye(width, dtype=terms.dtype)[None]
        solve = chain_cholesky(diagonal, blocks[-1], self.pieces)
        return lambda rhs: solve(jnp.pad(rhs, (0, size - rhs.size)))[: rhs.size]

    def _gram_inverse(self, entries: Vector) -> LinearMap:
        """That of the identity plus the Gram matrix."""
        ordered, members = self.ordered, self.ordered.members
        terms = take(entries, ordered.pairs[0]) * take(entries, ordered.pairs[1])
        rows, columns = (ordered.places[own] for own in ordered.pairs)
        if self.elimination is None:
            solve = self._band_inverse(terms, rows, columns)
        else:
            solve = self.elimination.inverse(terms, rows, columns, self._band_inverse)

        def inverse(rhs: Vector) -> Vector:
            if np.array_equal(members, np.arange(rhs.size)):
                return solve(rhs)
            return rhs.at[on_device(members)].set(solve(take(rhs, members)))

        return inverse

    def inverse(self, values: Vector, weights: Vector, diagonal: Vector) -> Inverse:
        """For the pattern's `values`."""
        pattern, lone, chosen = (
            self.pattern,
            np.array(self.lone, int),
            self.ordered.entries,
        )
        (height, size), rows, columns = (
            pattern.shape,
            pattern.rows[chosen],
            pattern.columns[chosen],
        )
        if lone.size:
            terms = take(values, lone) ** 2 * take(weights, pattern.rows[lone])
            diagonal += summed(terms, pattern.columns[lone], size)
        narrow, root = 1 / jnp.sqrt(diagonal), jnp.sqrt(weights)
        entries = take(values, chosen) * take(root, rows) * take(narrow, columns)
        solve = self._gram_inverse(entries)
        if not self.by_rows:
            return lambda rhs, pulls=None: narrow * solve(narrow * rhs)

        def adjoint(y: Vector) -> Vector:
            return summed(entries * take(y, rows), columns, size)

        def inverse(rhs: Vector, pulls: Vector | None = None) -> Vector:
            rest, apart = narrow * rhs, 0
            if pulls is not None:
                apart = jnp.where(root > 0, pulls / nonzero_or_one(root), 0)
                rest -= adjoint(apart)
            image = summed(entries * take(rest, columns), rows, height)
            return narrow * (rest - adjoint(solve(image - apart)))

        return inverse


class ChainSolver(AbstractBandSolver):
    """Its curvature, if it has one, is diagonal."""

    chain: Chain | None

    def _in_chain(self, stack: Stack, stacked: Vector) -> Vector:
        return jnp.concatenate(
            [*itertools.compress(stack.split(stacked), self.members)]
        )

    def _band_inverse(self, stiffness: Stiffness, outside: Vector) -> Inverse:
        stack, weights, ones = (
            stiffness.stack,
            stiffness.diagonal,
            jnp.ones_like(outside),
        )
        diagonal = outside + (self.curvature.apply(ones) if self.curvature else ones)
        if self.chain is None:
            return lambda rhs, pulls=None: rhs / diagonal
        blocks = itertools.compress(stack.blocks, self.members)
        values = jnp.concatenate([b.operator.pattern_values(weights) for b in blocks])
        solve = self.chain.inverse(values, self._in_chain(stack, weights), diagonal)
        return lambda rhs, pulls=None: solve(
            rhs, None if pulls is None else self._in_chain(stack, pulls)
        )
