"""Laying the rows of a sparse matrix out as dense tiles along a chain of blocks.

A row touches two neighbouring blocks at most. So Lᵀ Θ L is one product for each block,
with no list of pairs. All of this runs on the host, once for each pattern.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np

from .indexing import Indices
from .pattern import Pattern, long_rows, narrowest_order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MAX_FITTED = 128  # in a wider band, blocks are as wide as it is


def _narrowest_blocks(graph: "csr_array", order: Indices) -> tuple[int, int]:
    """The least width at which only neighbouring blocks meet, and the padding first."""
    ranks, size = np.argsort(order), len(order)
    furthest = np.maximum.reduceat(ranks[graph.indices], graph.indptr[:-1])[order]
    bandwidth = max(int(np.max(furthest - np.arange(size))), 1)
    furthest = np.maximum.accumulate(furthest)
    for width in range(bandwidth // 2 + 1, bandwidth * (bandwidth <= _MAX_FITTED)):
        for padding in range(width):
            ends = np.arange(width - padding, size, width)
            if np.all(furthest[ends - 1] < ends + width):
                return width, padding
    return bandwidth, 0


class Tiles:
    """Where a pattern's rows go: a tile spans its block and the one before.

    Attributes:
        depth: The rows of a tile.
        rows: The row in each place of each tile, or else one beyond the last.
        places: Where each entry goes, or −1.
    """

    def __init__(self, pattern: Pattern, tiling: "Tiling"):
        height, width, is_in = pattern.shape[0], tiling.width, pattern.is_in_range
        rows, ranks = pattern.rows[is_in], tiling.ranks[pattern.columns[is_in]]
        blocks = np.full(height, -1)
        np.maximum.at(blocks, rows, ranks // width)
        order = np.argsort(blocks, kind="stable")[np.count_nonzero(blocks < 0) :]
        slots = np.zeros(height, int)
        slots[order] = np.arange(order.size)
        slots[order] -= np.searchsorted(blocks[order], blocks[order])
        self.depth = int(slots.max()) + 1
        slots += blocks * self.depth
        self.rows = np.full(tiling.length * self.depth, height)
        self.rows[slots[order]] = order
        self.places = np.full(pattern.rows.size, -1)
        self.places[is_in] = (2 * slots[rows] + 1 - blocks[rows]) * width + ranks


class Tiling:
    """An order of the variables in which H is a chain.

    Attributes:
        ranks: Each variable's place along the chain, which may begin with padding.
        is_whole: Whether no row was left out for its length.
    """

    def __init__(
        self,
        patterns: list[Pattern],
        metric: Pattern | None,
        size: int,
        least_width: int,
        is_whole: bool,
    ):
        from scipy.sparse import csr_array, eye_array

        graph, first_rows = eye_array(size, dtype=bool), np.full(size, np.inf)
        if metric is not None:
            graph += metric.incidence()
        for pattern in patterns:
            graph += (own := pattern.incidence()).T @ own
        graph = csr_array(graph)
        orders = [narrowest_order(graph)[0]]
        if patterns:  # rows that are listed in the order of time show the tightest one
            longest = max(patterns, key=lambda pattern: pattern.rows.size)
            np.minimum.at(first_rows, *longest.incidence().T.nonzero())
            orders.append(np.argsort(first_rows, kind="stable"))
        fits = [_narrowest_blocks(graph, order) for order in orders]
        (width, padding), order = min(
            zip(fits, orders, strict=True), key=lambda f: f[0]
        )
        self.width = width * -(-least_width // width)
        self.ranks = np.argsort(order) + padding
        self.length = -(-(size + padding) // self.width)
        self.tiles = [Tiles(pattern, self) for pattern in patterns]
        self.is_whole = is_whole

    @property
    def entries(self) -> int:
        """Those of its blocks and tiles."""
        depth = self.width + sum(tiles.depth for tiles in self.tiles)
        return 2 * self.length * self.width * depth


@functools.lru_cache(maxsize=32)
def tile(
    patterns: tuple[Pattern, ...],
    metric: Pattern | None,
    size: int,
    least_width: int,
    longest: int,
    few_rows: int,
) -> Tiling:
    """Rows beyond the `longest`, and a `few_rows` that ruin any band, stay out."""
    kept, is_whole = [], True
    for pattern in patterns:
        is_long = long_rows(pattern, few_rows) | (pattern.row_counts > longest)
        is_whole &= not is_long.any()
        is_out = is_long.take(pattern.rows, mode="clip")
        rows = np.where(is_out, pattern.shape[0], pattern.rows)
        kept.append(Pattern(rows, pattern.columns, pattern.shape))
    return Tiling(kept, metric, size, least_width, is_whole)
