"""Shape constraints on sequences."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._atoms.interval import at_least
from .._inputs import as_array, as_axes, as_count, require, require_finite
from .._linalg.banded import Banded, Differences
from .._problem.blocks import Block
from .._runtime.arrays import Vector, concrete
from .._space.arguments import Spelling, spelling_field
from .._space.forms import BATCH_HINT, Fit, Form
from .._space.matching import has_names
from .._space.slices import AxisChoice, Slices
from .._space.space import Space
from .base import AbstractBuiltInSet

Layout = tuple[int, int, int]  # the entries before, along and after an axis


def _layouts(axis: AxisChoice, space: Space, owner: str) -> list[Layout]:
    shapes = space.shapes
    if axis is None and len(shapes) == 1 and sum(n > 1 for n in shapes[0]) > 1:
        raise ValueError(
            f"{owner} needs `x0` to be a sequence, but got shape {shapes[0]}. "
            f"{BATCH_HINT} For the rows or columns of one point, pass `axis`."
        )
    shape, axes = Slices.of(axis, space, owner)
    return [(math.prod(shape[:i]), shape[i], math.prod(shape[i + 1 :])) for i in axes]


def _differences(
    axis: AxisChoice, order: int, space: Space, owner: str
) -> PyTree[Form]:
    """The shape of the differences along each axis."""
    shape, axes = Slices.of(axis, space, owner)
    labels = space.axes_of(0) if axis is not None else (None,)
    forms = [
        Form(
            (*shape[:i], max(shape[i] - order, 0), *shape[i + 1 :]),
            (*labels[:i], None, *labels[i + 1 :]),
        )
        for i in axes
    ]
    return forms[0] if len(forms) == 1 else forms


def _non_negative(operator: Banded, ordering: int, grid: Vector | None = None) -> Block:
    zeros = jnp.zeros(len(operator.stencils), operator.stencils.dtype)
    return Block(operator, at_least(zeros), ordering=ordering, grid=grid)


class Monotone(AbstractBuiltInSet):
    """Sequences that never decrease, or with `increasing=False` never increase.

    Alone it is projected onto exactly, also with weights: isotonic regression.

    Args:
        increasing: The direction.
        axis: The axis that sequences run along. Given several, they run along each.

    Example:
        >>> dj.project([3.0, 1.0, 2.0], dj.Monotone(), weights=[1, 3, 1])
        Array([1.5, 1.5, 2. ], dtype=float32)
    """

    increasing: bool = eqx.field(static=True)
    axis: AxisChoice = eqx.field(static=True, default=None)
    _has_excess: ClassVar = True
    _has_rows: ClassVar = True

    def __init__(
        self, increasing: bool = True, axis: int | tuple[int, ...] | None = None
    ):
        self.axis = as_axes(axis)
        if not isinstance(increasing, bool | np.bool_):
            raise TypeError(f"`increasing` must be a bool, but got {increasing!r}.")
        self.increasing = bool(increasing)

    def _excess_forms(self, space: Space) -> PyTree[Form]:
        return _differences(self.axis, 1, space, "Monotone")

    def _lower(self, space: Space) -> list[Block]:
        sign = 1 if self.increasing else -1
        stencil = jnp.array([-sign, sign], space.dtype)
        return [
            _non_negative(
                Banded.on_lines(jnp.tile(stencil, (layout[1] - 1, 1)), layout), sign
            )
            for layout in _layouts(self.axis, space, "Monotone")
        ]


class NConvex(AbstractBuiltInSet):
    """Sequences whose divided differences of the given order are not negative.

    Order 1 means increasing and order 2 convex. For a concave fit, use
    `-project(-x0, NConvex(2))`.

    Args:
        order: At least 1.
        t: Where the sequence is sampled, strictly increasing. By default, evenly.
        axis: As for `Monotone`.

    Example:
        >>> dj.project([0.0, 3.0, 0.0], dj.NConvex(2))
        Array([1., 1., 1.], dtype=float32)
    """

    order: int = eqx.field(static=True)
    t: Float[Array, " n"] | None
    _labels: Spelling = spelling_field()
    axis: AxisChoice = eqx.field(static=True, default=None)
    _has_excess: ClassVar = True
    _has_rows: ClassVar = True

    def __init__(
        self, order: int, t: Any = None, axis: int | tuple[int, ...] | None = None
    ):
        self.axis = as_axes(axis)
        self.order = as_count(order, "order", minimum=1)
        self.t = None if t is None else require_finite(as_array(t, "t"), "t")
        self._note(t=t)
        # A labelled grid has its order only once it is matched with the point.
        grid = (
            None if self.t is None or has_names(self._axes("t")) else concrete(self.t)
        )
        if grid is not None and grid.ndim:
            steps = np.diff(grid[:, 0] if grid.shape[1:] == (1,) else grid)
            require(
                steps, "t", "strictly increasing, with positive steps", lambda v: v > 0
            )

    def _wants(self, space: Space) -> dict[str, Fit]:
        lengths = {layout[1] for layout in _layouts(self.axis, space, "NConvex")}
        if self.t is not None and len(lengths) > 1:
            raise ValueError(
                f"`t` serves every `axis`, but their lengths are {sorted(lengths)}."
            )
        n, axes = max(lengths, default=0), self.axis
        labels = space.axes_of(0)[axes[0]] if axes else space.entry_labels
        demand = f"have one entry for each of the {n} entries of a sequence"
        return {"t": Fit(Form((n,), (labels,), rigid=1, is_loose=False), demand)}

    def _excess_forms(self, space: Space) -> PyTree[Form]:
        return _differences(self.axis, self.order, space, "NConvex")

    def _grid(self, space: Space, n: int) -> Vector:
        even = jnp.arange(n, dtype=space.dtype)
        if self.t is None:
            return even
        grid = space.finite(self.t, "t")
        increases = jnp.all(jnp.diff(grid) > 0)
        space.check(increases, "`t` does not increase")
        return jnp.where(increases, grid, even)

    def _lower(self, space: Space) -> list[Block]:
        blocks = []
        for layout in _layouts(self.axis, space, "NConvex"):
            grid = self._grid(space, layout[1])
            if grid.size > self.order:
                rows = Differences.of(grid, self.order, layout, space.keeps_units)
                convex_on = grid if self.order == 2 else None
                blocks.append(_non_negative(rows, int(self.order == 1), convex_on))
        return blocks
