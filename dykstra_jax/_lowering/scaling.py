"""Bringing blocks to unit scale, and folding weights into them."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp

from .._atoms.base import AbstractRowwise
from .._atoms.costs import SoftInterval
from .._atoms.interval import Interval
from .._atoms.repeated import Repeated
from .._constants.precision import precision_of
from .._linalg.metric import AbstractCoupledMetric, AbstractMetric, Euclidean, Weights
from .._linalg.operators import AbstractOperator, Dense, Identity
from .._linalg.structured import Disjoint, densify_if_small, spectral_norms
from .._problem.blocks import Block
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    any_of,
    constant,
    epsilon,
    max_abs,
    nonzero_or_one,
    norm,
    reciprocal,
    vanishes,
)
from .rewriting import Rewrite, Rewritten, Setting


def copies_in(block: Block) -> int:
    """The runs of rows that may be scaled apart."""
    if block.is_rowwise:
        return block.rows
    return block.atom.count if isinstance(block.atom, Repeated) else 1


def divided_by(block: Block, sizes: Vector) -> Block:
    """The same constraint, with each of those runs divided by its size."""
    atom, factors = block.atom, jnp.repeat(1 / sizes, block.rows // sizes.size)
    if isinstance(atom, AbstractRowwise):
        atom = atom.mapped(factors)
    else:
        own = sizes if isinstance(atom, Repeated) else sizes[0]
        atom = atom.transformed(own, jnp.zeros_like(factors))
    return Block(block.operator.scale_rows(factors), atom)


def _normalise_curved(
    block: Block, operator: AbstractOperator, like: Vector
) -> tuple[Block, Vector]:
    """Rows that an atom couples must share one factor."""
    fixed, like = constant((operator, like))
    if isinstance(block.atom, Repeated):
        sizes = nonzero_or_one(spectral_norms(fixed, block.atom.count, like))
    else:
        sizes = nonzero_or_one(fixed.spectral_norm(like))[None]
    factors = jnp.repeat(1 / sizes, block.rows // sizes.size)
    return divided_by(Block(operator, block.atom), sizes), factors


def _largest_factor(cost: SoftInterval) -> Vector:
    """Beyond this, a tiny soft row's bounds would overflow, and its penalty vanish."""
    largest = precision_of(cost.penalty).largest ** 0.23
    return largest * jnp.maximum(constant(cost.penalty) ** ((cost.power - 1) / 2), 1)


def normalise(
    block: Block, like: Vector, most: Scalar | None = None
) -> tuple[Block, Vector | None]:
    """The same constraint with unit rows, or with unit norm if rows are coupled.

    Args:
        most: The largest factor on a soft row, in place of `_largest_factor`.

    Returns:
        The block, and any factors that its rows were multiplied by. A hard zero row
        gets a zero factor, and always holds afterwards.
    """
    if block.is_direct or block.operator.has_unit_rows:
        return block, None
    operator, atom = densify_if_small(block.operator, like), block.atom
    if not isinstance(atom, AbstractRowwise):
        return _normalise_curved(block, operator, like)
    lengths = operator.row_norms(like)
    is_single_row = isinstance(operator, Dense) and block.rows == 1
    is_orthogonal = is_single_row or isinstance(operator, Disjoint)
    # Any fixed scaling gives the same set, but orthogonal rows must stay orthonormal.
    if isinstance(atom, SoftInterval):
        most = _largest_factor(atom) if most is None else most
        factors = 1 / jnp.maximum(constant(lengths), 1 / most)
    else:
        lengths = lengths if is_orthogonal else constant(lengths)
        factors = jnp.where(vanishes(lengths), 0, reciprocal(lengths))
    operator, atom = operator.scale_rows(factors), atom.mapped(factors)
    return Block(operator, atom, is_orthogonal, block.ordering, block.grid), factors


def with_unit_rows(rewritten: Rewritten, like: Vector) -> tuple[Rewritten, Flag]:
    """Normalises every block, and tells whether a zero row can never hold."""
    blocks = rewritten.stack.blocks
    scaled = {i: normalise(block, like) for i, block in enumerate(blocks)}
    scaled = {i: (new, own) for i, (new, own) in scaled.items() if own is not None}
    rows = [
        (atom, own == 0)
        for i, (_, own) in scaled.items()
        if isinstance(atom := blocks[i].atom, Interval)
    ]
    is_empty = _zero_row_fails(constant(rows)) if rows else any_of([])
    return rewritten.then([rescaled(i, *own) for i, own in scaled.items()]), is_empty


def _zero_row_fails(rows: list[tuple[Interval, Vector]]) -> Flag:
    """A miss is excused if it is rounding error beside most other rows' bounds."""
    lower, upper, is_zero = map(
        jnp.concatenate,
        zip(*((b.lower, b.upper, mask) for b, mask in rows), strict=True),
    )
    miss = max_abs(jnp.where(is_zero, jnp.clip(0, lower, upper), 0))
    sizes = jnp.abs(jnp.stack([lower, upper]))
    counts = ~is_zero[None, :] & (sizes > 0) & (sizes < jnp.inf)
    votes = jnp.where(64 * epsilon(miss) * sizes >= miss, 1, -1)
    return (miss > 0) & (jnp.sum(jnp.where(counts, votes, 0)) <= 0)


def whitened(block: Block, metric: AbstractMetric) -> tuple[Block, Vector]:
    """The constraint on y = R x, and the factors on its rows."""
    if isinstance(metric, AbstractCoupledMetric):
        like = jnp.sqrt(metric.stiffness)
        block = Block(metric.after_restoring(block.operator), block.atom)
    else:
        assert isinstance(metric, Weights)
        like, atom = metric.root, block.atom
        if isinstance(atom, AbstractRowwise) and isinstance(block.operator, Identity):
            return Block(block.operator, atom.mapped(like)), like
        block = Block(
            block.operator.scale_columns(1 / like),
            atom,
            ordering=block.ordering,
            grid=block.grid,
        )
    block, factors = normalise(block, like, norm(constant(like).ravel()))
    assert factors is not None
    return block, factors


def rescaled(index: int, block: Block, factors: Vector) -> Rewrite:
    """The rewrite to a `block` whose rows are the old ones times `factors`."""
    return Rewrite(
        [index],
        [block],
        lambda parts: [parts[0] / nonzero_or_one(factors)],
        lambda parts: [parts[0] * factors],
    )


def to_unit_rows(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    for i, block in enumerate(blocks):
        new, factors = normalise(block, setting.x0_size)
        if factors is not None:
            yield rescaled(i, new, factors)


def fold_metric(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """The rule that moves to coordinates in which the distance is Euclidean."""
    if isinstance(setting.metric, Euclidean):
        return
    for i, block in enumerate(blocks):
        new, factors = whitened(block, setting.metric)
        if new.is_box and block.bounds.is_uniform:
            new = Block(new.operator, dataclasses.replace(new.bounds, is_uniform=True))
        yield rescaled(i, new, factors)
