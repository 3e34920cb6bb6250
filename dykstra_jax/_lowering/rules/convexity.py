"""The rule about convex sequences."""

from collections.abc import Iterator

import jax.numpy as jnp

from ..._atoms.convex import ConvexSequences
from ..._linalg.banded import Banded
from ..._linalg.metric import Weights
from ..._linalg.operators import Identity
from ..._linalg.table import Table
from ..._problem.blocks import Block
from ..._runtime.arrays import Vector
from ..rewriting import Rewrite, Setting


def _fitted(index: int, block: Block, grid: Vector, setting: Setting) -> Rewrite:
    operator, metric, x0 = block.operator, setting.metric, setting.like
    assert isinstance(operator, Banded)
    root = metric.root if isinstance(metric, Weights) else jnp.ones(x0.shape, x0.dtype)

    def backward(parts: list[Vector]) -> list[Vector]:
        # A hinge at a row's middle entry is felt by that row alone.
        gaps = jnp.diff(grid)[None, :-1, None]
        forces = jnp.cumsum((root * parts[0]).reshape(operator.layout), axis=1)
        moments = jnp.cumsum(forces[:, :-2] * gaps, axis=1)
        return [
            (moments / gaps).ravel()
            / (operator.stencils[:, 0] * operator.windows(root)[0])
        ]

    atom = ConvexSequences(root, grid, Table.along(operator.layout, (1,)))
    return Rewrite(
        [index],
        [Block(Identity(root.size), atom)],
        lambda parts: [operator.adjoint(parts[0])],
        backward,
    )


def fit_convex(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    if len(blocks) == 1 and (grid := blocks[0].grid) is not None:
        yield _fitted(0, blocks[0], grid, setting)
