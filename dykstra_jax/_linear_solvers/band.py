"""What the solvers that go by a sparse pattern have in common."""

import abc

import equinox as eqx
import jax.numpy as jnp

from .._linalg.operators import AbstractOperator, Sparse
from .._problem.blocks import Stack
from .._runtime.arrays import Scalar, Vector, any_of
from .._runtime.loops import when
from .base import AbstractSolver, Inverse, weighted_iteration
from .linearised import Linearised


class AbstractBandSolver(AbstractSolver):
    """Blocks outside the band add their diagonal, so it may be only a preconditioner.

    Attributes:
        members: For each block, whether it is in the band.
        is_exact: Whether all others are bounds on single entries.
    """

    members: tuple[bool, ...] = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)
    curvature: AbstractOperator | None

    @abc.abstractmethod
    def _band_inverse(
        self, stack: Stack, weights: Vector, free: Vector | float
    ) -> Inverse: ...

    def _diagonal_outside(self, stack: Stack, weights: Vector) -> Vector:
        diagonal = jnp.zeros(stack.blocks[0].operator.shape[1], weights.dtype)
        for block, own, is_member in stack.each(weights, self.members):
            if block.is_rowwise and not is_member:
                diagonal += block.operator.gram_diagonal(own)
        return diagonal

    def weighted_inverse(
        self, stack: Stack, weights: Vector, free: Vector | float = 1.0
    ) -> Inverse:
        """Entries that are not `free` stay at zero."""
        solve = self._band_inverse(stack, weights, free)
        sparse = [b.operator for b in stack.blocks if isinstance(b.operator, Sparse)]
        if not (flags := [own.is_stale for own in sparse if own.is_stale is not None]):
            return solve

        iterate = weighted_iteration(stack, weights, self.curvature, free=free)
        # Indices that have been replaced since the pattern was seen make the band void.
        return lambda rhs, pulls=None: when(
            any_of(flags), lambda: iterate(rhs), solve(rhs, pulls)
        )

    def _at(self, face: Linearised, penalty: Scalar) -> "AbstractBandSolver":
        """With what it can hold of the curved sets' terms."""
        return self

    def inverse(self, face: Linearised, penalty: Scalar) -> Inverse:
        weights = penalty * face.row_weights()
        return self._at(face, penalty).weighted_inverse(face.stack, weights)
