"""The slices of a point that a set with an `axis` acts on, one at a time."""

import math
from typing import NamedTuple

import numpy as np

from .._atoms.base import AbstractAtom
from .._atoms.repeated import Repeated
from .._linalg.structured import selection
from .._linalg.table import Table
from .._problem.blocks import Block
from .forms import SCALAR, Fit, Form, one_array
from .space import Space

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

    def form(self, space: Space) -> Form:
        """That of an array with one entry for each slice."""
        own = enumerate(space.axes_of(0) if self.others else ())
        return Form(self.others, tuple(x for axis, x in own if axis not in self.axes))

    def one_each(self, space: Space) -> Fit:
        if not self.others:
            return SCALAR
        demand = f"broadcast to the shape of the other axes, {self.others}"
        return one_array(self.form(space), demand)

    def blocks(self, copies: AbstractAtom) -> list[Block]:
        """For an atom whose arrays have a leading axis, which runs over the slices."""
        return [Block(selection(self.table), Repeated(copies, self.total))]
