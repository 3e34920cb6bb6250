"""Conjugate gradients, for problems with no affordable factorisation of the whole."""

from collections.abc import Callable
from functools import partial

from .._constants.precision import precision_of
from .._constants.thresholds import MAX_SOLVE_STEPS
from .._linalg.krylov import conjugate_gradients
from .._linalg.operators import AbstractOperator
from .._problem.blocks import Stack
from .._runtime.arrays import Scalar, Vector
from .base import AbstractSolver, Inverse, LinearSolution, weighted_iteration
from .linearised import Linearised


class MatrixFreeSolver(AbstractSolver):
    """Iterates on H, preconditioned by whatever chain or diagonal the blocks show."""

    preconditioner: AbstractSolver | None = None
    curvature: AbstractOperator | None = None

    def inverse(self, face: Linearised, penalty: Scalar) -> Inverse:
        assert self.preconditioner is not None
        return self.preconditioner.inverse(face, penalty)

    def weighted_inverse(self, stack: Stack, weights: Vector) -> Inverse:
        assert self.preconditioner is not None
        precondition = self.preconditioner.weighted_inverse(stack, weights)
        return weighted_iteration(stack, weights, self.curvature, precondition)

    def _iteration(self, face: Linearised, penalty: Scalar, tol: float) -> Callable:
        def matvec(v: Vector) -> Vector:
            bent = v if self.curvature is None else self.curvature.apply(v)
            return bent + penalty * face.push(face.stack.apply(face.on_kept(v)))

        return partial(
            conjugate_gradients,
            matvec,
            precondition=self.inverse(face, penalty),
            tol=tol,
            max_steps=MAX_SOLVE_STEPS,
        )

    def exact_inverse(self, face: Linearised, penalty: Scalar) -> Inverse:
        iterate = self._iteration(face, penalty, precision_of(face.z).tol)
        return lambda rhs, pulls=None: iterate(rhs)[0]

    def solve(
        self, face: Linearised, penalty: Scalar, rhs: Vector, pulls: Vector
    ) -> LinearSolution:
        tol = precision_of(rhs).tol ** 0.5
        solution, error, steps = self._iteration(face, penalty, tol)(rhs)
        return LinearSolution(solution, error, steps.astype(rhs.dtype))

    def shifted_inverse(self, face: Linearised) -> None:
        return None
