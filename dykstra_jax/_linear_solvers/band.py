"""What the solvers that go by a sparse pattern have in common."""

import abc

import equinox as eqx
import jax.numpy as jnp

from .._constants.precision import DOUBLE, least_curvature
from .._linalg.operators import AbstractOperator, Sparse
from .._problem.separation import is_norm_ball
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Flag, Vector, any_of
from .._runtime.loops import when
from .base import AbstractSolver, Inverse
from .matrix_free import MatrixFreeSolver


class AbstractBandSolver(AbstractSolver):
    """Blocks outside the band add their diagonal, so it may be only a preconditioner.

    Attributes:
        members: For each block, whether it is in the band.
        is_exact: Whether all others are bounds on single entries.
        is_singular: Whether what it factorises may be, and so needs a small shift.
    """

    members: tuple[bool, ...] = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)
    curvature: AbstractOperator | None
    is_singular: Flag | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def _band_inverse(self, stiffness: Stiffness, outside: Vector) -> Inverse:
        """`outside` is the diagonal that the other blocks add."""

    def factor(self, stiffness: Stiffness, tol: float = DOUBLE.tol) -> Inverse:
        stack, weights = stiffness.stack, stiffness.diagonal
        outside = jnp.zeros(stack.blocks[0].operator.shape[1], weights.dtype)
        for block, own, is_member in stack.each(weights, self.members):
            if not is_member and (block.is_rowwise or is_norm_ball(block)):
                outside += block.operator.gram_diagonal(own)
        if self.is_singular is not None:
            outside = jnp.where(
                self.is_singular, outside + least_curvature(outside), outside
            )
        solve = self._band_inverse(stiffness, outside)
        sparse = [b.operator for b in stack.blocks if isinstance(b.operator, Sparse)]
        if not (flags := [own.is_stale for own in sparse if own.is_stale is not None]):
            return solve
        iterate = MatrixFreeSolver(None, self.curvature).factor(stiffness, tol)
        # Indices that have been replaced since the pattern was seen make the band void.
        return lambda rhs, pulls=None: when(
            any_of(flags), lambda: iterate(rhs), solve(rhs, pulls)
        )
