"""Rules about monotone sequences."""

from collections.abc import Iterator

import jax.numpy as jnp

from ..._atoms.isotonic import ClippedIsotonic, Isotonic
from ..._linalg.banded import Banded
from ..._linalg.metric import Weights
from ..._linalg.operators import Identity
from ..._linalg.table import Table
from ..._problem.blocks import Block
from ..._runtime.arrays import Vector
from ..rewriting import Rewrite, Setting
from .boxes import box_and_other


def _pooled(index: int, block: Block, setting: Setting) -> Rewrite:
    """Isotonic regression, in place of rows that are ill-conditioned when many."""
    operator, metric = block.operator, setting.metric
    assert isinstance(operator, Banded)
    root = (
        metric.root
        if isinstance(metric, Weights)
        else jnp.ones(setting.like.shape, setting.like.dtype)
    )
    shape = operator.layout
    rising = operator.stencils[:, 1] * operator.windows(root)[1]

    def backward(parts: list[Vector]) -> list[Vector]:
        sums = jnp.cumsum((root * parts[0]).reshape(shape), axis=1)
        return [-sums[:, :-1].ravel() / rising]

    atom = Isotonic(root, block.ordering, Table.along(shape, (1,)))
    return Rewrite(
        [index],
        [Block(Identity(root.size), atom)],
        lambda parts: [operator.adjoint(parts[0])],
        backward,
    )


def pool_monotone(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    if len(blocks) == 1 and blocks[0].ordering:
        yield _pooled(0, blocks[0], setting)


def clip_monotone(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """Scalar bounds on a monotone fit are a clip."""
    if (indices := box_and_other(blocks)) is None:
        return
    box, rows = (blocks[i] for i in indices)
    if not (rows.ordering and box.bounds.is_uniform):
        return
    pooled = _pooled(0, rows, setting)
    isotonic = pooled.blocks[0].atom
    assert isinstance(isotonic, Isotonic)

    def backward(parts: list[Vector], face: tuple, x0: Vector) -> list[Vector]:
        fit = isotonic.on_face(face[0], x0)
        return [fit - box.bounds.nearest(fit), *pooled.backward([x0 - fit])]

    yield Rewrite(
        indices,
        [Block(box.operator, ClippedIsotonic(isotonic, box.bounds))],
        lambda parts: [parts[0] + pooled.forward(parts[1:])[0]],
        backward,
        needs_face=True,
    )
