"""The inner product M = Rᵀ R. In the coordinates y = R x, distances are Euclidean."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._constants.precision import max_condition
from .._runtime.arrays import (
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    constant,
    epsilon,
    matmul,
    max_abs,
    norm,
    select,
    tiny,
)
from .._runtime.float64 import AbstractRounded, widened
from .factor import moving_roots
from .lapack import lower_root
from .limits import require_room
from .operators import AbstractOperator, Dense, Diagonal

_LEAST_WEIGHT = 1e-4  # a smaller one would make the rows on its entry all but parallel


def made_positive(diagonal: Array) -> Array:
    """With the least positive entry standing in for any that is not."""
    is_positive = diagonal > tiny(diagonal)
    least = jnp.min(
        jnp.where(is_positive, constant(diagonal), jnp.inf), initial=jnp.inf
    )
    return jnp.where(is_positive, diagonal, jnp.where(least < jnp.inf, least, 1))


class AbstractMetric(eqx.Module):
    """If M is singular, its roots and its `stiffness` are a definite stand-in's."""

    @abc.abstractmethod
    def whiten(self, x: Array) -> Array:
        """R x."""

    @abc.abstractmethod
    def restore(self, y: Vector) -> Vector:
        """R⁻¹ y. From the first entries of y, it gives the first of x."""

    @abc.abstractmethod
    def force(self, displacement: Vector) -> Vector:
        """The product with M."""

    @abc.abstractmethod
    def displacement(self, force: Vector) -> Vector:
        """The product with M⁻¹."""

    @property
    @abc.abstractmethod
    def shrinkage(self) -> Scalar | float:
        """A length of this much in y changes no entry of x by more than one."""

    def length(self, x: Vector) -> Scalar:
        """√(xᵀ M x)."""
        return norm(self.whiten(x))

    @property
    def stiffness(self) -> Array | float:
        """The diagonal of M."""
        return 1.0

    @property
    def operator(self) -> AbstractOperator:
        """M itself."""
        return Diagonal(self.force(jnp.ones_like(self.stiffness)))

    def scaling(self) -> "Weights":
        """Constant weights that make the diagonal one, unless it all but vanishes."""
        diagonal = constant(jnp.asarray(self.stiffness))
        least = _LEAST_WEIGHT * jnp.max(diagonal)
        return Weights(jnp.sqrt(jnp.maximum(diagonal, least)))

    def reach_of(self, force: Vector) -> Scalar:
        """How far it would move the firmest entry. Unlike M⁻¹, that hides no answer."""
        return max_abs(force) / jnp.max(jnp.asarray(self.stiffness, force.dtype))

    @property
    def coupled(self) -> Mask | None:
        """The entries that it ties to others, if it can tie any."""
        return None

    @property
    def is_singular(self) -> Flag | None:
        """Whether it is not definite, unless it is known to be."""
        return None

    @property
    def costless(self) -> Mask | None:
        """The entries with a zero on the diagonal, if there can be any."""
        return None

    @property
    def is_unreliable(self) -> Flag | bool:
        """Whether rounding in R alone could break the promised accuracy."""
        return False


class Euclidean(AbstractMetric):
    def whiten(self, x: Array) -> Array:
        return x

    restore = force = displacement = whiten  # pyright: ignore[reportAssignmentType]

    @property
    def shrinkage(self) -> float:
        return 1.0


class Weights(AbstractMetric):
    """They are `root`² times any `share`, which is one unless the weight is zero."""

    root: Array
    share: Array | None = None

    @staticmethod
    def with_zeros(weights: Array) -> "Weights":
        firm = made_positive(weights)
        return Weights(jnp.sqrt(firm), jnp.where(firm == weights, 1, weights / firm))

    def whiten(self, x: Array) -> Array:
        return self.root * x

    def restore(self, y: Vector) -> Vector:
        return y / self.root[: y.size]

    def force(self, displacement: Vector) -> Vector:
        force = self.whiten(self.whiten(displacement))
        return force if self.share is None else self.share * force

    def displacement(self, force: Vector) -> Vector:
        return self.restore(self.restore(force))

    @property
    def shrinkage(self) -> Scalar:
        return jnp.min(self.root)

    @property
    def stiffness(self) -> Array:
        return self.root**2

    @property
    def costless(self) -> Mask | None:
        return None if self.share is None else self.share < 1

    @property
    def is_singular(self) -> Flag | None:
        return None if self.share is None else jnp.any(self.share < 1)


class AbstractCoupledMetric(AbstractMetric):
    """One that is not diagonal."""

    @property
    @abc.abstractmethod
    def diagonal(self) -> Vector: ...

    @property
    def stiffness(self) -> Array:
        return made_positive(self.diagonal)

    @property
    def costless(self) -> Mask:
        return self.diagonal <= tiny(self.diagonal)

    @abc.abstractmethod
    def after_restoring(self, operator: AbstractOperator) -> AbstractOperator:
        """L R⁻¹."""

    @abc.abstractmethod
    def coupling(self, displacement: Vector) -> Vector:
        """The product with M less its diagonal."""


def root_of(matrix: Matrix) -> Matrix:
    """The lower triangular R with Rᵀ R = `matrix`."""
    return lower_root(matrix[::-1, ::-1])[::-1, ::-1].T


class FullMetric(AbstractCoupledMetric, AbstractRounded):
    """`root` is R, which is lower triangular, and `inverse_root` is R⁻¹."""

    matrix: Matrix
    root: Matrix
    inverse_root: Matrix
    is_definite: Flag
    firm: Vector  # its `stiffness`, which every branch would otherwise form anew

    @staticmethod
    def of(matrix: Matrix, may_be_definite: Flag | bool = True) -> "FullMetric":
        """That of the symmetric part."""
        matrix = matrix / 2 + matrix.T / 2
        still = constant(matrix)
        root = root_of(still)
        # A pivot within the rounding of its diagonal entry may as well be negative.
        is_definite = jnp.all(
            jnp.diagonal(root) ** 2 > epsilon(still) * jnp.diagonal(still)
        )
        is_definite &= may_be_definite
        firm = made_positive(jnp.diagonal(matrix))
        stand_in = jnp.diag(constant(firm)), jnp.diag(jnp.sqrt(constant(firm)))
        roots = moving_roots(*select(is_definite, (matrix, root), stand_in))
        return FullMetric(matrix, *roots, is_definite, firm)

    def widened(self) -> "FullMetric":
        return FullMetric.of(widened(self.matrix), self.is_definite)

    @property
    def is_singular(self) -> Flag:
        return ~self.is_definite

    @property
    def operator(self) -> Dense:
        return Dense(self.matrix)

    def after_restoring(self, operator: AbstractOperator) -> Dense:
        require_room(operator.shape, "A dense `metric` would make these rows dense")
        return Dense(jax.vmap(operator.apply, 1, 1)(self.inverse_root))

    @property
    def off_diagonal(self) -> Matrix:
        return self.matrix - jnp.diag(self.diagonal)

    def coupling(self, displacement: Vector) -> Vector:
        return matmul(displacement, self.off_diagonal)

    def whiten(self, x: Array) -> Array:
        return matmul(x, self.root.T)

    def restore(self, y: Vector) -> Vector:
        return matmul(y, self.inverse_root[: y.size, : y.size].T)

    def force(self, displacement: Vector) -> Vector:
        return matmul(displacement, self.matrix)

    def displacement(self, force: Vector) -> Vector:
        return self.restore(matmul(force, self.inverse_root))

    @property
    def shrinkage(self) -> Scalar:
        return 1 / jnp.max(norm(self.inverse_root))

    @property
    def diagonal(self) -> Vector:
        return jnp.diagonal(self.matrix)

    @property
    def stiffness(self) -> Vector:
        return self.firm

    @property
    def coupled(self) -> Mask:
        return jnp.sum(self.matrix != 0, axis=0) > 1

    @property
    def is_unreliable(self) -> Flag:
        # The condition number once the diagonal is scaled to one, which is harmless.
        condition = jnp.diagonal(self.matrix) * jnp.sum(self.inverse_root**2, axis=1)
        return jnp.max(condition) > max_condition(condition)
