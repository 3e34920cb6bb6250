"""Fixed groups of a vector's entries, laid out as the rows of a matrix."""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from .._constants.thresholds import FREE_PADDING, MAX_PADDING

if TYPE_CHECKING:
    from scipy.sparse import csr_array

IndexTable = Int[np.ndarray, "rows width"]  # −1 pads the short rows


def _is_mostly_padding(size: int, entries: int) -> bool:
    return size > MAX_PADDING * entries + FREE_PADDING


def _stride_of(entries: np.ndarray, run: np.ndarray) -> int:
    """The width of a matrix that holds the run, if the entries list it by columns."""
    stride = int(entries[1] - entries[0]) if entries.size > 1 and run[0] >= 0 else 0
    if stride < 1 or run.size % stride:
        return 0
    return stride * np.array_equal(entries, run.reshape(-1, stride).T.ravel())


class Table:
    """Distinct indices into a vector of length `size`. It hashes by value."""

    def __init__(self, indices: IndexTable, size: int):
        self.indices, self.size = indices.astype(np.int32), size
        self.rows, self.width = indices.shape
        self._start = int(indices.flat[0]) if indices.size else 0
        run = np.arange(self._start, self._start + indices.size)
        # A run of entries needs no gather, and leaves no constant in the program.
        self._is_run = self._start >= 0 and np.array_equal(indices.ravel(), run)
        self._stride = _stride_of(indices.ravel(), run)
        self._hash = hash((size, indices.shape, self.indices.tobytes()))

    @staticmethod
    def along(shape: tuple[int, ...], axes: tuple[int, ...]) -> "Table":
        """One row for each position on the other axes."""
        others = [axis for axis in range(len(shape)) if axis not in axes]
        size, rows = math.prod(shape), math.prod(shape[axis] for axis in others)
        indices = np.arange(size).reshape(shape).transpose(*others, *axes)
        return Table(indices.reshape(rows, size // max(rows, 1)), size)

    @staticmethod
    def union(tables: list["Table"]) -> "Table | None":
        """The rows of all, unless they overlap or padding would outweigh them."""
        width = max(table.width for table in tables)
        rows = [table.indices for table in tables]
        if _is_mostly_padding(width * sum(map(len, rows)), sum(t.size for t in rows)):
            return None
        indices = np.concatenate(
            [
                np.pad(t, ((0, 0), (0, width - t.shape[1])), constant_values=-1)
                for t in rows
            ]
        )
        are_distinct = np.bincount(indices[indices >= 0]).max(initial=0) <= 1
        return Table(indices, tables[0].size) if are_distinct else None

    @staticmethod
    def of_disjoint(counts: "csr_array") -> "Table | None":
        """The columns in each row, if every row has some, and none is counted twice."""
        lengths = np.diff(counts.indptr)
        if not counts.nnz or lengths.min() == 0 or counts.sum(axis=0).max() > 1:
            return None
        if _is_mostly_padding(lengths.size * int(lengths.max()), counts.nnz):
            return None
        indices = np.full((lengths.size, lengths.max()), -1)
        indices[np.arange(lengths.max()) < lengths[:, None]] = (
            counts.sorted_indices().indices
        )
        return Table(indices, counts.shape[1])  # pyright: ignore[reportOptionalSubscript]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Table)
            and self.size == other.size
            and np.array_equal(self.indices, other.indices)
        )

    @property
    def is_padded(self) -> bool:
        return bool(self.indices.min(initial=0) < 0)

    @property
    def covers_all(self) -> bool:
        return bool(np.count_nonzero(self.indices >= 0) == self.size)

    @property
    def is_in_order(self) -> bool:
        return self._is_run and self.indices.size == self.size

    @property
    def is_sliced(self) -> bool:
        """Whether it needs no gather and no scatter."""
        return bool(self._is_run or self._stride)

    def column(self) -> "Table":
        """The same entries, each in a row of its own."""
        return Table(self.indices.reshape(-1, 1), self.size)

    def within(self, selection: "Table") -> "Table":
        """These groups, of the entries that `selection` lists."""
        return Table(np.append(selection.indices, -1)[self.indices], selection.size)

    def _in_range(self) -> IndexTable:
        """Padding gets indices beyond the end, which are distinct too."""
        is_padding = self.indices < 0
        beyond = self.size - 1 + np.cumsum(is_padding).reshape(is_padding.shape)
        return np.where(is_padding, beyond, self.indices).astype(np.int32)

    def take(
        self, vector: Shaped[Array, " size"], fill: float = 0
    ) -> Shaped[Array, "rows width"]:
        if not self.is_sliced:
            return vector.at[self._in_range()].get(mode="fill", fill_value=fill)
        run = vector[self._start : self._start + self.indices.size]
        if self._is_run:
            return run.reshape(self.rows, self.width)
        return run.reshape(-1, self._stride).T.reshape(self.rows, self.width)

    def put(
        self,
        rows: Shaped[Array, "#rows #width"],
        rest: Shaped[Array, " #size"] | float = 0,
    ) -> Shaped[Array, " size"]:
        """The inverse of `take`. Entries outside the table are those of `rest`."""
        rows = jnp.broadcast_to(rows, self.indices.shape)
        others = jnp.broadcast_to(jnp.asarray(rest, rows.dtype), (self.size,))
        if not self.is_sliced:
            return others.at[self._in_range()].set(
                rows, mode="drop", unique_indices=True
            )
        run = (rows if self._is_run else rows.reshape(self._stride, -1).T).ravel()
        pieces = others[: self._start], run, others[self._start + run.size :]
        return jnp.concatenate([piece for piece in pieces if piece.size] or [run])
