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

from .._atoms.interval import Interval
from .._inputs import NO_BOUND, SparseMatrix
from .._linalg.operators import AbstractOperator, Dense, Sparse
from .._runtime.arrays import Flag, Scalar, Vector
from .._runtime.sharding import closure_convert, vary_together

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
    checks: list[Flag]

    @staticmethod
    def of(point: PyTree[Array], *data: PyTree) -> "Space":
        leaves = jax.tree.leaves(point)
        is_double = any(leaf.dtype == jnp.float64 for leaf in leaves)
        zero = jnp.zeros((), jnp.float64 if is_double else jnp.float32)
        return Space(None, vary_together(zero, point, data), []).holding(point)

    def holding(self, point: PyTree) -> "Space":
        template = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), point)
        return Space(template, self.zero, self.checks)

    @property
    def dtype(self) -> np.dtype:
        return self.zero.dtype

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.template))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [leaf.shape for leaf in jax.tree.leaves(self.template)]

    @property
    def origin(self) -> Vector:
        return jnp.broadcast_to(self.zero, (self.size,))

    def describe(self) -> str:
        return str(jax.tree.map(lambda leaf: leaf.shape, self.template))

    def array_shape(self, owner: str) -> tuple[int, ...]:
        if len(self.shapes) != 1:
            raise ValueError(
                f"{owner} needs `x0` to be one array, but got {self.describe()}. "
                "Use `Preimage` to constrain one part of a pytree."
            )
        return self.shapes[0]

    def matrix_shape(self, owner: str, square: bool = True) -> tuple[int, int]:
        shape = self.array_shape(owner)
        if len(shape) != 2 or (square and shape[0] != shape[1]):
            raise ValueError(
                f"{owner} needs `x0` to be a {'square ' * square}matrix, but got shape "
                f"{shape}. {BATCH_HINT}"
            )
        return shape[0], shape[1]

    def flatten(self, point: PyTree[Array]) -> Vector:
        leaves = [jnp.ravel(x).astype(self.dtype) for x in jax.tree.leaves(point)]
        return jnp.concatenate(leaves)

    def unflatten(self, x: Vector, restore_dtypes: bool = False) -> PyTree[Array]:
        leaves, structure = jax.tree.flatten(self.template)
        edges = itertools.accumulate((leaf.size for leaf in leaves), initial=0)
        parts = [
            x[a:b].reshape(leaf.shape).astype(leaf.dtype if restore_dtypes else x.dtype)
            for leaf, (a, b) in zip(leaves, itertools.pairwise(edges), strict=True)
        ]
        return jax.tree.unflatten(structure, parts)

    def checked(
        self, values: Array, holds: Callable[[Array], Array], fill: float
    ) -> Array:
        values = values.astype(self.dtype)
        good = holds(values)
        self.checks.append(jnp.all(good))
        return jnp.where(good, values, fill)

    def finite(self, values: Array) -> Array:
        return self.checked(values, jnp.isfinite, 0)

    def scalar(self, value: Array, name: str) -> Scalar:
        if value.size != 1:
            raise ValueError(
                f"`{name}` must be a scalar, but got shape {value.shape}. {BATCH_HINT}"
            )
        return value.reshape(())

    def like_point(
        self, tree: PyTree[Array], name: str, broadcast: bool = True
    ) -> Vector:
        """Flattens a scalar, a flat vector, or a pytree that fits the point."""
        mismatch = ValueError(
            f"`{name}` must be a scalar or fit the shape of `x0`, {self.describe()}, "
            f"but got {jax.tree.map(jnp.shape, tree)}. {BATCH_HINT}"
        )
        is_array = isinstance(self.template, jax.ShapeDtypeStruct)
        if is_array and type(tree) in (list, tuple):
            tree = jnp.asarray(tree)  # `jit` turns a list of numbers into tracers
        if eqx.is_array(tree) and tree.shape in [(self.size,), (self.size, 1)]:
            return tree.ravel().astype(self.dtype)

        def fit(value: Array, leaf: jax.ShapeDtypeStruct) -> Array:
            if value.shape in [(leaf.size,), (*leaf.shape, 1), (1, *leaf.shape)]:
                return value
            if not broadcast and value.ndim and value.shape != leaf.shape:
                raise mismatch
            return jnp.broadcast_to(value, leaf.shape)

        def fit_subtree(value: Array, subtree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: fit(value, leaf), subtree)

        try:
            return self.flatten(jax.tree.map(fit_subtree, tree, self.template))
        except (TypeError, ValueError):
            raise mismatch from None

    def operator(self, matrix: Array | SparseMatrix, name: str) -> AbstractOperator:
        if matrix.shape == (0, 0):
            return Dense(jnp.zeros((0, self.size), self.dtype))
        if len(matrix.shape) != 2 or matrix.shape[1] != self.size:
            raise ValueError(
                f"`{name}` must be a matrix with one column for each of the "
                f"{self.size} entries of `x0`, which has shape {self.describe()}, but "
                f"got shape {matrix.shape}. {BATCH_HINT}"
            )
        if isinstance(matrix, SparseMatrix):
            values = self.finite(matrix.values)
            return Sparse(values, matrix.rows, matrix.columns, matrix.shape)
        return Dense(self.finite(matrix))

    def row_values(self, values: Array, name: str, rows: int) -> Vector:
        if values.ndim > 1 and math.prod(values.shape) != 1:
            raise ValueError(
                f"`{name}` must have shape ({rows},), but got {values.shape}. "
                f"{BATCH_HINT}"
            )
        return jnp.broadcast_to(values.ravel(), (rows,))

    def interval(self, lower: Vector, upper: Vector) -> Interval:
        lower, upper = lower.astype(self.dtype), upper.astype(self.dtype)
        good = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
        self.checks.append(jnp.all(good))
        return Interval(
            jnp.where(good & (lower > -NO_BOUND), lower, -jnp.inf),
            jnp.where(good & (upper < NO_BOUND), upper, jnp.inf),
        )

    def capture(
        self, function: Callable[[PyTree, Vector], Vector], owner: PyTree
    ) -> Callable[[Vector], Vector]:
        """A user's `function(owner, ·)`, as a pytree of the arrays that it uses."""
        with jax.default_matmul_precision("highest"):
            captured = closure_convert(function, owner, self.origin)

        def without_nan(leaf: Array) -> Array:
            if not eqx.is_inexact_array(leaf):
                return leaf
            self.checks.append(~jnp.any(jnp.isnan(leaf)))
            return jnp.where(jnp.isnan(leaf), 0, leaf)

        return jax.tree.map(without_nan, captured)
