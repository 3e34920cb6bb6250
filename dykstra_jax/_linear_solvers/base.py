"""The interface of a linear solver. `Linearised` defines the matrices H and K."""

import abc
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp

from .._constants.precision import precision_of
from .._constants.thresholds import MAX_SOLVE_STEPS
from .._linalg.krylov import LinearMap, conjugate_gradients
from .._linalg.operators import AbstractOperator
from .._problem.blocks import Stack
from .._runtime.arrays import Scalar, Vector
from .linearised import Linearised


class Inverse(Protocol):
    def __call__(self, rhs: Vector, /, pulls: Vector | None = None) -> Vector:
        """`pulls` tells of a large part of `rhs`, Lᵀ pulls, that is best kept apart."""
        ...


class LinearSolution(NamedTuple):
    """A solution, with its relative residual and its steps if it took iterating."""

    solution: Vector
    error: Scalar | float = 0.0
    passes: Scalar | float = 0.0


def weighted_iteration(
    stack: Stack,
    weights: Vector,
    curvature: AbstractOperator | None,
    precondition: LinearMap | None = None,
    free: Vector | float = 1.0,
) -> Inverse:
    """(C + Lᵀ diag(weights) L)⁻¹ on the `free` entries, by conjugate gradients."""

    def matvec(v: Vector) -> Vector:
        bent = v if curvature is None else curvature.apply(v)
        return free * (bent + stack.adjoint(weights * stack.apply(v)))

    return lambda rhs, pulls=None: conjugate_gradients(
        matvec,
        free * rhs,
        precondition=precondition,
        tol=precision_of(rhs).tol,
        max_steps=MAX_SOLVE_STEPS,
    )[0]


class AbstractSolver(eqx.Module):
    """A way to invert H. The inverse of K follows, unless a solver has a better one."""

    @abc.abstractmethod
    def inverse(self, face: Linearised, penalty: Scalar) -> Inverse:
        """H⁻¹, or a preconditioner for H."""

    def exact_inverse(self, face: Linearised, penalty: Scalar) -> Inverse:
        """H⁻¹, to about rounding error."""
        return self.inverse(face, penalty)

    def weighted_inverse(self, stack: Stack, weights: Vector) -> Inverse:
        """That of I + Lᵀ diag(weights) L, if the solver serves interior steps."""
        raise NotImplementedError

    def solve(
        self, face: Linearised, penalty: Scalar, rhs: Vector, pulls: Vector
    ) -> LinearSolution:
        return LinearSolution(self.inverse(face, penalty)(rhs, pulls))

    def shifted_inverse(self, face: Linearised) -> LinearMap | None:
        """(K + δ I)⁻¹ for a tiny δ, or `None` if no factorisation is affordable.

        On a polyhedron K = B Bᵀ, with B = E L J, and H = I + σ BᵀB. So Woodbury's
        identity gives one inverse from the other.
        """
        shift = self.shift(face)
        solve = self.inverse(face, jnp.asarray(1 / shift, face.z.dtype))

        def inverse(r: Vector) -> Vector:
            inside = face.on_kept(solve(face.push(r) / shift))
            return (r - face.normal(face.stack.apply(inside))) / shift

        return inverse

    def shift(self, face: Linearised) -> float:
        """δ. Rounding grows with ‖K‖, which the number of rows bounds."""
        return precision_of(face.z).shift * max(1, face.stack.rows / 200)
