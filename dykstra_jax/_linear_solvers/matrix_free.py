"""Conjugate gradients, for problems with no affordable factorisation of the whole."""

from .._constants.precision import DOUBLE
from .._constants.thresholds import MAX_SOLVE_STEPS
from .._linalg.krylov import conjugate_gradients
from .._linalg.operators import AbstractOperator
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Vector
from .base import AbstractSolver, Inverse


class MatrixFreeSolver(AbstractSolver):
    """The `preconditioner` holds whatever band or diagonal the blocks show."""

    preconditioner: AbstractSolver | None
    curvature: AbstractOperator | None = None

    def factor(self, stiffness: Stiffness, tol: float = DOUBLE.tol) -> Inverse:
        precondition = self.preconditioner and self.preconditioner.factor(stiffness)

        def matvec(v: Vector) -> Vector:
            bent = v if self.curvature is None else self.curvature.apply(v)
            return bent + stiffness.force(v)

        return lambda rhs, pulls=None: conjugate_gradients(
            matvec, rhs, precondition=precondition, tol=tol, max_steps=MAX_SOLVE_STEPS
        )[0]
