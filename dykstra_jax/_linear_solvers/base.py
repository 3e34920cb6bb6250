"""The interface of a linear solver."""

import abc
from typing import Protocol

import equinox as eqx

from .._constants.precision import DOUBLE
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Vector


class Inverse(Protocol):
    def __call__(self, rhs: Vector, /, pulls: Vector | None = None) -> Vector:
        """`pulls` tells of a large part of `rhs`, Lᵀ pulls, that is best kept apart."""
        ...


class AbstractSolver(eqx.Module):
    """It is made for one stack and one curvature C."""

    @abc.abstractmethod
    def factor(self, stiffness: Stiffness, tol: float = DOUBLE.tol) -> Inverse:
        """Solves with C + Lᵀ W L. One that iterates ends at the residual `tol`."""
