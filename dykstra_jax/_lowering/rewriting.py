"""Replacing groups of blocks by one block with a direct projection."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp

from .._atoms.interval import Interval, pinned
from .._atoms.isotonic import Isotonic
from .._linalg.factor import orthonormalise, row_basis
from .._linalg.operators import Banded, Dense, Identity
from .._problem.blocks import Block, Problem, Stack
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    concatenate,
    constant,
    matmul,
    max_abs,
)
from .._runtime.precision import precision_of


class _Group(NamedTuple):
    """A merged block, and the maps between its multipliers and its members'."""

    block: Block
    combine: Callable[[list[Vector]], Vector]
    distribute: Callable[[Vector], list[Vector]]
    is_empty: Flag | bool = False
    is_unreliable: Flag | bool = False


class Merged(NamedTuple):
    problem: Problem
    combine: Callable[[Vector], Vector]
    distribute: Callable[[Vector], Vector]
    is_empty: Flag
    is_unreliable: Flag  # equalities are too nearly dependent for the promised error


def common_box(blocks: list[Block]) -> Interval:
    atoms = [cast(Interval, block.atom) for block in blocks]
    return Interval(
        functools.reduce(jnp.maximum, [atom.lower for atom in atoms]),
        functools.reduce(jnp.minimum, [atom.upper for atom in atoms]),
    )


def _merge_boxes(blocks: list[Block]) -> _Group:
    box = common_box(blocks)

    def distribute(multipliers: Vector) -> list[Vector]:
        parts = []
        for block in blocks:
            atom = cast(Interval, block.atom)
            holds = jnp.where(
                multipliers > 0, atom.upper == box.upper, atom.lower == box.lower
            )
            parts.append(jnp.where(holds, multipliers, 0))
            multipliers = multipliers - parts[-1]
        return parts

    return _Group(
        Block(blocks[0].operator, box),
        lambda parts: sum(parts[1:], parts[0]),
        distribute,
        is_empty=jnp.any(box.lower > box.upper),
    )


def _merge_equalities(blocks: list[Block], x0_size: Scalar) -> _Group:
    stack, precision = Stack(tuple(blocks)), precision_of(x0_size)
    matrix = jnp.concatenate([block.operator.dense(x0_size) for block in blocks])
    values = jnp.concatenate([cast(Interval, block.atom).lower for block in blocks])
    mix, independent, condition = row_basis(matrix)
    rows, mix = orthonormalise(matrix, mix, independent)
    targets = matmul(values, mix.T)
    # Dependent rows were dropped: they must hold wherever the others do.
    solution = constant(matmul(targets, rows))
    gap = max_abs(matmul(solution, matrix.T) - values)
    scale = jnp.maximum(max_abs(solution), x0_size / 100)
    return _Group(
        Block(Dense(rows), pinned(targets), orthonormal=True),
        lambda parts: matmul(matmul(jnp.concatenate(parts), matrix), rows.T),
        lambda multipliers: stack.split(matmul(multipliers, mix)),
        is_empty=gap > precision.rounding_cap * scale,
        is_unreliable=condition > precision.max_condition,
    )


def _pool(block: Block, root_weights: Vector) -> _Group:
    """Isotonic regression, in place of rows that are ill-conditioned when many."""
    rising = cast(Banded, block.operator).stencils[:, 1] * root_weights[1:]
    return _Group(
        Block(Identity(root_weights.size), Isotonic(root_weights, block.ordering)),
        lambda parts: block.operator.adjoint(parts[0]),
        lambda normal: [-jnp.cumsum(root_weights * normal)[:-1] / rising],
    )


def _is_worth_pooling(stack: Stack, size: int) -> bool:
    """Beside other sets, few rows are cheaper, and so are rows that share a band."""
    banded = [block for block in stack.blocks if block.operator.bandwidth]
    return len(stack.blocks) == 1 or (size > 256 and len(banded) == 1)


def _is_dense_equality(block: Block) -> bool:
    return (
        block.is_linear and block.atom.is_affine and isinstance(block.operator, Dense)
    )


def merge(problem: Problem, root_weights: Vector | None, across_sets: bool) -> Merged:
    """Orthonormalises equalities. `across_sets` also joins sets of one kind."""
    stack = problem.stack
    members: dict[str | int, list[int]] = {}
    for i, block in enumerate(stack.blocks):
        kind = "box" if block.is_box else "equality" if _is_dense_equality(block) else i
        members.setdefault(kind if across_sets else i, []).append(i)

    def merged(blocks: list[Block]) -> _Group:
        if _is_dense_equality(blocks[0]) and sum(block.rows for block in blocks) > 1:
            return _merge_equalities(blocks, constant(max_abs(problem.x0)))
        if len(blocks) > 1:
            return _merge_boxes(blocks)
        size = problem.x0.size
        if across_sets and blocks[0].ordering and _is_worth_pooling(stack, size):
            ones = jnp.ones(size, problem.x0.dtype)
            return _pool(blocks[0], ones if root_weights is None else root_weights)
        return _Group(blocks[0], lambda parts: parts[0], lambda part: [part])

    indices = list(members.values())
    groups = [merged([stack.blocks[i] for i in group]) for group in indices]
    new_stack = Stack(tuple(group.block for group in groups))

    def combine(multipliers: Vector) -> Vector:
        parts = stack.split(multipliers)
        pairs = zip(groups, indices, strict=True)
        joined = [group.combine([parts[i] for i in own]) for group, own in pairs]
        return concatenate(joined, multipliers)

    def distribute(multipliers: Vector) -> Vector:
        parts: dict[int, Vector] = {}
        for _, part, group, own in new_stack.each(multipliers, groups, indices):
            parts.update(zip(own, group.distribute(part), strict=True))
        return concatenate([parts[i] for i in sorted(parts)], multipliers)

    return Merged(
        Problem(problem.x0, new_stack),
        combine,
        distribute,
        any_of([group.is_empty for group in groups]),
        any_of([group.is_unreliable for group in groups]),
    )


def any_of(flags: list[Flag | bool]) -> Flag:
    return functools.reduce(jnp.logical_or, flags, jnp.array(False))
