"""Finding the leaves that each set reads. Sets that share none are solved apart."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxtyping import Array

from .._sets.base import AbstractEntrywiseSet, AbstractSet, members
from .._sets.building import Preimage, leaves_read, read_together
from .._sets.soft import Soft
from .._space.space import Space


class Term(NamedTuple):
    """One set, on the leaves that it sees.

    Attributes:
        space: The point as the set sees it.
        leaves: For the index of a leaf of `x0`, its place among those of that point.
        reads: The leaves of `x0` that it constrains.
        limits: For an entrywise set, the bounds on each leaf of that point.
        is_ignored: Whether it reads nothing but constants.
    """

    set: AbstractSet
    space: Space
    leaves: dict[int, int]
    reads: list[int]
    limits: list[tuple[Array, Array]] | None = None
    is_ignored: bool = False

    def given(self, fixed: frozenset[int]) -> "Term":
        """Without what it demands of the `fixed` leaves alone."""
        moving = [leaf for leaf in self.reads if leaf not in fixed]
        if self.limits is not None:
            return self._replace(reads=moving)
        return self if moving else self._replace(reads=[], is_ignored=True)


def find_terms(
    sets: tuple[AbstractSet, ...], space: Space, fixed: tuple[int, ...]
) -> list[Term]:
    terms, constants = _terms(sets, space, range(len(space.shapes))), frozenset(fixed)
    return [term.given(constants) for term in terms]


def _terms(
    sets: tuple[AbstractSet, ...], space: Space, leaves: Sequence[int]
) -> Iterator[Term]:
    pieces = [piece for member in sets for piece in member._pieces()]
    hard = [own.set if isinstance(own, Soft) else own for own in pieces]
    preimages = [own for own in hard if isinstance(own, Preimage)]
    found = iter(read_together(preimages, space) if preimages else [])
    places, everything = (
        {leaf: i for i, leaf in enumerate(leaves)},
        frozenset(range(len(leaves))),
    )
    for member, inner in zip(pieces, hard, strict=True):
        limits = None
        if isinstance(inner, Preimage):
            image, readings = next(found)
            picked = [own.whole for own in readings if own.whole is not None]
            if member is inner and 0 < len(set(picked)) == len(readings):
                yield from _terms(
                    members(inner.set), image, [leaves[i] for i in picked]
                )
                continue
            reads = leaves_read(readings) or everything
        elif isinstance(member, AbstractEntrywiseSet):
            limits = member._matched(space)._limits(space)
            reads = {
                i for i in everything if any(type(b) is not float for b in limits[i])
            }
        else:
            reads = (len(leaves) > 1 and member._reads(space)) or everything
        own = dataclasses.replace(space, unread=everything - reads)
        yield Term(member, own, places, [leaves[i] for i in sorted(reads)], limits)


def linked_leaves(terms: list[Term]) -> list[tuple[int, ...]]:
    """The leaves of each part, in the order in which its first set lists them."""
    links = [term.reads for term in terms if term.limits is None and term.reads]
    links += [
        [leaf] for term in terms if term.limits is not None for leaf in term.reads
    ]
    parts: dict[int, list[int]] = {}  # by the last link that joined it
    part_of: dict[int, int] = {}
    for number, link in enumerate(links):
        if len(link) == 1 and link[0] in part_of:
            continue
        joined = sorted({part_of[leaf] for leaf in link if leaf in part_of})
        earlier = [leaf for own in joined for leaf in parts.pop(own)]
        parts[number] = list(dict.fromkeys([*earlier, *link]))
        part_of.update(dict.fromkeys(parts[number], number))
    return sorted(map(tuple, parts.values()))
