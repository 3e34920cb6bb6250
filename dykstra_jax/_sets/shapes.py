"""Shape constraints on sequences."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._atoms.interval import at_least
from .._inputs import as_array, as_count, concrete, require, require_finite
from .._linalg.operators import Banded
from .._problem.blocks import Block
from .._runtime.arrays import Matrix, Vector, unit_rows
from .base import AbstractBuiltInSet
from .labelled import (
    AbstractLabelledSet,
    LabelsByField,
    has_names,
    labels_by_field,
    labels_field,
)
from .space import BATCH_HINT, Space


def _length(space: Space, owner: str) -> int:
    shapes = space.shapes
    if len(shapes) == 1 and sum(n > 1 for n in shapes[0]) > 1:
        raise ValueError(
            f"{owner} needs `x0` to be a sequence, but got shape {shapes[0]}. "
            f"{BATCH_HINT} For the rows of one point, use `Preimage` of `jnp.diff`."
        )
    return space.size


def _non_negative(stencils: Matrix, ordering: int) -> list[Block]:
    zeros = jnp.zeros(len(stencils), stencils.dtype)
    return [Block(Banded(stencils), at_least(zeros), ordering=ordering)]


class Monotone(AbstractBuiltInSet):
    """Sequences that never decrease, or with `increasing=False` never increase.

    Alone it is projected onto exactly, also with weights: isotonic regression.

    Example:
        >>> dj.project([3.0, 1.0, 2.0], dj.Monotone(), weights=[1, 3, 1])
        Array([1.5, 1.5, 2. ], dtype=float32)
    """

    increasing: bool = eqx.field(static=True)

    def __init__(self, increasing: bool = True):
        if not isinstance(increasing, bool | np.bool_):
            raise TypeError(f"`increasing` must be a bool, but got {increasing!r}.")
        self.increasing = bool(increasing)

    def _lower(self, space: Space) -> list[Block]:
        sign, rows = 1 if self.increasing else -1, _length(space, "Monotone") - 1
        stencil = jnp.array([-sign, sign], space.dtype)
        return _non_negative(jnp.tile(stencil, (rows, 1)), sign)


class NConvex(AbstractLabelledSet):
    """Sequences whose divided differences of the given order are not negative.

    Order 1 means increasing and order 2 convex. For a concave fit, use
    `-project(-x0, NConvex(2))`.

    Args:
        order: At least 1.
        t: Where the sequence is sampled, strictly increasing. By default, evenly.

    Example:
        >>> dj.project([0.0, 3.0, 0.0], dj.NConvex(2))
        Array([1., 1., 1.], dtype=float32)
    """

    order: int = eqx.field(static=True)
    t: Float[Array, " n"] | None
    _labels: LabelsByField = labels_field()

    def __init__(self, order: int, t: Any = None):
        self._labels = labels_by_field(t=t)
        self.order = as_count(order, "order", minimum=1)
        self.t = None if t is None else require_finite(as_array(t, "t"), "t")
        # A labelled grid has its order only once it is matched with the point.
        grid = None if self.t is None or has_names(self._labels) else concrete(self.t)
        if grid is not None and grid.ndim:
            steps = np.diff(grid[:, 0] if grid.shape[1:] == (1,) else grid)
            require(
                steps, "t", "strictly increasing, with positive steps", lambda v: v > 0
            )

    def _grid(self, space: Space, n: int) -> Vector:
        even = jnp.arange(n, dtype=space.dtype)
        if self.t is None:
            return even
        if self.t.shape not in [(n,), (n, 1)]:
            raise ValueError(
                f"`t` must have one entry for each of the {n} entries of `x0`, but got "
                f"shape {self.t.shape}."
            )
        grid = space.finite(self.t.ravel())
        increases = jnp.all(jnp.diff(grid) > 0)
        space.checks.append(increases)
        return jnp.where(increases, grid, even)

    def _lower(self, space: Space) -> list[Block]:
        n = _length(space, "NConvex")
        grid, rows = self._grid(space, n), n - self.order
        if rows <= 0:
            return []
        windows = jnp.stack([grid[k : k + rows] for k in range(self.order + 1)], axis=1)
        # A divided difference weighs entry j by 1 / ∏(t_j − t_k), over k ≠ j.
        widths = windows[:, -1] - windows[:, 0]
        gaps = (windows[:, :, None] - windows[:, None, :]) / widths[:, None, None]
        gaps = gaps + jnp.eye(self.order + 1, dtype=gaps.dtype)[None]
        stencils = unit_rows(1 / jnp.prod(gaps, axis=2))
        return _non_negative(stencils, ordering=int(self.order == 1))
