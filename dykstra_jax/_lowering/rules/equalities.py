"""Rules that give equalities orthonormal rows, and so a closed form."""

from collections.abc import Iterator

import jax.numpy as jnp

from ..._atoms.interval import pinned
from ..._linalg.factor import orthonormalise, row_basis
from ..._linalg.operators import Dense
from ..._linalg.structured import Disjoint, is_small
from ..._problem.blocks import Block, Stack
from ..._runtime.arrays import Scalar, constant, matmul, max_abs
from ..._runtime.precision import precision_of
from ..rewriting import Rewrite, Setting


def _orthonormal(
    blocks: tuple[Block, ...], indices: list[int], x0_size: Scalar
) -> Rewrite:
    stack, precision = Stack(tuple(blocks[i] for i in indices)), precision_of(x0_size)
    matrix = jnp.concatenate([block.operator.dense(x0_size) for block in stack.blocks])
    values = jnp.concatenate([block.bounds.lower for block in stack.blocks])
    mix, independent, condition = row_basis(matrix)
    rows, mix = orthonormalise(matrix, mix, independent)
    targets = matmul(values, mix.T)
    # Dependent rows were dropped: they must hold wherever the others do.
    solution = constant(matmul(targets, rows))
    gap = max_abs(matmul(solution, matrix.T) - values)
    scale = jnp.maximum(max_abs(solution), x0_size / 100)
    return Rewrite(
        indices,
        [Block(Dense(rows), pinned(targets), orthonormal=True)],
        lambda parts: [matmul(matmul(jnp.concatenate(parts), matrix), rows.T)],
        lambda parts: stack.split(matmul(parts[0], mix)),
        is_empty=gap > precision.rounding_cap * scale,
        is_unreliable=condition > precision.max_condition,
    )


def _equalities(blocks: tuple[Block, ...], kind: type) -> list[int]:
    return [
        i
        for i, block in enumerate(blocks)
        if block.is_linear and block.atom.is_affine and isinstance(block.operator, kind)
    ]


def orthonormalise_each(
    blocks: tuple[Block, ...], setting: Setting
) -> Iterator[Rewrite]:
    for i in _equalities(blocks, Dense):
        if blocks[i].rows > 1:
            yield _orthonormal(blocks, [i], setting.x0_size)


def merge_equalities(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """Dense equalities are one subspace, together with any small sums beside them."""
    if dense := _equalities(blocks, Dense):
        sums = [
            i for i in _equalities(blocks, Disjoint) if is_small(blocks[i].operator)
        ]
        indices = sorted(dense + sums)
        if sum(blocks[i].rows for i in indices) > 1:
            yield _orthonormal(blocks, indices, setting.x0_size)
