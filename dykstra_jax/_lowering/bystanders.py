"""Entries whose size must not count towards the scale.

An entry that nothing ties to another is solved on its own. An entry that rests on a
bound has the same answer from any distance beyond it, so it is pulled in.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.interval import Interval, intersect, share_out
from .._atoms.thresholded import Simplices
from .._linalg.metric import AbstractMetric
from .._linalg.operators import Identity
from .._linalg.structured import is_selection
from .._problem.blocks import Block, Stack
from .._runtime.arrays import (
    Mask,
    Scalar,
    Vector,
    concatenate,
    constant,
    max_abs,
    nonzero_or_one,
)
from .._runtime.precision import precision_of


def _explicit_bounds(block: Block, like: Vector) -> Interval | None:
    """The bounds on single entries that the block's structure shows."""
    if isinstance(block.atom, Simplices) and is_selection(block.operator):
        block = Block(block.operator, block.atom.signs(like))
    return block.as_box() if block.is_entrywise else None


class _LoneRows(NamedTuple):
    """Those rows of a matrix that happen to have a single entry."""

    columns: jax.Array
    values: Vector  # zero for the other rows
    bounds: Interval  # on each row's entry

    @staticmethod
    def of(block: Block, like: Vector) -> "_LoneRows | None":
        entries = block.operator.lone_entries(like) if block.is_linear else None
        return entries and _LoneRows(*entries, block.bounds.divided(entries[1]))

    def as_box(self, size: int) -> Interval:
        none = jnp.full(size, jnp.inf, self.values.dtype)
        return Interval(
            (-none).at[self.columns].max(self.bounds.lower, mode="drop"),
            none.at[self.columns].min(self.bounds.upper, mode="drop"),
        )

    def multipliers(self, normal: Vector, box: Interval) -> Vector:
        """Equal shares of a normal of `box`, for the rows that bind."""

        def at_rows(vector: Vector) -> Vector:
            return vector.at[self.columns].get(mode="clip")

        own, common = at_rows(normal), box.map(at_rows)
        binds = jnp.where(
            own > 0,
            self.bounds.upper == common.upper,
            self.bounds.lower == common.lower,
        )
        binds = (binds & (self.values != 0)).astype(own.dtype)
        counts = at_rows(jax.ops.segment_sum(binds, self.columns, normal.size))
        return binds * own / nonzero_or_one(counts * self.values)


def _tied(stack: Stack, like: Vector, coupled: Mask | None) -> Mask | None:
    """Under a full metric bounds become general rows, so they tie their entries."""
    masks = [] if coupled is None else [coupled]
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


class Bystanders(NamedTuple):
    """What the blocks, in the user's coordinates, mean for single entries of `x0`.

    Attributes:
        box: The bounds that must hold exactly, if any.
        bounds: For each block, the bounds that it sets, if any.
        tied: The entries that more than a box constrains; `None` for all.
        edge: `x0`, clipped to all bounds unless the metric couples the entry.
    """

    stack: Stack
    x0: Vector
    box: Interval | None
    bounds: list[Interval | None]
    lone_rows: list[_LoneRows | None]
    tied: Mask | None
    edge: Vector

    @staticmethod
    def of(
        stack: Stack, x0: Vector, coupled: Mask | None, has_bounds: bool
    ) -> "Bystanders":
        still, like = constant((stack, x0))
        nothing: list = [None] * len(stack.blocks)
        explicit, lone = nothing, nothing
        if has_bounds:
            explicit = [_explicit_bounds(block, like) for block in stack.blocks]
            lone = [_LoneRows.of(block, like) for block in still.blocks]
        bounds = [
            constant(box) if rows is None else rows.as_box(x0.size)
            for box, rows in zip(explicit, lone, strict=True)
        ]
        common = _common(bounds)
        edge = like if common is None else common.nearest(like)
        if coupled is not None:  # their distance from a bound moves other entries
            edge = jnp.where(coupled, like, edge)
        return Bystanders(
            stack,
            x0,
            _common(explicit),
            bounds,
            lone,
            _tied(still, like, coupled),
            edge,
        )

    @property
    def has_bounds(self) -> bool:
        return any(bounds is not None for bounds in self.bounds)

    def only_tied(self, x: Vector) -> Vector:
        return x if self.tied is None else jnp.where(self.tied, x, 0)

    @property
    def least_size(self) -> Scalar:
        """The size of `x0` if all entries beyond a bound come to rest on it."""
        return max_abs(self.only_tied(self.edge))

    @property
    def overshoot(self) -> Vector:
        return self.only_tied(constant(self.x0) - self.edge)

    def is_lifted(self, x: Vector, slack: Scalar) -> Mask:
        """The entries that start beyond a bound, and end clear of it."""
        return jnp.sign(self.overshoot) * (self.edge - x) > slack

    def size_given(self, x: Vector, slack: Scalar) -> Scalar:
        """The size of `x0`, in which an entry that rests on a bound counts as that."""
        if not self.has_bounds:
            return self.least_size
        return max_abs(
            self.only_tied(
                jnp.where(self.is_lifted(x, slack), constant(self.x0), self.edge)
            )
        )

    def first_reach(self) -> Scalar:
        """A distance beyond a bound that the other constraints are unlikely to undo."""
        headroom, distances = precision_of(self.x0).headroom, jnp.abs(self.overshoot)
        edge, stack = self.only_tied(self.edge), constant(self.stack)
        others = Stack(tuple(block for block in stack.blocks if not block.is_entrywise))
        size = jnp.maximum(self.least_size, others.violation(edge))
        ordinary = jnp.where(distances <= headroom**2 * size, distances, 0)
        return headroom * jnp.maximum(size, max_abs(ordinary))

    def is_pulled(self, reach: Scalar) -> Mask:
        return jnp.abs(self.overshoot) > reach

    def pulled(self, reach: Scalar | None) -> Vector:
        """`x0` within `reach` of its bounds. Entries that are not tied are solved."""
        x0 = self.x0
        if reach is not None:
            nearer = self.edge + jnp.sign(self.overshoot) * reach
            x0 = jnp.where(self.is_pulled(reach), nearer, x0)
        if self.tied is None or self.box is None:
            return x0
        return jnp.where(self.tied, x0, self.box.project(self.x0))

    def multipliers(self, normal: Vector) -> Vector:
        """The blocks' multipliers that add up to a normal of the bounds."""
        bounds = [own for own in self.bounds if own is not None]
        shares, parts = iter(share_out(normal, bounds)), []
        for block, own, rows in zip(
            self.stack.blocks, self.bounds, self.lone_rows, strict=True
        ):
            if own is None:
                parts.append(jnp.zeros(block.rows, normal.dtype))
            elif rows is None:
                parts.append(constant(block.operator).apply(next(shares)))
            else:
                parts.append(rows.multipliers(next(shares), own))
        return concatenate(parts, normal)

    def refitted(
        self, multipliers: Vector, reach: Scalar | None, metric: AbstractMetric
    ) -> Vector:
        """A warm start, with the bounds' multipliers redone for pulled entries."""
        start = self.pulled(reach)
        side = jnp.sign(self.x0 - start)
        others = jnp.where(self.multipliers(side) == 0, multipliers, 0)
        beyond = metric.force(start - self.edge)
        normal = side * jnp.maximum(side * (beyond - self.stack.adjoint(others)), 0)
        return others + self.multipliers(normal)

    def drag(self, normal: Vector) -> Vector:
        """Zero, but with the derivative of the normal as lone rows are tilted."""
        tilted = [rows is not None for rows in self.lone_rows]
        if not any(tilted):
            return jnp.zeros_like(normal)
        blocks = [
            b.operator if t else None
            for b, t in zip(self.stack.blocks, tilted, strict=True)
        ]
        return _drag(
            blocks,
            self.stack.split(constant(self.multipliers(normal))),
            constant(normal),
        )

    def without_loose_bounds(self, stack: Stack) -> Stack:
        """Drops the bounds on entries that are not tied, whatever the coordinates."""
        if self.tied is None:
            return stack
        tied = self.tied.astype(self.x0.dtype)

        def trimmed(block: Block) -> Block:
            if not block.is_entrywise or block.atom.is_affine:
                return block
            bounds = block.bounds.only_where(block.operator.apply(tied) != 0)
            return Block(block.operator, bounds, block.orthonormal)

        return Stack(tuple(map(trimmed, stack.blocks)))


def _common(bounds: list) -> Interval | None:
    present = [own for own in bounds if own is not None]
    return intersect(present) if present else None


@eqx.filter_custom_jvp
def _drag(operators: list, multipliers: list[Vector], like: Vector) -> Vector:
    return 0 * like  # which `vmap` batches, as it does the tangent


@_drag.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Vector, Vector | None]:
    operators, multipliers, like = primals

    def normal(operators: list) -> Vector:
        pairs = zip(operators, multipliers, strict=True)
        terms = [o.adjoint(part) for o, part in pairs if o is not None]
        return functools.reduce(jnp.add, terms, 0 * like)

    return _drag(*primals), eqx.filter_jvp(normal, (operators,), (tangents[0],))[1]
