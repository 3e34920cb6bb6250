"""From the user's point and sets to independent parts: flat vectors with blocks."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._atoms.exponential import is_live, safe_exp
from .._atoms.interval import Interval
from .._linalg.limits import require_room
from .._linalg.metric import (
    AbstractMetric,
    Euclidean,
    Weights,
)
from .._linalg.nonlinear import is_nonlinear
from .._linalg.operators import AbstractOperator, Dense, Identity
from .._linalg.structured import densify_if_small, selection
from .._linalg.table import Table
from .._metrics import KL, fit_weights
from .._problem.blocks import Block, Stack
from .._runtime.arrays import (
    Flag,
    Vector,
    batches_of,
    concatenate,
    constant,
    signature,
    split,
    stacked,
)
from .._sets.base import AbstractBuiltInSet, AbstractSet, direct, members
from .._sets.building import Preimage, pull_back
from .._sets.nonlinear import Nonlinear
from .._space.space import Space
from .part_kinds import BoxPart, EntropicPart, FlatPart, Hints, Part
from .parts import Term, find_terms, linked_leaves
from .rewriting import Rule
from .rules import has_rows, join_copies

# A run of `Solution.state`: the index of a term, and that of its block or its leaf.
Segment = tuple[int, int]


class Lowering(NamedTuple):
    """What the plan allows.

    Attributes:
        takes_polar: Whether a cone alone is reached through its polar.
        clips: The most boxes on a leaf that one clip may serve; `None` is any number.
        min_copies: How many like sets are handled as one.
        stacking_rules: Those that run before rows are scaled to unit length.
        plain_rules: Those that run next, in the user's coordinates.
        final_rules: Those that the active set does without. They fold the metric in.
    """

    takes_polar: bool
    clips: int | None
    min_copies: int | None = None
    stacking_rules: tuple[Rule, ...] = ()
    plain_rules: tuple[Rule, ...] = ()
    final_rules: tuple[Rule, ...] = ()
    hints: Hints = Hints()


class Objective(NamedTuple):
    """The user's, fitted to the point. The lists have an item for each leaf."""

    weights: list[Array] | None = None
    metric: AbstractMetric | KL | None = None
    linear: list[Array] | None = None
    guess: list[Array] | None = None


class Placed(NamedTuple):
    """A part, and where its point and its multipliers belong."""

    part: Part
    leaves: tuple[int, ...]
    segments: list[Segment]

    def state_from(self, runs: dict[Segment, Vector], like: Vector) -> Vector:
        """Its multipliers. Those that hold fixed leaves come last, unstored."""
        assert not isinstance(self.part, BoxPart)
        own = concatenate([runs[segment] for segment in self.segments], like)
        return jnp.pad(own, (0, self.part.stack.rows - own.size))


class Lowered(NamedTuple):
    parts: list[Placed]
    lengths: dict[Segment, int]  # in the order of `Solution.state`

    @property
    def rows(self) -> int:
        return sum(self.lengths.values())

    def runs(self, state: Vector) -> dict[Segment, Vector]:
        return dict(zip(self.lengths, split(state, self.lengths.values()), strict=True))


def lower(
    x0: PyTree[Array],
    sets: tuple[AbstractSet, ...],
    space: Space,
    lowering: Lowering,
    objective: Objective,
    fixed: tuple[int, ...] = (),
    apart: bool = True,
) -> Lowered:
    """The leaves in `fixed` are constants. Unless `apart`, the point is one part."""
    # The compiler would otherwise work through constant matrices itself, very slowly.
    sets = jax.tree.map(
        lambda a: jax.lax.optimization_barrier(a) if eqx.is_array(a) and a.ndim else a,
        sets,
    )
    terms = find_terms(sets, space, fixed)
    is_alone = len(sets) == 1 and not isinstance(sets[0], Preimage)
    # The polar needs x0 − M⁻¹q as the point, which a weak weight makes far too large.
    has_metric = objective.weights is not None or objective.metric is not None
    is_alone &= objective.linear is None or not has_metric
    call = _Call(
        jax.tree.leaves(x0),
        objective,
        terms,
        space,
        lowering._replace(takes_polar=lowering.takes_polar and is_alone),
        fixed,
        {},
    )
    for index, term in enumerate(terms):
        if _is_stored_by_leaf(term):
            sizes = map(np.prod, term.space.shapes)
            call.lengths.update({(index, i): int(n) for i, n in enumerate(sizes)})
        elif term.is_ignored:  # its multipliers keep their place in the state
            blocks = eqx.filter_eval_shape(
                lambda t=term: t.set._lowered(t.space.unchecked())
            )
            call.lengths.update({(index, j): b.rows for j, b in enumerate(blocks)})
    metric = objective.metric
    needs_whole = lowering.hints.has_zero_weights or isinstance(metric, AbstractMetric)
    is_whole = needs_whole or not apart
    groups = [tuple(range(len(call.point)))] if is_whole else linked_leaves(terms)
    # These move a leaf that no set touches.
    if objective.linear is not None or (isinstance(metric, KL) and metric.logits):
        placed = {*fixed, *(leaf for leaves in groups for leaf in leaves)}
        groups += [(i,) for i, x in enumerate(call.point) if x.size and i not in placed]
    readers = collections.defaultdict(list)
    for index, term in enumerate(terms):
        for leaf in term.reads:
            readers[leaf].append(index)
    parts = [
        call.place(leaves, sorted({i for leaf in leaves for i in readers[leaf]}))
        for leaves in groups
    ]
    return Lowered(parts, dict(sorted(call.lengths.items())))


def _is_stored_by_leaf(term: Term) -> bool:
    """Whether it has a multiplier for each entry, also of leaves that are elsewhere."""
    is_partial = bool(term.space.unread) and not isinstance(
        term.set, AbstractBuiltInSet
    )
    return is_partial or term.limits is not None


class _Call(NamedTuple):
    point: list[Array]
    objective: Objective
    terms: list[Term]
    space: Space
    lowering: Lowering
    fixed: tuple[int, ...]
    lengths: dict[Segment, int]

    def place(self, leaves: tuple[int, ...], own: list[int]) -> Placed:
        """`own` lists the terms that read these leaves."""
        space = self.space.unchecked().holding([self.point[i] for i in leaves])
        clips, are_boxes = self.lowering.clips, all(self.terms[i].limits for i in own)
        can_clip = bool(own) and (clips is None or len(own) <= clips)
        can_clip &= not self.lowering.hints.has_zero_weights
        if are_boxes and can_clip and self.objective.metric is None:
            return self._box_part(leaves[0], own, space)
        if isinstance(self.objective.metric, KL):
            return self._entropic_part(self.objective.metric, leaves, own, space)
        x0 = space.flatten([self.point[i] for i in leaves])
        x0 = space.finite(x0, "x0") + space.zero
        metric, polar = self._metric_of(leaves, space), None
        if self.lowering.takes_polar and own:
            polar = self.terms[0].set._polar(self._space_of(self.terms[0], space))
        if polar is not None and self.fixed:
            raise ValueError(
                "A `Cone` alone needs every parameter to be floating and to have an "
                "update, but got a constant one. Use `Preimage` to choose its leaves."
            )
        if polar is None:
            pairs = list(self._blocks(own, leaves, space))
        else:
            pairs = [(_polar_under(metric, polar, x0), [(0, 0)])]
            self.lengths[0, 0] = polar.rows
        stack, segments = self._stacked(pairs, leaves, x0)
        linear, is_polar = self._share_of("linear", leaves, space), polar is not None
        guess = self._share_of("guess", leaves, space) if stack.is_nonlinear else None
        part = FlatPart(x0, metric, stack, space.is_valid, space.zero, is_polar, linear)
        part = dataclasses.replace(part, hints=self.lowering.hints, guess=guess)
        return Placed(part, leaves, segments)

    def _stacked(
        self,
        pairs: list[tuple[Block, list[Segment]]],
        leaves: tuple[int, ...],
        x0: Vector,
    ) -> tuple[Stack, list[Segment]]:
        """The blocks, and one more that holds any fixed leaves in place."""
        pairs = sorted(pairs, key=lambda pair: not is_nonlinear(pair[0].operator))
        if held := [leaf for leaf in leaves if leaf in self.fixed]:
            picks = _picking(held, self._runs(leaves))
            values = picks.apply(x0)
            pairs = [*pairs, (Block(picks, Interval(values, values)), [])]
        stack = Stack(tuple(block for block, _ in pairs if block.rows))
        return stack, [s for _, segments in pairs for s in segments]

    def _share_of(
        self, name: str, leaves: tuple[int, ...], space: Space
    ) -> Vector | None:
        if (given := getattr(self.objective, name)) is None:
            return None
        return space.finite(space.spread([given[i] for i in leaves]), name)

    def _entropic_part(
        self, divergence: KL, leaves: tuple[int, ...], own: list[int], space: Space
    ) -> Placed:
        x0 = space.flatten([self.point[i] for i in leaves]) + space.zero
        logits = divergence._logits_of(x0, space)
        mass = constant(jnp.sum(safe_exp(logits)))
        pairs = list(self._blocks(own, leaves, space))
        for block, segments in pairs:
            if is_nonlinear(block.operator) or not has_rows(block.atom):
                raise _not_linear(self.terms[segments[0][0]].set)
        stack, segments = self._stacked(pairs, leaves, x0)
        if (linear := self._share_of("linear", leaves, space)) is not None:
            logits -= jnp.where(is_live(logits), linear, 0)
        part = EntropicPart(logits, stack, space.is_valid, space.zero, mass)
        return Placed(part, leaves, segments)

    def _metric_of(self, leaves: tuple[int, ...], space: Space) -> AbstractMetric:
        weights, metric, *_ = self.objective
        if isinstance(metric, AbstractMetric):
            space.checks.extend(self.space.checks)
            return metric
        if weights is None:
            return Euclidean()
        return fit_weights(space.spread([weights[i] for i in leaves]), space)

    def _box_part(self, leaf: int, own: list[int], space: Space) -> Placed:
        x0, boxes, segments = space.finite(self.point[leaf], "x0"), [], []
        for index in own:
            term = self.terms[index]
            position = term.leaves[leaf]
            assert term.limits is not None
            bounds = space.interval(*term.limits[position])
            boxes.append(bounds.map(lambda b: b.reshape(x0.shape) if b.ndim else b))
            segments.append((index, position))
        weights, _, linear, _ = self.objective
        space = dataclasses.replace(space, takes_zero_costs=False)
        metric = Euclidean() if weights is None else fit_weights(weights[leaf], space)
        slope = None if linear is None else space.finite(linear[leaf], "linear")
        part = BoxPart(x0, metric, boxes, space.is_valid)
        return Placed(
            part if slope is None else part.absorbing(slope), (leaf,), segments
        )

    def _space_of(self, term: Term, part: Space) -> Space:
        return dataclasses.replace(term.space, checks=part.checks)

    def _runs(self, leaves: tuple[int, ...]) -> dict[int, range]:
        """Where each leaf lies in the vector of its part."""
        ends = itertools.accumulate((self.point[i].size for i in leaves), initial=0)
        return dict(
            zip(leaves, itertools.starmap(range, itertools.pairwise(ends)), strict=True)
        )

    def _copies(self, own: list[int]) -> list[list[int]]:
        """The terms, with enough like ones on the same leaves gathered in a list."""
        least = self.lowering.min_copies

        def key(term: Term) -> object:
            has_arrays = any(map(eqx.is_array, jax.tree.leaves(term.set)))
            if least is None or not has_arrays or _is_stored_by_leaf(term):
                return object()
            seen = jax.tree.structure(term.space.template), tuple(term.space.shapes)
            return signature(term.set), seen, tuple(term.leaves), term.space.unread

        batches = batches_of((key(self.terms[i]) for i in own), least or 1)
        return [[own[i] for i in batch] for batch in batches]

    def _blocks(
        self, own: list[int], leaves: tuple[int, ...], space: Space
    ) -> Iterator[tuple[Block, list[Segment]]]:
        runs = self._runs(leaves)
        for group in self._copies(own):
            term = self.terms[group[0]]
            chosen = [leaf for leaf in term.reads if leaf in runs]
            positions = [term.leaves[leaf] for leaf in chosen]
            if term.limits is not None:
                seen = jax.tree.leaves(term.space.template)
                inner = space.holding([seen[i] for i in positions])
                blocks = direct(inner.box([term.limits[i] for i in positions]), inner)
            else:
                blocks = _lower_all(
                    [self.terms[i].set for i in group], self._space_of(term, space)
                )
            picks = _picking(chosen, runs)
            for j, block in enumerate(blocks):
                if _is_stored_by_leaf(term):
                    segments = [(group[0], i) for i in positions]
                else:
                    segments = [(index, j) for index in group]
                    self.lengths.update(
                        dict.fromkeys(segments, block.rows // len(group))
                    )
                yield pull_back(block, picks), segments


def _picking(chosen: list[int], runs: dict[int, range]) -> AbstractOperator:
    """Takes the vector of a part to that of its `chosen` leaves."""
    size = next(reversed(runs.values())).stop
    if len(chosen) == len(runs) and chosen == [*runs]:
        return Identity(size)
    indices = np.concatenate([np.arange(runs[i].start, runs[i].stop) for i in chosen])
    return selection(Table(indices[:, None], size))


def _names(constraint: AbstractSet) -> list[str]:
    inner = getattr(constraint, "set", None)
    if isinstance(inner, AbstractSet) and not isinstance(constraint, Nonlinear):
        return [name for own in members(inner) for name in _names(own)]
    return [type(constraint).__name__]


def _not_linear(constraint: AbstractSet) -> ValueError:
    return ValueError(
        "`KL` takes only linear sets, which are rows and bounds, but got "
        f"{' & '.join(_names(constraint))}. Other sets are known by their Euclidean "
        "projection alone. Write it as a `Polyhedron`, or use another metric."
    )


def _polar_under(metric: AbstractMetric, polar: Block, like: Vector) -> Block:
    """Under the inner product M, the polar of cone(V) is {V M x ≤ 0}."""
    if isinstance(metric, Weights):
        return Block(polar.operator.scale_columns(metric.root**2), polar.atom)
    if isinstance(metric, Euclidean):
        return polar
    require_room(
        polar.operator.shape, "A `metric` would make a cone's generators dense"
    )
    return Block(Dense(jax.vmap(metric.force)(polar.operator.dense(like))), polar.atom)


def _lower_all(copies: list[AbstractSet], space: Space) -> list[Block]:
    """Like sets are traced once, under `vmap`."""
    if len(copies) == 1:
        return copies[0]._lowered(space)

    def lower_one(member: AbstractSet) -> tuple[list[Block], Flag]:
        own = space.unchecked()
        blocks = [
            Block(densify_if_small(b.operator, own.zero), b.atom)
            for b in member._lowered(own)
        ]
        shapes.extend(block.operator.shape for block in blocks)
        return blocks, own.is_valid

    shapes: list[tuple[int, int]] = []
    blocks, are_valid = eqx.filter_vmap(lower_one)(stacked(copies))
    space.check(are_valid, "one of several like sets is invalid")
    return [join_copies(b, len(copies), s) for b, s in zip(blocks, shapes, strict=True)]
