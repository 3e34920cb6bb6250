"""Bringing blocks to unit scale, and folding weights into them."""

import jax.numpy as jnp

from .._atoms.base import Transformed
from .._atoms.interval import Interval
from .._linalg.operators import Dense, densify_if_small
from .._problem.blocks import Block
from .._runtime.arrays import Flag, Vector, constant, nonzero_or_one


def normalise(block: Block, like: Vector) -> tuple[Block, Flag | bool]:
    """The same constraint with unit rows, or with unit norm if rows are coupled.

    Returns:
        The block, and whether one of its rows is zero and can never hold.
    """
    if block.is_direct or block.operator.has_unit_rows:
        return block, False
    operator, atom = densify_if_small(block.operator, like), block.atom
    if not isinstance(atom, Interval):
        size = nonzero_or_one(constant(operator).spectral_norm(constant(like)))
        operator = operator.scale_rows(jnp.broadcast_to(1 / size, (block.rows,)))
        zeros = jnp.zeros(block.rows, like.dtype)
        return Block(operator, Transformed(atom, size, zeros)), False

    lengths = operator.row_norms(like)
    is_zero = lengths == 0
    is_empty = jnp.any(is_zero & ((atom.lower > 0) | (atom.upper < 0)))
    is_single_row = isinstance(operator, Dense) and block.rows == 1
    # Any fixed scaling gives the same set, but a single row must stay orthonormal.
    lengths = lengths if is_single_row else constant(lengths)
    factors = jnp.where(is_zero, 0, 1 / nonzero_or_one(lengths))
    operator, atom = operator.scale_rows(factors), atom.mapped(factors)
    return Block(operator, atom, is_single_row, block.ordering), is_empty


def weighted(block: Block, root_weights: Vector) -> Block:
    """The constraint on y = root_weights · x, where the distance is Euclidean."""
    if isinstance(block.atom, Interval) and block.is_box:
        return Block(block.operator, block.atom.mapped(root_weights))
    operator = block.operator.scale_columns(1 / root_weights)
    scaled = Block(operator, block.atom, ordering=block.ordering)
    return normalise(scaled, root_weights)[0]
