"""The layout of a point, and the fitting of a set's arrays to it."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._atoms.generated import PolarSolver
from .._atoms.interval import Interval
from .._inputs import NO_BOUND, SparseMatrix
from .._linalg.indexing import on_device
from .._linalg.operators import AbstractOperator, Dense, Sparse
from .._runtime.arrays import Flag, Scalar, Vector, any_of, split, tiny
from .._runtime.float64 import UserFunction
from .._runtime.sharding import closure_convert
from .matching import Axes, Axis, Labels, Matcher
from .patterns import PatternedMatrix
from .reading import Reading, read

BATCH_HINT = "For a batch, use `jax.vmap`."


@dataclasses.dataclass(frozen=True)
class Space:
    """Where a point lives, during one trace.

    Its methods raise for shapes that do not fit. For bad values, which may be traced,
    they add to `checks` and substitute harmless ones, so that no NaN can leak into a
    gradient that examples share.
    """

    template: PyTree[jax.ShapeDtypeStruct]
    zero: Scalar  # has the working dtype, and varies under `shard_map` as the data do
    project_on_polar: PolarSolver
    checks: list[Flag] = dataclasses.field(default_factory=list)
    unread: tuple[int, ...] = ()  # the leaves that flat vectors leave out
    axes: tuple[Axes, ...] = ()  # each leaf's labels, if any leaf has some
    matcher: Matcher = dataclasses.field(default_factory=Matcher)
    keeps_units: bool = False  # whether rows must not be rescaled, as under `Soft`

    def holding(
        self, point: PyTree, unread: tuple[int, ...] = (), axes: tuple[Axes, ...] = ()
    ) -> "Space":
        template = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, self.dtype), point
        )
        return dataclasses.replace(self, template=template, unread=unread, axes=axes)

    def unchecked(self) -> "Space":
        """The same space, with a list of checks of its own."""
        return dataclasses.replace(self, checks=[])

    @property
    def dtype(self) -> np.dtype:
        return self.zero.dtype

    @property
    def sizes(self) -> list[int]:
        """Each leaf's share of a flat vector."""
        leaves = enumerate(jax.tree.leaves(self.template))
        return [0 if i in self.unread else leaf.size for i, leaf in leaves]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def is_valid(self) -> Flag:
        return ~any_of(~check for check in self.checks)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [leaf.shape for leaf in jax.tree.leaves(self.template)]

    @property
    def origin(self) -> Vector:
        return jnp.broadcast_to(self.zero, (self.size,))

    def axes_of(self, leaf: int) -> Axes:
        return (self.axes and self.axes[leaf]) or (None,) * len(self.shapes[leaf])

    @property
    def entry_labels(self) -> Axis | None:
        """The labels of a flat vector: a series's, or the keys of scalar leaves."""
        by_leaf: list[Axis | None] = []
        for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(self.template)):
            key = (
                getattr(path[-1], "key", getattr(path[-1], "name", None))
                if path
                else None
            )
            own = next((a for a in self.axes_of(i) if a and len(a) == leaf.size), None)
            by_leaf.append(
                [key] if own is None and leaf.size == 1 and key is not None else own
            )
        if len(by_leaf) == 1 or not any(by_leaf):
            return by_leaf[0]
        pairs = zip(by_leaf, self.shapes, strict=True)
        return [x for own, shape in pairs for x in own or [None] * math.prod(shape)]

    def _is_flat(self, tree: PyTree) -> bool:
        return eqx.is_array(tree) and tree.shape in [(self.size,), (self.size, 1)]

    def aligned(self, tree: PyTree, labels: Labels | None, name: str) -> PyTree:
        """What `like_leaves` takes, in the order of the point's labels."""
        is_keyed = type(tree) is dict and all(
            eqx.is_array(v) and not v.ndim for v in tree.values()
        )
        if len(self.shapes) == 1 and any(self.axes_of(0)) and is_keyed:
            tree, labels = jnp.array([*tree.values()]), Labels(((tuple(tree),),))
        if labels is None:
            return tree
        if self._is_flat(tree):
            (own,), (array,) = labels.leaves, jax.tree.leaves(tree)
            return self.matcher.broadcast(array, own, (self.entry_labels,), name)
        leaves, structure = jax.tree.flatten(tree)
        numbered = jax.tree.unflatten(
            jax.tree.structure(self.template), range(len(self.shapes))
        )
        try:
            covered = [jax.tree.leaves(s) for s in structure.flatten_up_to(numbered)]
        except (TypeError, ValueError):
            return tree  # `like_leaves` explains the mistake

        def aligned(leaf: Array, own: Axes, indices: list[int]) -> PyTree:
            return [
                self.matcher.broadcast(leaf, own, self.axes_of(i), name)
                if own
                else leaf
                for i in indices
            ]

        fitted = map(aligned, leaves, labels.leaves, covered)
        return jax.tree.unflatten(
            jax.tree.structure(self.template), [x for own in fitted for x in own]
        )

    def require_square(self, shape: tuple[int, ...], name: str) -> None:
        if shape != (self.size, self.size):
            raise ValueError(
                f"`{name}` must have a row and a column for each of the {self.size} "
                f"entries of `x0`, but got shape {shape}."
            )

    def square(self, matrix: Array, labels: Labels | None, name: str) -> Array:
        """A matrix with a row and a column for each entry, in the point's order."""
        self.require_square(matrix.shape, name)
        for axis, own in enumerate(labels.leaves[0] if labels else ()):
            matrix = self.matcher.along(matrix, axis, own, self.entry_labels, name)
        return matrix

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
        parts = [
            jnp.zeros(shape, x.dtype) if i in self.unread else part.reshape(shape)
            for i, (part, shape) in enumerate(
                zip(split(x, self.sizes), self.shapes, strict=True)
            )
        ]
        return jax.tree.unflatten(jax.tree.structure(self.template), parts)

    def read(
        self, function: Callable[[PyTree, PyTree], PyTree], owner: PyTree
    ) -> tuple[PyTree[jax.ShapeDtypeStruct], list[Reading]]:
        """What a user's `function(owner, ·)` does with a point."""
        return read(
            function,
            owner,
            self.template,
            [*itertools.accumulate(self.sizes, initial=0)],
        )

    def checked(
        self, values: Array, holds: Callable[[Array], Array], fill: float
    ) -> Array:
        values = values.astype(self.dtype)
        good = holds(values)
        self.checks.append(jnp.all(good))
        return jnp.where(good, values, fill)

    def finite(self, values: Array) -> Array:
        return self.checked(values, jnp.isfinite, 0)

    def positive(self, values: Array) -> Array:
        """They must be large enough to divide by."""
        return self.checked(values, lambda v: (v > tiny(v)) & (v < jnp.inf), 1)

    def scalar(self, value: Array, name: str) -> Scalar:
        if value.size != 1:
            raise ValueError(
                f"`{name}` must be a scalar, but got shape {value.shape}. {BATCH_HINT}"
            )
        return value.reshape(())

    def like_leaves(
        self, tree: PyTree, name: str, broadcast: bool = True
    ) -> list[Array]:
        """A scalar, a flat vector or a pytree, fitted to each leaf. Scalars stay so."""
        is_array = isinstance(self.template, jax.ShapeDtypeStruct)
        if is_array and type(tree) in (list, tuple):
            tree = jnp.asarray(tree)  # `jit` turns a list of numbers into tracers
        if self._is_flat(tree):
            return jax.tree.leaves(self.unflatten(tree.ravel()))

        def fit(value: Array, leaf: jax.ShapeDtypeStruct) -> Array:
            if jnp.ndim(value) == 0:
                return value
            if value.shape in [(leaf.size,), (*leaf.shape, 1), (1, *leaf.shape)]:
                return value.reshape(leaf.shape)
            if not broadcast and value.shape != leaf.shape:
                raise ValueError
            if value.size == 1 and value.ndim <= leaf.ndim:
                return value.reshape(())
            return jnp.broadcast_to(value, leaf.shape)

        def fit_subtree(value: Array, subtree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: fit(value, leaf), subtree)

        try:
            return jax.tree.leaves(jax.tree.map(fit_subtree, tree, self.template))
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` must be a scalar or fit the shape of `x0`, "
                f"{self.describe()}, but got {jax.tree.map(jnp.shape, tree)}. "
                f"{BATCH_HINT}"
            ) from None

    def spread(self, leaves: list[Array]) -> Vector:
        """Flattens the result of `like_leaves`."""
        pairs = zip(leaves, self.shapes, strict=True)
        return self.flatten([jnp.broadcast_to(leaf, shape) for leaf, shape in pairs])

    def like_point(
        self, tree: PyTree[Array], name: str, broadcast: bool = True
    ) -> Vector:
        return self.spread(self.like_leaves(tree, name, broadcast))

    def operator(
        self, matrix: Array | SparseMatrix | PatternedMatrix, name: str
    ) -> AbstractOperator:
        if matrix.shape == (0, 0):
            return Dense(jnp.zeros((0, self.size), self.dtype))
        if len(matrix.shape) != 2 or matrix.shape[1] != self.size:
            raise ValueError(
                f"`{name}` must be a matrix with one column for each of the "
                f"{self.size} entries of `x0`, which has shape {self.describe()}, but "
                f"got shape {matrix.shape}. {BATCH_HINT}"
            )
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
            values, indices = self.finite(matrix.values), (matrix.rows, matrix.columns)
            return Sparse(values, *indices, matrix.shape, pattern, is_stale)
        return Dense(self.finite(matrix))

    def row_values(self, values: Array, name: str, rows: int) -> Vector:
        if values.ndim > 1 and math.prod(values.shape) != 1:
            raise ValueError(
                f"`{name}` must have shape ({rows},), but got {values.shape}. "
                f"{BATCH_HINT}"
            )
        return jnp.broadcast_to(values.ravel(), (rows,))

    def interval(self, lower: Array, upper: Array) -> Interval:
        lower, upper = jnp.asarray(lower, self.dtype), jnp.asarray(upper, self.dtype)
        good = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
        self.checks.append(jnp.all(good))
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
            self.checks.append(~jnp.any(jnp.isnan(leaf)))
            return jnp.where(jnp.isnan(leaf), 0, leaf)

        return UserFunction(jax.tree.map(without_nan, captured), self.origin.dtype)
