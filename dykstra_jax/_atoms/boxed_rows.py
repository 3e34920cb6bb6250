"""A box cut by rows that share no entry, such as a simplex with caps.

The projection is clip(z − τ a), with one threshold τ for each row a. The row's value
falls as τ grows, piece by linear piece, so secant steps find τ in a few passes.
"""

from typing import NamedTuple

import equinox as eqx
import jax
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
    reciprocal,
    vanishes,
)
from .base import AbstractAtom, Margin
from .interval import Interval, Sides, own_rounding

Tabled = Float[Array, "rows width"]
PerRow = Float[Array, " rows"]


class Threshold(NamedTuple):
    level: PerRow  # τ
    row_sides: Sides
    sides: Sides


class BoxedRows(AbstractAtom):
    """Vectors in `box` whose unit rows, laid out by `table`, lie within `limits`."""

    box: Interval
    table: Table = eqx.field(static=True)
    coefficients: Float[Array, "rows #width"]
    limits: Interval

    def _weighted_sums(
        self, rows: Tabled, weights: Float[Array, "rows #width"]
    ) -> PerRow:
        if weights.shape[1] == 1:
            return weights[:, 0] * jnp.sum(rows, axis=1)
        return matmul(rows[:, None, :], weights[:, :, None])[:, 0, 0]

    def _moved(self, z: Vector, level: PerRow) -> Vector:
        return self.table.put(
            self.table.take(z) - level[:, None] * self.coefficients, z
        )

    def _is_free(self, face: Threshold) -> Array:
        return self.table.take(~(face.sides[0] | face.sides[1]), False)

    def _noise(self, x: Vector) -> PerRow:
        """The rounding error of each row's value."""
        terms = jnp.abs(self.table.take(x)), jnp.abs(self.coefficients)
        return own_rounding(self._weighted_sums(*terms))

    def _compliance(self, face: Threshold, x: Vector) -> PerRow:
        """The change in τ for a unit of a row's value, or zero if τ cannot change it.

        That is so if moving the free entries by the size of x is lost in its rounding.
        """
        a = self.coefficients
        slope = self._weighted_sums(self._is_free(face).astype(a.dtype), a * a)
        is_flat = vanishes(slope)
        if a.shape[1] > 1:  # equal coefficients cannot hide each other
            size = jnp.max(jnp.abs(self.table.take(x)), axis=1)
            is_flat |= jnp.sqrt(constant(slope)) * size < self._noise(x)
        return jnp.where(is_flat, 0, reciprocal(jnp.where(is_flat, 1, slope)))

    def _extremes(self) -> tuple[Tabled, Tabled]:
        """Each entry's least and greatest share in its row's value."""
        a, box = self.coefficients, self.box.map(self.table.take)
        least = jnp.where(a > 0, box.lower, jnp.where(a < 0, box.upper, 0))
        most = jnp.where(a > 0, box.upper, jnp.where(a < 0, box.lower, 0))
        return a * least, a * most

    def is_empty(self, tolerance: Scalar) -> Flag:
        least, most = self._extremes()
        allowed = tolerance + 8 * epsilon(least)

        def exceeds(terms: Tabled, limit: PerRow) -> Flag:
            return jnp.any(terms.sum(1) - limit > allowed * jnp.abs(terms).sum(1))

        return exceeds(least, self.limits.upper) | exceeds(-most, -self.limits.lower)

    def _search(self, z: Vector) -> tuple[PerRow, PerRow]:
        """τ, and the rows' values at τ = 0."""
        a, box = self.coefficients, self.box.map(self.table.take)
        rows = self.table.take(z)
        start = self._weighted_sums(box.nearest(rows), a)
        start_magnitude = self._weighted_sums(jnp.abs(box.nearest(rows)), jnp.abs(a))
        # A limit that is only just out of reach must not send τ off to infinity.
        least, most = (terms.sum(1) for terms in self._extremes())
        target = jnp.clip(self.limits.nearest(start), least, most)

        def residual(level: PerRow) -> PerRow:
            # A CPU runs this twice as fast as a `clip` that is fused with the sum.
            moved = jax.lax.clamp(box.lower, rows - level[:, None] * a, box.upper)
            return self._weighted_sums(moved, a) - target

        def rounding(level: PerRow) -> PerRow:
            magnitude = jnp.maximum(jnp.abs(target), start_magnitude - jnp.abs(level))
            return 4 * epsilon(z) * magnitude

        return find_roots(residual, start - target, rounding), start

    def face(self, z: Vector, margin: Margin) -> Threshold:
        atom, z = constant((self, z))
        level, start = atom._search(z)
        sides = atom.box.face(atom._moved(z, level), margin)
        return Threshold(level, atom.limits.face(start, margin), sides)

    def tightened(self, face: Threshold, z: Vector, margin: Margin) -> Threshold:
        a, x = jnp.abs(self.coefficients), self.on_face(face, z)
        # The free entries share the rounding error of a row that holds them.
        noise = self.limits.active(face.row_sides) * self._noise(x)
        noise = (noise * self._compliance(face, x))[:, None] * a
        margins = self.table.put(jnp.where(a > 0, margin + noise, 0))
        value = self._weighted_sums(self.table.take(x), self.coefficients)
        return Threshold(
            face.level,
            self.limits.face_at(value, face.level, margin),
            self.box.face_at(x, jnp.where(margins > 0, 0, z - x), margins),
        )

    def on_face(self, face: Threshold, z: Vector) -> Vector:
        # One Newton step, which is exact on a face, carries all derivatives.
        x = self.box.on_face(face.sides, self._moved(z, face.level))
        a, compliance = self.coefficients, self._compliance(face, constant(x))
        value = self._weighted_sums(self.table.take(x), a)
        residual = self.limits.on_face(face.row_sides, value) - value
        # A row with nothing free moves by a product with zero, which keeps the NaN in
        # a failed example's gradient.
        step = residual * compliance
        moves = self._is_free(face) | (compliance == 0)[:, None]
        return x + self.table.put(jnp.where(moves, step[:, None] * a, 0))

    @property
    def is_polyhedral(self) -> bool:
        return True
