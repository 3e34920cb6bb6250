"""Finding the leaves that each set reads. Sets that share none are solved apart."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from jaxtyping import Array

from .._sets.base import AbstractEntrywiseSet, AbstractSet, members
from .._sets.building import Preimage
from .._space.space import Space


class Term(NamedTuple):
    """One set, on the leaves that it sees.

    Attributes:
        space: The point as the set sees it.
        leaves: For each leaf of that point, its index among the leaves of `x0`.
        limits: For an entrywise set, the bounds on each of those leaves.
        is_ignored: Whether it reads nothing but constants.
    """

    set: AbstractSet
    space: Space
    leaves: tuple[int, ...]
    limits: list[tuple[Array, Array]] | None = None
    is_ignored: bool = False

    @property
    def reads(self) -> list[int]:
        """The leaves of `x0` that it constrains."""
        skipped = range(len(self.leaves)) if self.is_ignored else self.space.unread
        return [leaf for i, leaf in enumerate(self.leaves) if i not in skipped]

    def given(self, fixed: tuple[int, ...]) -> "Term":
        """Without what it demands of the `fixed` leaves alone."""
        if self.limits is None:
            return self._replace(is_ignored=set(self.reads) <= set(fixed))
        unread = {
            *self.space.unread,
            *(i for i, leaf in enumerate(self.leaves) if leaf in fixed),
        }
        return self._replace(
            space=dataclasses.replace(self.space, unread=tuple(sorted(unread)))
        )


def find_terms(
    sets: tuple[AbstractSet, ...], space: Space, fixed: tuple[int, ...]
) -> list[Term]:
    leaves = tuple(range(len(space.shapes)))
    return [
        term.given(fixed) for member in sets for term in _terms(member, space, leaves)
    ]


def _terms(
    member: AbstractSet, space: Space, leaves: tuple[int, ...]
) -> Iterator[Term]:
    if (pieces := member._pieces()) is not None:
        for piece in pieces:
            yield from _terms(piece, space, leaves)
        return
    member = member._aligned(space)
    if isinstance(member, Preimage):
        image, readings = member._read(space)
        picked = {reading.whole: None for reading in readings}
        if picked and None not in picked and len(picked) == len(readings):
            indices = [i for i in picked if i is not None]
            own = tuple(leaves[i] for i in indices)
            # A leaf keeps its labels unless it is reshaped.
            pairs = zip(indices, image.shapes, strict=True)
            axes = tuple(
                space.axes_of(i) if space.shapes[i] == shape else ()
                for i, shape in pairs
            )
            image = image.holding(image.template, axes=axes)
            for inner in members(member.set):
                yield from _terms(inner, image, own)
            return
    limits, everything = None, set(range(len(leaves)))
    if isinstance(member, AbstractEntrywiseSet):
        limits = member._limits(space)
        reads = {i for i in everything if not all(type(b) is float for b in limits[i])}
    else:
        reads = (len(leaves) > 1 and member._reads(space)) or everything
    unread = tuple(sorted(everything - reads))
    yield Term(member, dataclasses.replace(space, unread=unread), leaves, limits)


def linked_leaves(terms: list[Term]) -> list[tuple[int, ...]]:
    """The leaves of each part, in the order in which its first set lists them."""
    links = [term.reads for term in terms if term.limits is None and term.reads]
    links += [
        [leaf] for term in terms if term.limits is not None for leaf in term.reads
    ]
    parts: list[dict[int, None]] = []
    for link in links:
        joined = [part for part in parts if not part.keys().isdisjoint(link)]
        parts = [part for part in parts if part not in joined]
        parts.append(
            dict.fromkeys([*(leaf for part in joined for leaf in part), *link])
        )
    return sorted(map(tuple, parts))
