"""Eliminating the unknowns that have few neighbours, so that a narrower band is left.

Each round takes unknowns of which no two are neighbours, so it is one sequential step.
The host finds the rounds once for each pattern, and the device runs them.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from .._constants.thresholds import (
    LEAST_SHARE,
    MAX_ELIMINATIONS,
    MAX_NEIGHBOURS,
    MAX_UPDATES,
)
from .._runtime.arrays import Vector
from .._runtime.loops import scan
from .indexing import Indices, on_device, summed, take
from .krylov import LinearMap
from .pattern import Ordered, narrowest_order, pairs_within

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Schedule = Int[np.ndarray, "rounds kinds items"]


def _independent(graph: "csr_array") -> Bool[np.ndarray, " unknowns"]:
    """Those with the fewest neighbours go first. The graph includes its diagonal."""
    degrees, size = np.diff(graph.indptr), len(graph.indptr) - 1
    ties = np.random.default_rng(0).permutation(size)
    ranks = np.argsort(np.lexsort((ties, degrees)))
    is_open = degrees <= min(np.median(degrees), MAX_NEIGHBOURS)
    chosen = np.zeros(size, bool)
    while is_open.any():
        bids = np.where(is_open, ranks, size)
        least = np.minimum.reduceat(bids[graph.indices], graph.indptr[:-1])
        chosen |= is_open & (bids == least)
        is_open &= ~np.logical_or.reduceat(chosen[graph.indices], graph.indptr[:-1])
    return chosen


def _padded(rounds: list[list[Indices]], beyond: int) -> Schedule:
    """The first kind of index is written to, so its padding is out of range."""
    longest = max(len(own[0]) for own in rounds)
    padded = np.zeros((len(rounds), len(rounds[0]), longest), np.int32)
    padded[:, 0] = beyond
    for place, own in zip(padded, rounds, strict=True):
        place[:, : len(own[0])] = own
    return padded


def _in_rounds(
    step: Callable, start: Vector, inputs: tuple, reverse: bool = False
) -> Vector:
    return scan(lambda x, row: (step(x, *row), None), start, inputs, reverse)[0]


class Elimination:
    """The rounds for a Gram matrix, whose entries and fill are held in slots.

    Attributes:
        core: The unknowns that are left, in the order of their band.
        core_pairs: The row and the column in that band of each entry that is left.
        updates: In each round, the slot to change, its two factors, and their pivot.
        links: In each round, each neighbour of a pivot, that pivot, and their slot.
    """

    def __init__(
        self, size: int, links: list[list[Indices]], left: Indices, graph: "csr_array"
    ):
        order, self.bandwidth = narrowest_order(graph)
        first, second = graph.nonzero()
        self.size, self.core = size, left[order]
        self.core_pairs = np.argsort(order)[np.stack([first, second])]
        ends = [(left[first], left[second]), (np.arange(size),) * 2, *links]
        self._keys = np.unique(np.concatenate([self._key(*both) for both in ends]))
        updates = [self._updates(*both) for both in links]
        self.updates = _padded(updates, len(self._keys))
        self.links = _padded([[*both, self._slot(*both)] for both in links], size)

    def _key(self, rows: Indices, columns: Indices) -> Indices:
        least = np.minimum(rows, columns).astype(np.int64)
        return least * self.size + np.maximum(rows, columns)

    def _slot(self, rows: Indices, columns: Indices) -> Indices:
        return np.searchsorted(self._keys, self._key(rows, columns))

    def _updates(self, neighbours: Indices, pivots: Indices) -> list[Indices]:
        first, second = pairs_within(pivots)
        first, second = first[first <= second], second[first <= second]
        slots, own = self._slot(neighbours, pivots), pivots[first]
        target = self._slot(neighbours[first], neighbours[second])
        return [target, slots[first], slots[second], self._slot(own, own)]

    def _factorise(self, terms: Vector, rows: Indices, columns: Indices) -> Vector:
        def step(slots: Vector, update: jax.Array) -> Vector:
            left, right, pivot = slots.at[update[1:]].get(mode="promise_in_bounds")
            change = left * right / (1 + jnp.maximum(pivot, 0))
            return slots.at[update[0]].add(-change, mode="drop")

        count = len(self._keys)
        places = np.where(rows <= columns, self._slot(rows, columns), count)
        return _in_rounds(
            step, summed(terms, places, count), (on_device(self.updates),)
        )

    def inverse(
        self,
        terms: Vector,
        rows: Indices,
        columns: Indices,
        core_inverse: Callable[[Vector, Indices, Indices], LinearMap],
    ) -> LinearMap:
        """That of the identity plus these terms, given the same for a band."""
        slots, unknowns = self._factorise(terms, rows, columns), np.arange(self.size)
        left = take(slots, self._slot(*self.core[self.core_pairs]))
        solve_core = core_inverse(left, *self.core_pairs)
        diagonal = 1 + jnp.maximum(take(slots, self._slot(unknowns, unknowns)), 0)
        neighbours, pivots, shared = self.links.swapaxes(0, 1)
        factors = take(slots, shared) / take(diagonal, pivots)

        def spread(x: Vector, to: jax.Array, source: jax.Array, own: Vector) -> Vector:
            found = x.at[source].get(mode="fill", fill_value=0)
            return x.at[to].add(-own * found, mode="drop")

        def inverse(rhs: Vector) -> Vector:
            down, up = on_device(neighbours), on_device(pivots)
            rhs = _in_rounds(spread, rhs, (down, up, factors))
            found = solve_core(take(rhs, self.core))
            x = (rhs / diagonal).at[on_device(self.core)].set(found)
            return _in_rounds(spread, x, (up, down, factors), reverse=True)

        return inverse


@functools.lru_cache(maxsize=32)
def eliminate(ordered: Ordered) -> Elimination | None:
    """`None` if too few unknowns have few neighbours."""
    graph, left, links = ordered.graph, np.arange(ordered.members.size), []
    while len(links) < MAX_ELIMINATIONS:
        chosen = _independent(graph)
        border = graph[~chosen][:, chosen]
        neighbours, pivots = border.nonzero()
        updates = np.sum(np.bincount(pivots) ** 2) / 2
        if chosen.mean() < LEAST_SHARE or not 0 < updates <= MAX_UPDATES:
            break
        links.append([left[~chosen][neighbours], left[chosen][pivots]])
        graph, left = graph[~chosen][:, ~chosen] + border @ border.T, left[~chosen]
    return Elimination(ordered.members.size, links, left, graph) if links else None
