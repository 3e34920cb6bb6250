"""A box cut by rows that share no entry, such as a simplex with caps.

The projection is clip(z − τ a), with one threshold τ for each row a. The row's value
falls as τ grows, piece by linear piece, so secant steps find τ in a few passes.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.roots import find_roots
from .._linalg.table import Table
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    constant,
    epsilon,
    matmul,
    nonzero_or_one,
)
from .base import AbstractAtom, Margin
from .interval import Interval, Sides

Rows = Float[Array, "rows width"]
PerRow = Float[Array, " rows"]


class Threshold(NamedTuple):
    shift: PerRow  # what was taken off all entries of a row, before the search
    level: PerRow  # τ, after that
    row_sides: Sides
    sides: Sides


class BoxedRows(AbstractAtom):
    """Vectors in `box` whose unit rows, laid out by `table`, lie within `limits`."""

    box: Interval
    table: Table = eqx.field(static=True)
    coefficients: Float[Array, "rows #width"]
    limits: Interval

    def _weighted_sums(
        self, rows: Rows, weights: Float[Array, "rows #width"]
    ) -> PerRow:
        if weights.shape[1] == 1:
            return weights[:, 0] * jnp.sum(rows, axis=1)
        return matmul(rows[:, None, :], weights[:, :, None])[:, 0, 0]

    def _shift(self, z: Vector) -> PerRow:
        """A fixed plain sum ignores a common offset, as when every score is masked."""
        if not (self.limits.equalities and self.coefficients.shape[1] == 1):
            return jnp.zeros(self.table.rows, z.dtype)
        highest = jnp.max(self.table.take(z, -jnp.inf), axis=1)
        return jnp.where(self.coefficients[:, 0] == 0, 0, jnp.minimum(highest, 0))

    def _moved(self, z: Vector, shift: PerRow, level: PerRow) -> Rows:
        return (self.table.take(z) - shift[:, None]) - level[
            :, None
        ] * self.coefficients

    def thresholds(self, face: Threshold) -> PerRow:
        return face.shift / nonzero_or_one(self.coefficients[:, 0]) + face.level

    def _extremes(self) -> tuple[Rows, Rows]:
        """Each entry's least and greatest share in its row's value."""
        a, box = self.coefficients, self.box.map(self.table.take)
        least = jnp.where(a > 0, box.lower, jnp.where(a < 0, box.upper, 0))
        most = jnp.where(a > 0, box.upper, jnp.where(a < 0, box.lower, 0))
        return a * least, a * most

    def is_empty(self, tolerance: Scalar) -> Flag:
        least, most = self._extremes()
        allowed = tolerance + 8 * epsilon(least)

        def exceeds(terms: Rows, limit: PerRow) -> Flag:
            return jnp.any(terms.sum(1) - limit > allowed * jnp.abs(terms).sum(1))

        return exceeds(least, self.limits.upper) | exceeds(-most, -self.limits.lower)

    def _search(self, z: Vector, shift: PerRow) -> tuple[PerRow, PerRow]:
        """τ, and the rows' values at τ = 0."""
        a, box = self.coefficients, self.box.map(self.table.take)
        rows = self.table.take(z) - shift[:, None]
        start = self._weighted_sums(box.nearest(rows), a)
        start_magnitude = self._weighted_sums(jnp.abs(box.nearest(rows)), jnp.abs(a))
        # A limit that is only just out of reach must not send τ off to infinity.
        least, most = (terms.sum(1) for terms in self._extremes())
        target = jnp.clip(self.limits.nearest(start), least, most)

        def residual(level: PerRow) -> PerRow:
            return (
                self._weighted_sums(box.nearest(rows - level[:, None] * a), a) - target
            )

        def rounding(level: PerRow) -> PerRow:
            magnitude = jnp.maximum(jnp.abs(target), start_magnitude - jnp.abs(level))
            return 4 * epsilon(z) * magnitude

        return find_roots(residual, start - target, rounding), start

    def face(self, z: Vector, margin: Margin) -> Threshold:
        atom, z = constant((self, z))
        shift = atom._shift(z)
        level, start = atom._search(z, shift)
        moved = self.table.put(atom._moved(z, shift, level), z)
        return Threshold(
            shift, level, atom.limits.face(start, margin), atom.box.face(moved, margin)
        )

    def on_face(self, face: Threshold, z: Vector) -> Vector:
        # One Newton step, which is exact on a face, carries all derivatives.
        a = self.coefficients
        x = self.box.on_face(
            face.sides, self.table.put(self._moved(z, face.shift, face.level), z)
        )
        is_free = self.table.take(~(face.sides[0] | face.sides[1]), False)
        value = self._weighted_sums(self.table.take(x), a)
        residual = self.limits.on_face(face.row_sides, value) - value
        slope = self._weighted_sums(is_free.astype(z.dtype), a * a)
        # A row with nothing free moves by a product with zero, which keeps the NaN in
        # a failed example's gradient.
        step = residual * jnp.where(slope == 0, 0, 1 / nonzero_or_one(slope))
        moves = is_free | (slope == 0)[:, None]
        return x + self.table.put(jnp.where(moves, step[:, None] * a, 0))

    @property
    def is_polyhedral(self) -> bool:
        return True
