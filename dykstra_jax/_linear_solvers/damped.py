"""A solver whose matrix has a further diagonal, and need not be definite."""

import jax.numpy as jnp

from .._atoms.interval import at_most
from .._constants.precision import DOUBLE
from .._linalg.operators import Identity
from .._problem.blocks import Block, Stack
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Vector
from .base import AbstractSolver, Inverse

_RIGID = 1e35


def with_entries(stack: Stack, like: Vector) -> Stack:
    """With a last block that has a row for each entry."""
    return Stack((*stack.blocks, Block(Identity(like.size), at_most(like))))


class DampedSolver(AbstractSolver):
    """`inner` is made for the stack `with_entries`. `free` is 1 where entries move."""

    inner: AbstractSolver
    damping: Vector
    free: Vector

    def factor(self, stiffness: Stiffness, tol: float = DOUBLE.tol) -> Inverse:
        damping = jnp.where(self.free > 0, self.damping, _RIGID)
        damped = Stiffness(
            with_entries(stiffness.stack, damping),
            jnp.concatenate([stiffness.diagonal, damping]),
            [*stiffness.coupled, None],
        )
        solve = self.inner.factor(damped, tol)
        return lambda rhs, pulls=None: self.free * solve(self.free * rhs)
