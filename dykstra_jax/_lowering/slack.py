"""Soft rows of power 2 as hard rows, each with a slack variable that is weighted."""

import jax.numpy as jnp
import jax.scipy.linalg

from .._atoms.soft import SoftInterval
from .._linalg.metric import AbstractMetric, FullMetric, Weights
from .._linalg.operators import Dense
from .._problem.blocks import Block, Stack
from .._runtime.arrays import Vector, concatenate, epsilon


def _spring(block: Block) -> SoftInterval | None:
    atom = block.atom
    return atom if isinstance(atom, SoftInterval) and atom.power == 2 else None


def count_slacks(stack: Stack) -> int:
    return sum(block.rows for block in stack.blocks if _spring(block))


def _extended(metric: AbstractMetric, weights: Vector, like: Vector) -> AbstractMetric:
    root = jnp.sqrt(weights)
    if isinstance(metric, FullMetric):
        matrices = metric.matrix, metric.root, metric.inverse_root
        pairs = zip(matrices, (weights, root, 1 / root), strict=True)
        return FullMetric(
            *(jax.scipy.linalg.block_diag(m, jnp.diag(d)) for m, d in pairs)
        )
    return Weights(
        jnp.concatenate([metric.whiten(jnp.ones(like.shape, like.dtype)), root])
    )


def with_slacks(
    x0: Vector, metric: AbstractMetric, stack: Stack
) -> tuple[Vector, AbstractMetric, Stack]:
    """The same problem, with the same multipliers. The slacks come last."""
    if not (count := count_slacks(stack)):
        return x0, metric, stack
    blocks, penalties, done = [], [], 0
    for block in stack.blocks:
        spring, columns = _spring(block), jnp.zeros((block.rows, count), x0.dtype)
        if spring is not None:
            columns = -jnp.eye(block.rows, count, done, x0.dtype)
            penalties.append(spring.penalty)
            done += block.rows
        operator = Dense(jnp.concatenate([block.operator.dense(x0), columns], axis=1))
        blocks.append(Block(operator, block.atom if spring is None else spring.bounds))
    # A weight must be positive, and this one changes nothing that can be seen.
    weights = concatenate(penalties, x0) + (epsilon(x0) * metric.shrinkage) ** 2
    return jnp.pad(x0, (0, count)), _extended(metric, weights, x0), Stack(tuple(blocks))
