"""Matching labelled input, such as pandas objects, to the point by its labels."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from .._inputs import in_one_order, is_labelled, is_labelled_stack, is_one_array

Axis = Sequence[Hashable]  # a `range` is pandas's default index, which names nothing
Axes = tuple[Axis | None, ...]


class FlatFrame(tuple):
    """The labels of a flattened frame, which only pairs can be matched with."""


@dataclasses.dataclass(frozen=True)
class Labels:
    """The labels along each axis of each leaf of a pytree. It is static under `jit`."""

    leaves: tuple[Axes, ...]

    @staticmethod
    def of(value: Any, missing: float | None = None) -> "Labels | None":
        """`None` if no leaf has any. The leaves are those that `as_tree` makes."""
        leaves = jax.tree.leaves(
            value, is_leaf=lambda node: is_one_array(node, missing)
        )
        axes = tuple(map(axes_of, leaves))
        return Labels(axes) if any(axes) else None


def axes_of(value: Any) -> Axes:
    if is_labelled_stack(value):
        return None, *axes_of(in_one_order(value)[0])
    if not is_labelled(value):
        return ()

    def labels(index: Any) -> Axis:
        names = tuple(index.tolist())
        return range(len(names)) if names == tuple(range(len(names))) else names

    return tuple(map(labels, value.axes))


def has_names(axes: Axes) -> bool:
    return any(isinstance(axis, tuple) for axis in axes)


def _shown(axis: Axis) -> str:
    return str(list(axis)) if len(axis) <= 8 else f"{str(list(axis[:8]))[:-1]}, ...]"


def are_reordered(first: Axis | None, second: Axis | None) -> bool:
    """Whether both have the same labels, in different orders."""
    if first is None or second is None or len(first) != len(second):
        return False
    return tuple(first) != tuple(second) and set(first) == set(second)


def order_for(
    own: Axis, wanted: Axis, name: str, other: str
) -> Int[np.ndarray, " n"] | None:
    """Where each of the `wanted` labels is among one's `own`; `None` if in place."""
    if tuple(own) == tuple(wanted):
        return None
    positions = {label: i for i, label in enumerate(own)}
    if are_reordered(own, wanted) and len(positions) == len(own):
        return np.array([positions[label] for label in wanted])
    is_unnamed = isinstance(own, range) or isinstance(wanted, range)
    is_unnamed |= isinstance(wanted, FlatFrame) and not isinstance(own[0], tuple)
    # An entry of the point may lack a label, if a leaf of its pytree does.
    is_in_place = None in wanted and all(
        positions.get(label, i) == i for i, label in enumerate(wanted)
    )
    if is_unnamed or is_in_place:
        return None
    raise _unmatched(own, wanted, name, other)


def _unmatched(own: Axis, wanted: Axis, name: str, other: str) -> ValueError:
    return ValueError(
        f"The labels of `{name}`, {_shown(own)}, cannot be matched one to one with "
        f"those of {other}, {_shown(wanted)}. Reindex it, or pass `.to_numpy()` to "
        "match by position."
    )


@dataclasses.dataclass
class Matcher:
    """The labels that one call has met, each with the name of its argument."""

    met: list[tuple[str, Axis]] = dataclasses.field(default_factory=list)

    def by_position(self, own: Axis | None, name: str) -> None:
        """Refuses labels that cannot be aligned, if others contradict them."""
        for other, labels in self.met:
            if own is not None and are_reordered(own, labels):
                raise ValueError(
                    f"`{name}` has the labels {_shown(own)}, but `{other}` has them in "
                    f"the order {_shown(labels)}, and nothing tells which is meant. "
                    "Reindex one of them."
                )
        if own is not None and (name, own) not in self.met:
            self.met.append((name, own))

    def along(
        self, array: Array, axis: int, own: Axis | None, wanted: Axis | None, name: str
    ) -> Array:
        """The array, with one axis in the order of the point's labels."""
        if own is None or wanted is None or len(own) != len(wanted):
            self.by_position(own, name)
            return array
        order = order_for(own, wanted, name, "`x0`")
        return array if order is None else array.take(order, axis)

    def not_among(self, own: Axis | None, spread: list[Axis | None], name: str) -> None:
        """Refuses to broadcast what is labelled as being for one entry alone."""
        if not isinstance(own, tuple) or not own:
            return
        for axis in spread:
            if isinstance(axis, tuple) and len(axis) > 1 and own[0] in axis:
                raise _unmatched(own, axis, name, "what it is for")


def in_row_order(matrix: Any, **values: Any) -> list[Any]:
    """Values for each row of a matrix, in the order of its labels if both have some."""
    axes = axes_of(matrix)
    wanted, ordered = axes[0] if len(axes) == 2 else None, []
    seen = Matcher()
    for name, value in values.items():
        own = axes_of(value) if is_labelled(value) else ()
        along = max(range(len(own)), key=lambda i: len(own[i] or ()), default=0)
        labels = own[along] if own else None
        if labels is None or wanted is None or len(labels) != len(wanted):
            seen.not_among(labels if len(labels or ()) == 1 else None, [wanted], name)
            seen.by_position(labels, name)
        elif (order := order_for(labels, wanted, name, "the rows of `A`")) is not None:
            value = value.take(order, axis=along)
        ordered.append(value)
    return ordered
