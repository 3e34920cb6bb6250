"""The layout of a point, and the fitting of a set's arrays to it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._atoms.generated import PolarSolver
from .._atoms.interval import Interval
from .._inputs import NO_BOUND, is_amount
from .._linalg.indexing import on_device
from .._linalg.operators import AbstractOperator, Dense, Sparse
from .._runtime.arrays import Flag, Scalar, Vector, any_of, split, tiny
from .._runtime.float64 import UserFunction
from .._runtime.sharding import closure_convert
from .._sparse_matrix import SparseMatrix
from .forms import BATCH_HINT, Fit, Form, Written, flat_labels, matched
from .matching import Axes, Axis, Matcher
from .operations import Reading
from .patterns import PatternedMatrix
from .reading import read


@dataclasses.dataclass(frozen=True)
class Space:
    """Where a point lives, during one trace.

    Its methods raise for shapes that do not fit. For bad values, which may be traced,
    they add a fault and a flag to `checks`. They then substitute harmless ones, so that
    no NaN can leak into a gradient that examples share.
    """

    template: PyTree[jax.ShapeDtypeStruct]
    zero: Scalar  # has the working dtype, and varies under `shard_map` as the data do
    project_on_polar: PolarSolver
    checks: list[tuple[str, Flag]] = dataclasses.field(default_factory=list)
    unread: frozenset[int] = frozenset()  # the leaves that flat vectors leave out
    axes: tuple[Axes, ...] = ()  # each leaf's labels, if any leaf has some
    matcher: Matcher = dataclasses.field(default_factory=Matcher)
    keeps_units: bool = False  # whether rows must not be rescaled, as under `Soft`
    takes_zero_costs: bool = False

    def holding(self, point: PyTree, axes: tuple[Axes, ...] = ()) -> "Space":
        template = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, self.dtype), point
        )
        return dataclasses.replace(
            self, template=template, unread=frozenset(), axes=axes
        )

    def unchecked(self) -> "Space":
        """The same space, with a list of checks of its own."""
        return dataclasses.replace(self, checks=[])

    @property
    def dtype(self) -> np.dtype:
        return self.zero.dtype

    @functools.cached_property
    def sizes(self) -> list[int]:
        """Each leaf's share of a flat vector."""
        leaves = enumerate(jax.tree.leaves(self.template))
        return [0 if i in self.unread else leaf.size for i, leaf in leaves]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def is_valid(self) -> Flag:
        return ~any_of(~check for _, check in self.checks)

    @functools.cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        return [leaf.shape for leaf in jax.tree.leaves(self.template)]

    @property
    def origin(self) -> Vector:
        return jnp.broadcast_to(self.zero, (self.size,))

    def axes_of(self, leaf: int) -> Axes:
        return (self.axes and self.axes[leaf]) or (None,) * len(self.shapes[leaf])

    def forms(self, broadcasts: bool = True) -> PyTree[Form]:
        """What an argument that is shaped like the point must fit."""
        forms = [
            Form(shape, self.axes_of(i), rigid=0 if broadcasts else len(shape))
            for i, shape in enumerate(self.shapes)
        ]
        return jax.tree.unflatten(jax.tree.structure(self.template), forms)

    def by_leaf(self, broadcasts: bool = True) -> Fit:
        """An array for each leaf, in its shape. Scalars stay so."""

        def finish(arrays: list[Array]) -> list[Array]:
            pairs = zip(arrays, self.shapes, strict=True)
            return [
                jnp.broadcast_to(x, shape) if jnp.ndim(x) else x for x, shape in pairs
            ]

        demand = f"be a scalar or fit the shape of `x0`, {self.describe()}"
        return Fit(self.forms(broadcasts), demand, finish)

    def by_entry(self, broadcasts: bool = True) -> Fit:
        """A flat vector."""
        return self.by_leaf(broadcasts)._replace(finish=self.spread)

    @property
    def entry_labels(self) -> Axis | None:
        return flat_labels(self.forms())

    def rows(self, matrix: Array | SparseMatrix | PatternedMatrix, own: Axes) -> Fit:
        """A matrix that acts on a flat vector. Its rows keep their `own` labels."""
        shape = matrix.shape[0], self.size if matrix.shape != (0, 0) else 0
        axes = own[0] if len(own) == 2 else None, self.entry_labels if own else None
        demand = (
            f"be a matrix with one column for each of the {self.size} entries of `x0`, "
            f"which has shape {self.describe()}"
        )
        return Fit(Form(shape, axes, rigid=2, is_loose=False), demand)

    def columns(self, matrix: Array, own: Axes) -> Fit:
        """Flat vectors side by side, or a single one."""
        count = matrix.shape[1] if matrix.ndim > 1 else 1
        axes = self.entry_labels if own else None, own[1] if len(own) == 2 else None
        demand = f"have one row for each of the {self.size} entries of `x0`"
        return Fit(Form((self.size, count), axes, rigid=2, is_loose=False), demand)

    def square(self) -> Fit:
        form = Form((self.size,) * 2, (self.entry_labels,) * 2, rigid=2, is_loose=False)
        demand = f"have a row and a column for each of the {self.size} entries of `x0`"
        return Fit(form, demand)

    def require_square(self, shape: tuple[int, int]) -> None:
        """For a sparse metric, which has no labels and no other spelling."""
        matched(
            Written(jax.ShapeDtypeStruct(shape, self.dtype)),
            self.square(),
            "metric",
            self.matcher,
        )

    def describe(self) -> str:
        return str(jax.tree.map(lambda leaf: leaf.shape, self.template))

    def array_shape(self, owner: str) -> tuple[int, ...]:
        if len(self.shapes) != 1:
            raise ValueError(
                f"{owner} needs `x0` to be one array, but got {self.describe()}. "
                "Use `Preimage` to constrain one part of a pytree."
            )
        return self.shapes[0]

    def matrix_shape(
        self, owner: str, square: bool = True, stacks: bool = False
    ) -> tuple[int, int]:
        shape = self.array_shape(owner)
        is_matrix = len(shape) >= 2 if stacks else len(shape) == 2
        if not is_matrix or (square and shape[-2] != shape[-1]):
            raise ValueError(
                f"{owner} needs `x0` to be a {'square ' * square}matrix, but got shape "
                f"{shape}. {BATCH_HINT}"
            )
        return shape[-2], shape[-1]

    def symmetric_order(self, owner: str, stacks: bool = False) -> int:
        """The order of a matrix whose row i and column i stand for the same thing."""
        order, _ = self.matrix_shape(owner, stacks=stacks)
        rows, columns = self.axes_of(0)[-2:]
        Matcher([("x0.index", rows)] if rows else []).by_position(columns, "x0.columns")
        return order

    def flatten(self, point: PyTree[Array]) -> Vector:
        leaves = [
            x for i, x in enumerate(jax.tree.leaves(point)) if i not in self.unread
        ]
        return jnp.concatenate([jnp.ravel(x).astype(self.dtype) for x in leaves])

    def unflatten(self, x: Vector) -> PyTree[Array]:
        runs = iter(
            split(x, [n for i, n in enumerate(self.sizes) if i not in self.unread])
        )
        zeros = functools.cache(lambda shape: jnp.zeros(shape, x.dtype))
        parts = [
            zeros(shape) if i in self.unread else next(runs).reshape(shape)
            for i, shape in enumerate(self.shapes)
        ]
        return jax.tree.unflatten(jax.tree.structure(self.template), parts)

    def read(
        self, function: Callable[[PyTree, PyTree], PyTree], owner: PyTree
    ) -> tuple[PyTree[jax.ShapeDtypeStruct], list[Reading]]:
        """What a user's `function(owner, ·)` does with a point."""
        starts = itertools.accumulate(self.sizes, initial=0)
        kept = {i: start for i, start in enumerate(starts) if i not in self.unread}
        return read(function, owner, self.template, kept)

    def check(self, holds: Array, fault: str) -> None:
        self.checks.append((fault, jnp.all(holds)))

    def checked(
        self, values: Array, holds: Callable[[Array], Array], fill: float, fault: str
    ) -> Array:
        values = values.astype(self.dtype)
        self.check(good := holds(values), fault)
        return jnp.where(good, values, fill)

    def finite(self, values: Array, name: str) -> Array:
        return self.checked(values, jnp.isfinite, 0, f"`{name}` is not finite")

    def not_negative(self, values: Array, name: str) -> Array:
        return self.checked(values, is_amount, 1, f"`{name}` is negative or not finite")

    def positive(self, values: Array, name: str) -> Array:
        """They must be large enough to divide by."""
        fault = f"`{name}` is not positive and finite"
        return self.checked(values, lambda v: (v > tiny(v)) & (v < jnp.inf), 1, fault)

    def spread(self, leaves: list[Array]) -> Vector:
        """A flat vector, from what broadcasts to each leaf."""
        pairs = zip(leaves, self.shapes, strict=True)
        return self.flatten([jnp.broadcast_to(leaf, shape) for leaf, shape in pairs])

    def operator(
        self, matrix: Array | SparseMatrix | PatternedMatrix, name: str = "A"
    ) -> AbstractOperator:
        if matrix.shape == (0, 0):
            return Dense(jnp.zeros((0, self.size), self.dtype))
        pattern = is_stale = None
        if isinstance(matrix, PatternedMatrix):
            is_certain, pattern = matrix.is_certain, matrix.pattern
            matrix = matrix.matrix
            if not is_certain:
                is_stale = jnp.any(
                    (matrix.rows.astype(jnp.int32) != on_device(pattern.rows))
                    | (matrix.columns.astype(jnp.int32) != on_device(pattern.columns))
                )
        if isinstance(matrix, SparseMatrix):
            values = self.finite(matrix.values, name)
            indices = matrix.rows, matrix.columns
            return Sparse(values, *indices, matrix.shape, pattern, is_stale)
        return Dense(self.finite(matrix, name))

    def interval(self, lower: Array, upper: Array) -> Interval:
        lower, upper = jnp.asarray(lower, self.dtype), jnp.asarray(upper, self.dtype)
        good = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
        self.check(good, "`lower` exceeds `upper`, or one is NaN")
        is_fixed = lower == upper
        return Interval(
            jnp.where(good & ((lower > -NO_BOUND) | is_fixed), lower, -jnp.inf),
            jnp.where(good & ((upper < NO_BOUND) | is_fixed), upper, jnp.inf),
        )

    def box(self, limits: list[tuple[Array, Array]]) -> Interval:
        """The interval on flat vectors, from each leaf's lower and upper bound."""
        lower, upper = limits[0]
        if jnp.ndim(lower) + jnp.ndim(upper) == 0 and all(
            own[0] is lower and own[1] is upper for own in limits
        ):
            bounds = self.interval(lower, upper).map(lambda b: jnp.full(self.size, b))
            return dataclasses.replace(bounds, is_uniform=True)
        return self.interval(
            *(self.spread(list(side)) for side in zip(*limits, strict=True))
        )

    def capture(
        self, function: Callable[[PyTree, Vector], Vector], owner: PyTree
    ) -> UserFunction:
        """A user's `function(owner, ·)`, as a pytree of the arrays that it uses."""
        captured = closure_convert(function, owner, self.origin)

        def without_nan(leaf: Array) -> Array:
            if not eqx.is_inexact_array(leaf):
                return leaf
            self.check(~jnp.isnan(leaf), "an array that its function uses is NaN")
            return jnp.where(jnp.isnan(leaf), 0, leaf)

        return UserFunction(jax.tree.map(without_nan, captured), self.origin.dtype)
