"""Solving the derivative's system K u = b, where K = E D + E L J Lᵀ E.

K is symmetric, positive semidefinite and often singular. Plain conjugate gradients
settle most examples. The others get a factorisation, and then, if b lies outside the
range of K as it can at a kink, the least-squares solution. What still fails is NaN.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.base import Face
from .._linalg.krylov import conjugate_gradients
from .._linalg.operators import TALL
from .._problem.split import Split
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    epsilon,
    inner,
    matmul,
    nonzero_or_one,
    norm,
    plain_norm,
)
from .._runtime.loops import largest_in_batch, queued_loop, repeat, when, while_loop
from .._runtime.precision import precision_of
from .._solvers.face import FaceMaps, shifted_inverse, strategy_for

_QUICK_STEPS = 200
_PRECONDITIONED_STEPS = 100
_MATRIX_FREE_STEPS = 20_000


class Found(NamedTuple):
    """A solution to differentiate.

    Constraints within `margin` of tight count as active even with a zero multiplier,
    since other multipliers could have put weight on them.
    """

    x: Vector
    multipliers: Vector
    margin: Scalar
    is_ill_conditioned: Flag


class FaceSystem(eqx.Module):
    split: Split
    z: Vector
    faces: list[Face]
    kept_z: Vector
    kept_face: Face
    is_ill_conditioned: Flag

    @staticmethod
    def at(split: Split, found: Found) -> "FaceSystem":
        stack = split.problem.stack
        z = stack.apply(found.x) + found.multipliers
        faces = stack.faces(z, found.margin)
        kept = (found.x, None)
        if split.index is not None:
            kept = stack.split(z)[split.index], faces[split.index]
        return FaceSystem(
            split,
            split.restrict(z),
            split.without_kept(faces),
            *kept,
            found.is_ill_conditioned,
        )

    def _maps(self) -> FaceMaps:
        rest = self.split.rest
        return FaceMaps(
            rest,
            self.z,
            self.faces,
            rest.jacobian(self.faces, self.z),
            self.split.kept_jacobian(self.kept_face, self.kept_z),
            self.split.problem.stack.is_polyhedral,
        )

    def solve(self, rhs: Vector) -> Vector:
        u, is_solved = self._solve_quickly(rhs)
        rows, columns = rhs.size, self.split.problem.x0.size
        is_dense = strategy_for(self.split) in ("rows", "columns")
        workspace = 24 * (rows + columns)
        if is_dense:
            workspace += 3 * min(rows, columns) * min(rows + columns, TALL * columns)

        def solve_once(carry: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
            # Without `when`, the compiler would hoist the solve out and always run it.
            u, is_open = carry
            return when(is_open, lambda: self._solve_carefully(rhs), u), is_open & False

        u, _ = queued_loop(
            lambda carry: carry[1],
            solve_once,
            (u, ~is_solved),
            lanes=min(16, 2**21 // workspace),
            workspace=workspace,
        )
        return u

    def _solve_quickly(self, rhs: Vector) -> tuple[Vector, Flag]:
        precision, maps, gram = precision_of(rhs), self._maps(), self.split.gram()
        strategy = strategy_for(self.split)
        is_tall = rhs.size >= TALL * self.split.problem.x0.size
        if strategy == "banded" or (strategy == "columns" and is_tall):
            return jnp.zeros_like(rhs), jnp.all(rhs == 0)  # factorising is cheaper

        def matvec(u: Vector) -> Vector:
            if gram is None:
                return maps.matvec(u)
            # On a polyhedron E is a projector, and the iterates are in its range.
            normal = u if maps.rest.is_polyhedral else maps.normal(u)
            return maps.completed(u, matmul(normal, gram))

        is_costly = self.split.problem.stack.is_costly
        u, error = conjugate_gradients(
            matvec,
            jnp.where(self.is_ill_conditioned, 0, rhs),
            tol=precision.derivative_tol,
            max_steps=_QUICK_STEPS,
            flat=precision.flat,
            stride=2 if is_costly else 6,
            lanes=self.split.lanes,
        )
        return u, jnp.where(
            self.is_ill_conditioned,
            jnp.all(rhs == 0),
            error <= precision.derivative_tol,
        )

    def _solve_carefully(self, rhs: Vector) -> Vector:
        precision, maps, eps = precision_of(rhs), self._maps(), epsilon(rhs)
        size = nonzero_or_one(norm(rhs))
        rhs = rhs / size
        matvec, inverse = maps.careful_matvec, shifted_inverse(self.split, maps)

        def iterate(rhs: Vector) -> Vector:
            return conjugate_gradients(
                matvec,
                rhs,
                precondition=inverse,
                tol=max(precision.derivative_tol / (1e4 if inverse else 1e2), 10 * eps),
                max_steps=_PRECONDITIONED_STEPS if inverse else _MATRIX_FREE_STEPS,
                flat=(100 * eps) ** 2 if maps.is_projector else 10 * eps,
            )[0]

        def is_solution(u: Vector) -> Flag:
            image, length = matvec(u), plain_norm(u)
            error, rounding = plain_norm(rhs - image), 16 * eps * (1 + length)
            # The residual may be large, if it lies where K cannot reach.
            curved = maps.normal(maps.tangential(rhs - image))
            in_range = plain_norm(jnp.concatenate([maps.push(rhs - image), curved]))
            tol = 10 * precision.derivative_tol
            is_solved = (error <= tol + rounding) | (in_range <= tol * error + rounding)
            # The caller's Lᵀ E u must not drown in the rounding of a huge u.
            effect = jnp.maximum(1, jnp.sqrt(jnp.abs(inner(u, image))))
            return is_solved & (eps * length <= 10 * precision.promise * effect)

        def least_squares(rhs: Vector) -> Vector:
            # K r has no part in the null space, and two solves undo the product.
            def refine(u: Vector) -> Vector:
                return u + repeat(2, inverse or iterate, matvec(rhs - matvec(u)))

            return repeat(12 if inverse else 3, refine, jnp.zeros_like(rhs))

        def attempt(carry: tuple[Vector, Flag, Count]) -> tuple[Vector, Flag, Count]:
            tries = carry[2]
            u = jax.lax.cond(largest_in_batch(tries) == 0, iterate, least_squares, rhs)
            return u, is_solution(u), tries + 1

        u, is_solved, _ = while_loop(
            lambda carry: ~carry[1] & (carry[2] < 2) & jnp.isfinite(size),
            attempt,
            (rhs, jnp.array(False), jnp.int32(0)),
        )
        return jnp.where(is_solved, size * u, jnp.nan)
