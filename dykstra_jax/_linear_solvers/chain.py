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

from .._constants.precision import precision_of
from .._linalg.block_tridiagonal import band_blocks, chain_cholesky
from .._linalg.elimination import Elimination
from .._linalg.indexing import Indices, on_device, summed, take
from .._linalg.krylov import LinearMap
from .._linalg.pattern import Ordered, Pattern
from .._problem.blocks import Stack
from .._runtime.arrays import Vector, nonzero_or_one
from .band import AbstractBandSolver
from .base import Inverse
from .linearised import Linearised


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

    def inverse(
        self, values: Vector, weights: Vector, diagonal: Vector, free: Vector | float
    ) -> Inverse:
        """For the pattern's `values`. Entries that are not `free` stay at zero."""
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
        narrow, root = free / jnp.sqrt(diagonal), jnp.sqrt(weights)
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

    def _band_inverse(
        self, stack: Stack, weights: Vector, free: Vector | float
    ) -> Inverse:
        diagonal = self._diagonal_outside(stack, weights)
        diagonal += (
            self.curvature.apply(jnp.ones_like(diagonal)) if self.curvature else 1
        )
        if self.chain is None:
            return lambda rhs, pulls=None: free * rhs / diagonal
        blocks = itertools.compress(stack.blocks, self.members)
        values = jnp.concatenate([b.operator.pattern_values(weights) for b in blocks])
        solve = self.chain.inverse(
            values, self._in_chain(stack, weights), diagonal, free
        )
        return lambda rhs, pulls=None: solve(
            rhs, None if pulls is None else self._in_chain(stack, pulls)
        )

    def shifted_inverse(self, face: Linearised) -> LinearMap | None:
        """By Woodbury's identity, with E D + δ as a diagonal. Other rows stay out."""
        stack, dtype = face.stack, face.z.dtype
        is_known = [
            m or (b.is_rowwise and b.is_diagonal)
            for b, m in zip(stack.blocks, self.members, strict=True)
        ]
        known = jnp.concatenate(
            [jnp.full(b.rows, k) for b, k in zip(stack.blocks, is_known, strict=True)]
        )
        active = jnp.where(known, face.row_weights(), 0)
        # ‖K‖ does not grow with a chain's length, so neither need δ.
        diagonal = precision_of(face.z).shift + active * (1 - active)
        free = face.on_kept(jnp.ones(face.size, dtype)) if face.kept_is_box else 1.0
        solve = self.weighted_inverse(stack, active**2 / diagonal, free)

        def inverse(r: Vector) -> Vector:
            pulls = active * r / diagonal
            inside = stack.apply(solve(stack.adjoint(pulls), pulls))
            return jnp.where(known, (r - active * inside) / diagonal, r)

        return inverse
