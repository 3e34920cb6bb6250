"""The one place where input, as people pass it, becomes clean arrays."""

import numbers
from collections.abc import Container
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ._linalg.limits import require_room
from ._runtime.arrays import concrete
from ._sparse_matrix import SparseMatrix

# Bounds at least this large mean "no bound", as in most solvers' file formats.
NO_BOUND = 1e20


def _is_scipy_sparse(value: Any) -> bool:
    return hasattr(value, "tocoo")


def _is_jax_sparse(value: Any) -> bool:
    return hasattr(value, "todense") and hasattr(value, "nse")


def is_sparse(value: Any) -> bool:
    return _is_scipy_sparse(value) or _is_jax_sparse(value)


def is_labelled(value: Any) -> bool:
    return hasattr(value, "axes") and hasattr(value, "to_numpy")


def is_labelled_stack(value: Any) -> bool:
    """Whether it is a list with an item whose labels are not pandas's default."""
    items = filter(is_labelled, value) if type(value) in (list, tuple) else ()
    return any([*axis] != [*range(len(axis))] for item in items for axis in item.axes)


def is_list(value: Any) -> bool:
    """Whether it has several items, each of which might be meant for a leaf."""
    return type(value) in (list, tuple) and len(value) > 1


def in_one_order(items: list | tuple) -> list:
    """A stack of labelled items, all in the order of the first."""
    first = items[0]

    def reordered(item: Any) -> Any:
        if is_labelled(item) and is_labelled(first) and item.shape == first.shape:
            pairs = zip(item.axes, first.axes, strict=True)
            if all(set(own) == set(wanted) for own, wanted in pairs):
                return item.reindex_like(first)
        raise ValueError("its items must all have the same labels, or else none.")

    return [*map(reordered, items)]


def _is_wrapped(value: Any) -> bool:
    """Whether it stands for an array, as a flax `Variable` does."""
    return not isinstance(value, jax.Array) and callable(
        getattr(value, "__jax_array__", None)
    )


def unwrapped(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: x.__jax_array__() if _is_wrapped(x) else x, tree, is_leaf=_is_wrapped
    )


def _is_table_of_numbers(value: Any) -> bool:
    """Whether `value` is a rectangular nest of lists or tuples of Python numbers."""

    def has_only_numbers(item: Any) -> bool:
        if type(item) in (list, tuple):
            return all(map(has_only_numbers, item))
        return item is None or isinstance(item, numbers.Number | np.bool_)

    if type(value) not in (list, tuple) or not value or not has_only_numbers(value):
        return False
    try:
        np.shape(value)
    except ValueError:
        return False
    return True


def as_array(value: Any, name: str, missing: float | None = None) -> Array:
    """A floating-point JAX array. `missing` stands in for `None`, also in a list."""
    if _is_wrapped(value):
        value = value.__jax_array__()
    elif is_sparse(value):
        require_room(value.shape, f"The sparse `{name}` would have to be made dense")
        value = value.toarray() if _is_scipy_sparse(value) else value.todense()
    problem = f"`{name}` must be an array of real numbers, but got"
    if not isinstance(value, jax.Array):
        try:
            value = _from_host(value, missing)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{problem} {type(value).__name__}: {error}") from None
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{problem} complex values.")
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    dtype = jax.dtypes.canonicalize_dtype(value.dtype if is_float else float)
    if isinstance(value, jax.core.Tracer):
        return value.astype(dtype)
    # Concrete values stay concrete inside `jit`, so that they can be checked at once.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        if isinstance(value, np.ndarray):  # an explicit transfer passes JAX's guard
            return jax.device_put(value.astype(dtype, copy=False))
        return jnp.asarray(value, dtype)


def _from_host(value: Any, missing: float | None) -> Array | np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        is_none = lambda leaf: leaf is None  # noqa: E731
        fill = lambda leaf: missing if leaf is None else leaf  # noqa: E731
        return jnp.asarray(jax.tree.map(fill, unwrapped(value), is_leaf=is_none))
    array = np.array(in_one_order(value) if is_labelled_stack(value) else value)
    if array.dtype.kind in "SUMm":
        raise TypeError(f"its entries have type {array.dtype}.")
    if array.dtype == object:
        absent = np.vectorize(lambda entry: entry is None, otypes=[bool])(array)
        if missing is None and absent.any():
            raise TypeError("it holds None.")
        array = np.where(absent, np.array(missing, object), array).astype(float)
    return array


def is_one_array(node: Any, missing: float | None = None) -> bool:
    is_absent = node is None and missing is not None
    return is_absent or _is_table_of_numbers(node) or _is_jax_sparse(node)


def as_tree(
    value: Any, name: str, missing: float | None = None, unwraps: bool = True
) -> PyTree[Array]:
    """A pytree of arrays. A list of numbers is one array, a list of arrays a tree."""
    return jax.tree.map(
        lambda x: as_array(x, name, missing),
        value,
        is_leaf=lambda x: is_one_array(x, missing) or (unwraps and _is_wrapped(x)),
    )


def as_mask(value: Any, name: str) -> PyTree[Bool[Array, "..."]]:
    """Booleans, which no optimiser will mistake for parameters."""
    tree = require(as_tree(value, name), name, "true or false", lambda v: v * v == v)
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: leaf.astype(bool), tree)


def as_argument(value: Any) -> PyTree:
    """Floats become arrays, so that new values do not recompile; the rest is kept."""

    def convert(leaf: Any) -> Any:
        is_data = isinstance(leaf, float) or hasattr(leaf, "to_numpy")
        if is_data or (_is_table_of_numbers(leaf) and type(leaf) is list):
            return as_array(leaf, "args", missing=np.nan)
        return leaf

    return jax.tree.map(
        convert,
        unwrapped(value),
        is_leaf=lambda x: type(x) is list and _is_table_of_numbers(x),
    )


@jax.ensure_compile_time_eval()  # concrete indices stay so, and show their pattern
def _coordinates(matrix: Any) -> tuple[Array, Array, Array] | None:
    """The values, rows and columns of a JAX sparse matrix, unless it is batched."""
    if matrix.ndim != 2 or getattr(matrix, "n_batch", 0) + getattr(
        matrix, "n_dense", 0
    ):
        return None
    if hasattr(matrix, "row"):
        return matrix.data, matrix.row, matrix.col
    if not hasattr(matrix, "indptr"):
        return matrix.data, *matrix.indices.T
    places = jnp.arange(matrix.data.size, dtype=matrix.indptr.dtype)
    lines = jnp.searchsorted(matrix.indptr, places, side="right") - 1
    lines = lines.astype(matrix.indices.dtype)
    if type(matrix).__name__ == "CSC":
        return matrix.data, matrix.indices, lines
    return matrix.data, lines, matrix.indices


def as_matrix(value: Any, name: str) -> Array | SparseMatrix:
    """A finite matrix, sparse if it came sparse. A vector is taken as one row."""
    if _is_scipy_sparse(value) and value.ndim == 2:
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        with jax.ensure_compile_time_eval():
            rows, columns = jax.device_put(
                [i.astype(np.int32) for i in (entries.row, entries.col)]
            )
        matrix = SparseMatrix(
            as_array(entries.data, name), rows, columns, entries.shape
        )
    elif _is_jax_sparse(value) and (found := _coordinates(value)):
        matrix = SparseMatrix(as_array(found[0], name), *found[1:], value.shape)
    else:
        matrix = as_array(value, name)
        if matrix.ndim == 0:
            raise ValueError(f"`{name}` must be a matrix, but got a scalar.")
        if matrix.ndim == 1:
            with jax.ensure_compile_time_eval():
                matrix = matrix.reshape(min(matrix.size, 1), matrix.size)
    if isinstance(matrix, SparseMatrix):
        matrix = matrix.remembering()
    return require_finite(matrix, name)


def as_row_values(
    value: Any, name: str, rows: int, missing: float | None = None
) -> Array:
    """One value for each row of a matrix: a scalar, a vector or a column."""
    array = as_array(value, name, missing)
    if array.shape == (rows, 1):
        with jax.ensure_compile_time_eval():
            return array.reshape(rows)
    if array.ndim and array.shape[-1] not in (1, rows):
        raise ValueError(
            f"`{name}` must have one entry for each of the {rows} rows of `A`, "
            f"but got shape {array.shape}."
        )
    return array


def as_axes(axis: Any) -> tuple[int, ...] | None:
    if axis is None:
        return None
    axes = np.atleast_1d(axis)
    if any(not isinstance(a, np.integer) for a in axes):
        raise TypeError(f"`axis` must be None or integers, but got {axis!r}.")
    return tuple(map(int, axes))


def as_count(value: Any, name: str, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, but got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but got {value}.")
    return int(value)


def require(tree: PyTree, name: str, expected: str, holds: Any) -> Any:
    """Returns `tree`, unless the NumPy predicate `holds` fails on a concrete entry."""
    for leaf in jax.tree.leaves(tree):
        if (values := concrete(leaf)) is not None:
            values = values if values.dtype.kind == "f" else values.astype(float)
            if (wrong := values[~holds(values)]).size:
                raise ValueError(f"`{name}` must be {expected}, but got {wrong[0]}.")
    return tree


def require_finite(tree: PyTree, name: str) -> Any:
    return require(tree, name, "finite", np.isfinite)


def require_positive(tree: PyTree, name: str) -> Any:
    return require(tree, name, "positive and finite", lambda v: (v > 0) & (v < np.inf))


def require_not_negative(tree: PyTree, name: str) -> Any:
    return require(tree, name, "finite and not negative", is_amount)


def is_amount(value: Any) -> Any:
    return (value >= 0) & (value < np.inf)


def require_bounds(lower: PyTree[ArrayLike], upper: PyTree[ArrayLike]) -> None:
    require(lower, "lower", "a number below +inf", lambda v: v < np.inf)
    require(upper, "upper", "a number above -inf", lambda v: v > -np.inf)


def require_ordered(
    lower: PyTree[ArrayLike],
    upper: PyTree[ArrayLike],
    lists: Container[tuple[str, int]] = (),
) -> None:
    """Those that were `lists` pass if either of their two readings does."""
    lows, highs = (
        [(concrete(x), (name, i) in lists) for i, x in enumerate(jax.tree.leaves(own))]
        for name, own in [("lower", lower), ("upper", upper)]
    )
    if eqx.is_array(lower) and jnp.ndim(lower) == 0:
        lows = lows * len(highs)
    elif eqx.is_array(upper) and jnp.ndim(upper) == 0:
        highs = highs * len(lows)
    elif jax.tree.structure(lower) != jax.tree.structure(upper):
        return  # they can be compared only once both are laid out like the point
    for (low, is_low_list), (high, is_high_list) in zip(lows, highs, strict=True):
        if low is None or high is None or (fault := _disorder(low, high)) is None:
            continue
        count = len(low if is_low_list else high) if is_low_list or is_high_list else 0
        items = (
            low if is_low_list else [low] * count,
            high if is_high_list else [high] * count,
        )
        if not count or len(items[1]) != count or any(map(_disorder, *items)):
            raise ValueError(fault)


def _disorder(low: np.ndarray, high: np.ndarray) -> str | None:
    if low.size == high.size and min(low.ndim, high.ndim) == 1:  # flat, or a column
        low, high = low.ravel(), high.ravel()
    try:
        low, high = np.broadcast_arrays(low, high)
    except ValueError:
        return (
            "`lower` and `upper` must have shapes that broadcast together, but got "
            f"{low.shape} and {high.shape}."
        )
    if not (crossed := low > high).any():
        return None
    return (
        f"`lower` must not exceed `upper`, but got {low[crossed][0]} above "
        f"{high[crossed][0]}."
    )
