"""Soft rows of power 2 as hard rows, each with a slack variable that is weighted."""

import jax.numpy as jnp

from .._linalg.operators import Dense
from .._problem.blocks import Block, Stack
from .._runtime.arrays import Vector, concatenate


def count_slacks(stack: Stack) -> int:
    return sum(block.rows for block in stack.blocks if block.springs is not None)


def with_slacks(stack: Stack, like: Vector) -> tuple[Stack, Vector]:
    """The same problem, with the same multipliers, and the weights of its slacks.

    They come first, so that a row's own slack is the active set's pivot for it. A weak
    spring then mixes no huge term into the directions of the other entries.
    """
    if not (count := count_slacks(stack)):
        return stack, like[:0]
    blocks, penalties, done = [], [], 0
    for block in stack.blocks:
        atom, columns = block.atom, jnp.zeros((block.rows, count), like.dtype)
        if block.springs is not None:
            atom, columns = block.bounds, -jnp.eye(block.rows, count, done, like.dtype)
            penalties.append(block.springs)
            done += block.rows
        operator = Dense(jnp.concatenate([columns, block.operator.dense(like)], axis=1))
        blocks.append(Block(operator, atom))
    return Stack(tuple(blocks)), concatenate(penalties, like)
