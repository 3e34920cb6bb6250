"""Cholesky's factorisation of a block-tridiagonal matrix, in few sequential steps.

The chain is cut into pieces, each ending in a separator. All pieces are eliminated at
once, which leaves a short chain of separators. With √N pieces, that takes 2√N steps.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._constants import thresholds
from .._runtime.arrays import Vector, matmul
from .._runtime.loops import scan
from .indexing import Indices, summed
from .krylov import LinearMap
from .lapack import divided, lower_root

Blocks = Float[Array, "*batch width _"]


def _on_blocks(function: Callable[..., Blocks], *arrays: Blocks) -> Blocks:
    for _ in range(arrays[0].ndim - 2):
        function = jax.vmap(function)
    return function(*arrays)


def _root(matrix: Blocks) -> Blocks:
    return _on_blocks(lower_root, matrix)


def _divided(rhs: Blocks, root: Blocks, transposed: bool = False) -> Blocks:
    """Solves with the lower triangle of `root`, or with its transpose."""
    return _on_blocks(partial(divided, transposed=transposed), root, rhs)


class _Run(NamedTuple):
    """The elimination of a run of blocks, along the first axis.

    Attributes:
        links: How each block acts on those that are left: the next, and any separator
            before the run, side by side.
    """

    roots: Blocks
    links: Blocks

    @staticmethod
    def of(diagonal: Blocks, above: Blocks, before: Blocks) -> tuple["_Run", Blocks]:
        """`before` ties the first block to a separator, and may have no columns.

        Returns:
            It, and what it takes from the matrix of the next block and that separator.
        """
        width = diagonal.shape[-1]

        def step(taken: Blocks, row: tuple[Blocks, Blocks]):
            root = _root(row[0] - taken[..., :width, :width])
            ties = jnp.concatenate([row[1], -taken[..., :width, width:]], axis=-1)
            link = _divided(ties, root)
            earlier = _in_corner(taken[..., width:, width:], width, width)
            return matmul(link.mT, link) + earlier, _Run(root, link)

        padding = [(0, 0)] * (before.ndim - 2) + [(0, before.shape[-1]), (width, 0)]
        taken, run = scan(step, jnp.pad(-before, padding), (diagonal, above))
        return run, taken

    def forward(self, rhs: Blocks) -> tuple[Blocks, Blocks]:
        """What it takes from the next block and the separator, and what it keeps."""
        width = rhs.shape[-2]

        def step(taken: Blocks, row: tuple[_Run, Blocks]):
            own = _divided(row[1] - taken[..., :width, :], row[0].roots)
            earlier = _in_corner(taken[..., width:, :], width, 0)
            return matmul(row[0].links.mT, own) + earlier, own

        shape = *rhs.shape[1:-2], self.links.shape[-1], 1
        return scan(step, jnp.zeros(shape, rhs.dtype), (self, rhs))

    def backward(self, halfway: Blocks, known: Blocks) -> Blocks:
        """`known` is the solution at the next block, above that at the separator."""
        width = halfway.shape[-2]

        def step(known: Blocks, row: tuple[_Run, Blocks]):
            own = _divided(row[1] - matmul(row[0].links, known), row[0].roots, True)
            return jnp.concatenate([own, known[..., width:, :]], axis=-2), own

        return scan(step, known, (self, halfway), reverse=True)[1]


def _in_corner(blocks: Blocks, rows: int, columns: int) -> Blocks:
    return jnp.pad(blocks, [(0, 0)] * (blocks.ndim - 2) + [(rows, 0), (columns, 0)])


def _shifted(blocks: Blocks, places: int) -> Blocks:
    """Along the first axis, with a zero moving in."""
    zero = jnp.zeros_like(blocks[:1])
    return jnp.concatenate([zero, blocks[:-1]] if places > 0 else [blocks[1:], zero])


def _in_one_piece(diagonal: Blocks, above: Blocks) -> LinearMap:
    if len(diagonal) == 1:
        root = _root(diagonal)
        return lambda rhs: _divided(_divided(rhs, root), root, True)
    run, _ = _Run.of(diagonal, above, above[0, :, :0])
    return lambda rhs: run.backward(run.forward(rhs)[1], jnp.zeros_like(rhs[0]))


def band_blocks(
    terms: Vector, rows: Indices, columns: Indices, length: int, width: int, sides: int
) -> Float[Array, "sides length width width"]:
    """The diagonal blocks of a symmetric matrix with these terms, and those above."""
    size, is_above = length * width, columns // width - rows // width
    places = (is_above * size + rows) * width + columns % width
    blocks = summed(terms, np.where(is_above < 0, -1, places), sides * size * width)
    return blocks.reshape(sides, length, width, width)


def pieces_of(length: int, width: int) -> int:
    """They triple the arithmetic, which pays only where the chain is long."""
    return math.isqrt(length) if length > max(thresholds.SHORT_CHAIN, 2 * width) else 1


def chain_cholesky(diagonal: Blocks, above: Blocks, pieces: int) -> LinearMap:
    """Solves with a definite matrix.

    Args:
        diagonal: Its diagonal blocks, whose number `pieces` divides.
        above: The block to the right of each. The last is zero.
    """
    width = diagonal.shape[-1]
    if pieces == 1:
        whole = _in_one_piece(diagonal, above)
        return lambda rhs: whole(rhs.reshape(-1, width, 1)).ravel()

    def by_place(blocks: Blocks) -> Blocks:
        return blocks.reshape(pieces, -1, *blocks.shape[1:]).swapaxes(0, 1)

    diagonal, above = by_place(diagonal), by_place(above)
    run, taken = _Run.of(diagonal[:-1], above[:-1], _shifted(above[-1], 1).mT)
    separators = _in_one_piece(
        diagonal[-1]
        - taken[:, :width, :width]
        - _shifted(taken[:, width:, width:], -1),
        -_shifted(taken[:, :width, width:].mT, -1),
    )

    def solve(vector: Vector) -> Vector:
        rhs = by_place(vector.reshape(-1, width, 1))
        taken, halfway = run.forward(rhs[:-1])
        ends = separators(rhs[-1] - taken[:, :width] - _shifted(taken[:, width:], -1))
        inner = run.backward(
            halfway, jnp.concatenate([ends, _shifted(ends, 1)], axis=1)
        )
        return jnp.concatenate([inner, ends[None]]).swapaxes(0, 1).ravel()

    return solve
