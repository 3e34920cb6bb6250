"""Rules that list linear sets as rows, on a point that has no negative entry."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

from ..._atoms.base import AbstractAtom, AbstractRowwise, Transformed
from ..._atoms.costs import SoftInterval
from ..._atoms.interval import Interval, own_rounding, pinned
from ..._atoms.subspace import AbstractSubspace
from ..._atoms.thresholded import Simplices
from ..._linalg.operators import AbstractOperator, Identity, LinearPart
from ..._linalg.structured import (
    Disjoint,
    Marginals,
    compose,
    densify_if_small,
    is_selection,
)
from ..._linalg.table import Table
from ..._problem.blocks import Block
from ..._problem.entropic import is_plain
from ..._runtime.arrays import (
    Vector,
    concatenate,
    constant,
    max_abs,
    nonzero_or_one,
    vanishes,
    with_value,
)
from ..rewriting import Rewrite, Setting
from ..scaling import rescaled

_FAINT = 2.0**10  # stretching a faint soft row further would overflow its derivatives


def _innermost(atom: AbstractAtom) -> AbstractAtom:
    return _innermost(atom.atom) if isinstance(atom, Transformed) else atom


def has_rows(atom: AbstractAtom) -> bool:
    return isinstance(_innermost(atom), AbstractRowwise | Simplices | AbstractSubspace)


def _offset_of(rows: AbstractOperator, atom: Transformed) -> Vector:
    """One that lies in a subspace moves no bound, not even by rounding."""
    shift = rows.apply(atom.offset)
    if not atom.is_affine:
        return shift
    is_noise = jnp.abs(shift) < own_rounding(max_abs(atom.offset))
    return with_value(jnp.where(is_noise, 0, shift), shift)


def _rows_of(
    atom: AbstractAtom, size: int, like: Vector
) -> list[tuple[AbstractOperator, Interval]]:
    if isinstance(atom, Transformed):
        return [
            (rows, bounds.mapped(1 / atom.scale, -_offset_of(rows, atom) / atom.scale))
            for rows, bounds in _rows_of(atom.atom, size, like)
        ]
    if isinstance(atom, Simplices):
        sums = Disjoint(atom.table), pinned(atom.totals[:, 0])
        return [(Identity(size), atom.signs(like)), sums]
    normals = LinearPart(jax.tree_util.Partial(type(atom).outside, atom), (size, size))
    # The others imply a row that is this short, and it may be nothing but rounding.
    counts = normals.row_norms(like) > 0.1 / size**0.5
    zeros = jnp.zeros(size, like.dtype)
    return [(normals.scale_rows(counts.astype(like.dtype)), pinned(zeros))]


def _is_implied(block: Block) -> bool:
    return block.is_linear and block.bounds.is_signs and is_selection(block.operator)


def _listed(index: int, block: Block, like: Vector) -> Rewrite:
    listed = [
        (rows, Block(compose(rows, block.operator), bounds))
        for rows, bounds in _rows_of(block.atom, block.rows, like)
    ]
    listed = [(rows, own) for rows, own in listed if not _is_implied(own)]

    def forward(parts: list[Vector]) -> list[Vector]:
        if not isinstance(atom := _innermost(block.atom), Simplices):
            own = parts[0]
            for _ in range(2):  # rows that were left out bear a hundredth at most
                own += parts[0] - listed[0][0].adjoint(own)
            return [own]
        levels = jnp.max(atom.table.take(parts[0]), axis=1, keepdims=True)
        return [parts[0] - atom.table.put(levels), levels[:, 0]][-len(listed) :]

    def backward(parts: list[Vector]) -> list[Vector]:
        pairs = zip(listed, parts, strict=True)
        first, *others = [rows.adjoint(part) for (rows, _), part in pairs]
        return [sum(others, first)]

    return Rewrite([index], [own for _, own in listed], forward, backward)


def _as_sums(index: int, block: Block, marginals: Marginals) -> Rewrite:
    shape, factors = marginals.matrix_shape, marginals.factors
    bounds = block.bounds.map(lambda bound: bound / factors)
    runs = slice(shape[0]), slice(shape[0], None)
    return Rewrite(
        [index],
        [
            Block(
                Disjoint(Table.along(shape, (axis,))), bounds.map(lambda b, r=r: b[r])
            )
            for axis, r in zip((1, 0), runs, strict=True)
        ],
        lambda parts: [(parts[0] * factors)[run] for run in runs],
        lambda parts: [concatenate(parts, factors) / factors],
    )


def list_rows(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """Simplices and marginals are plain sums, and a subspace is its normals."""
    for i, block in enumerate(blocks):
        if not block.is_rowwise:
            yield _listed(i, block, setting.like)
        elif block.is_linear and isinstance(block.operator, Marginals):
            yield _as_sums(i, block, block.operator)
        elif _is_implied(block):
            zeros = jnp.zeros(block.rows, setting.like.dtype)
            yield Rewrite([i], [], lambda _: [], lambda _, zeros=zeros: [zeros])


def scale_exactly(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """Rows get a length near one by a power of two, which rounds none of them."""
    for i, block in enumerate(blocks):
        if is_plain(block):
            continue
        assert isinstance(block.atom, AbstractRowwise)
        operator = block.operator
        if not block.is_diagonal:
            operator = densify_if_small(operator, setting.like)
        lengths = constant(operator.row_norms(setting.like))
        factors = 1 / nonzero_or_one(lengths)
        if isinstance(block.atom, SoftInterval):
            firmness = constant(block.atom.penalty) ** (1 / block.atom.power)
            factors = jnp.minimum(factors, _FAINT * jnp.maximum(firmness, 1))
        if not block.is_entrywise:  # which becomes a box
            factors = jnp.ldexp(jnp.ones_like(factors), jnp.frexp(factors)[1])
        scaled = Block(operator.scale_rows(factors), block.atom.mapped(factors))
        rewrite = rescaled(i, scaled, factors)
        if block.is_entrywise:
            misses = block.bounds.outside(jnp.zeros_like(lengths)) != 0
            rewrite = rewrite._replace(is_empty=jnp.any(misses & vanishes(lengths)))
        yield rewrite
