"""Conjugate gradients, for problems with no affordable factorisation of the whole."""

import equinox as eqx

from .._constants.precision import DOUBLE
from .._constants.thresholds import MAX_SOLVE_STEPS
from .._linalg.krylov import conjugate_gradients
from .._linalg.operators import AbstractOperator
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Vector, nan_unless
from .base import AbstractSolver, Inverse

_STRICT_TOL = 1e-8


class MatrixFreeSolver(AbstractSolver):
    """The `preconditioner` holds whatever band or diagonal the blocks show.

    If it `is_strict`, a solve that fails gives NaN. One of a random vector fails if
    the matrix is indefinite, since no step shrinks a residual of negative curvature.
    """

    preconditioner: AbstractSolver | None
    curvature: AbstractOperator | None = None
    is_strict: bool = eqx.field(static=True, default=False)

    def factor(self, stiffness: Stiffness, tol: float = DOUBLE.tol) -> Inverse:
        precondition = self.preconditioner and self.preconditioner.factor(stiffness)

        def matvec(v: Vector) -> Vector:
            bent = v if self.curvature is None else self.curvature.apply(v)
            return bent + stiffness.force(v)

        def solve(rhs: Vector, pulls: Vector | None = None) -> Vector:
            own = min(tol, _STRICT_TOL) if self.is_strict else tol
            move, residual, _ = conjugate_gradients(
                matvec,
                rhs,
                precondition=precondition,
                tol=own,
                max_steps=MAX_SOLVE_STEPS,
            )
            return nan_unless(move, residual <= own) if self.is_strict else move

        return solve
