"""A sparse matrix as a `metric`: small blocks, or else its entries."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._constants import thresholds
from ._inputs import (
    as_matrix,
)
from ._linalg.indexing import on_device, summed
from ._linalg.metric import AbstractMetric
from ._linalg.operators import Sparse
from ._linalg.pattern import Pattern, band_of, linked_groups
from ._linalg.sparse_metric import SparseMetric, thin_band
from ._linalg.table import Table
from ._metrics import AbstractGivenMetric, fit_blocks, inflated, require_definite
from ._runtime.arrays import concrete
from ._space.patterns import warn_of_lost_pattern
from ._space.space import Space
from ._sparse_matrix import SparseMatrix


class SparseBlocks(AbstractGivenMetric):
    """A sparse matrix whose pattern splits into small blocks."""

    values: Float[Array, " entries"]
    pattern: Pattern = eqx.field(static=True)

    def _groups(self) -> list[tuple[Table, np.ndarray]]:
        """Each table, and where each value goes among its blocks, or else beyond."""
        pattern, groups = self.pattern, []
        size = pattern.shape[0]
        for indices in linked_groups(pattern):
            width = indices.shape[1]
            ranks = np.full(size + 1, indices.size)
            ranks[indices.ravel()] = np.arange(indices.size)
            rows = ranks[np.where(pattern.is_in_range, pattern.rows, size)]
            columns = ranks.take(pattern.columns, mode="clip") % width
            groups.append((Table(indices, size), rows * width + columns))
        return groups

    def check(self) -> None:
        if (values := concrete(self.values)) is not None:
            for table, places in self._groups():
                size = table.rows * table.width**2
                blocks = np.bincount(places, values.astype(float), size)[:size]
                blocks = blocks.reshape(-1, table.width, table.width)
                require_definite(blocks.astype(values.dtype), "metric")

    def _matched(self, space: Space) -> "SparseBlocks":
        space.require_square(self.pattern.shape)
        return self

    def _fit(self, space: Space) -> AbstractMetric:
        groups = self._groups()
        blocks = [
            jax.ops.segment_sum(
                self.values, on_device(places), table.rows * table.width**2
            ).reshape(-1, table.width, table.width)
            for table, places in groups
        ]
        return fit_blocks([table for table, _ in groups], blocks, space)


class SparseEntries(AbstractGivenMetric):
    """Any other large, sparse matrix. Its `pattern` is known unless it was traced."""

    values: Float[Array, " entries"]
    indices: tuple[Array, Array] | None
    pattern: Pattern | None = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    def check(self) -> None:
        from scipy import linalg

        if self.pattern is None or (values := concrete(self.values)) is None:
            return
        pattern, places = self.pattern.symmetrised()
        if band := thin_band(pattern):
            rows, columns = band[0][pattern.rows], band[0][pattern.columns]
            sums = np.bincount(places + 1, np.tile(values, 2), rows.size + 1)[1:]
            lower, is_lower = np.zeros((band[1] + 1, self.shape[0])), rows >= columns
            lower[(rows - columns)[is_lower], columns[is_lower]] = sums[is_lower]
            lower[0] = inflated(lower[0], values.dtype)
            try:
                linalg.cholesky_banded(lower, lower=True)
            except linalg.LinAlgError as error:
                raise ValueError(
                    f"`metric` must be positive semidefinite, but its {error}."
                ) from None

    def _matched(self, space: Space) -> "SparseEntries":
        space.require_square(self.shape)
        return self

    def _symmetric(self, space: Space) -> Sparse:
        halves = jnp.tile(space.finite(self.values, "metric") / 2, 2)
        if self.pattern is not None:
            pattern, places = self.pattern.symmetrised()
            return Sparse.of(pattern, summed(halves, places, pattern.rows.size))
        assert self.indices is not None
        both = jnp.concatenate(self.indices), jnp.concatenate(self.indices[::-1])
        return Sparse(halves, *both, self.shape)

    def _fit(self, space: Space) -> AbstractMetric:
        return SparseMetric.of(self._symmetric(space))


def _is_worth_keeping(pattern: Pattern) -> bool:
    """Conjugate gradients take a wide band, unless it can be factorised densely."""
    size = pattern.shape[0]
    if not thresholds.MAX_ACTIVE < size <= thresholds.MAX_DENSE:
        return size > thresholds.MAX_DENSE
    return band_of(pattern.symmetrised()[0])[1] * thresholds.TALL <= size


def as_sparse_metric(value: Any) -> SparseBlocks | SparseEntries | None:
    """`None` if it is better made dense."""
    size = value.shape[0]
    if value.shape != (size, size) or size <= thresholds.SMALL:
        return None
    if not isinstance(matrix := as_matrix(value, "metric"), SparseMatrix):
        return None
    pattern, values = matrix.visible_pattern(), matrix.values
    if pattern is None:
        if size <= thresholds.WIDE:
            return None
        warn_of_lost_pattern("metric", "cannot be factorised as a band")
        if size <= thresholds.MAX_DENSE:
            return None
        return SparseEntries(values, (matrix.rows, matrix.columns), None, matrix.shape)
    groups, room = linked_groups(pattern), thresholds.THIN_BAND * values.size
    held = sum(group.size * group.shape[1] for group in groups)
    is_narrow = groups[-1].shape[1] <= size / thresholds.TALL
    if is_narrow and held <= max(room, thresholds.SMALL_SPARSE):
        metric = SparseBlocks(values, pattern)
    elif room <= size**2 and _is_worth_keeping(pattern):
        metric = SparseEntries(values, None, pattern, matrix.shape)
    else:
        return None
    metric.check()
    return metric
