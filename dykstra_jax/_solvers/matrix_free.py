"""Conjugate gradients, for problems with no affordable factorisation."""

from .._linalg.krylov import LinearMap, conjugate_gradients
from .._runtime.arrays import Scalar, Vector
from .._runtime.precision import precision_of
from .base import AbstractSolver
from .chain import ChainSolver
from .face import Linearised

_MAX_STEPS = 3000


class MatrixFreeSolver(AbstractSolver):
    """Iterates on H, preconditioned by whatever band or diagonal the blocks show."""

    def inverse(self, face: Linearised, penalty: Scalar) -> LinearMap:
        return ChainSolver().inverse(face, penalty)

    def solve(
        self, face: Linearised, penalty: Scalar, rhs: Vector
    ) -> tuple[Vector, Scalar | float]:
        return conjugate_gradients(
            lambda v: v + penalty * face.push(face.stack.apply(face.on_kept(v))),
            rhs,
            precondition=self.inverse(face, penalty),
            tol=precision_of(rhs).tol ** 0.5,
            max_steps=_MAX_STEPS,
        )

    def shifted_inverse(self, face: Linearised) -> None:
        return None
