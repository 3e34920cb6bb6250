"""Solving with L J Lᵀ plus a diagonal, where J is the Jacobian of a `Tilted`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.tilted import Tilted
from .._constants.platforms import ByPlatform, Solve, everywhere, solves_marginals
from .._constants.thresholds import MAX_SOLVE_STEPS, SMALL_PLAN
from .._linalg.dominant import by_elimination, squaring_or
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
from .._runtime.platforms import prepared_by_platform


class Curvature(NamedTuple):
    """That of the dual function.

    Attributes:
        diagonal: That of the `product`, or a bound on it.
        move: The largest change in x that a change in the multipliers makes.
        matrix: The product's own, for the platforms that do not iterate.
    """

    product: LinearMap
    diagonal: Vector
    move: Callable[[Vector], Scalar]
    ways: ByPlatform[Solve]
    matrix: Callable[[], Matrix] | None = None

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

        def scale_for(diagonal: Vector) -> Vector:
            scale = jax.lax.rsqrt(diagonal + shift)
            return scale if is_free is None else jnp.where(is_free, scale, 0)

        def iterate(product: LinearMap, rhs: Vector, tol: Scalar | float) -> Vector:
            limit = min(8 * len(rhs) + 8, MAX_SOLVE_STEPS)
            u, error, _ = conjugate_gradients(product, rhs, tol=tol, max_steps=limit)
            return u if failure is None else nan_unless(u, error <= failure)

        def by_products() -> tuple[Vector, LinearMap]:
            scale = scale_for(self.diagonal)

            def product(v: Vector) -> Vector:
                return scale * (self.product(scale * v) + shift * (scale * v))

            return scale, partial(iterate, product, tol=tol)

        def by_matrix(way: Solve) -> tuple[Vector, LinearMap]:
            assert self.matrix is not None
            matrix = self.matrix()
            is_diagonal = jnp.eye(len(matrix), dtype=bool)
            scale = scale_for(jnp.sum(jnp.where(is_diagonal, matrix, 0), axis=1))
            matrix = jnp.where(is_diagonal, 1, scale[:, None] * matrix * scale[None])
            if way == "cholesky":
                return scale, cholesky(matrix)
            if way == "elimination":
                return scale, partial(by_elimination, matrix)
            run = squaring_or(lambda own, *rest: iterate(partial(matmul, own), *rest))
            return scale, lambda rhs: run(matrix, rhs, jnp.asarray(tol, rhs.dtype))

        def prepare(way: Solve) -> LinearMap:
            scale, solve = by_products() if way == "iteration" else by_matrix(way)
            return lambda rhs: scale * solve(scale * rhs)

        return prepared_by_platform(self.ways, prepare)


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
            return Curvature(
                product, jnp.concatenate(parts), move, everywhere("iteration")
            )
        like = jnp.zeros((), kept.x.dtype)
        rows = jnp.concatenate([block.operator.dense(like) for block in rest.blocks])
        rows = jax.vmap(kept.centred)(rows)
        matrix = matmul(rows * kept.weights[None], rows.T)
        return Curvature(
            product, jnp.diagonal(matrix), move, everywhere("cholesky"), lambda: matrix
        )


def marginal(plan: Matrix, factors: Vector, axis: int) -> Vector:
    """The sums along an `axis`, whose entries have these `factors`."""
    if plan.size <= SMALL_PLAN:  # a kernel can hold no product of matrices
        return jnp.sum(plan * jnp.expand_dims(factors, 1 - axis), axis=axis)
    return matmul(plan, factors) if axis else matmul(factors, plan)


def _of_marginals(kept: Tilted, sums: AbstractOperator) -> Curvature:
    """The `sums` run down the columns of the kept groups, each times one factor."""
    assert kept.table is not None
    given = sums.coefficients if isinstance(sums, Disjoint) else None
    factors = 1.0 if given is None else given[:, 0]
    weights, inverse = kept.table.take(kept.weights), kept.inverse_masses
    columns = jnp.sum(weights, axis=0)

    def means(v: Vector) -> Vector:
        return inverse * kept.where_held(marginal(weights, factors * v, 1))

    def product(v: Vector) -> Vector:
        return factors * (columns * factors * v - marginal(weights, means(v), 0))

    def move(v: Vector) -> Scalar:
        return max_abs(weights * ((factors * v)[None] - means(v)[:, None]))

    def laplacian() -> Matrix:
        """Its diagonal is summed from the links, and so loses no digit."""
        shares, is_diagonal = kept.shares(), jnp.eye(len(columns), dtype=bool)
        if weights.size <= SMALL_PLAN:
            links = jnp.sum(weights[:, :, None] * shares[:, None], axis=0)
        else:
            links = matmul(weights.T, shares)
        links = jnp.where(is_diagonal, 0, links)
        loose = jnp.sum(jnp.where(inverse[:, None] > 0, 0, weights), axis=0)
        matrix = jnp.where(is_diagonal, (loose + links.sum(axis=1))[:, None], -links)
        return matrix if given is None else given[:, :1] * matrix * given[:, :1].T

    diagonal = jnp.maximum(columns - jnp.sum(weights * kept.shares(), axis=0), 0)
    return Curvature(
        product,
        factors * (factors * diagonal),
        move,
        solves_marginals(len(columns)),
        laplacian,
    )
