"""Solving with L J Lᵀ plus a diagonal, where J is the Jacobian of a `Tilted`."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.tilted import Tilted
from .._constants.thresholds import MAX_SOLVE_STEPS, SMALL_PLAN
from .._linalg.krylov import LinearMap, conjugate_gradients
from .._linalg.lapack import cholesky
from .._linalg.operators import AbstractOperator
from .._linalg.structured import Disjoint
from .._problem.blocks import Stack
from .._runtime.arrays import (
    Mask,
    Matrix,
    Scalar,
    Vector,
    matmul,
    max_abs,
    nan_unless,
    tiny,
)


class Curvature(NamedTuple):
    """That of the dual function.

    Attributes:
        diagonal: That of the `product`, or a bound on it.
        move: The largest change in x that a change in the multipliers makes.
        matrix: The product's own, if it is to be factorised.
    """

    product: LinearMap
    diagonal: Vector
    move: Callable[[Vector], Scalar]
    matrix: Matrix | None = None

    def inverse(
        self,
        shift: Vector,
        is_free: Mask | None,
        tol: Scalar | float,
        failure: float | None = None,
    ) -> LinearMap:
        """That of the product plus diag(`shift`), on the free rows.

        Args:
            tol: The relative residual at which an iteration ends.
            failure: The one beyond which its result is NaN.
        """
        shift = jnp.maximum(shift, 2 * tiny(shift))
        scale = jax.lax.rsqrt(self.diagonal + shift)
        scale = scale if is_free is None else jnp.where(is_free, scale, 0)
        if self.matrix is not None:
            matrix = scale[:, None] * self.matrix * scale[None]
            solve = cholesky(jnp.where(jnp.eye(len(scale), dtype=bool), 1, matrix))
            return lambda rhs: scale * solve(scale * rhs)

        def iterate(rhs: Vector) -> Vector:
            u, error, _ = conjugate_gradients(
                lambda v: scale * (self.product(scale * v) + shift * (scale * v)),
                scale * rhs,
                tol=tol,
                max_steps=min(8 * len(scale) + 8, MAX_SOLVE_STEPS),
            )
            return scale * (u if failure is None else nan_unless(u, error <= failure))

        return iterate


class EntropicSolver(eqx.Module):
    """The plan's choice.

    Attributes:
        is_crossed: Whether the kept sums and the only other block are two marginals.
        factorises: Whether the matrix is formed and factorised, and not iterated on.
    """

    is_crossed: bool = eqx.field(static=True)
    factorises: bool = eqx.field(static=True)

    def curvature(self, kept: Tilted, rest: Stack) -> Curvature:
        if self.is_crossed:
            return _of_marginals(kept, rest.blocks[0].operator)
        jacobian = kept.jacobian(None, kept.x)

        def product(v: Vector) -> Vector:
            return rest.apply(jacobian(rest.adjoint(v)))

        def move(v: Vector) -> Scalar:
            return max_abs(jacobian(rest.adjoint(v)))

        if not self.factorises:
            parts = [b.operator.weighted_squares(kept.weights) for b in rest.blocks]
            return Curvature(product, jnp.concatenate(parts), move)
        like = jnp.zeros((), kept.x.dtype)
        rows = jnp.concatenate([block.operator.dense(like) for block in rest.blocks])
        rows = jax.vmap(kept.centred)(rows)
        matrix = matmul(rows * kept.weights[None], rows.T)
        return Curvature(product, jnp.diagonal(matrix), move, matrix)


def _of_marginals(kept: Tilted, sums: AbstractOperator) -> Curvature:
    """The `sums` run down the columns of the kept groups, each times one factor."""
    assert kept.table is not None
    given = sums.coefficients if isinstance(sums, Disjoint) else None
    factors = 1.0 if given is None else given[:, 0]
    weights, inverse = kept.table.take(kept.weights), kept.inverse_masses
    columns = jnp.sum(weights, axis=0)

    def total(v: Vector, axis: int) -> Vector:
        if weights.size <= SMALL_PLAN:  # a kernel can hold no product of matrices
            return jnp.sum(weights * jnp.expand_dims(v, 1 - axis), axis=axis)
        return matmul(weights, v) if axis else matmul(v, weights)

    def means(v: Vector) -> Vector:
        return inverse * kept.where_held(total(factors * v, 1))

    def product(v: Vector) -> Vector:
        return factors * (columns * factors * v - total(means(v), 0))

    def move(v: Vector) -> Scalar:
        return max_abs(weights * ((factors * v)[None] - means(v)[:, None]))

    diagonal = jnp.maximum(columns - jnp.sum(weights * kept.shares(), axis=0), 0)
    return Curvature(product, factors * (factors * diagonal), move)
