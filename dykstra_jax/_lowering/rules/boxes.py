"""Rules about bounds on single entries."""

from collections.abc import Iterator

import jax.numpy as jnp

from ..._atoms.boxed_rows import BoxedRows, Threshold
from ..._atoms.interval import intersect, share_out
from ..._linalg.operators import Dense, Identity
from ..._linalg.structured import Disjoint
from ..._linalg.table import Table
from ..._problem.blocks import Block
from ..._runtime.arrays import Vector, constant
from ..rewriting import Rewrite, Setting


def entries_to_box(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """Bounds on chosen entries are a box on the whole point."""
    for i, block in enumerate(blocks):
        if block.is_entrywise and not block.is_box:
            yield Rewrite(
                [i],
                [Block(Identity(setting.like.size), block.as_box())],
                lambda parts, block=block: [block.operator.adjoint(parts[0])],
                lambda parts, block=block: [block.operator.apply(parts[0])],
            )


def merge_boxes(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    indices = [i for i, block in enumerate(blocks) if block.is_box]
    if len(indices) > 1:
        boxes = [blocks[i].bounds for i in indices]
        box = intersect(boxes)
        yield Rewrite(
            indices,
            [Block(Identity(setting.like.size), box)],
            lambda parts: [sum(parts[1:], parts[0])],
            lambda parts: share_out(parts[0], boxes),
        )


def box_and_other(blocks: tuple[Block, ...]) -> list[int] | None:
    """If the blocks are one box and one that is none, their indices in that order."""
    are_boxes = [block.is_box for block in blocks]
    if sorted(are_boxes) != [False, True]:
        return None
    return [0, 1] if are_boxes[0] else [1, 0]


def cut_box(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """A box with one row, or with rows that share no entry, has a closed form."""
    if (indices := box_and_other(blocks)) is None:
        return
    box, rows = (blocks[i] for i in indices)
    operator = rows.operator
    if not (rows.is_linear and rows.orthonormal):
        return
    if isinstance(operator, Disjoint) and operator.coefficients is not None:
        table, coefficients = operator.table, operator.coefficients
    elif isinstance(operator, Dense) and rows.rows == 1:
        table, coefficients = Table.along(setting.like.shape, (0,)), operator.matrix
    else:
        return
    atom = BoxedRows(box.bounds, table, coefficients, rows.bounds)

    def backward(parts: list[Vector], face: Threshold, _: Vector) -> list[Vector]:
        on_bounds = parts[0] - operator.adjoint(face.level)
        return [jnp.where(face.sides[0] | face.sides[1], on_bounds, 0), face.level]

    yield Rewrite(
        indices,
        [Block(box.operator, atom)],
        lambda parts: [parts[0] + operator.adjoint(parts[1])],
        backward,
        is_empty=constant(atom).is_empty(setting.tol),
        needs_face=True,
    )
