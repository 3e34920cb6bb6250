"""Sets whose projection clips eigenvalues."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.krylov import LinearMap
from .._linalg.lapack import eigen
from .._runtime.arrays import (
    Matrix,
    Scalar,
    Vector,
    change_in,
    constant,
    matmul,
    max_abs,
    nonzero_or_one,
)
from .._runtime.tangents import with_rule
from .base import AbstractAtom, Margin


class Spectrum(NamedTuple):
    vectors: Matrix
    values: Vector
    kept: Bool[Array, " n"]  # which eigenvalues count as positive

    @property
    def positive(self) -> Vector:
        return jnp.where(self.kept, jnp.maximum(self.values, 0), 0)

    @property
    def sizes(self) -> Vector:
        return jnp.maximum(jnp.where(self.kept, self.values, -self.values), 0)

    def to_eigenbasis(self, matrix: Matrix) -> Matrix:
        return matmul(matmul(self.vectors.T, matrix), self.vectors)

    def from_eigenbasis(self, matrix: Matrix) -> Matrix:
        return _symmetric(matmul(matmul(self.vectors, matrix), self.vectors.T))

    def _pairs(self) -> tuple[Bool[Array, "n n"], Matrix]:
        """Which pairs straddle zero, and the reciprocals of those pairs' gaps."""
        straddles = self.kept[:, None] != self.kept[None, :]
        gaps = nonzero_or_one(self.sizes[:, None] + self.sizes[None, :])
        return straddles, jnp.where(straddles, 1 / gaps, 0)

    def slopes(self) -> Matrix:
        """First divided differences of max(·, 0) between eigenvalues."""
        straddles, inverse_gaps = self._pairs()
        across = (self.positive[:, None] + self.positive[None, :]) * inverse_gaps
        alike = self.kept.astype(across.dtype)[:, None]
        return jnp.where(straddles, across, alike)

    def curvature(self, a: Matrix, b: Matrix) -> Matrix:
        """The second derivative along `a` and `b`, up to symmetrisation.

        Second divided differences vanish unless the three eigenvalues straddle zero,
        and then they factor, so that no gap between like signs is ever divided by.
        """
        straddles, inverse_gaps = self._pairs()
        size = self.sizes[None, :]
        turn_a, turn_b = a * inverse_gaps * size, b * inverse_gaps * size
        mixed = matmul(jnp.where(straddles, 0, a), turn_b) + matmul(
            jnp.where(straddles, 0, b), turn_a
        )
        return 2 * (matmul(turn_a, b * inverse_gaps) + inverse_gaps * mixed)


def _symmetric(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) / 2


def _spectrum(matrix: Matrix, margin: Margin) -> Spectrum:
    values, vectors = eigen(constant(matrix))
    return Spectrum(vectors, values, values > margin)


def _clipped(matrix: Matrix, spectrum: Spectrum) -> Matrix:
    scaled = spectrum.vectors * spectrum.positive[None, :]
    return _symmetric(matmul(scaled, spectrum.vectors.T))


def _clipped_jvp(primals: tuple[Matrix, Spectrum], tangents: tuple[Matrix, Spectrum]):
    # The derivative of `eigh` is NaN at repeated eigenvalues, so it is never taken.
    # `moved` is zero; differentiating it gives this rule its own derivative.
    matrix, spectrum = primals
    along = spectrum.to_eigenbasis(tangents[0])
    moved = change_in(matrix)
    # The power makes NaN of a third derivative, which would lack terms.
    moved = spectrum.to_eigenbasis(moved + 0 * moved**1.5)
    change = spectrum.slopes() * along + spectrum.curvature(moved, along)
    return _positive_part(matrix, spectrum), spectrum.from_eigenbasis(change)


_positive_part = with_rule(_clipped, _clipped_jvp)


def _positive_part_jacobian(spectrum: Spectrum) -> LinearMap:
    slopes = spectrum.slopes()
    return lambda m: spectrum.from_eigenbasis(slopes * spectrum.to_eigenbasis(m))


class SemidefiniteCone(AbstractAtom):
    """Symmetric matrices with no eigenvalue below `floor`."""

    floor: Scalar
    order: int = eqx.field(static=True)

    def offsets(self) -> list[Array]:
        return [jnp.minimum(self.floor, 0)]

    def _matrix(self, z: Vector) -> Matrix:
        return _symmetric(z.reshape(self.order, self.order))

    @property
    def _apex(self) -> Matrix:
        return self.floor * jnp.eye(self.order, dtype=self.floor.dtype)

    def face(self, z: Vector, margin: Margin) -> Spectrum:
        return _spectrum(self._matrix(z) - self._apex, margin)

    def on_face(self, face: Spectrum, z: Vector) -> Vector:
        return (_positive_part(self._matrix(z) - self._apex, face) + self._apex).ravel()

    def jacobian(self, face: Spectrum, z: Vector) -> LinearMap:
        jacobian = _positive_part_jacobian(face)
        return lambda tangent: jacobian(self._matrix(tangent)).ravel()

    @property
    def is_costly(self) -> bool:
        return True


class ConditionallyNegative(AbstractAtom):
    """Symmetric matrices that are negative semidefinite on vectors of sum zero."""

    order: int = eqx.field(static=True)

    def _matrices(self, z: Vector) -> tuple[Matrix, Matrix]:
        """The symmetric part of `z`, and that part with rows and columns centred."""
        matrix = _symmetric(z.reshape(self.order, self.order))
        means = jnp.mean(matrix, axis=0)
        return matrix, matrix - (means[:, None] + means[None, :]) + jnp.mean(means)

    def face(self, z: Vector, margin: Margin) -> Spectrum:
        # Centring leaves a zero eigenvalue. The shift moves it off the kink.
        _, centred = self._matrices(z)
        return _spectrum(centred - max_abs(centred) / self.order, -margin)

    def on_face(self, face: Spectrum, z: Vector) -> Vector:
        matrix, centred = self._matrices(z)
        return (matrix - _positive_part(centred, face)).ravel()

    def jacobian(self, face: Spectrum, z: Vector) -> LinearMap:
        jacobian = _positive_part_jacobian(face)

        def apply(tangent: Vector) -> Vector:
            matrix, centred = self._matrices(tangent)
            return (matrix - jacobian(centred)).ravel()

        return apply

    @property
    def is_costly(self) -> bool:
        return True
