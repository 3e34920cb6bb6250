"""A band with a border of dense rows, such as the factors of a metric."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp

from .._linalg.lapack import cholesky
from .._problem.blocks import Stack
from .._runtime.arrays import Matrix, Scalar, Vector, epsilon, matmul
from .band import AbstractBandSolver
from .base import AbstractSolver, Inverse
from .linearised import Linearised


class BorderedSolver(AbstractSolver):
    """With the band's matrix G, Woodbury's identity inverts H = G + Bᵀ B.

    Attributes:
        border: For each block, whether its rows are in B.
        factors: Those of the curvature, whose columns are rows of B too.
    """

    band: AbstractBandSolver
    border: tuple[bool, ...] = eqx.field(static=True)
    factors: Matrix | None

    def inverse(self, face: Linearised, penalty: Scalar) -> Inverse:
        inner = self.band.inverse(face, penalty)
        return self._around(inner, face.stack, penalty * face.row_weights())

    def weighted_inverse(self, stack: Stack, weights: Vector) -> Inverse:
        return self._around(self.band.weighted_inverse(stack, weights), stack, weights)

    def _around(self, inner: Inverse, stack: Stack, weights: Vector) -> Inverse:
        parts = itertools.compress(stack.each(weights), self.border)
        rows = [b.operator.dense(own) * jnp.sqrt(own)[:, None] for b, own in parts]
        rows = jnp.concatenate(
            rows if self.factors is None else [*rows, self.factors.T]
        )
        moves = jax.vmap(inner)(rows)
        # Rounding must not make it indefinite, if the rows depend on each other.
        coupling = matmul(rows, moves.T)
        shifts = 1 + 8 * len(rows) * epsilon(rows) * jnp.diagonal(coupling)
        solve = cholesky(coupling + jnp.diag(shifts))

        def inverse(rhs: Vector, pulls: Vector | None = None) -> Vector:
            return inner(rhs) - matmul(solve(matmul(rhs, moves.T)), moves)

        return inverse
