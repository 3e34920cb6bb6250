"""Soft rows of power 2 as hard rows, each with a slack variable that is weighted."""

import jax.numpy as jnp

from .._atoms.costs import SoftInterval
from .._linalg.operators import Dense
from .._problem.blocks import Block, Stack
from .._runtime.arrays import Vector, concatenate


def spring_of(block: Block) -> SoftInterval | None:
    atom = block.atom
    return atom if isinstance(atom, SoftInterval) and atom.power == 2 else None


def count_slacks(stack: Stack) -> int:
    return sum(block.rows for block in stack.blocks if spring_of(block))


def with_slacks(stack: Stack, like: Vector) -> tuple[Stack, Vector]:
    """The same problem, with the same multipliers, and the weights of its slacks.

    They come first, so that a row's own slack is the active set's pivot for it. A weak
    spring then mixes no huge term into the directions of the other entries.
    """
    if not (count := count_slacks(stack)):
        return stack, like[:0]
    blocks, penalties, done = [], [], 0
    for block in stack.blocks:
        spring, columns = spring_of(block), jnp.zeros((block.rows, count), like.dtype)
        if spring is not None:
            columns = -jnp.eye(block.rows, count, done, like.dtype)
            penalties.append(spring.penalty)
            done += block.rows
        operator = Dense(jnp.concatenate([columns, block.operator.dense(like)], axis=1))
        blocks.append(Block(operator, block.atom if spring is None else spring.atom))
    return Stack(tuple(blocks)), concatenate(penalties, like)
