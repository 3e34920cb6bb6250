"""Factorising H = C + Lᵀ Θ L as a chain along the variables, for any sparse C.

What no step changes is summed once, and a batch shares it: the curvature C, and the
Gram matrix of the equalities, whose weights are all the same.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._atoms.repeated import Repeated
from .._constants.platforms import ByPlatform
from .._constants.thresholds import NARROW_BLOCK
from .._linalg.block_tridiagonal import band_blocks, chain_cholesky
from .._linalg.indexing import on_device, summed, take
from .._linalg.krylov import LinearMap
from .._linalg.narrow_chain import narrow_cholesky
from .._linalg.operators import AbstractOperator, Diagonal
from .._linalg.structured import table_of
from .._linalg.table import Table
from .._linalg.tiling import Tiles, Tiling
from .._problem.blocks import Block, Stack
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Matrix, Vector, matmul
from .._runtime.platforms import prepared_by_platform
from .._runtime.sharding import vary_together
from .band import AbstractBandSolver
from .base import Inverse

Band = Float[Array, "2 length width width"]  # the diagonal blocks, and those above
Tiled = Float[Array, "length depth two_widths"]


def curved_groups(block: Block) -> Table | None:
    """The entries of each copy, if the block is like sets on chosen entries."""
    operator, atom = block.operator, block.atom
    is_picked = block.is_diagonal or isinstance(operator, Diagonal)
    if (
        not (is_picked and isinstance(atom, Repeated))
        or block.rows > NARROW_BLOCK * atom.count
    ):
        return None
    table = table_of(operator)
    return (
        None
        if table.is_padded
        else Table(table.indices.reshape(atom.count, -1), table.size)
    )


def _gram(tiled: Tiled, weighted: Tiled) -> Band:
    width = tiled.shape[2] // 2
    products = matmul(tiled.mT, weighted)
    before = jnp.pad(products[1:, :width], ((0, 1), (0, 0), (0, 0)))
    diagonal = products[:, width:, width:] + before[:, :, :width]
    return jnp.stack([diagonal, before[:, :, width:]])


class TiledSolver(AbstractBandSolver):
    """`TiledSolver.of` prepares it for a stack.

    Attributes:
        is_narrow: Where each factorisation and solve is one kernel.
        fixed: C, and the identity where the chain is padded.
        prepared: For each block in the chain, the Gram matrix of equalities, the tiles
            of other rows, and nothing for a curved set.
    """

    tiling: Tiling = eqx.field(static=True)
    pieces: int = eqx.field(static=True)
    is_narrow: ByPlatform[bool] = eqx.field(static=True)
    fixed: Band
    prepared: list[Band | Tiled]

    @staticmethod
    def of(
        stack: Stack,
        curvature: AbstractOperator | None,
        like: Vector,
        tiling: Tiling,
        **choices,
    ) -> "TiledSolver":
        length, width = tiling.length, tiling.width
        padding = np.setdiff1d(np.arange(length * width), tiling.ranks)
        if curvature is not None and (pattern := curvature.pattern) is not None:
            values, places = (
                curvature.pattern_values(like),
                (pattern.rows, pattern.columns),
            )
        else:
            values, places = jnp.ones_like(like), 2 * [np.arange(like.size)]
            values = values if curvature is None else curvature.apply(values)
        terms = jnp.concatenate([jnp.ones(padding.size, like.dtype), values])
        rows, columns = (np.concatenate([padding, tiling.ranks[own]]) for own in places)
        prepared, blocks = [], itertools.compress(stack.blocks, choices["members"])
        for block, tiles in zip(blocks, tiling.tiles, strict=True):
            if not block.is_rowwise:
                prepared.append(like[:0])
                continue
            values = block.operator.pattern_values(like)
            tiled = summed(values, tiles.places, tiles.rows.size * 2 * width)
            tiled = tiled.reshape(length, tiles.depth, 2 * width)
            prepared.append(_gram(tiled, tiled) if block.is_equalities else tiled)
        fixed = band_blocks(terms, rows, columns, length, width, sides=2)
        return TiledSolver(
            tiling=tiling,
            curvature=curvature,
            fixed=fixed,
            prepared=prepared,
            **choices,
        )

    def _along(self, vector: Vector) -> Vector:
        """In the order of the chain, with zeros for its padding."""
        sources = np.full(self.tiling.length * self.tiling.width, vector.size)
        sources[self.tiling.ranks] = np.arange(vector.size)
        return vector.at[on_device(sources)].get(mode="fill", fill_value=0)

    def _term(self, prepared: Array, tiles: Tiles, weights: Vector) -> Band:
        own = weights.at[on_device(tiles.rows)].get(mode="fill", fill_value=0)
        return _gram(prepared, prepared * own.reshape(*prepared.shape[:2], 1))

    def _curved_term(self, block: Block, coupled: LinearMap) -> Band:
        """Copies share no entry, so one probe serves the same entry of each."""
        table = curved_groups(block)
        assert table is not None
        operator, like = block.operator, self.fixed

        def probed(unit: Vector) -> Matrix:
            image = operator.apply(table.put(unit[None]))
            return table.take(operator.adjoint(coupled(image)))

        units = vary_together(jnp.eye(table.width, dtype=like.dtype), like, block)
        values = jax.vmap(probed, out_axes=2)(units).ravel()
        ranks = self.tiling.ranks[table.indices]
        rows, columns = np.broadcast_arrays(ranks[:, :, None], ranks[:, None, :])
        return band_blocks(
            values, rows.ravel(), columns.ravel(), *self.fixed.shape[1:3], sides=2
        )

    def _band_inverse(self, stiffness: Stiffness, outside: Vector) -> Inverse:
        band, (length, width) = self.fixed, self.fixed.shape[1:3]
        parts = stiffness.stack.each(stiffness.diagonal, stiffness.coupled)
        for (block, own, coupled), prepared, tiles in zip(
            itertools.compress(parts, self.members),
            self.prepared,
            self.tiling.tiles,
            strict=True,
        ):
            if coupled is not None:
                band += self._curved_term(block, coupled)
            elif block.is_equalities:
                band += own[0] * prepared
            else:
                band += self._term(prepared, tiles, own)
        identity = jnp.eye(width, dtype=band.dtype)[None]
        diagonal = band[0] + self._along(outside).reshape(length, width, 1) * identity

        def factorise(is_narrow: bool) -> LinearMap:
            if is_narrow:
                return narrow_cholesky(diagonal, band[1])
            padding = [(0, extra := -length % self.pieces), (0, 0), (0, 0)]
            solve = chain_cholesky(
                jnp.concatenate([diagonal, jnp.repeat(identity, extra, 0)]),
                jnp.pad(band[1], padding),
                self.pieces,
            )
            return lambda rhs: solve(jnp.pad(rhs, (0, extra * width)))[: rhs.size]

        solve = prepared_by_platform(self.is_narrow, factorise)
        return lambda rhs, pulls=None: take(solve(self._along(rhs)), self.tiling.ranks)
