"""The interface of a linear solver. `Linearised` defines the matrices H and K."""

import abc

import equinox as eqx
import jax.numpy as jnp

from .._linalg.krylov import LinearMap
from .._runtime.arrays import Scalar, Vector
from .._runtime.precision import precision_of
from .face import Linearised


class AbstractSolver(eqx.Module):
    """A way to invert H. The inverse of K follows, unless a solver has a better one."""

    @abc.abstractmethod
    def inverse(self, face: Linearised, penalty: Scalar) -> LinearMap:
        """H⁻¹, or a preconditioner for H."""

    def solve(
        self, face: Linearised, penalty: Scalar, rhs: Vector
    ) -> tuple[Vector, Scalar | float]:
        """H⁻¹ rhs, and its relative residual if it was found by iterating."""
        return self.inverse(face, penalty)(rhs), 0.0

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
