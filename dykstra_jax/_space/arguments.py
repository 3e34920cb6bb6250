"""The arguments of a set or a metric: how they were written, and their matching."""

import dataclasses
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._inputs import is_list
from .._runtime.arrays import concrete
from .._sparse_matrix import SparseMatrix
from .forms import Fit, Written, matched
from .matching import Labels, axes_of
from .patterns import PatternedMatrix
from .space import Space

T = TypeVar("T")
Lists = dict[tuple[str, int], bool]  # by argument and leaf: whether it is even


class Spelling(tuple[tuple[str, Labels], ...]):
    """Each argument's labels, and the arrays that were `lists`. It is static.

    A plain tuple, as an earlier release stored, tells nothing of lists. It equals any
    spelling with the same labels.
    """

    lists: Lists

    @staticmethod
    def of(labels: Any, lists: Lists) -> "Spelling":
        (spelling := Spelling(labels)).lists = lists
        return spelling

    def __eq__(self, other: object) -> bool:
        are_alike = lists_in(other, self.lists) == self.lists
        return isinstance(other, tuple) and tuple(self) == tuple(other) and are_alike

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__  # pyright: ignore[reportAssignmentType]


def lists_in(spelling: object, otherwise: Lists | None = None) -> Lists:
    return spelling.lists if isinstance(spelling, Spelling) else otherwise or {}


def spelling_field() -> Any:
    return eqx.field(static=True, repr=False, default=())


def _is_sparse(node: Any) -> bool:
    return isinstance(node, SparseMatrix | PatternedMatrix)


def _is_matched(node: Any) -> bool:
    return isinstance(node, AbstractMatched)


def pieces_as_given(stored: Any, given: Any) -> list[Any]:
    """What the user gave for each of the `stored` arrays."""
    return jax.tree.structure(stored, _is_sparse).flatten_up_to(given)


def lists_among(pieces: list[Any], name: str) -> Lists:
    return {(name, i): False for i, own in enumerate(pieces) if is_list(own)}


class AbstractMatched(eqx.Module):
    """Every array in its fields goes through one reader, before anything uses it.

    A subclass that has any declares `_labels` by `spelling_field`, and calls `_note`.
    """

    # The arguments that may be pytrees. By default, each is wanted leaf by leaf.
    _pytrees: ClassVar[tuple[str, ...]] = ()

    def _wants(self, space: Space) -> dict[str, Fit]:
        """What each argument must become. One that is left out raises."""
        return {name: space.by_leaf() for name in self._pytrees}

    @property
    def _arguments(self) -> list[str]:
        fields = dataclasses.fields(self)
        return [field.name for field in fields if not field.metadata.get("static")]

    def _note(self, **given: Any) -> None:
        """Remembers how these arguments were written, once their fields are set."""
        labels, lists = [], {}
        for name, value in given.items():
            if getattr(self, name) is not None:
                pieces = pieces_as_given(getattr(self, name), value)
                axes = tuple(map(axes_of, pieces))
                labels += [(name, Labels(axes))] if any(axes) else []
                lists |= lists_among(pieces, name) if name in self._pytrees else {}
        self._labels = Spelling.of(labels, lists)

    def _axes(self, name: str, leaf: int = 0) -> tuple:
        labels = dict(vars(self).get("_labels", ())).get(name)
        return labels.leaves[leaf] if labels else ()

    @property
    def _has_one_order(self) -> bool:
        """Whether arguments can be compared entry by entry, before they are matched."""
        return len({labels for _, labels in vars(self)["_labels"]}) <= 1

    def _with(self, **fields: Any) -> Self:
        # Equinox would hold on to a `copy` for good, and so to its tracers.
        changed = object.__new__(type(self))
        vars(changed).update(vars(self) | fields)
        return changed

    def _matched(self, space: Space) -> Self:
        """A copy whose arguments are as it `_wants` them."""
        wanted, lists = self._wants(space), lists_in(vars(self).get("_labels"))
        fields = {}
        for name in self._arguments:
            value = getattr(self, name)
            leaves, structure = jax.tree.flatten(value, _is_sparse)
            if value is None or _is_matched(value):
                continue
            written = [
                Written(
                    x,
                    self._axes(name, i),
                    (name, i) in lists,
                    lists.get((name, i), False),
                )
                for i, x in enumerate(leaves)
            ]
            value = structure.unflatten(written)
            fields[name] = matched(value, wanted[name], name, space.matcher)
        return self._with(**fields)


def with_even_lists(tree: T) -> T:
    """Notes the lists whose entries are all equal, while the host can see them."""

    def is_even(array: Any) -> bool:
        known = concrete(array)
        return known is not None and np.unique(known).size == 1

    def noted(node: Any) -> Any:
        if not _is_matched(node):
            return node
        fields = {name: with_even_lists(vars(node)[name]) for name in node._arguments}
        if lists := lists_in(vars(node).get("_labels")):
            leaves = {name: jax.tree.leaves(own) for name, own in fields.items()}
            lists = {
                (n, i): was or is_even(leaves[n][i]) for (n, i), was in lists.items()
            }
            fields["_labels"] = Spelling.of(node._labels, lists)
        return node._with(**fields)

    return jax.tree.map(noted, tree, is_leaf=_is_matched)
