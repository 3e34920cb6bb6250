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
    as_array,
    as_axes,
    as_matrix,
    as_row_values,
    as_tree,
    require,
    require_bounds,
    require_finite,
    require_not_negative,
    require_ordered,
)
from .._linalg.operators import Dense
from .._problem.blocks import Block
from .._runtime.arrays import concrete
from .._space.arguments import Spelling, spelling_field
from .._space.forms import SCALAR, Fit, Form, one_array
from .._space.matching import in_row_order
from .._space.slices import Slices
from .._space.space import Space
from .._sparse_matrix import SparseMatrix
from .base import AbstractBuiltInSet, AbstractEntrywiseSet, direct


class Box(AbstractEntrywiseSet):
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
    _labels: Spelling = spelling_field()
    _pytrees: ClassVar = ("lower", "upper")
    _open_sides: ClassVar = {"lower": -1, "upper": 1}

    def __init__(self, lower: Any = None, upper: Any = None):
        self.lower = as_tree(lower, "lower", missing=-math.inf)
        self.upper = as_tree(upper, "upper", missing=math.inf)
        self._note(lower=lower, upper=upper)
        require_bounds(self.lower, self.upper)
        if self._has_one_order:
            require_ordered(self.lower, self.upper, self._labels.lists)

    def _limits(self, space: Space) -> list[tuple[Array, Array]]:
        return list(zip(self.lower, self.upper, strict=True))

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


def _may_be_lone(rows: Any, axis: int | None = None) -> bool:
    """Only a concrete, dense array can show that no row has a single entry."""
    known = concrete(rows) if eqx.is_array(rows) else None
    return known is None or bool(np.any(np.count_nonzero(known, axis) == 1))


class _AbstractRow(AbstractBuiltInSet):
    a: PyTree[Float[Array, "..."]]
    b: Float[Array, ""]
    _labels: Spelling = spelling_field()
    _pytrees: ClassVar = ("a",)
    _has_excess: ClassVar = True
    _has_rows: ClassVar = True

    def _wants(self, space: Space) -> dict[str, Fit]:
        return {"a": space.by_entry(broadcasts=False), "b": SCALAR}

    def _may_have_lone_rows(self) -> bool:
        return _may_be_lone(self.a)

    def _row(self, space: Space) -> Dense:
        return Dense(space.finite(self.a, "a")[None, :])


class Halfspace(_AbstractRow):
    """{x : a · x ≤ b}, where `a` is flat or shaped like the point.

    Example:
        >>> dj.project([2.0, 1.0], dj.Halfspace([1, 0], 1))
        Array([1., 1.], dtype=float32)
    """

    _open_sides: ClassVar = {"b": 1}

    def __init__(self, a: Any, b: Any):
        self.a = require_finite(as_tree(a, "a"), "a")
        self._note(a=a)
        b = as_array(b, "b", missing=math.inf)
        self.b = require(b, "b", "a number above -inf", lambda v: v > -np.inf)

    def _lower(self, space: Space) -> list[Block]:
        bound = at_most(self.b[None])
        space.check(self.b.astype(space.dtype) > -jnp.inf, "`b` is NaN or -inf")
        return [Block(self._row(space), space.interval(bound.lower, bound.upper))]


class Hyperplane(_AbstractRow):
    """{x : a · x = b}, where `a` is flat or shaped like the point.

    Example:
        >>> dj.project([0.0, 0.0], dj.Hyperplane([1, 1], 1))
        Array([0.5, 0.5], dtype=float32)
    """

    def __init__(self, a: Any, b: Any):
        self.a = require_finite(as_tree(a, "a"), "a")
        self._note(a=a)
        self.b = require_finite(as_array(b, "b"), "b")

    def _lower(self, space: Space) -> list[Block]:
        return [Block(self._row(space), pinned(space.finite(self.b, "b")[None]))]


class _AbstractRows(AbstractBuiltInSet):
    """Every argument but `A` has an entry for each row, in the order of the rows."""

    A: Float[Array, "rows n"] | SparseMatrix
    _has_excess: ClassVar = True
    _has_rows: ClassVar = True

    def _excess_forms(self, space: Space) -> Form:
        axes = self._axes("A")
        return Form(self.A.shape[:1], axes[:1] if len(axes) == 2 else ())

    def _wants(self, space: Space) -> dict[str, Fit]:
        form = self._excess_forms(space)
        each = dict.fromkeys(
            self._arguments, one_array(form, f"have shape {form.shape}")
        )
        return each | {"A": space.rows(self.A, self._axes("A"))}

    def _may_have_lone_rows(self) -> bool:
        return _may_be_lone(self.A, -1)


class Affine(_AbstractRows):
    """{x : A x = b}. `A` acts on the flattened point, and its rows may be dependent.

    Example:
        >>> line = dj.Affine([[1, 1, 0], [0, 0, 1]], [2, 5])
        >>> dj.project([0.0, 0.0, 3.0], line)
        Array([1., 1., 5.], dtype=float32)
    """

    b: Float[Array, " #rows"]
    _labels: Spelling = spelling_field()

    def __init__(self, A: Any, b: Any):
        self.A = as_matrix(A, "A")
        self._note(A=A)
        (b,) = in_row_order(A, b=b)
        self.b = require_finite(as_row_values(b, "b", self.A.shape[-2]), "b")

    def _lower(self, space: Space) -> list[Block]:
        return [Block(space.operator(self.A), pinned(space.finite(self.b, "b")))]


class Polyhedron(_AbstractRows):
    """{x : lower ≤ A x ≤ upper}. `A` acts on the flattened point and may be sparse.

    Bounds are scalars or have one entry for each row. `None`, `inf` and `1e20` mean no
    bound. Rows with equal bounds work, but are faster in an `Affine`.

    Example:
        >>> dj.project([2.0, 1.0], dj.Polyhedron([[0, 1], [1, 1]], upper=0))
        Array([ 0.5, -0.5], dtype=float32)
    """

    lower: Float[Array, " #rows"]
    upper: Float[Array, " #rows"]
    _labels: Spelling = spelling_field()
    _open_sides: ClassVar = {"lower": -1, "upper": 1}

    def __init__(self, A: Any, lower: Any = None, upper: Any = None):
        self.A = as_matrix(A, "A")
        self._note(A=A)
        lower, upper = in_row_order(A, lower=lower, upper=upper)
        self.lower = as_row_values(lower, "lower", self.A.shape[-2], missing=-math.inf)
        self.upper = as_row_values(upper, "upper", self.A.shape[-2], missing=math.inf)
        require_bounds(self.lower, self.upper)
        require_ordered(self.lower, self.upper)

    def _lower(self, space: Space) -> list[Block]:
        return [Block(space.operator(self.A), space.interval(self.lower, self.upper))]


class Span(AbstractBuiltInSet):
    """{A c : any c}, the span of the columns of `A`, which may be dependent.

    Example:
        >>> dj.project([2.0, 0.0], dj.Span([[1], [1]]))
        Array([1., 1.], dtype=float32)
    """

    A: Float[Array, "n columns"]
    _labels: Spelling = spelling_field()

    def __init__(self, A: Any):
        self.A = require_finite(as_array(A, "A"), "A")
        self._note(A=A)

    def _wants(self, space: Space) -> dict[str, Fit]:
        return {"A": space.columns(self.A, self._axes("A"))}

    def _lower(self, space: Space) -> list[Block]:
        if self.A.size == 0:
            return direct(pinned(jnp.zeros(space.size, space.dtype)), space)
        return direct(RowSpace.of(space.finite(self.A, "A").T), space)


class Simplex(AbstractBuiltInSet):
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
    _labels: Spelling = spelling_field()

    def __init__(self, total: Any = 1, axis: int | tuple[int, ...] | None = None):
        self.total = require_not_negative(as_array(total, "total"), "total")
        self.axis = as_axes(axis)
        self._note(total=total)

    def _wants(self, space: Space) -> dict[str, Fit]:
        return {"total": Slices.of(self.axis, space, "Simplex").one_each(space)}

    def _lower(self, space: Space) -> list[Block]:
        slices = Slices.of(self.axis, space, "Simplex")
        totals = space.not_negative(self.total, "total").ravel()
        return direct(Simplices(totals[:, None], slices.table), space)
