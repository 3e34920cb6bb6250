"""A band with a border of dense rows, such as the factors of a metric."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp

from .._constants.precision import DOUBLE
from .._linalg.lapack import cholesky
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Matrix, Vector, epsilon, matmul
from .band import AbstractBandSolver
from .base import AbstractSolver, Inverse


class BorderedSolver(AbstractSolver):
    """With the band's matrix G, Woodbury's identity inverts H = G + Bᵀ B.

    Attributes:
        border: For each block, whether its rows are in B.
        factors: Those of the curvature, whose columns are rows of B too.
    """

    band: AbstractBandSolver
    border: tuple[bool, ...] = eqx.field(static=True)
    factors: Matrix | None

    def factor(self, stiffness: Stiffness, tol: float = DOUBLE.tol) -> Inverse:
        inner, stack = self.band.factor(stiffness, tol), stiffness.stack
        parts = itertools.compress(stack.each(stiffness.diagonal), self.border)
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
