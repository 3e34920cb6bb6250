"""Cholesky's factorisation of a dense matrix."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp

from .._constants.precision import DOUBLE
from .._linalg.factor import materialise
from .._linalg.krylov import LinearMap
from .._linalg.lapack import cholesky
from .._problem.blocks import Block
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Count, Matrix, Vector, matmul
from .._runtime.loops import while_loop
from .._runtime.sharding import vary_together
from .base import AbstractSolver, Inverse


def _gathered_gram(matrix: Matrix, weights: Vector) -> Matrix:
    """Lᵀ diag(weights) L from the rows that have a weight, taken in bundles."""
    columns = matrix.shape[1]
    ranks = jnp.cumsum(weights != 0, dtype=jnp.int32)
    bundle = jnp.arange(1, 3 * columns // 2 + 1, dtype=jnp.int32)

    def add_bundle(carry: tuple[Count, Matrix]) -> tuple[Count, Matrix]:
        done, total = carry
        chosen = jnp.sum(
            ranks[None] < (done + bundle)[:, None], axis=1, dtype=jnp.int32
        )
        part = matrix.at[chosen].get(mode="clip")
        factors = weights.at[chosen].get(mode="fill", fill_value=0)
        # Folding the transpose into the product would select a slower kernel.
        weighted = jax.lax.optimization_barrier(part.T * factors[None, :])
        return done + bundle.size, total + matmul(weighted, part)

    zeros = vary_together(jnp.zeros((columns, columns), weights.dtype), weights, matrix)
    start = (jnp.int32(0), zeros)
    return while_loop(lambda _: True, add_bundle, start, ranks[-1], lambda c: c[0])[1]


def _term(
    block: Block, weights: Vector, coupled: LinearMap | None, gathers: bool
) -> Matrix:
    """One block's share of Lᵀ W L."""
    operator = block.operator
    if coupled is not None:
        return materialise(
            lambda v: operator.adjoint(coupled(operator.apply(v))),
            operator.shape[1],
            weights,
        )
    if gathers:
        return _gathered_gram(operator.dense(weights), weights)
    return operator.gram(weights)


class DenseSolver(AbstractSolver):
    """`gathers` tells of each block whether it pays to gather its active rows."""

    gathers: tuple[bool, ...] = eqx.field(static=True)
    curvature: Matrix | None = None

    def factor(self, stiffness: Stiffness, tol: float = DOUBLE.tol) -> Inverse:
        parts = stiffness.stack.each(
            stiffness.diagonal, stiffness.coupled, self.gathers
        )
        total = functools.reduce(jnp.add, [_term(*part) for part in parts])
        identity = jnp.eye(len(total), dtype=total.dtype)
        solve = cholesky(
            total + (identity if self.curvature is None else self.curvature)
        )
        return lambda rhs, pulls=None: solve(rhs)
