"""Metrics that are held as small blocks, or as a diagonal and a few factors."""

from collections.abc import Callable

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
    tiny,
)
from .._runtime.float64 import AbstractRounded, widened
from .blockwise import OnGroups
from .factor import moving_inverse, moving_roots
from .metric import AbstractCoupledMetric, FullMetric, made_positive, root_of
from .operators import AbstractOperator, Composed, UpdatedDiagonal
from .sparse_metric import SparseMetric
from .table import Table


class BlockMetric(AbstractCoupledMetric, AbstractRounded):
    """A `FullMetric` on each row of each table, whose arrays have a leading axis."""

    tables: tuple[Table, ...] = eqx.field(static=True)
    blocks: tuple[FullMetric, ...]

    @staticmethod
    def of(tables: list[Table], stacks: list[Array]) -> "BlockMetric":
        return BlockMetric(tuple(tables), tuple(map(jax.vmap(FullMetric.of), stacks)))

    def widened(self) -> "BlockMetric":
        return BlockMetric(self.tables, tuple(map(jax.vmap(widened), self.blocks)))

    def _each(self, function: Callable[[FullMetric], Array]) -> tuple[Array, ...]:
        return tuple(map(jax.vmap(function), self.blocks))

    def _by_entry(self, function: Callable[[FullMetric], Array]) -> Array:
        vector = 0
        for table, own in zip(self.tables, self._each(function), strict=True):
            vector = table.put(own, vector)
        return jnp.asarray(vector)

    @property
    def operator(self) -> OnGroups:
        return OnGroups(self.tables, tuple(own.matrix for own in self.blocks))

    @property
    def _inverse_root(self) -> OnGroups:
        return OnGroups(self.tables, tuple(own.inverse_root for own in self.blocks))

    def after_restoring(self, operator: AbstractOperator) -> AbstractOperator:
        return Composed(operator, self._inverse_root)

    def coupling(self, displacement: Vector) -> Vector:
        blocks = self._each(lambda own: own.off_diagonal)
        return OnGroups(self.tables, blocks).apply(displacement)

    def whiten(self, x: Array) -> Array:
        return OnGroups(self.tables, tuple(own.root for own in self.blocks)).apply(x)

    def restore(self, y: Vector) -> Vector:
        whole = jnp.pad(y, (0, self.tables[0].size - y.size))
        return self._inverse_root.apply(whole)[: y.size]

    def force(self, displacement: Vector) -> Vector:
        return self.operator.apply(displacement)

    def displacement(self, force: Vector) -> Vector:
        return self.restore(self._inverse_root.adjoint(force))

    @property
    def shrinkage(self) -> Scalar:
        return jnp.min(jnp.concatenate(self._each(lambda own: own.shrinkage)))

    @property
    def diagonal(self) -> Vector:
        return self._by_entry(lambda own: own.diagonal)

    @property
    def is_singular(self) -> Flag:
        return jnp.any(jnp.concatenate([own.is_singular for own in self.blocks]))

    @property
    def coupled(self) -> Mask:
        return self._by_entry(lambda own: own.coupled)

    @property
    def is_unreliable(self) -> Flag:
        return jnp.any(jnp.concatenate(self._each(lambda own: own.is_unreliable)))


class LowRankMetric(AbstractCoupledMetric, AbstractRounded):
    """D + F Fᵀ.

    With A = F / √D and Tᵀ T = I + Aᵀ A, its root is R = (I + A (T + I)⁻¹ Aᵀ) √D.
    """

    specific: Vector  # D
    factors: Matrix
    root: UpdatedDiagonal
    inverse_root: UpdatedDiagonal

    @staticmethod
    def of(diagonal: Vector, factors: Matrix) -> "LowRankMetric":
        scales = jnp.sqrt(made_positive(diagonal))
        whitened = factors / scales[:, None]
        identity = jnp.eye(factors.shape[1], dtype=factors.dtype)
        # Rounding must not make it indefinite, if the factors depend on each other.
        inflation = 1 + 4 * factors.shape[1] * epsilon(factors) * identity
        gram = identity + matmul(whitened.T, whitened) * inflation
        triangle, inverse = moving_roots(gram, root_of(constant(gram)))
        middle = moving_inverse(triangle + identity)
        forth, back = (
            matmul(whitened, middle),
            matmul(whitened, matmul(inverse, middle.T)),
        )
        root = UpdatedDiagonal(scales, forth, factors)
        inverse_root = UpdatedDiagonal(1 / scales, -back / scales[:, None], whitened)
        return LowRankMetric(diagonal, factors, root, inverse_root)

    def widened(self) -> "LowRankMetric":
        return LowRankMetric.of(*widened((self.specific, self.factors)))

    @property
    def operator(self) -> UpdatedDiagonal:
        return UpdatedDiagonal(self.specific, self.factors, self.factors)

    def after_restoring(self, operator: AbstractOperator) -> AbstractOperator:
        return Composed(operator, self.inverse_root)

    def coupling(self, displacement: Vector) -> Vector:
        own = -jnp.sum(self.factors**2, axis=1)
        return UpdatedDiagonal(own, self.factors, self.factors).apply(displacement)

    def whiten(self, x: Array) -> Array:
        return self.root.apply(x)

    def restore(self, y: Vector) -> Vector:
        if y.size < self.specific.size:  # they tell nothing of x, which zeros admit
            return jnp.zeros_like(y)
        return self.inverse_root.apply(y)

    def force(self, displacement: Vector) -> Vector:
        return self.operator.apply(displacement)

    def displacement(self, force: Vector) -> Vector:
        return self.restore(self.inverse_root.adjoint(force))

    @property
    def shrinkage(self) -> Scalar:
        return jnp.min(self.root.diagonal)

    @property
    def diagonal(self) -> Vector:
        return self.specific + jnp.sum(self.factors**2, axis=1)

    @property
    def is_singular(self) -> Flag:
        return jnp.any(self.specific <= tiny(self.specific))

    @property
    def coupled(self) -> Mask:
        return jnp.any(self.factors != 0, axis=1)

    @property
    def is_unreliable(self) -> Flag:
        condition = jnp.max(self.stiffness / self.root.diagonal**2)
        return condition > max_condition(condition)


StructuredMetric = BlockMetric | LowRankMetric | SparseMetric
