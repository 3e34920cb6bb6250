"""A metric that is held as a sparse matrix, with no dense root."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._constants import thresholds
from .._runtime.arrays import (
    Flag,
    Mask,
    Scalar,
    Vector,
    constant,
    epsilon,
    inner,
    nan_unless,
    noise,
)
from .._runtime.loops import when
from .._runtime.sharding import vary_together
from .._runtime.tangents import symmetric_solve
from .block_tridiagonal import band_blocks, chain_cholesky, pieces_of
from .indexing import summed, take
from .krylov import LinearMap, conjugate_gradients
from .metric import AbstractMetric, made_positive
from .operators import Sparse
from .pattern import Pattern, band_of


def thin_band(pattern: Pattern | None) -> tuple[np.ndarray, int] | None:
    """Each unknown's place along a metric's band, and its width, unless too wide."""
    if pattern is None:
        return None
    ranks, width = band_of(pattern)
    return (ranks, width) if ranks.size * width <= thresholds.METRIC_BAND else None


def _rough_inverse(matrix: Sparse) -> LinearMap:
    """That of its band, which is all of it, or else that of its diagonal."""
    if matrix.known is None or (band := thin_band(matrix.known)) is None:
        diagonal = matrix.diagonal
        return lambda rhs: rhs / diagonal
    ranks, width = band[0], max(band[1], thresholds.LEAST_BLOCK)
    pieces = pieces_of(length := -(-ranks.size // width), width)
    length += -length % pieces
    padding = np.arange(ranks.size, length * width)
    rows, columns = (
        np.concatenate([ranks[own], padding])
        for own in (matrix.known.rows, matrix.known.columns)
    )
    terms = jnp.pad(matrix.values, (0, padding.size), constant_values=1)
    blocks = band_blocks(terms, rows, columns, length, width, sides=2)
    solve = chain_cholesky(blocks[0], blocks[1], pieces)
    return lambda rhs: take(solve(summed(rhs, ranks, length * width)), ranks)


def _solved(matrix: Sparse, rhs: Vector) -> tuple[Vector, Flag]:
    tol = epsilon(rhs) ** 0.5 / 1e3
    solution, error, _ = conjugate_gradients(
        matrix.apply,
        rhs,
        precondition=_rough_inverse(matrix),
        tol=tol,
        max_steps=10 * thresholds.MAX_SOLVE_STEPS,
    )
    return solution, error <= tol


class SparseMetric(AbstractMetric):
    """Only the core takes it, which needs no root. The `matrix` is symmetric."""

    matrix: Sparse
    is_definite: Flag

    @staticmethod
    def of(matrix: Sparse) -> "SparseMetric":
        """Conjugate gradients reach a random vector only if no curvature is negative.
        Their solution then leans towards the flattest direction.
        """
        diagonal = constant(matrix.diagonal)
        roots = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
        scaled = constant(matrix).scale_rows(1 / roots).scale_columns(1 / roots)
        assert isinstance(scaled, Sparse)
        probe = vary_together(noise(roots.shape, roots.dtype), roots)
        flat, is_solved = _solved(scaled, probe)
        least = epsilon(flat) / 16 * inner(flat, flat)
        is_definite = is_solved & (inner(flat, probe) > least) & jnp.all(diagonal > 0)
        return SparseMetric(matrix, is_definite)

    @property
    def is_singular(self) -> Flag:
        return ~self.is_definite

    @property
    def costless(self) -> Mask:
        return self.matrix.diagonal <= 0

    def whiten(self, x: Array) -> Array:
        raise TypeError("A sparse metric has no root.")

    restore = whiten  # pyright: ignore[reportAssignmentType]

    def length(self, x: Vector) -> Scalar:
        return jnp.sqrt(jnp.maximum(inner(x, self.force(x)), 0))

    @property
    def operator(self) -> Sparse:
        return self.matrix

    def force(self, displacement: Vector) -> Vector:
        return self.matrix.apply(displacement)

    def displacement(self, force: Vector) -> Vector:
        def solve(rhs: Vector) -> Vector:
            def exactly() -> Vector:
                return nan_unless(*_solved(constant(self.matrix), rhs))

            is_due = jnp.any(rhs != 0) & self.is_definite
            return when(is_due, exactly, rhs / constant(self.stiffness))

        return symmetric_solve(self.force, vary_together(force, self), solve)

    @property
    def shrinkage(self) -> Scalar:
        """An estimate from above."""
        return jnp.sqrt(jnp.min(self.stiffness))

    @property
    def stiffness(self) -> Array:
        return made_positive(self.matrix.diagonal)

    @property
    def coupled(self) -> Mask:
        """A stored zero counts, so that no derivative couples the others either."""
        links = (self.matrix.rows != self.matrix.columns).astype(
            self.matrix.values.dtype
        )
        return self.matrix.with_values(links).apply(jnp.ones_like(self.stiffness)) > 0
