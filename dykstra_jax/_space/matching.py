"""Matching labelled input, such as pandas objects, to the point by its labels."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from .._inputs import is_one_array

Axis = Sequence[Hashable]  # a `range` is pandas's default index, which names nothing
Axes = tuple[Axis | None, ...]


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
    if not (hasattr(value, "axes") and hasattr(value, "to_numpy")):
        return ()

    def labels(index: Any) -> Axis:
        names = tuple(index.tolist())
        return range(len(names)) if names == tuple(range(len(names))) else names

    return tuple(map(labels, value.axes))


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
    # An entry of the point may lack a label, if a leaf of its pytree does.
    is_in_place = None in wanted and all(
        positions.get(label, i) == i for i, label in enumerate(wanted)
    )
    if is_unnamed or is_in_place:
        return None
    raise ValueError(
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

    def broadcast(self, array: Array, own: Axes, wanted: Axes, name: str) -> Array:
        """Matches the trailing axes, apart from those of length one."""
        targets = [axis for axis in wanted if axis is None or len(axis) > 1]
        for axis in range(-1, -1 - min(len(own), array.ndim), -1):
            if array.shape[axis] > 1:
                target = targets.pop() if targets else None
                array = self.along(array, axis, own[axis], target, name)
        return array
