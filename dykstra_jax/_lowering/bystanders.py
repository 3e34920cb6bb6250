"""Entries whose size must not count towards the scale.

An entry that nothing ties to another is solved on its own. An entry that rests on a
bound has the same answer from any distance beyond it, so it is pulled in. Every path
gets its point from here.
"""

import functools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._atoms.interval import Interval, intersect, own_rounding, share_out
from .._atoms.thresholded import Simplices
from .._constants.precision import precision_of
from .._linalg.metric import AbstractMetric
from .._linalg.operators import Identity
from .._linalg.structured import is_selection
from .._problem.blocks import Block, Stack
from .._problem.scale import Scale
from .._runtime.arrays import (
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    change_in,
    concatenate,
    constant,
    max_abs,
)
from .._runtime.loops import when, zero_unless
from .._runtime.sharding import vary_together
from .._runtime.tangents import unmoved_solve
from .lone_rows import LoneRows
from .part_kinds import FlatPart

_MASK = 1e4  # times the least entry of a linear term


def _explicit_bounds(block: Block, like: Vector) -> Interval | None:
    """The bounds on single entries that the block's structure shows."""
    if isinstance(block.atom, Simplices) and is_selection(block.operator):
        block = Block(block.operator, block.atom.signs(like))
    return block.as_box() if block.is_entrywise else None


def tied_entries(stack: Stack, like: Vector, metric: AbstractMetric) -> Mask | None:
    """Under a full metric bounds become general rows, so they tie their entries."""
    stack, coupled = constant(stack), constant(metric).coupled
    masks = [own for own in (coupled, metric.costless) if own is not None]
    for block in sorted(stack.blocks, key=lambda block: block.is_linear):
        rows = jnp.ones(block.rows, bool)
        if block.is_rowwise and not block.atom.is_affine:
            if block.is_entrywise and coupled is None:
                continue
            rows = (block.bounds.lower > -jnp.inf) | (block.bounds.upper < jnp.inf)
        is_diagonal = block.is_rowwise and isinstance(block.operator, Identity)
        if (
            mask := rows if is_diagonal else block.operator.touched(rows, like)
        ) is None:
            return None
        masks.append(mask)
    return functools.reduce(jnp.logical_or, masks, jnp.zeros(like.shape, bool))


def _exact_box(stack: Stack, bounds: list[Interval | None]) -> Interval | None:
    """Where rounding has made a scaled bound cross a plain one, the plain one holds."""
    pairs = zip(stack.blocks, bounds, strict=True)
    plain = [own for block, own in pairs if is_selection(block.operator)]
    box, exact = _common(bounds), _common(plain)
    if box is None or exact is None or sum(map(bool, plain)) == sum(map(bool, bounds)):
        return box
    return box.map(exact.nearest)


def _counted(linear: Vector, box: Interval | None) -> Vector:
    """An outsize cost that presses an entry on its bound is a mask, and is capped."""
    if box is None:
        return linear
    is_pressed = jnp.isfinite(jnp.where(linear > 0, box.lower, box.upper))
    most = _MASK * jnp.min(jnp.where(linear == 0, jnp.inf, jnp.abs(linear)))
    return jnp.where(is_pressed, jnp.clip(linear, -most, most), linear)


class Bystanders(NamedTuple):
    """What the blocks, in the user's coordinates, mean for single entries of `x0`.

    It holds no derivative.

    Attributes:
        x0: The `point`, with its bystanders kept short of overflow.
        box: The bounds that must hold exactly, if any.
        bounds: For each block, the bounds that it sets, if any.
        tied: The entries that more than a box constrains; `None` for all.
        edge: `x0`, clipped to all bounds unless the metric couples the entry.
        is_empty: Whether bounds cross by more than rounding.
        push: The size of any linear term, as a length, but at most the sets'.
        given: The `edge` of the point as given, if `x0` has taken that term in.
    """

    stack: Stack
    point: Vector
    x0: Vector
    box: Interval | None
    bounds: list[Interval | None]
    lone_rows: list[LoneRows | None]
    tied: Mask | None
    edge: Vector
    is_empty: Flag | bool
    push: Scalar | None
    given: Vector | None

    @staticmethod
    def of(stack: Stack, part: FlatPart, tied: Mask | None) -> "Bystanders":
        stack, x0, metric, linear = constant((stack, part.x0, part.metric, part.linear))
        nothing: list = [None] * len(stack.blocks)
        explicit, lone = nothing, nothing
        if not part.is_polar:
            explicit = [_explicit_bounds(block, x0) for block in stack.blocks]
        if part.hints.has_lone_rows and not part.is_polar:
            lone = [LoneRows.of(block, x0) for block in stack.blocks]
        bounds = [
            box if rows is None else rows.box
            for box, rows in zip(explicit, lone, strict=True)
        ]
        common, coupled = _common(bounds), metric.coupled

        def edge_of(point: Vector) -> Vector:
            edge = point if common is None else common.nearest(point)
            # A coupled entry's distance from a bound moves other entries.
            for stays in (coupled, metric.costless):
                edge = edge if stays is None else jnp.where(stays, point, edge)
            return edge

        edge, given = edge_of(x0), None
        if part.absorbed is not None:
            given, linear = edge_of(part.absorbed[0]), part.absorbed[1]
        is_empty = False
        if (box := _common(explicit)) is not None:
            sizes = jnp.maximum(
                jnp.abs(box.nearest(x0)), Scale(0 * x0[0], tied).length(edge)
            )
            is_empty = jnp.any(box.lower - box.upper > 8 * own_rounding(sizes))
        # A masked score may be the lowest float, and its force must not overflow.
        far = precision_of(x0).largest / 2**12 / jnp.maximum(metric.stiffness, 1)
        if tied is not None:
            edge = jnp.where(tied, edge, jnp.clip(edge, -far, far))
        near = jnp.clip(x0, edge - far, edge + far)
        box = _exact_box(stack, explicit)
        push = None
        if linear is not None:
            push, extent = (
                metric.reach_of(_counted(linear, common)),
                max_abs(stack.hard_sizes(x0)),
            )
            push = jnp.where(extent > 0, jnp.minimum(push, extent), push)
        return Bystanders(
            stack, x0, near, box, bounds, lone, tied, edge, is_empty, push, given
        )

    @property
    def has_bounds(self) -> bool:
        return any(bounds is not None for bounds in self.bounds)

    def only_tied(self, x: Vector, otherwise: Vector | float = 0) -> Vector:
        return x if self.tied is None else jnp.where(self.tied, x, otherwise)

    @property
    def least_size(self) -> Scalar:
        """The size of `x0` if all entries beyond a bound come to rest on it."""
        size = max_abs(self.only_tied(self.edge))
        if self.push is None or self.given is not None:
            return self.counted(size)
        return jnp.maximum(size, self.push)

    def counted(self, size: Scalar) -> Scalar:
        """A size of `x0`, to which a linear term adds no more than its `push`."""
        if self.push is None or self.given is None:
            return size
        most = jnp.maximum(max_abs(self.only_tied(self.given)), self.push)
        return jnp.minimum(size, most)

    @property
    def overshoot(self) -> Vector:
        return self.only_tied(self.x0 - self.edge)

    def lifts(self, x: Vector) -> Vector:
        """How far clear of its bound each entry ends, if it starts beyond one."""
        return jnp.sign(self.overshoot) * (self.edge - x)

    def first_reach(self, stack: Stack, headroom: float) -> Scalar:
        """A distance beyond a bound that the other constraints are unlikely to undo."""
        others = Stack(tuple(b for b in stack.blocks if not b.is_entrywise))
        distances, least = jnp.abs(self.overshoot), self.least_size

        def reach() -> Scalar:
            pulls = others.outside(others.apply(self.only_tied(self.edge)))
            size = jnp.maximum(least, others.length(pulls))
            is_ordinary = distances <= precision_of(size).headroom ** 2 * size
            return headroom * jnp.maximum(
                size, max_abs(jnp.where(is_ordinary, distances, 0))
            )

        if self.box is not None:
            return reach()
        return when(jnp.any(distances > 0), reach, least)  # lone rows are rare

    def pulled(
        self, reach: Scalar | None, others: Vector | float | None = None
    ) -> Vector:
        """`x0` within `reach` of its bounds. Entries that are not tied are solved."""
        x0 = self.point
        if reach is not None:
            x0 = self.edge + jnp.sign(self.overshoot) * reach
            x0 = jnp.where(jnp.abs(self.overshoot) > reach, x0, self.x0)
        return self.only_tied(x0, self.edge if others is None else others)

    def saved(self, reach: Scalar | None) -> Vector | None:
        """The part of the point that bounds take off before a path sees it."""
        if reach is None and (self.box is None or self.tied is None):
            return None
        return jnp.where(self.is_free(), 0, self.x0 - self.pulled(reach))

    def is_free(self) -> Mask:
        """The entries that nothing ties, and that no bound holds."""
        is_free = self.only_tied(jnp.zeros(self.x0.shape, bool), True)
        if self.box is None:
            return is_free
        return is_free & ~jnp.logical_or(*self.box.face(self.point, 0.0))

    def _shares(self, normal: Vector) -> list[Vector | None]:
        """Each block's multipliers for a normal of the bounds. Lone rows come last."""
        order = [i for i, own in enumerate(self.bounds) if own]
        order.sort(key=lambda i: self.lone_rows[i] is not None)
        shares: list[Vector | None] = [None] * len(self.bounds)
        boxes = [own for i in order if (own := self.bounds[i])]
        for i, own in zip(order, share_out(normal, boxes), strict=True):
            rows, operator = self.lone_rows[i], self.stack.blocks[i].operator
            shares[i] = rows.multipliers(own) if rows else operator.apply(own)
        return shares

    def multipliers(self, normal: Vector) -> Vector:
        pairs = zip(self.stack.blocks, self._shares(normal), strict=True)
        parts = [jnp.zeros(b.rows, normal.dtype) if s is None else s for b, s in pairs]
        return concatenate(parts, normal)

    def refitted(
        self, multipliers: Vector, start: Vector, metric: AbstractMetric
    ) -> Vector:
        """A warm start, with the bounds' multipliers redone for pulled entries."""
        side = jnp.sign(self.x0 - start)
        others = jnp.where(self.multipliers(side) == 0, multipliers, 0)
        beyond = metric.force(start - self.edge)
        normal = side * jnp.maximum(side * (beyond - self.stack.adjoint(others)), 0)
        return others + self.multipliers(normal)

    def drag(self, stack: Stack, normal: Vector) -> Vector:
        """The force on other entries, as lone rows that exert this `normal` tilt.

        That is (L − L₀)ᵀ λ, which is zero, for the λ whose force is `normal` where that
        is not zero. Posing both as one system gives every derivative.
        """
        operators = [block.operator for block in stack.blocks]
        operators, normal = vary_together((operators, normal))

        def turned(forces: Vector) -> Matrix:
            signs = jnp.sign(constant(normal))
            shares = self._shares(signs)
            triples = zip(operators, self.lone_rows, shares, strict=True)
            change = sum(
                change_in(operator).adjoint(
                    own * (signs * forces).at[rows.columns].get(mode="clip")
                )
                for operator, rows, own in triples
                if rows and own is not None
            )
            return jnp.stack([signs**2 * change, (signs**2 - 1) * change])

        def matvec(forces: Matrix) -> Matrix:
            is_needed, zeros = jnp.any(constant(normal) != 0), jnp.zeros_like(forces)
            return forces + zero_unless(is_needed, partial(turned, forces[0]), zeros)

        def solve() -> Vector:
            return unmoved_solve(matvec, jnp.stack([normal, jnp.zeros_like(normal)]))[1]

        # Such rows are rare, so nothing is prepared for the backward pass.
        return jax.checkpoint(solve, prevent_cse=False)()

    def of_tied_rows(self, stack: Stack, multipliers: Vector) -> Vector:
        if (tied := self.tied) is None:
            return multipliers
        parts = [
            jnp.where(_reaches(block, tied), own, 0) if block.is_entrywise else own
            for block, own in stack.each(multipliers)
        ]
        return concatenate(parts, multipliers)

    def bounding(self, stack: Stack, entries: Mask | None) -> Stack:
        """With bounds on these `entries` only, whatever the coordinates."""
        if entries is None:
            return stack

        def trimmed(block: Block) -> Block:
            if not block.is_entrywise or block.atom.is_affine:
                return block
            bounds = block.bounds.only_where(_reaches(block, entries))
            return Block(block.operator, bounds, block.orthonormal)

        return Stack(tuple(map(trimmed, stack.blocks)))


def _reaches(block: Block, entries: Mask) -> Mask:
    return block.operator.apply(entries.astype(block.bounds.lower.dtype)) != 0


def _common(bounds: list) -> Interval | None:
    present = [own for own in bounds if own is not None]
    return intersect(present) if present else None
