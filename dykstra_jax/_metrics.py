"""What users pass as `metric`, checked and then fitted to the point."""

import abc
import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._atoms.exponential import largest_logit, masked, safe_log
from ._constants import thresholds
from ._inputs import (
    SparseMatrix,
    as_array,
    as_matrix,
    as_tree,
    concrete,
    is_sparse,
    require_finite,
    require_positive,
)
from ._linalg.indexing import on_device
from ._linalg.metric import AbstractMetric, FullMetric, Weights
from ._linalg.pattern import Pattern, linked_groups
from ._linalg.structured_metrics import BlockMetric, LowRankMetric
from ._linalg.table import Table
from ._runtime.arrays import Vector, epsilon, matmul, with_value
from ._space.matching import Labels
from ._space.patterns import warn_of_lost_pattern
from ._space.space import BATCH_HINT, Space


def _require_definite(matrices: Array | np.ndarray, name: str) -> None:
    if (known := concrete(matrices)) is None:
        return
    symmetric = known.astype(float) / 2 + known.astype(float).mT / 2
    try:
        np.linalg.cholesky(symmetric)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"`{name}` must be positive definite, but its symmetric part has the "
            f"eigenvalue {np.linalg.eigvalsh(symmetric).min():.3g}."
        ) from None


def fit_weights(weights: Array, space: Space) -> Weights:
    return Weights(jnp.sqrt(space.positive(weights)))


def _fit_matrix(matrix: Array, space: Space) -> FullMetric:
    metric, is_definite = FullMetric.of(space.finite(matrix))
    space.checks.append(is_definite)
    return metric


def _fit_blocks(
    tables: list[Table], blocks: list[Array], space: Space
) -> AbstractMetric:
    metric, is_definite = BlockMetric.of(tables, [*map(space.finite, blocks)])
    space.checks.append(is_definite)
    if all(table.width == 1 for table in tables):
        return fit_weights(metric.stiffness, space)
    if space.size <= thresholds.SMALL:  # for the active set
        return _fit_matrix(metric.operator.dense(space.zero), space)
    return metric


class AbstractGivenMetric(eqx.Module):
    @abc.abstractmethod
    def _fit(self, space: Space) -> AbstractMetric: ...


class LowRank(AbstractGivenMetric):
    """The metric diag(`diagonal`) + `factors` @ `factors`.T on the flattened point.

    A factor model's covariance has this form. Time and memory are linear in the size
    of the point.

    Args:
        diagonal: Positive, and shaped like the point or broadcast to it.
        factors: A row for each entry of the point, and a column for each factor.

    Example:
        >>> market = dj.LowRank(1.0, [[1.0], [1.0], [0.0]])
        >>> dj.project(jnp.zeros(3), dj.Simplex(), metric=market)
        Array([0.2, 0.2, 0.6], dtype=float32)
    """

    diagonal: PyTree[Float[Array, "..."]]
    factors: Float[Array, "n k"]
    _labels: tuple[Labels | None, Labels | None] = eqx.field(static=True, repr=False)

    def __init__(self, diagonal: Any, factors: Any):
        self.diagonal = require_positive(as_tree(diagonal, "diagonal"), "diagonal")
        self.factors = require_finite(as_array(factors, "factors"), "factors")
        self._labels = Labels.of(diagonal), Labels.of(factors)

    def _fit(self, space: Space) -> AbstractMetric:
        factors, (of_diagonal, of_factors) = self.factors, self._labels
        if factors.ndim not in (1, 2) or len(factors) != space.size:
            raise ValueError(
                f"`factors` must have one row for each of the {space.size} entries of "
                f"`x0`, but got shape {factors.shape}. {BATCH_HINT}"
            )
        if of_factors is not None:
            rows = of_factors.leaves[0][0]
            factors = space.matcher.along(
                factors, 0, rows, space.entry_labels, "factors"
            )
        diagonal = space.aligned(self.diagonal, of_diagonal, "diagonal")
        diagonal = space.positive(space.like_point(diagonal, "diagonal"))
        if not factors.size:
            return fit_weights(diagonal, space)
        factors = space.finite(factors).reshape(space.size, -1)
        squares = space.finite(jnp.sum(factors**2, axis=1))
        if space.size > thresholds.SMALL_FACTORED:
            return LowRankMetric.of(diagonal, factors)
        # The active set takes a matrix, in whose rounding the diagonal must not vanish.
        least = 16 * epsilon(squares) * squares
        diagonal = with_value(jnp.maximum(diagonal, least), diagonal)
        return _fit_matrix(jnp.diag(diagonal) + matmul(factors, factors.T), space)


class BlockDiagonal(AbstractGivenMetric):
    """A metric with a block along the last axis of each leaf of the point.

    The costs of a trajectory's steps have this form. Sparse rows stay sparse under it.

    Args:
        blocks: A pytree like the point. Each leaf is a positive definite matrix, or a
            stack with one for each position on the other axes. Only their symmetric
            parts count.

    Example:
        >>> costs = dj.BlockDiagonal([[2.0, 1.0], [1.0, 2.0]])
        >>> dj.project([[2.0, 0.0], [0.0, -1.0]], dj.Box(-1, 1), metric=costs)
        Array([[ 1. ,  0.5],
               [ 0. , -1. ]], dtype=float32)
    """

    blocks: PyTree[Float[Array, "*positions width width"]]
    _labels: Labels | None = eqx.field(static=True, repr=False)

    def __init__(self, blocks: Any):
        if type(blocks) is tuple and all(type(own) is list for own in blocks):
            # Lists of one size would otherwise be read as one stack.
            blocks = tuple(as_tree(own, "blocks") for own in blocks)
        self.blocks = require_finite(as_tree(blocks, "blocks"), "blocks")
        self._labels = Labels.of(blocks)
        for leaf in jax.tree.leaves(self.blocks):
            if leaf.ndim > 1 and leaf.shape[-2] == leaf.shape[-1]:
                _require_definite(leaf, "blocks")

    def _for_each_leaf(self, space: Space) -> list[int]:
        """Which of its arrays serves each leaf of the point."""
        count = itertools.count()

        def numbered(_: Array, subtree: PyTree) -> list[int]:
            return [next(count)] * len(jax.tree.leaves(subtree))

        try:
            return jax.tree.leaves(jax.tree.map(numbered, self.blocks, space.template))
        except (TypeError, ValueError):
            raise ValueError(
                f"`blocks` must be a pytree like `x0`, {space.describe()}, but got "
                f"{jax.tree.map(jnp.shape, self.blocks)}."
            ) from None

    def _fit(self, space: Space) -> AbstractMetric:
        arrays, tables, blocks, start = jax.tree.leaves(self.blocks), [], [], 0
        for leaf, i in enumerate(self._for_each_leaf(space)):
            shape, array = space.shapes[leaf] or (1,), arrays[i]
            if not (size := math.prod(shape)):
                continue
            for axis, own in enumerate(self._labels.leaves[i] if self._labels else ()):
                wanted = (None, *space.axes_of(leaf))[-1]
                array = space.matcher.along(array, axis, own, wanted, "blocks")
            blocks.append(_stack_for(array, shape))
            entries = np.arange(start, start := start + size)
            tables.append(Table(entries.reshape(-1, shape[-1]), space.size))
        return _fit_blocks(tables, blocks, space)


def _stack_for(array: Array, shape: tuple[int, ...]) -> Array:
    """One block for each position of a leaf with this `shape`, or one for all."""
    square = shape[-1], shape[-1]
    if array.size == 1 == shape[-1] or array.shape == square:
        return array.reshape(1, *square)
    try:
        if array.shape[-2:] != square:
            raise ValueError
        return jnp.broadcast_to(array, (*shape, shape[-1])).reshape(-1, *square)
    except ValueError:
        raise ValueError(
            f"For a leaf of shape {shape}, `blocks` must hold a matrix of shape "
            f"{square} or a stack of shape {(*shape, shape[-1])}, but got shape "
            f"{array.shape}. {BATCH_HINT}"
        ) from None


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
                _require_definite(
                    blocks.reshape(-1, table.width, table.width), "metric"
                )

    def _fit(self, space: Space) -> AbstractMetric:
        space.require_square(self.pattern.shape, "metric")
        groups = self._groups()
        blocks = [
            jax.ops.segment_sum(
                self.values, on_device(places), table.rows * table.width**2
            ).reshape(-1, table.width, table.width)
            for table, places in groups
        ]
        return _fit_blocks([table for table, _ in groups], blocks, space)


def _as_sparse_blocks(value: Any) -> SparseBlocks | None:
    size = value.shape[0]
    if value.shape != (size, size) or size <= thresholds.SMALL:
        return None
    if not isinstance(matrix := as_matrix(value, "metric"), SparseMatrix):
        return None
    if (pattern := matrix.visible_pattern()) is None:
        if size > thresholds.WIDE:
            warn_of_lost_pattern("metric", "is made dense")
        return None
    if linked_groups(pattern)[-1].shape[1] > size / thresholds.TALL:
        return None
    (metric := SparseBlocks(matrix.values, pattern)).check()
    return metric


class KL(eqx.Module):
    """The Kullback–Leibler divergence Σ x log(x / x0) − x + x0, as a `metric`.

    The result has no negative entry. Onto a simplex it is a softmax, and onto two
    marginals it is the limit of Sinkhorn's rounds. It takes every linear set, hard or
    soft. A zero in the point, or a logit of −∞, stays zero and has a zero gradient.

    Args:
        logits: Whether the point is log x0, whose exponential may then overflow.

    Example:
        >>> top_two = dj.Simplex(2) & dj.Box(upper=1)
        >>> dj.project([1e4, 0, 0, -jnp.inf], top_two, metric=dj.KL(logits=True))
        Array([1. , 0.5, 0.5, 0. ], dtype=float32)
    """

    logits: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not isinstance(self.logits, bool):
            raise TypeError(f"`logits` must be True or False, but got {self.logits!r}.")

    def _logits_of(self, x0: Vector, space: Space) -> Vector:
        """Finite ones, with masked ones for zeros."""
        if not self.logits:
            return safe_log(space.checked(x0, lambda x: (x >= 0) & (x < jnp.inf), 1))
        largest = largest_logit(space.zero)
        x0 = space.checked(x0, lambda x: x <= largest, 0)
        return masked(jnp.where(x0 > -largest, x0, -largest), x0 == -jnp.inf)


GivenMetric = Array | AbstractGivenMetric | KL


def as_metric(value: Any) -> GivenMetric:
    """Whatever is concrete in it has been checked."""
    if isinstance(value, AbstractGivenMetric | KL):
        return value
    if is_sparse(value) and (blocks := _as_sparse_blocks(value)) is not None:
        return blocks
    matrix = require_finite(as_array(value, "metric"), "metric")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"`metric` must be a square matrix, but got shape {matrix.shape}. For a "
            "diagonal one, use `weights`. For a batch, use `jax.vmap`."
        )
    _require_definite(matrix, "metric")
    return matrix


def fit_metric(
    metric: GivenMetric, labels: Labels | None, space: Space
) -> AbstractMetric | KL:
    if isinstance(metric, KL):
        return metric
    if isinstance(metric, AbstractGivenMetric):
        return metric._fit(space)
    return _fit_matrix(space.square(metric, labels, "metric"), space)
