"""The slices of a point that a set with an `axis` acts on, one at a time."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._atoms.base import AbstractAtom
from .._atoms.repeated import Repeated
from .._linalg.structured import selection
from .._linalg.table import Table
from .._problem.blocks import Block
from .matching import Labels
from .space import BATCH_HINT, Space

AxisChoice = tuple[int, ...] | None


class Slices(NamedTuple):
    shape: tuple[int, ...]  # of the point
    axes: tuple[int, ...]

    @staticmethod
    def of(axis: AxisChoice, space: Space, owner: str) -> "Slices":
        if axis is None:
            return Slices((space.size,), (0,))
        shape = space.array_shape(f"{owner} with an `axis`")
        return Slices(
            shape, np.lib.array_utils.normalize_axis_tuple(axis, len(shape), "axis")
        )

    @property
    def others(self) -> tuple[int, ...]:
        return tuple(n for axis, n in enumerate(self.shape) if axis not in self.axes)

    @property
    def total(self) -> int:
        return math.prod(self.others)

    @property
    def table(self) -> Table:
        return Table.along(self.shape, self.axes)

    def one_each(self, values: Array, name: str) -> Float[Array, " count"]:
        if values.size != self.total:
            try:
                values = jnp.broadcast_to(values, self.others)
            except ValueError:
                raise ValueError(
                    f"`{name}` must broadcast to the shape of the other axes, "
                    f"{self.others}, but got {values.shape}. {BATCH_HINT}"
                ) from None
        return values.ravel()

    def blocks(self, copies: AbstractAtom) -> list[Block]:
        """For an atom whose arrays have a leading axis, which runs over the slices."""
        return [Block(selection(self.table), Repeated(copies, self.total))]


def aligned_to_slices(
    value: PyTree, labels: Labels | None, axis: AxisChoice, space: Space, name: str
) -> PyTree:
    """An array with one entry for each slice, in the order of the point's labels."""
    if labels is None or axis is None:
        return value
    axes = space.axes_of(0)
    along = [own % max(len(axes), 1) for own in axis]
    others = tuple(own for i, own in enumerate(axes) if i not in along)
    return space.matcher.broadcast(value, labels.leaves[0], others, name)
