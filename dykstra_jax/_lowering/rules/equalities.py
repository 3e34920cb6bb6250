"""Rules that give equalities orthonormal rows, and so a closed form."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

from ..._atoms.interval import pinned
from ..._linalg.factor import orthonormalise, row_basis
from ..._linalg.metric import Euclidean
from ..._linalg.operators import Dense
from ..._linalg.structured import Disjoint, is_small
from ..._plan.precision import precision_of
from ..._problem.blocks import Block, Stack
from ..._problem.scale import Scale
from ..._runtime.arrays import (
    constant,
    matmul,
    max_abs,
    nonzero_or_one,
    norm,
    unit_rows,
)
from ..rewriting import Rewrite, Setting


def _orthonormal(
    blocks: tuple[Block, ...], indices: list[int], setting: Setting
) -> Rewrite:
    """Dependence is decided in the user's coordinates, which no weight can distort."""
    stack, like, metric = (
        Stack(tuple(blocks[i] for i in indices)),
        setting.like,
        constant(setting.metric),
    )
    matrix = jnp.concatenate([block.operator.dense(like) for block in stack.blocks])
    values = jnp.concatenate([block.bounds.lower for block in stack.blocks])
    plain, bounds = constant((matrix, values))
    is_weighted, lengths = not isinstance(metric, Euclidean), jnp.ones_like(bounds)
    if is_weighted:
        plain = jax.vmap(lambda row: metric.force(metric.restore(row)))(plain)
        lengths = nonzero_or_one(norm(plain))
        plain, bounds = plain / lengths[:, None], bounds / lengths
    mix, independent, condition = row_basis(plain)
    if is_weighted:
        mix = mix / lengths[None, :]
        rows = matmul(mix, constant(matrix))
        mix /= nonzero_or_one(norm(rows))[:, None]
        mix = matmul(row_basis(unit_rows(rows), independent)[0], mix)
    rows, mix = orthonormalise(matrix, mix, independent)
    targets = matmul(values, mix.T)
    # Dependent rows were dropped: they must hold wherever the others do.
    solution = metric.restore(constant(matmul(targets, rows)))
    gap, precision = max_abs(matmul(solution, plain.T) - bounds), precision_of(like)
    allowed = precision.rounding_cap * Scale(setting.x0_size).of(solution)
    return Rewrite(
        indices,
        [Block(Dense(rows), pinned(targets), orthonormal=True)],
        lambda parts: [matmul(matmul(jnp.concatenate(parts), matrix), rows.T)],
        lambda parts: stack.split(matmul(parts[0], mix)),
        is_empty=(gap > allowed) & (jnp.sum(independent) < len(matrix)),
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
            yield _orthonormal(blocks, [i], setting)


def merge_equalities(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """Dense equalities are one subspace, together with any small sums beside them."""
    if dense := _equalities(blocks, Dense):
        sums = [
            i for i in _equalities(blocks, Disjoint) if is_small(blocks[i].operator)
        ]
        indices = sorted(dense + sums)
        if sum(blocks[i].rows for i in indices) > 1:
            yield _orthonormal(blocks, indices, setting)
