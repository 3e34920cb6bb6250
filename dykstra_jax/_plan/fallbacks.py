"""Telling the user where another spelling would get a far faster plan."""

import warnings

import jax

from .._constants import thresholds
from .._problem.blocks import Block, Stack
from .._runtime.float64 import UserFunction


def _hides_pattern(block: Block) -> bool:
    """Whether many rows are known only by a function that holds no dense matrix."""
    nodes = jax.tree.leaves(block.operator, lambda x: isinstance(x, UserFunction))
    functions = [node for node in nodes if isinstance(node, UserFunction)]
    held = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(functions))
    rows, columns = block.operator.shape
    is_large = rows > thresholds.MAX_ACTIVE and columns > thresholds.MAX_GRAM
    is_thin = held * thresholds.THIN_BAND < rows * columns
    return bool(functions) and block.is_rowwise and is_large and is_thin


def warn_of_hidden_rows(stack: Stack) -> None:
    if hidden := [
        block.operator.shape for block in stack.blocks if _hides_pattern(block)
    ]:
        warnings.warn(
            "A `Preimage` has {:,} rows on {:,} entries, and its function hides their "
            "pattern. They cannot be factorised as a band, so a hard problem may be "
            "thousands of times slower. If each row has few entries, write it with "
            "slices, sums and concrete indices, or as a sparse matrix in "
            "`Polyhedron` or `Affine`.".format(*hidden[0]),
            RuntimeWarning,
            stacklevel=2,
        )
