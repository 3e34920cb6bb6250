"""Rules that give equalities orthonormal rows, and so a closed form."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp

from ..._atoms.interval import pinned
from ..._constants.precision import max_condition, precision_of
from ..._linalg.factor import orthonormalise, row_basis
from ..._linalg.metric import Euclidean
from ..._linalg.operators import Dense
from ..._linalg.structured import Disjoint, is_small
from ..._problem.blocks import Block, Stack
from ..._problem.scale import Scale
from ..._runtime.arrays import constant, matmul, max_abs
from ..rewriting import Rewrite, Setting
from ..scaling import whitened


def _orthonormal(
    blocks: tuple[Block, ...],
    indices: list[int],
    setting: Setting,
    is_again: bool = False,
) -> Rewrite:
    stack, like = Stack(tuple(blocks[i] for i in indices)), setting.like
    matrix = jnp.concatenate([block.operator.dense(like) for block in stack.blocks])
    values = jnp.concatenate([block.bounds.lower for block in stack.blocks])
    known = jnp.any(matrix != 0, axis=1) if is_again else None
    mix, independent, condition = row_basis(matrix, known)
    rows, mix = orthonormalise(matrix, mix, independent)
    targets, precision = matmul(values, mix.T), precision_of(like)
    # Dependent rows were dropped: they must hold wherever the others do.
    solution = constant(matmul(targets, rows))
    gap = max_abs(matmul(solution, matrix.T) - values)
    allowed = precision.rounding_cap * Scale(setting.x0_size).of(solution)
    return Rewrite(
        indices,
        [Block(Dense(rows), pinned(targets), orthonormal=True)],
        lambda parts: [matmul(matmul(jnp.concatenate(parts), matrix), rows.T)],
        lambda parts: stack.split(matmul(parts[0], mix)),
        is_empty=not is_again and gap > allowed,
        is_unreliable=condition > max_condition(like),
    )


def _equalities(blocks: tuple[Block, ...]) -> list[int]:
    return [i for i, b in enumerate(blocks) if b.is_equalities]


def _dense_equalities(blocks: tuple[Block, ...], setting: Setting) -> list[int]:
    """Those that are dense, or will be once the metric is folded in."""

    def is_dense(block: Block) -> bool:
        if not isinstance(setting.metric, Euclidean):
            block = eqx.filter_eval_shape(whitened, block, setting.metric)[0]
        return isinstance(block.operator, Dense)

    return [i for i in _equalities(blocks) if is_dense(blocks[i])]


def orthonormalise_each(
    blocks: tuple[Block, ...], setting: Setting
) -> Iterator[Rewrite]:
    for i in _dense_equalities(blocks, setting):
        if blocks[i].rows > 1:
            yield _orthonormal(blocks, [i], setting)


def merge_equalities(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """Dense equalities are one subspace, together with any small sums beside them."""
    if dense := _dense_equalities(blocks, setting):
        sums = [
            i for i in _equalities(blocks) if isinstance(blocks[i].operator, Disjoint)
        ]
        indices = sorted({*dense, *(i for i in sums if is_small(blocks[i].operator))})
        if sum(blocks[i].rows for i in indices) > 1:
            yield _orthonormal(blocks, indices, setting)


def orthonormalise_again(
    blocks: tuple[Block, ...], setting: Setting
) -> Iterator[Rewrite]:
    """Weights can make rows all but parallel, so their rank is found before them."""
    if not isinstance(setting.metric, Euclidean):
        for i in _equalities(blocks):
            if isinstance(blocks[i].operator, Dense) and blocks[i].rows > 1:
                yield _orthonormal(blocks, [i], setting, is_again=True)
