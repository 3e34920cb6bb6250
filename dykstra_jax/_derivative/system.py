"""Solving the derivative's system K u = b, where K = E D + E L J Lᵀ E.

K is symmetric, positive semidefinite and often singular. Plain conjugate gradients
settle most examples. The others get a factorisation, and then, if b lies outside the
range of K as it can at a kink, the least-squares solution. What still fails is NaN.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from .._atoms.base import Face
from .._constants.precision import precision_of
from .._linalg.krylov import LinearMap, conjugate_gradients
from .._linear_solvers.linearised import Linearised
from .._plan.iteration import Plan
from .._problem.blocks import Stack
from .._problem.split import Split
from .._runtime.arrays import (
    Count,
    Flag,
    Matrix,
    Scalar,
    Vector,
    epsilon,
    inner,
    matmul,
    nan_unless,
    nonzero_or_one,
    norm,
    plain_norm,
    select,
)
from .._runtime.loops import largest_in_batch, repeat, while_loop
from .._runtime.queue import once_in_groups
from .implied import without_implied_rows

_QUICK_STEPS = 200
_PRECONDITIONED_STEPS = 100
_MATRIX_FREE_STEPS = 20_000


class Optimum(NamedTuple):
    """A solution to differentiate.

    Constraints within `margin` of tight count as active even with a zero multiplier,
    since other multipliers could have put weight on them.
    """

    x: Vector
    multipliers: Vector
    margin: Scalar
    is_ill_conditioned: Flag
    gram: Matrix | None


class _Attempt(NamedTuple):
    u: Vector
    error: Scalar
    is_final: Flag
    tries: Count


class FaceSystem(NamedTuple):
    split: Split
    z: Vector
    faces: list[Face]
    kept_z: Vector
    kept_face: Face
    found: Optimum
    plan: Plan
    moves_rows: bool

    @staticmethod
    def sifted(stack: Stack, z: Vector, faces: list[Face]) -> list[Face]:
        return without_implied_rows(stack, z, faces)

    @classmethod
    def at(cls, split: Split, found: Optimum, plan: Plan, moves_rows: bool) -> Self:
        stack = split.problem.stack
        image = stack.apply(found.x)
        z = image + found.multipliers
        faces = stack.faces_at(image, found.multipliers, found.margin)
        if moves_rows:
            faces = cls.sifted(stack, z, faces)
        kept = (found.x, None)
        if split.index is not None:
            kept = stack.split(z)[split.index], faces[split.index]
        rest = split.restrict(z), split.without_kept(faces)
        return cls(split, *rest, *kept, found, plan, moves_rows)

    def linearised(self) -> Linearised:
        split, kept = self.split, self.split.kept
        return Linearised.at(split.rest, self.z, self.faces)._replace(
            kept=kept and split.kept_jacobian(self.kept_face, self.kept_z),
            is_projector=split.problem.stack.is_polyhedral,
            kept_is_box=kept is not None and kept.is_box,
        )

    def solve(self, rhs: Vector) -> Vector:
        u, is_solved = self._solve_quickly(rhs)
        carefully = partial(self._solve_carefully, rhs)
        return once_in_groups(carefully, u, self.plan.derivative.grouping, ~is_solved)

    def _solve_quickly(self, rhs: Vector) -> tuple[Vector, Flag]:
        if self.plan.quick_stride is None:
            return jnp.zeros_like(rhs), jnp.all(rhs == 0)
        precision, face, gram = precision_of(rhs), self.linearised(), self.found.gram

        def matvec(u: Vector) -> Vector:
            if gram is None:
                return face.matvec(u)
            # On a polyhedron E is a projector, and the iterates are in its range.
            normal = u if face.stack.is_polyhedral else face.normal(u)
            return face.completed(u, matmul(normal, gram))

        is_hopeless = self.found.is_ill_conditioned
        u, error, _ = conjugate_gradients(
            matvec,
            jnp.where(is_hopeless, 0, rhs),
            tol=precision.derivative_tol,
            max_steps=_QUICK_STEPS,
            flat=precision.flat,
            stride=self.plan.quick_stride,
            is_light=self.plan.is_light,
            grouping=self.plan.steps,
        )
        is_solved = error <= precision.derivative_tol
        return u, jnp.where(is_hopeless, jnp.all(rhs == 0), is_solved)

    def _solve_carefully(self, rhs: Vector) -> Vector:
        face, size = self.linearised(), nonzero_or_one(norm(rhs))
        inverse, rhs = self.plan.derivative.solver.shifted_inverse(face), rhs / size

        def attempt(last: _Attempt) -> _Attempt:
            u = jax.lax.cond(
                largest_in_batch(last.tries) == 0,
                partial(_iterate, face, inverse),
                partial(_least_squares, face, inverse),
                rhs,
            )
            error, is_final = _appraise(face, rhs, u)
            if inverse is None:  # another try would be dear
                is_final = error < jnp.inf
            best = select(error < last.error, (u, error), (last.u, last.error))
            return _Attempt(*best, is_final, last.tries + 1)

        best = while_loop(
            lambda last: ~last.is_final & jnp.isfinite(size),
            attempt,
            _Attempt(rhs, size + jnp.inf, jnp.array(False), jnp.int32(0)),
            2,
            lambda last: last.tries,
        )
        return nan_unless(size * best.u, best.error < jnp.inf)


def _iterate(face: Linearised, inverse: LinearMap | None, rhs: Vector) -> Vector:
    tol, eps = precision_of(rhs).derivative_tol, epsilon(rhs)
    return conjugate_gradients(
        face.careful_matvec,
        rhs,
        precondition=inverse,
        tol=max(tol / (1e4 if inverse else 1e2), 10 * eps),
        max_steps=_PRECONDITIONED_STEPS if inverse else _MATRIX_FREE_STEPS,
        flat=(100 * eps) ** 2 if face.is_projector else 10 * eps,
    )[0]


def _least_squares(face: Linearised, inverse: LinearMap | None, rhs: Vector) -> Vector:
    matvec, solve = face.careful_matvec, inverse or partial(_iterate, face, None)

    def alternate(carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        """Twice from (u, b), it gives −K (b − K u), and compiles K only once."""
        return carry[1] - matvec(carry[0]), jnp.zeros_like(rhs)

    def refine(u: Vector) -> Vector:
        # K r has no part in the null space, and two solves undo the product.
        return u - repeat(2, solve, repeat(2, alternate, (u, rhs))[0])

    return repeat(12 if inverse else 3, refine, jnp.zeros_like(rhs))


def _appraise(face: Linearised, rhs: Vector, u: Vector) -> tuple[Scalar, Flag]:
    """For a unit `rhs`, the error, or ∞ for no solution, and whether it is the least.

    Large multipliers make the derivative a small difference, which needs every digit.
    """
    precision, eps = precision_of(rhs), epsilon(rhs)
    image, length = face.careful_matvec(u), plain_norm(u)
    error, rounding = plain_norm(rhs - image), 16 * eps * (1 + length)
    # The residual may be large, if it lies where K cannot reach.
    curved = face.normal(face.tangential(rhs - image))
    in_range = plain_norm(jnp.concatenate([face.push(rhs - image), curved]))
    tol = 10 * precision.derivative_tol
    is_solved = (error <= tol + rounding) | (in_range <= tol * error + rounding)
    # The caller's Lᵀ E u must not drown in the rounding of a huge u.
    effect = jnp.maximum(1, jnp.sqrt(jnp.abs(inner(u, image))))
    is_solved &= eps * length <= 10 * precision.promise * effect
    is_least = is_solved & (error <= precision.derivative_tol / 4 + 2 * eps * length)
    return jnp.where(is_solved, error + eps * length, jnp.inf), is_least
