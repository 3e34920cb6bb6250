"""Stencils that slide along a sequence."""

import math
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._runtime.arrays import Mask, Matrix, Vector, norm, unit_rows
from .._runtime.float64 import AbstractRounded, widened
from .operators import AbstractOperator
from .pattern import Pattern

AnyVector = TypeVar("AnyVector", Array, np.ndarray)


class Banded(AbstractOperator):
    """Stencils that slide along the middle axis of a point with the shape `layout`.

    Rows are in the order of the entries that their stencils start at.
    """

    stencils: Matrix
    layout: tuple[int, int, int] = eqx.field(static=True)

    @staticmethod
    def on_lines(stencils: Matrix, layout: tuple[int, int, int]) -> "Banded":
        """The same `stencils` on every line."""
        shape = layout[0], len(stencils), layout[2], stencils.shape[1]
        stencils = jnp.broadcast_to(stencils[None, :, None], shape)
        return Banded(stencils.reshape(-1, shape[-1]), layout)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.stencils), math.prod(self.layout)

    @property
    def order(self) -> int:
        return self.stencils.shape[1] - 1

    @property
    def pattern(self) -> Pattern:
        columns = np.stack(self.windows(np.arange(self.shape[1])), axis=1).ravel()
        return Pattern(np.arange(columns.size) // (self.order + 1), columns, self.shape)

    def pattern_values(self, like: Array) -> Vector:
        return self.stencils.ravel()

    @property
    def cancellation(self) -> float:
        return float(self.layout[1]) ** -self.order

    def windows(self, x: AnyVector) -> list[AnyVector]:
        """For each place in a stencil, the entry of `x` that each row has there."""
        x, count = x.reshape(self.layout), self.layout[1] - self.order
        return [x[:, k : k + count].ravel() for k in range(self.order + 1)]

    def _scatter(self, terms: list[Vector]) -> Vector:
        shape = self.layout[0], -1, self.layout[2]
        padded = [
            jnp.pad(term.reshape(shape), ((0, 0), (k, self.order - k), (0, 0)))
            for k, term in enumerate(terms)
        ]
        return sum(padded[1:], padded[0]).ravel()

    def apply(self, x: Vector) -> Vector:
        terms = [self.stencils[:, k] * w for k, w in enumerate(self.windows(x))]
        return sum(terms[1:], terms[0])

    def adjoint(self, y: Vector) -> Vector:
        return self._scatter([column * y for column in self.stencils.T])

    def touched(self, rows: Mask, like: Array) -> None:
        return None

    def row_norms(self, like: Array) -> Vector:
        return norm(self.stencils)

    def weighted_squares(self, weights: Vector) -> Vector:
        return Banded(self.stencils**2, self.layout).apply(weights)

    def gram_diagonal(self, weights: Vector) -> Vector:
        return self._scatter([weights * column**2 for column in self.stencils.T])

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        return Banded(self.stencils * factors[:, None], self.layout)

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        windows = jnp.stack(self.windows(factors), axis=1)
        return Banded(self.stencils * windows, self.layout)


class Differences(Banded, AbstractRounded):
    """Divided differences on a `grid`, whose rounding keeps them from cancelling."""

    grid: Vector
    keeps_units: bool = eqx.field(static=True)

    @staticmethod
    def of(
        grid: Vector, order: int, layout: tuple[int, int, int], keeps_units: bool
    ) -> "Differences":
        rows = grid.size - order
        windows = jnp.stack([grid[k : k + rows] for k in range(order + 1)], axis=1)
        # A divided difference weighs entry j by 1 / ∏(t_j − t_k), over k ≠ j.
        widths = windows[:, -1:] - windows[:, :1]
        gaps = (windows[:, :, None] - windows[:, None, :]) / widths[:, None]
        stencils = 1 / jnp.prod(
            gaps + jnp.eye(order + 1, dtype=gaps.dtype)[None], axis=2
        )
        stencils = stencils / widths**order if keeps_units else unit_rows(stencils)
        return Differences(
            Banded.on_lines(stencils, layout).stencils, layout, grid, keeps_units
        )

    def widened(self) -> "Differences":
        grid = widened(self.grid)
        return Differences.of(grid, self.order, self.layout, self.keeps_units)
