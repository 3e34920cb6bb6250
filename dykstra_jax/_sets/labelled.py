"""Sets that remember the labels of their arrays."""

import copy
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import PyTree

from .._space.matching import Labels, Matcher, axes_of, order_for
from .._space.space import Space
from .base import AbstractBuiltInSet, AbstractSet

LabelsByField = tuple[tuple[str, Labels], ...]


class AbstractLabelledSet(AbstractBuiltInSet):
    """A subclass has the field `_labels`, which `labels_field` declares."""

    _labels: eqx.AbstractVar[LabelsByField]
    _holds_set: ClassVar[bool] = False  # which may have labels of its own

    def _align(
        self, name: str, value: PyTree, labels: Labels | None, space: Space
    ) -> PyTree:
        """One field in the point's order. Unless overridden, it is shaped like that."""
        return space.aligned(value, labels, name)

    def _aligned(self, space: Space) -> AbstractSet:
        if not (self._labels or any(space.axes) or self._holds_set):
            return self
        aligned, labels = copy.copy(self), dict(self._labels)
        for field in dataclasses.fields(self):
            if not field.metadata.get("static"):
                name, value = field.name, getattr(self, field.name)
                vars(aligned)[name] = self._align(name, value, labels.get(name), space)
        vars(aligned)["_labels"] = ()
        return aligned


def labels_field() -> Any:
    return eqx.field(static=True, repr=False, default=())


def labels_by_field(missing: float | None = None, **values: Any) -> LabelsByField:
    found = ((name, Labels.of(value, missing)) for name, value in values.items())
    return tuple((name, labels) for name, labels in found if labels is not None)


def have_one_order(labels: LabelsByField) -> bool:
    """Whether the fields can be compared entry by entry, before they are aligned."""
    return len({own for _, own in labels}) <= 1


def has_names(labels: LabelsByField) -> bool:
    """Whether any axis has other labels than pandas's default."""
    axes = (axis for _, own in labels for leaf in own.leaves for axis in leaf)
    return any(isinstance(axis, tuple) for axis in axes)


def aligned_to_entries(
    value: PyTree, labels: Labels | None, axis: int, space: Space, name: str
) -> PyTree:
    """An array with one `axis` for the entries of the point, as a matrix's columns."""
    if labels is None:
        return value
    own = labels.leaves[0]
    axis = axis if len(own) > 1 or axis == -1 else 0
    return space.matcher.along(value, axis, own[axis], space.entry_labels, name)


def in_row_order(matrix: Any, **values: Any) -> list[Any]:
    """Values for each row of a matrix, in the order of its labels if both have some."""
    axes = axes_of(matrix)
    wanted, ordered = axes[0] if len(axes) == 2 else None, []
    seen = Matcher()
    for name, value in values.items():
        own = next(iter(axes_of(value)), None)
        if own is None or wanted is None or len(own) != len(wanted):
            seen.by_position(own, name)
        elif (order := order_for(own, wanted, name, "the rows of `A`")) is not None:
            value = value.take(order)
        ordered.append(value)
    return ordered
