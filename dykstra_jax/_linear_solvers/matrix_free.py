"""Conjugate gradients, for problems with no affordable factorisation of the whole."""

from .._linalg.krylov import conjugate_gradients
from .._plan.precision import precision_of
from .._runtime.arrays import Scalar, Vector
from .base import AbstractSolver, Inverse, LinearSolution
from .chain import ChainSolver
from .linearised import Linearised

_MAX_STEPS = 3000


class MatrixFreeSolver(AbstractSolver):
    """Iterates on H, preconditioned by whatever chain or diagonal the blocks show."""

    preconditioner: ChainSolver | None = None

    def inverse(self, face: Linearised, penalty: Scalar) -> Inverse:
        assert self.preconditioner is not None
        return self.preconditioner.inverse(face, penalty)

    def solve(
        self, face: Linearised, penalty: Scalar, rhs: Vector, pulls: Vector
    ) -> LinearSolution:
        solution, error, steps = conjugate_gradients(
            lambda v: v + penalty * face.push(face.stack.apply(face.on_kept(v))),
            rhs,
            precondition=self.inverse(face, penalty),
            tol=precision_of(rhs).tol ** 0.5,
            max_steps=_MAX_STEPS,
        )
        return LinearSolution(solution, error, steps.astype(rhs.dtype))

    def shifted_inverse(self, face: Linearised) -> None:
        return None
