"""The one reader: from an argument as it was written to the form that a set needs."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .matching import Axes, Axis, FlatFrame, Matcher, has_names

BATCH_HINT = "For a batch, use `jax.vmap`."


@dataclasses.dataclass(frozen=True)
class Form:
    """The shape of one array that a set needs, with any labels along its axes.

    Attributes:
        rigid: How many of the last axes an argument cannot be broadcast along.
        is_loose: Whether a scalar or a flat vector may stand for it.
    """

    shape: tuple[int, ...]
    axes: Axes = ()
    rigid: int = 0
    is_loose: bool = True

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Fit(NamedTuple):
    """What one argument must become.

    Attributes:
        demand: In words, to follow "must".
        finish: It gets an array for each form: a scalar, or one with all of its axes.
        takes_pieces: Whether any arrays will do that have as many entries in all.
    """

    forms: PyTree[Form]
    demand: str
    finish: Callable[[list[Array]], Any] = lambda arrays: arrays[0]
    takes_pieces: bool = False


@dataclasses.dataclass(frozen=True)
class Written:
    """One array of an argument.

    Attributes:
        is_list: Whether it was a list or a tuple, whose items may each be for a leaf.
        is_even: Whether its entries are known to be equal, so that all readings agree.
    """

    array: Any
    axes: Axes = ()
    is_list: bool = False
    is_even: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.array, "shape", ())


class _MisfitError(Exception):
    """One reading does not fit. Another may."""


def _key_of(entry: Any) -> Any:
    return getattr(entry, "key", getattr(entry, "name", None))


def flat_labels(forms: PyTree[Form]) -> Axis | None:
    """The labels of a flat vector: a series's, a frame's, or the keys of scalars."""
    by_leaf: list[Axis | None] = []
    for path, form in jax.tree.leaves_with_path(forms):
        own = next((a for a in form.axes if a and len(a) == form.size), None)
        if own is None and form.size == 1 and path and _key_of(path[-1]) is not None:
            own = [_key_of(path[-1])]
        if own is None and form.axes and all(form.axes) and has_names(form.axes):
            own = FlatFrame(itertools.product(*filter(None, form.axes)))
        by_leaf.append(own)
    if len(by_leaf) == 1 or not any(by_leaf):
        return next(iter(by_leaf), None)
    pairs = zip(by_leaf, jax.tree.leaves(forms), strict=True)
    labels = [label for own, form in pairs for label in own or [None] * form.size]
    is_named = any(own and not isinstance(own, FlatFrame) for own in by_leaf)
    return labels if is_named else FlatFrame(labels)


def _long(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _placed(given: tuple[int, ...], form: Form) -> tuple[int, ...]:
    """The `given` shape on the form's axes. NumPy's reading comes first."""
    shape, free = form.shape, len(form.shape) - form.rigid
    padded = (1,) * (len(shape) - len(given)) + given
    readings = [padded] if len(given) <= len(shape) else []
    if _long(given) == _long(shape):
        readings.append(shape)
    if len(given) <= 2 and len(_long(given)) == 1 and _long(shape):  # row or column
        last = max(axis for axis, length in enumerate(shape) if length != 1)
        readings.append((1,) * last + (math.prod(given), *shape[last + 1 :]))
    for reading in readings:
        pairs = enumerate(zip(reading, shape, strict=True))
        if all(own == n or (own == 1 and axis < free) for axis, (own, n) in pairs):
            return reading
    raise _MisfitError


def _is_sequence(node: Any) -> bool:
    return isinstance(node, list | tuple)


def _shapes(value: PyTree) -> PyTree:
    return jax.tree.map(lambda own: own.shape, value)


class _Reader(NamedTuple):
    name: str
    matcher: Matcher

    def read(self, value: PyTree[Written], forms: PyTree[Form]) -> list[Array]:
        if isinstance(value, Written):
            return self._one_array(value, forms)
        if value is None:
            if jax.tree.leaves(forms):
                raise _MisfitError
            return []
        if isinstance(forms, Form):
            return [self._joined(value, forms)]
        if forms is None:
            raise _MisfitError
        (items, kind), (wanted, expected) = map(
            eqx.tree_flatten_one_level, (value, forms)
        )
        are_lists = _is_sequence(value) and _is_sequence(forms)
        are_plain = are_lists and bool({type(value), type(forms)} & {list, tuple})
        if kind == expected or (are_plain and len(items) == len(wanted)):
            return self._each(items, wanted)
        return self._one_array(self._stacked(value), forms)

    def _each(self, items: list, forms: list) -> list[Array]:
        pairs = zip(items, forms, strict=True)
        return [array for item, own in pairs for array in self.read(item, own)]

    def _stacked(self, value: Any) -> Written:
        """`jit` turns a list of numbers into tracers, and a dictionary has labels."""
        if type(value) is dict:
            stack = self._stacked([*value.values()])
            if stack.array.ndim == 1:
                return Written(stack.array, (tuple(value),))
        elif _is_sequence(value) and value:
            own = [x if isinstance(x, Written) else self._stacked(x) for x in value]
            if len({(x.shape, x.axes) for x in own}) == 1:
                return Written(jnp.asarray([x.array for x in own]), own[0].axes)
        raise _MisfitError

    def _joined(self, value: Any, form: Form) -> Array:
        """One array from several."""
        is_stack = len(form.shape) > max(form.rigid, 1) and _is_sequence(value)
        if is_stack and any(own.axes for own in jax.tree.leaves(value)):
            # Each item may have its labels in another order.
            item = dataclasses.replace(form, shape=form.shape[1:], axes=form.axes[1:])
            arrays = [self.read(own, item)[0] for own in value]
            value = [Written(jnp.broadcast_to(own, item.shape)) for own in arrays]
        if type(value) is dict and not has_names(form.axes):
            raise _MisfitError
        return self._array(self._stacked(value), form)

    def _one_array(self, value: Written, forms: PyTree[Form]) -> list[Array]:
        if isinstance(forms, Form):
            return [self._array(value, forms)]
        if forms is None:
            return []
        array, wanted = value.array, eqx.tree_flatten_one_level(forms)[0]
        keys = value.axes[0] if len(value.axes) == jnp.ndim(array) > 0 else None
        keys = keys if type(keys) is tuple and type(forms) is dict else ()
        if keys and len(keys) == len(forms) and set(keys) == set(forms):
            rows = [array[keys.index(key)] for key in sorted(forms)]
            return self._each([Written(row, value.axes[1:]) for row in rows], wanted)
        by_item, name = None, self.name
        if value.is_list and _is_sequence(forms) and array.shape[:1] == (len(forms),):
            items = [dataclasses.replace(value, array=own) for own in array]
            by_item = self._if_it_fits(self._each, items, wanted)
        whole = self._if_it_fits(self._whole, value, forms)
        if whole is None and by_item is None:
            raise _MisfitError
        sizes = (sum(form.size for form in jax.tree.leaves(own)) for own in wanted)
        if whole and by_item and not value.is_even and any(n != 1 for n in sizes):
            raise ValueError(
                f"`{name}` is a list or tuple of {len(wanted)} items, and so is the "
                "point. It could hold an item for each leaf, or be one array that all "
                f"leaves share. For the first, write `{name}=(np.array(a), "
                f"np.array(b))`, and for the second `{name}=np.array([a, b])`."
            )
        return by_item or whole or []

    def _if_it_fits(self, reading: Callable, *arguments: Any) -> list[Array] | None:
        try:
            return reading(*arguments)
        except _MisfitError:
            return None

    def _whole(self, value: Written, forms: PyTree[Form]) -> list[Array]:
        """A flat vector over all leaves, or else an array that each of them takes."""
        leaves = jax.tree.leaves(forms)
        if len(leaves) == 1 and math.prod(value.shape) != 1:
            return [self._array(value, leaves[0])]
        return self._flat(value, forms) or [self._array(value, own) for own in leaves]

    def _flat(self, value: Written, forms: PyTree[Form]) -> list[Array] | None:
        leaves, shape = jax.tree.leaves(forms), value.shape
        sizes = [form.size for form in leaves]
        is_flat = shape in [(size := sum(sizes),), (size, 1), (1, size)]
        if not (is_flat and all(form.is_loose for form in leaves)):
            return None
        labels = flat_labels(forms) if value.axes else None
        return _cut(self._aligned(value, (size,), (labels,)), leaves)

    def _array(self, value: Written, form: Form) -> Array:
        array, shape = value.array, value.shape
        if (not shape and form.is_loose) or (shape == form.shape and not value.axes):
            return array  # the same object, which may be a float or a sparse matrix
        if not eqx.is_array_like(array):
            raise _MisfitError
        is_scalar = math.prod(shape) == 1 and form.is_loose
        try:
            placed = _placed(
                shape, dataclasses.replace(form, rigid=0) if is_scalar else form
            )
        except _MisfitError:
            if flat := self._flat(value, form):
                return flat[0]
            raise
        array = self._aligned(value, placed, form.axes)
        return array.reshape(()) if is_scalar else array

    def _aligned(self, value: Written, shape: tuple[int, ...], wanted: Axes) -> Array:
        """Reshapes it by axes of length one, and orders the others by their labels."""
        array, given = jnp.asarray(value.array).reshape(shape), value.shape
        if not value.axes:
            return array
        wanted, own = wanted or (None,) * len(shape), (None,) * len(given) + value.axes
        axes = (axis for axis, length in enumerate(shape) if length != 1)
        spread = [labels for labels, n in zip(wanted, shape, strict=True) if n == 1]
        for labels, length in zip(own[len(own) - len(given) :], given, strict=True):
            if length == 1:
                self.matcher.not_among(labels, spread, self.name)
            else:
                axis = next(axes)
                array = self.matcher.along(array, axis, labels, wanted[axis], self.name)
        return array


def _cut(flat: Array, forms: list[Form]) -> list[Array]:
    ends = itertools.accumulate(form.size for form in forms)
    pairs = zip(ends, forms, strict=True)
    return [flat[end - form.size : end].reshape(form.shape) for end, form in pairs]


def matched(value: PyTree[Written], wanted: Fit, name: str, matcher: Matcher) -> Any:
    """The argument in its `wanted` form, or an error that names it."""
    try:
        return wanted.finish(_Reader(name, matcher).read(value, wanted.forms))
    except _MisfitError:
        pieces, forms = jax.tree.leaves(value), jax.tree.leaves(wanted.forms)
    size = sum(form.size for form in forms)
    are_plain = wanted.takes_pieces and not any(has_names(own.axes) for own in pieces)
    if are_plain and sum(own.array.size for own in pieces) == size:
        flat = jnp.concatenate([own.array.ravel() for own in pieces])
        return wanted.finish(_cut(flat, forms))
    raise ValueError(
        f"`{name}` must {wanted.demand}, but got shape {_shapes(value)}. {BATCH_HINT}"
    )


def one_array(form: Form, demand: str) -> Fit:
    """An argument that is wanted in full."""
    return Fit(form, demand, lambda arrays: jnp.broadcast_to(arrays[0], form.shape))


SCALAR = one_array(Form(()), "be a scalar")
