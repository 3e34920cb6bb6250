"""Rules that put like blocks on top of each other, so that they compile as one."""

from collections.abc import Hashable, Iterator

import jax
import jax.numpy as jnp

from ..._atoms.base import AbstractRowwise
from ..._atoms.costs import joined_rows
from ..._atoms.interval import Interval
from ..._atoms.repeated import Repeated
from ..._atoms.thresholded import Simplices
from ..._constants import thresholds
from ..._linalg.banded import Banded
from ..._linalg.operators import AbstractOperator, Composed, Dense, LinearPart, Sparse
from ..._linalg.pattern import Pattern
from ..._linalg.sparsity import entries_of, is_sparse_enough, support_of
from ..._linalg.structured import (
    Disjoint,
    RepeatedOperator,
    densify_if_small,
    is_small,
    is_worth_its_pattern,
)
from ..._linalg.table import Table
from ..._problem.blocks import Block
from ..._runtime.arrays import (
    Vector,
    constant,
    indices_by_key,
    nonzero_or_one,
    signature,
    split,
    stacked,
)
from ..rewriting import Rewrite, Rule, Setting
from ..scaling import rescaled


def as_one(blocks: tuple[Block, ...], indices: list[int], block: Block) -> Rewrite:
    """The rewrite to a `block` that has the rows of those at `indices`, in order."""
    sizes = [blocks[i].rows for i in indices]
    return Rewrite(
        indices,
        [block],
        lambda parts: [jnp.concatenate(parts)],
        lambda parts: split(parts[0], sizes),
    )


def disjoint_union(operators: list[Disjoint], table: Table, like: Vector) -> Disjoint:
    """All their rows, given the union of their tables."""
    given = [operator.coefficients for operator in operators]
    if all(coefficients is None for coefficients in given):
        return Disjoint(table)
    if all(c is not None and c.shape[1] == 1 for c in given):
        return Disjoint(table, jnp.concatenate([c for c in given if c is not None]))
    padded = [
        jnp.pad(
            operator.entries(like), ((0, 0), (0, table.width - operator.table.width))
        )
        for operator in operators
    ]
    return Disjoint(table, jnp.concatenate(padded))


def join_copies(copies: Block, count: int, shape: tuple[int, int]) -> Block:
    """One block, from `count` of this `shape` whose arrays share a leading axis."""
    operator, atom = copies.operator, copies.atom
    if isinstance(atom, Interval):
        atom = Interval(atom.lower.ravel(), atom.upper.ravel(), atom.equalities)
    elif isinstance(atom, AbstractRowwise):
        atom = jax.tree.map(jnp.ravel, atom)
    elif isinstance(atom, Repeated):
        inner = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), atom.copies)
        atom = Repeated(inner, count * atom.count)
    else:
        atom = Repeated(atom, count)
    return Block(
        Dense(operator.matrix.reshape(count * shape[0], shape[1]))
        if isinstance(operator, Dense)
        else RepeatedOperator(operator, count, shape),
        atom,
    )


def _dense(operators: list[AbstractOperator], like: Vector) -> Dense:
    return Dense(jnp.concatenate([operator.dense(like) for operator in operators]))


def _are_disjoint(operators: list[AbstractOperator]) -> Table | None:
    tables = [o.table for o in operators if isinstance(o, Disjoint)]
    return Table.union(tables) if len(tables) == len(operators) else None


def list_entries(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """Functions with few entries in each row become sparse matrices, to join a band."""
    supports = {
        i: support
        for i, block in enumerate(blocks)
        if isinstance(block.operator, LinearPart | Composed)
        and block.is_rowwise
        and (support := support_of(block.operator))
        and is_sparse_enough(support)
    }
    if not supports or setting.like.size <= thresholds.SMALL:
        return
    has_band = any(
        b.operator.pattern and not isinstance(b.operator, Disjoint) for b in blocks
    )
    if not (has_band or is_worth_its_pattern(Pattern.on_top([*supports.values()]))):
        return
    keys = (_kind(b) if i in supports else None for i, b in enumerate(blocks))
    for indices in indices_by_key(keys):
        values = [
            entries_of(blocks[i].operator, supports[i], setting.like) for i in indices
        ]
        pattern = Pattern.on_top([supports[i] for i in indices])
        block = Block(
            Sparse.of(pattern, jnp.concatenate(values)),
            joined_rows([blocks[i].atom for i in indices]),
        )
        yield as_one(blocks, indices, block)


def _kind(block: Block) -> Hashable:
    """Rowwise blocks of one kind can be one block."""
    return block.caps is None, block.springs is None, block.atom.is_affine


def stack_rows(few: int, least: int) -> Rule:
    """Dense rows are one matrix.

    Blocks of more than a `few` rows join only with their like, and only if there are
    at `least` so many: under `vmap`, a large shared matrix must stay shared.
    """

    def key(block: Block) -> Hashable | None:
        operator = block.operator
        is_structured = block.is_entrywise or isinstance(operator, Banded)
        is_structured |= operator.has_unit_rows or block.orthonormal
        if not block.is_rowwise or is_structured or not is_small(operator):
            return None
        if isinstance(operator, Disjoint) and block.rows > 1:
            return None
        return _kind(block), max(block.rows, few)

    def rule(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
        for indices in indices_by_key(map(key, blocks)):
            operators = [blocks[i].operator for i in indices]
            needed = 2 if blocks[indices[0]].rows <= few else least
            if len(indices) >= needed and not _are_disjoint(operators):
                bounds = joined_rows([blocks[i].atom for i in indices])
                block = Block(_dense(operators, setting.like), bounds)
                yield as_one(blocks, indices, block)

    return rule


def _stacked_operator(
    operators: list[AbstractOperator], like: Vector
) -> AbstractOperator | None:
    if table := _are_disjoint(operators):
        return disjoint_union(
            [o for o in operators if isinstance(o, Disjoint)], table, like
        )
    are_alike = len({signature(operator) for operator in operators}) == 1
    if are_alike and not isinstance(operators[0], Dense):
        return RepeatedOperator(stacked(operators), len(operators), operators[0].shape)
    if all(map(is_small, operators)):
        return _dense([densify_if_small(o, like) for o in operators], like)
    return None


def stack_copies(least: int) -> Rule:
    """At `least` so many curved blocks of one kind and size are one repeated atom."""

    def key(block: Block) -> Hashable | None:
        has_own_rules = isinstance(block.atom, AbstractRowwise | Simplices | Repeated)
        return None if has_own_rules else (signature(block.atom), block.rows)

    def rule(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
        for indices in indices_by_key(map(key, blocks)):
            if len(indices) < least:
                continue
            operators = [blocks[i].operator for i in indices]
            if (operator := _stacked_operator(operators, setting.like)) is not None:
                atom = Repeated(
                    stacked([blocks[i].atom for i in indices]), len(indices)
                )
                yield as_one(blocks, indices, Block(operator, atom))

    return rule


def copies_to_unit_norm(
    blocks: tuple[Block, ...], setting: Setting
) -> Iterator[Rewrite]:
    """A sweep visits all copies at once, with a step that needs a norm of one."""
    for i, block in enumerate(blocks):
        if isinstance(block.atom, Repeated) and not block.is_direct:
            size = nonzero_or_one(constant(block.operator).spectral_norm(setting.like))
            factors = jnp.full(block.rows, 1 / size)
            atom = block.atom.transformed(size, jnp.zeros_like(factors))
            yield rescaled(i, Block(block.operator.scale_rows(factors), atom), factors)
