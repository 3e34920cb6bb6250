"""Where a matrix has entries, and an order that makes its Gram matrix a narrow band.

All of it runs on the host, once for each pattern.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .indexing import Indices

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Pattern:
    """The row and the column of each entry. It hashes by value, so it can be static."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]):
        self.rows, self.columns = rows.astype(np.int32), columns.astype(np.int32)
        self.shape = shape
        self._hash = hash((shape, self.rows.tobytes(), self.columns.tobytes()))

    def __reduce__(self) -> tuple:
        """Another process hashes bytes differently."""
        return Pattern, (self.rows, self.columns, self.shape)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Pattern)
            and self.shape == other.shape
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.columns, other.columns)
        )

    def __repr__(self) -> str:
        return f"Pattern({self.rows.size} entries in {self.shape})"

    @staticmethod
    def of(matrix: "csr_array") -> "Pattern":
        rows, columns = matrix.nonzero()
        return Pattern(rows, columns, matrix.shape)  # pyright: ignore[reportArgumentType]

    @staticmethod
    def on_top(patterns: list["Pattern"]) -> "Pattern":
        """Entries out of range stay so."""
        starts = np.cumsum([0, *(pattern.shape[0] for pattern in patterns)])
        rows = [
            np.where(p.is_in_range, p.rows + start, starts[-1])
            for p, start in zip(patterns, starts, strict=False)
        ]
        columns = np.concatenate([pattern.columns for pattern in patterns])
        return Pattern(
            np.concatenate(rows), columns, (int(starts[-1]), patterns[0].shape[1])
        )

    @property
    def is_in_range(self) -> np.ndarray:
        return (self.rows < self.shape[0]) & (self.columns < self.shape[1])

    @property
    def row_counts(self) -> Indices:
        return np.bincount(self.rows[self.is_in_range], minlength=self.shape[0])

    @functools.lru_cache(maxsize=32)  # noqa: B019
    def symmetrised(self) -> tuple["Pattern", Indices]:
        """With each entry's mirror image and a whole diagonal, each listed once.

        Returns:
            That, and the place in it of each entry and then of each image, or −1.
        """
        size, rows, columns = self.shape[0], self.rows, self.columns.astype(int)
        is_in = np.tile(self.is_in_range, 2)
        codes = np.concatenate(
            [rows.astype(int) * size + columns, columns * size + rows]
        )
        distinct = np.union1d(codes[is_in], np.arange(size) * (size + 1))
        places = np.where(is_in, np.searchsorted(distinct, codes), -1)
        return Pattern(distinct // size, distinct % size, self.shape), places

    def incidence(self) -> "csr_array":
        from scipy.sparse import csr_array

        places = self.rows[self.is_in_range], self.columns[self.is_in_range]
        return csr_array((np.ones(len(places[0]), bool), places), self.shape)


def narrowest_order(graph: "csr_array") -> tuple[Indices, int]:
    """The given order or reverse Cuthill–McKee's, and its bandwidth."""
    from scipy.sparse import csgraph  # which takes a while to import

    first, second = graph.nonzero()
    shuffled = csgraph.reverse_cuthill_mckee(graph, True)
    orders = np.arange(len(shuffled)), shuffled
    ranks = [np.argsort(order) for order in orders]
    widths = [int(np.max(rank[first] - rank[second])) for rank in ranks]
    return orders[np.argmin(widths)], min(widths)


@functools.lru_cache(maxsize=32)
def band_of(symmetric: Pattern) -> tuple[Indices, int]:
    """Each unknown's place in the narrowest order, and the bandwidth."""
    order, width = narrowest_order(symmetric.incidence())
    return np.argsort(order), width


@functools.lru_cache(maxsize=32)
def linked_groups(square: Pattern) -> list[np.ndarray]:
    """For each size of diagonal block, from the least, a row of indices for each."""
    from scipy.sparse import csgraph

    _, labels = csgraph.connected_components(square.incidence(), directed=False)
    order = np.argsort(labels, kind="stable")
    widths = np.bincount(labels)[labels[order]]
    return [order[widths == width].reshape(-1, width) for width in np.unique(widths)]


def pairs_within(groups: Indices) -> tuple[Indices, Indices]:
    """Every two positions that share a group, either way round."""
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    sizes, starts = (a[groups[order]] for a in (counts, np.cumsum(counts) - counts))
    offsets = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.repeat(order, sizes), order[np.repeat(starts, sizes) + offsets]


class Ordered:
    """For some entries, which meet in groups, the band that their products fall into.

    Attributes:
        entries: Their positions in the pattern.
        members: The rows or columns that they lie in, in the order of the band.
        places: For each entry, where its own is among those.
        graph: Which of those meet.
    """

    def __init__(self, entries: Indices, groups: Indices, members: Indices):
        from scipy.sparse import csr_array

        names, places = np.unique(members, return_inverse=True)
        incidence = csr_array((np.ones(len(entries), bool), (groups, places)))
        graph = csr_array(incidence.T @ incidence)
        order, self.bandwidth = narrowest_order(graph)
        self.entries, self.groups = entries, groups
        self.members, self.places = names[order], np.argsort(order)[places]
        self.graph = graph[order][:, order]

    @functools.cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        return pairs_within(self.groups)


class Analysis(NamedTuple):
    """The ways to factorise with a pattern.

    Attributes:
        lone: The entries that are alone in their row, and add only to the diagonal.
        is_whole: Whether no row was left out for its length.
        by_columns, by_rows: The other entries, for LᵀL and for L Lᵀ, if affordable.
    """

    pattern: Pattern
    lone: Indices
    is_whole: bool
    by_columns: Ordered | None
    by_rows: Ordered | None


def long_rows(pattern: Pattern, few: int) -> np.ndarray:
    """Those that would ruin any band, if they are `few`."""
    counts = pattern.row_counts
    is_long = (counts > pattern.shape[1] / 4) & (counts > 16 * counts.mean())
    return is_long & (np.count_nonzero(is_long) <= few)


@functools.lru_cache(maxsize=32)
def analyse(pattern: Pattern, max_pairs: int, few_rows: int) -> Analysis:
    """Up to a `few_rows` that would ruin any band are left out."""
    entries = np.flatnonzero(pattern.is_in_range)
    counts, is_long = pattern.row_counts, long_rows(pattern, few_rows)
    own = pattern.rows[entries]
    lone, entries = (
        entries[counts[own] == 1],
        entries[(counts[own] > 1) & ~is_long[own]],
    )
    rows, columns = pattern.rows[entries], pattern.columns[entries]

    def ordered(groups: Indices, members: Indices) -> Ordered | None:
        pairs = np.sum(np.bincount(groups).astype(float) ** 2)
        return Ordered(entries, groups, members) if 0 < pairs <= max_pairs else None

    return Analysis(
        pattern, lone, not is_long.any(), ordered(rows, columns), ordered(columns, rows)
    )
