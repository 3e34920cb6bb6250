"""Sets given by linear equalities and inequalities."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._atoms.interval import at_most, pinned
from .._atoms.subspace import RowSpace
from .._atoms.thresholded import Simplices
from .._inputs import (
    SparseMatrix,
    as_array,
    as_axes,
    as_matrix,
    as_row_values,
    as_tree,
    concrete,
    require,
    require_bounds,
    require_finite,
)
from .._linalg.operators import Dense
from .._problem.blocks import Block
from .._space.matching import Labels
from .._space.slices import Slices, aligned_to_slices
from .._space.space import BATCH_HINT, Space
from .base import AbstractEntrywiseSet, direct
from .labelled import (
    AbstractLabelledSet,
    LabelsByField,
    aligned_to_entries,
    have_one_order,
    in_row_order,
    labels_by_field,
    labels_field,
)


class Box(AbstractEntrywiseSet, AbstractLabelledSet):
    """{x : lower ≤ x ≤ upper}, entry by entry.

    Args:
        lower: A scalar, or anything that broadcasts to the point: an array, or a
            pytree like it. `None`, `-inf` and `-1e20` mean no bound.
        upper: Likewise.

    Example:
        >>> dj.project({"w": [2, -1], "b": 5}, dj.Box(0, 1))
        {'b': Array(1., dtype=float32), 'w': Array([1., 0.], dtype=float32)}
    """

    lower: PyTree[Float[Array, "..."]]
    upper: PyTree[Float[Array, "..."]]
    _labels: LabelsByField = labels_field()
    _open_sides: ClassVar = {"lower": -1, "upper": 1}

    def __init__(self, lower: Any = None, upper: Any = None):
        self.lower = as_tree(lower, "lower", missing=-math.inf)
        self.upper = as_tree(upper, "upper", missing=math.inf)
        self._labels = labels_by_field(math.inf, lower=lower, upper=upper)
        require_bounds(self.lower, self.upper, have_one_order(self._labels))

    def _limits(self, space: Space) -> list[tuple[Array, Array]]:
        lower = space.like_leaves(self.lower, "lower")
        return list(zip(lower, space.like_leaves(self.upper, "upper"), strict=True))

    def _with_static_gaps(self) -> "Box":
        """Turns a leaf's absent bounds into Python floats, which `jit` can see."""

        def marked(bound: Array) -> Array | float:
            known = concrete(bound) if jnp.ndim(bound) == 0 else None
            return float(known) if known is not None and np.isinf(known) else bound

        is_by_leaf = not (eqx.is_array(self.lower) and eqx.is_array(self.upper))
        return jax.tree.map(marked, self) if is_by_leaf else self


class NonNegative(AbstractEntrywiseSet):
    """{x : x ≥ 0}.

    Example:
        >>> dj.project([-1.0, 2.0], dj.NonNegative())
        Array([0., 2.], dtype=float32)
    """

    def _limits(self, space: Space) -> list[tuple[Array, Array]]:
        limits = jnp.zeros((), space.dtype), jnp.full((), jnp.inf, space.dtype)
        return [limits] * len(space.shapes)


def _single_row(a: PyTree[Array], space: Space) -> Dense:
    return Dense(space.finite(space.like_point(a, "a", broadcast=False))[None, :])


def _may_be_lone(rows: Any, axis: int | None = None) -> bool:
    """Only a concrete, dense array can show that no row has a single entry."""
    known = concrete(rows) if eqx.is_array(rows) else None
    return known is None or bool(np.any(np.count_nonzero(known, axis) == 1))


class Halfspace(AbstractLabelledSet):
    """{x : a · x ≤ b}, where `a` is flat or shaped like the point.

    Example:
        >>> dj.project([2.0, 1.0], dj.Halfspace([1, 0], 1))
        Array([1., 1.], dtype=float32)
    """

    a: PyTree[Float[Array, "..."]]
    b: Float[Array, ""]
    _labels: LabelsByField = labels_field()
    _open_sides: ClassVar = {"b": 1}
    _has_excess: ClassVar = True

    def __init__(self, a: Any, b: Any):
        self.a = require_finite(as_tree(a, "a"), "a")
        self._labels = labels_by_field(a=a)
        b = as_array(b, "b", missing=math.inf)
        self.b = require(b, "b", "a number above -inf", lambda v: v > -np.inf)

    def _may_have_lone_rows(self) -> bool:
        return _may_be_lone(self.a)

    def _lower(self, space: Space) -> list[Block]:
        bound = at_most(space.scalar(self.b, "b")[None])
        return [
            Block(_single_row(self.a, space), space.interval(bound.lower, bound.upper))
        ]


class Hyperplane(AbstractLabelledSet):
    """{x : a · x = b}, where `a` is flat or shaped like the point.

    Example:
        >>> dj.project([0.0, 0.0], dj.Hyperplane([1, 1], 1))
        Array([0.5, 0.5], dtype=float32)
    """

    a: PyTree[Float[Array, "..."]]
    b: Float[Array, ""]
    _labels: LabelsByField = labels_field()
    _has_excess: ClassVar = True

    def __init__(self, a: Any, b: Any):
        self.a = require_finite(as_tree(a, "a"), "a")
        self._labels = labels_by_field(a=a)
        self.b = require_finite(as_array(b, "b"), "b")

    def _may_have_lone_rows(self) -> bool:
        return _may_be_lone(self.a)

    def _lower(self, space: Space) -> list[Block]:
        value = space.finite(space.scalar(self.b, "b"))
        return [Block(_single_row(self.a, space), pinned(value[None]))]


class Affine(AbstractLabelledSet):
    """{x : A x = b}. `A` acts on the flattened point, and its rows may be dependent.

    Example:
        >>> line = dj.Affine([[1, 1, 0], [0, 0, 1]], [2, 5])
        >>> dj.project([0.0, 0.0, 3.0], line)
        Array([1., 1., 5.], dtype=float32)
    """

    A: Float[Array, "rows n"] | SparseMatrix
    b: Float[Array, " #rows"]
    _labels: LabelsByField = labels_field()
    _has_excess: ClassVar = True

    def __init__(self, A: Any, b: Any):
        self.A, self._labels = as_matrix(A, "A"), labels_by_field(A=A)
        (b,) = in_row_order(A, b=b)
        self.b = require_finite(as_row_values(b, "b", self.A.shape[-2]), "b")

    def _align(
        self, name: str, value: PyTree, labels: Labels | None, space: Space
    ) -> PyTree:
        return aligned_to_entries(value, labels, -1, space, name)

    def _may_have_lone_rows(self) -> bool:
        return _may_be_lone(self.A, -1)

    def _lower(self, space: Space) -> list[Block]:
        operator = space.operator(self.A, "A")
        values = space.row_values(self.b, "b", operator.shape[0])
        return [Block(operator, pinned(space.finite(values)))]


class Polyhedron(AbstractLabelledSet):
    """{x : lower ≤ A x ≤ upper}. `A` acts on the flattened point and may be sparse.

    Bounds are scalars or have one entry for each row. `None`, `inf` and `1e20` mean no
    bound. Rows with equal bounds work, but are faster in an `Affine`.

    Example:
        >>> dj.project([2.0, 1.0], dj.Polyhedron([[0, 1], [1, 1]], upper=0))
        Array([ 0.5, -0.5], dtype=float32)
    """

    A: Float[Array, "rows n"] | SparseMatrix
    lower: Float[Array, " #rows"]
    upper: Float[Array, " #rows"]
    _labels: LabelsByField = labels_field()
    _open_sides: ClassVar = {"lower": -1, "upper": 1}
    _has_excess: ClassVar = True

    def __init__(self, A: Any, lower: Any = None, upper: Any = None):
        self.A, self._labels = as_matrix(A, "A"), labels_by_field(A=A)
        lower, upper = in_row_order(A, lower=lower, upper=upper)
        self.lower = as_row_values(lower, "lower", self.A.shape[-2], missing=-math.inf)
        self.upper = as_row_values(upper, "upper", self.A.shape[-2], missing=math.inf)
        require_bounds(self.lower, self.upper)

    def _align(
        self, name: str, value: PyTree, labels: Labels | None, space: Space
    ) -> PyTree:
        return aligned_to_entries(value, labels, -1, space, name)

    def _may_have_lone_rows(self) -> bool:
        return _may_be_lone(self.A, -1)

    def _lower(self, space: Space) -> list[Block]:
        operator = space.operator(self.A, "A")
        bounds = space.interval(
            space.row_values(self.lower, "lower", operator.shape[0]),
            space.row_values(self.upper, "upper", operator.shape[0]),
        )
        return [Block(operator, bounds)]


class Span(AbstractLabelledSet):
    """{A c : any c}, the span of the columns of `A`, which may be dependent.

    Example:
        >>> dj.project([2.0, 0.0], dj.Span([[1], [1]]))
        Array([1., 1.], dtype=float32)
    """

    A: Float[Array, "n columns"]
    _labels: LabelsByField = labels_field()

    def __init__(self, A: Any):
        self.A = require_finite(as_array(A, "A"), "A")
        self._labels = labels_by_field(A=A)

    def _align(
        self, name: str, value: PyTree, labels: Labels | None, space: Space
    ) -> PyTree:
        return aligned_to_entries(value, labels, -2, space, name)

    def _lower(self, space: Space) -> list[Block]:
        if self.A.ndim not in (1, 2) or len(self.A) != space.size:
            raise ValueError(
                f"`A` must be a matrix with one row for each of the {space.size} "
                f"entries of `x0`, but got shape {self.A.shape}. {BATCH_HINT}"
            )
        if self.A.size == 0:
            return direct(pinned(jnp.zeros(space.size, space.dtype)), space)
        vectors = space.finite(self.A).reshape(space.size, -1).T
        return direct(RowSpace.of(vectors), space)


class Simplex(AbstractLabelledSet):
    """{x : x ≥ 0, sum(x) = total}.

    Args:
        total: Not negative. With `axis`, it may have one entry for each sum.
        axis: The axis or axes to sum over. `None` sums over the whole point.

    Example:
        >>> dj.project([[2.0, 0.0], [1.0, 1.0]], dj.Simplex(axis=1))
        Array([[1. , 0. ],
               [0.5, 0.5]], dtype=float32)
    """

    total: Float[Array, "..."]
    axis: tuple[int, ...] | None = eqx.field(static=True)
    _labels: LabelsByField = labels_field()

    def __init__(self, total: Any = 1, axis: int | tuple[int, ...] | None = None):
        self.total = require(
            as_array(total, "total"), "total", "finite and not negative", _is_total
        )
        self.axis = as_axes(axis)
        self._labels = labels_by_field(total=total)

    def _align(
        self, name: str, value: PyTree, labels: Labels | None, space: Space
    ) -> PyTree:
        return aligned_to_slices(value, labels, self.axis, space, name)

    def _lower(self, space: Space) -> list[Block]:
        slices = Slices.of(self.axis, space, "Simplex")
        totals = slices.one_each(space.checked(self.total, _is_total, 1), "total")
        return direct(Simplices(totals[:, None], slices.table), space)


def _is_total(value: Any) -> Any:
    return (value >= 0) & (value < math.inf)
