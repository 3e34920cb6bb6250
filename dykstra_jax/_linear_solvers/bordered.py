"""A band with a border of dense rows, such as the factors of a metric."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp

from .._linalg.lapack import cholesky
from .._runtime.arrays import Scalar, Vector, matmul
from .base import AbstractSolver, Inverse
from .chain import ChainSolver
from .linearised import Linearised


class BorderedSolver(AbstractSolver):
    """With the band's matrix G, Woodbury's identity inverts H = G + Bᵀ B.

    Attributes:
        border: For each block, whether its rows are in B.
    """

    band: ChainSolver
    border: tuple[bool, ...] = eqx.field(static=True)

    def inverse(self, face: Linearised, penalty: Scalar) -> Inverse:
        weights = penalty * face.row_weights()
        inner = self.band.weighted_inverse(face.stack, weights)
        rows = jnp.concatenate(
            [
                block.operator.dense(own) * jnp.sqrt(own)[:, None]
                for block, own in itertools.compress(
                    face.stack.each(weights), self.border
                )
            ]
        )
        moves = jax.vmap(inner)(rows)
        solve = cholesky(jnp.eye(len(rows), dtype=rows.dtype) + matmul(rows, moves.T))

        def inverse(rhs: Vector, pulls: Vector | None = None) -> Vector:
            return inner(rhs) - matmul(solve(matmul(rhs, moves.T)), moves)

        return inverse
