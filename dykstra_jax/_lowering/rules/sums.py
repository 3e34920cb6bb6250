"""Rules about sums over groups of entries."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from ..._atoms.interval import joined, pinned
from ..._atoms.thresholded import Simplices
from ..._linalg.metric import Euclidean
from ..._linalg.structured import Disjoint, Marginals, is_selection, table_of
from ..._linalg.table import Table
from ..._problem.blocks import Block
from ..._runtime.arrays import Vector
from ..rewriting import Rewrite, Setting
from .stacking import as_one, disjoint_union


def _unfolded(index: int, block: Block, atom: Simplices, like: Vector) -> Rewrite:
    table, root = atom.table, atom.table.width**0.5
    coefficients = jnp.full((table.rows, 1), 1 / root, like.dtype)
    sums = Disjoint(table.within(table_of(block.operator)), coefficients)

    def forward(parts: list[Vector]) -> list[Vector]:
        levels = jnp.max(table.take(parts[0]), axis=1, keepdims=True)
        return [parts[0] - table.put(levels), root * levels[:, 0]]

    return Rewrite(
        [index],
        [
            Block(block.operator, atom.signs(like)),
            Block(sums, pinned(atom.totals[:, 0] / root), orthonormal=True),
        ],
        forward,
        lambda parts: [parts[0] + table.put(parts[1][:, None] / root)],
    )


def unfold_simplex(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """A simplex among other sets, or under weights, is a box and sums."""
    if len(blocks) > 1 or not isinstance(setting.metric, Euclidean):
        for i, block in enumerate(blocks):
            if isinstance(block.atom, Simplices) and is_selection(block.operator):
                yield _unfolded(i, block, block.atom, setting.like)


def _sums_among(blocks: tuple[Block, ...]) -> dict[int, Disjoint]:
    return {
        i: block.operator
        for i, block in enumerate(blocks)
        if block.is_linear and isinstance(block.operator, Disjoint)
    }


def merge_disjoint_sums(
    blocks: tuple[Block, ...], setting: Setting
) -> Iterator[Rewrite]:
    """Sums that share no entry are one block. Each joins the first group it fits."""
    sums = _sums_among(blocks)
    groups: list[tuple[list[int], Table]] = []
    for i, operator in sums.items():
        for k, (indices, table) in enumerate(groups):
            if union := Table.union([table, operator.table]):
                groups[k] = [*indices, i], union
                break
        else:
            groups.append(([i], operator.table))
    for indices, table in groups:
        if len(indices) > 1:
            operator = disjoint_union([sums[i] for i in indices], table, setting.like)
            bounds = joined([blocks[i].bounds for i in indices])
            yield as_one(blocks, indices, Block(operator, bounds, orthonormal=True))


def sums_to_marginals(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """Plain sums along both axes of a matrix are its marginals."""
    plain = {
        i: (operator.table, operator.coefficients[:, 0])
        for i, operator in _sums_among(blocks).items()
        if operator.coefficients is not None and operator.coefficients.shape[1] == 1
    }
    for i, (rows, row_factors) in plain.items():
        for j, (columns, column_factors) in plain.items():
            if rows.is_in_order and np.array_equal(columns.indices, rows.indices.T):
                factors = jnp.concatenate([row_factors, column_factors])
                operator = Marginals((rows.rows, rows.width), factors)
                bounds = joined([blocks[i].bounds, blocks[j].bounds])
                yield as_one(blocks, [i, j], Block(operator, bounds))
                return
