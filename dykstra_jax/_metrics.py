"""What users pass as `metric`, checked and then fitted to the point."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._atoms.exponential import largest_logit, masked, safe_log
from ._constants import thresholds
from ._inputs import (
    as_array,
    as_tree,
    require_finite,
    require_not_negative,
)
from ._linalg.limits import require_room
from ._linalg.metric import AbstractMetric, FullMetric, Weights
from ._linalg.structured_metrics import BlockMetric, LowRankMetric
from ._linalg.table import Table
from ._runtime.arrays import (
    Vector,
    batches_of,
    concrete,
    constant,
    epsilon,
    matmul,
    nonzero_or_one,
    with_value,
)
from ._space.arguments import (
    AbstractMatched,
    Spelling,
    spelling_field,
)
from ._space.forms import Fit, Form
from ._space.matching import Axes, are_reordered, order_for
from ._space.space import Space


def inflated(diagonal: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """With it, a matrix is definite if it was semidefinite before its rounding."""
    return diagonal * (1 + 64 * float(jnp.finfo(dtype).eps)) + np.finfo(float).tiny


def require_definite(matrices: Array | np.ndarray, name: str, axes: Axes = ()) -> None:
    require_room(matrices.shape[-2:], f"`{name}` is dense")
    if (known := concrete(matrices)) is None:
        return
    if axes and axes[-2] and axes[-1] and are_reordered(*axes[-2:]):
        known = known[..., order_for(axes[-1], axes[-2], name, "its rows")]
    symmetric = known.astype(float) / 2 + known.astype(float).mT / 2
    firm, places = symmetric.copy(), np.arange(known.shape[-1])
    firm[..., places, places] = inflated(firm[..., places, places], known.dtype)
    try:
        np.linalg.cholesky(firm)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"`{name}` must be positive semidefinite, but its symmetric part has the "
            f"eigenvalue {np.linalg.eigvalsh(symmetric).min():.3g}."
        ) from None


def fit_weights(weights: Array, space: Space, name: str = "weights") -> Weights:
    if space.takes_zero_costs:
        return Weights.with_zeros(space.not_negative(weights, name))
    return Weights(jnp.sqrt(space.positive(weights, name)))


def fit_matrix(matrix: Array, space: Space) -> FullMetric:
    return FullMetric.of(space.finite(matrix, "metric"))


def fit_blocks(
    tables: list[Table], blocks: list[Array], space: Space
) -> AbstractMetric:
    metric = BlockMetric.of(tables, [space.finite(own, "metric") for own in blocks])
    if all(table.width == 1 for table in tables):
        return fit_weights(metric.diagonal, space, "metric")
    if space.size <= thresholds.SMALL:  # for the active set
        return fit_matrix(metric.operator.dense(space.zero), space)
    return metric


class AbstractGivenMetric(AbstractMatched):
    @abc.abstractmethod
    def _fit(self, space: Space) -> AbstractMetric:
        """Its arguments have been matched."""


class LowRank(AbstractGivenMetric):
    """The metric diag(`diagonal`) + `factors` @ `factors`.T on the flattened point.

    A factor model's covariance has this form. Time and memory are linear in the size
    of the point.

    Args:
        diagonal: Not negative, and shaped like the point or broadcast to it.
        factors: A row for each entry of the point, and a column for each factor.

    Example:
        >>> market = dj.LowRank(1.0, [[1.0], [1.0], [0.0]])
        >>> dj.project(jnp.zeros(3), dj.Simplex(), metric=market)
        Array([0.2, 0.2, 0.6], dtype=float32)
    """

    diagonal: PyTree[Float[Array, "..."]]
    factors: Float[Array, "n k"]
    _labels: Spelling = spelling_field()
    _pytrees: ClassVar = ("diagonal",)

    def __init__(self, diagonal: Any, factors: Any):
        self.diagonal = require_not_negative(as_tree(diagonal, "diagonal"), "diagonal")
        self.factors = require_finite(as_array(factors, "factors"), "factors")
        self._note(diagonal=diagonal, factors=factors)

    def _wants(self, space: Space) -> dict[str, Fit]:
        factors = space.columns(self.factors, self._axes("factors"))
        return {"diagonal": space.by_entry(), "factors": factors}

    def _fit(self, space: Space) -> AbstractMetric:
        diagonal, factors = space.not_negative(self.diagonal, "diagonal"), self.factors
        if not factors.size:
            return fit_weights(diagonal, space, "diagonal")
        factors = space.finite(factors, "factors")
        squares = space.finite(jnp.sum(factors**2, axis=1), "factors")
        if space.size > thresholds.SMALL_FACTORED:
            return LowRankMetric.of(diagonal, factors)
        # The active set takes a matrix, in whose rounding the diagonal must not vanish.
        least = jnp.where(diagonal > 0, 16 * epsilon(squares) * squares, 0)
        diagonal = with_value(jnp.maximum(diagonal, least), diagonal)
        matrix = space.finite(jnp.diag(diagonal) + matmul(factors, factors.T), "metric")
        return FullMetric.of(matrix, jnp.all(diagonal > 0))


class BlockDiagonal(AbstractGivenMetric):
    """A metric with a block along the last axis of each leaf of the point.

    The costs of a trajectory's steps have this form. Sparse rows stay sparse under it.

    Args:
        blocks: A pytree like the point. Each leaf is a semidefinite matrix, or a
            stack with one for each position on the other axes. Only their symmetric
            parts count.

    Example:
        >>> costs = dj.BlockDiagonal([[2.0, 1.0], [1.0, 2.0]])
        >>> dj.project([[2.0, 0.0], [0.0, -1.0]], dj.Box(-1, 1), metric=costs)
        Array([[ 1. ,  0.5],
               [ 0. , -1. ]], dtype=float32)
    """

    blocks: PyTree[Float[Array, "*positions width width"]]
    _labels: Spelling = spelling_field()
    _pytrees: ClassVar = ("blocks",)

    def __init__(self, blocks: Any):
        if type(blocks) is tuple and all(type(own) is list for own in blocks):
            # Lists of one size would otherwise be read as one stack.
            arrays = tuple(as_tree(own, "blocks") for own in blocks)
        else:
            arrays = as_tree(blocks, "blocks")
        self.blocks = require_finite(arrays, "blocks")
        self._note(blocks=blocks)
        for i, leaf in enumerate(jax.tree.leaves(self.blocks)):
            if leaf.ndim > 1 and leaf.shape[-2] == leaf.shape[-1]:
                require_definite(leaf, "blocks", self._axes("blocks", i))

    def _wants(self, space: Space) -> dict[str, Fit]:
        def square(leaf: Form) -> Form:
            shape, axes = leaf.shape or (1,), leaf.axes or (None,)
            return Form((*shape, shape[-1]), (*axes, axes[-1]), rigid=2, is_loose=False)

        forms = jax.tree.map(square, space.forms())
        shapes = [*dict.fromkeys(form.shape for form in jax.tree.leaves(forms))]
        demand = f"be a pytree like `x0`, {space.describe()}" + "".join(
            f". For a leaf of shape {own[:-1]}, "
            f"it needs shape {own[-2:-1] * 2} or {own}"
            for own in shapes[:4]
        )
        return {"blocks": Fit(forms, demand, list)}

    def _fit(self, space: Space) -> AbstractMetric:
        entries = np.split(np.arange(space.size), np.cumsum(space.sizes)[:-1])
        leaves = [
            (own.reshape(*shape[:-1], array.shape[-1]), array)
            for own, shape, array in zip(
                entries, space.shapes, self.blocks, strict=True
            )
            if own.size
        ]
        tables, stacks = [], []
        widths = (array.shape[-1] for _, array in leaves)
        for batch in batches_of(widths, thresholds.MIN_COPIES):  # traced as one
            rows, arrays = zip(*(leaves[i] for i in batch), strict=True)
            width = rows[0].shape[-1]
            if len(batch) > 1 or arrays[0].size > width**2:
                pairs = zip(rows, arrays, strict=True)
                arrays = [jnp.broadcast_to(a, (*own.shape, width)) for own, a in pairs]
            indices = np.concatenate([own.reshape(-1, width) for own in rows])
            tables.append(Table(indices, space.size))
            squares = [a.astype(space.dtype).reshape(-1, width, width) for a in arrays]
            stacks.append(jnp.concatenate(squares))
        return fit_blocks(tables, stacks, space)


class KL(AbstractMatched):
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
            x0 = space.not_negative(x0, "x0")
            # The logarithm's own second derivative squares x0, which may underflow.
            live = nonzero_or_one(x0)
            return with_value(safe_log(x0), jnp.log(live * constant(1 / live)))
        largest = largest_logit(space.zero)
        x0 = space.checked(x0, lambda x: x <= largest, 0, "`x0` is NaN or +inf")
        return masked(jnp.where(x0 > -largest, x0, -largest), x0 == -jnp.inf)
