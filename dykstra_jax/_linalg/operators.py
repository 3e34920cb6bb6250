"""Linear maps on flat vectors, each storing only what its structure needs."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._runtime.arrays import (
    Count,
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    matmul,
    max_abs,
    noise,
    nonzero_or_one,
    norm,
)
from .._runtime.sharding import vary_together
from .factor import materialise
from .indexing import on_device
from .krylov import largest_eigenvalue
from .pattern import Pattern


class AbstractOperator(eqx.Module):
    """A matrix L. Arguments named `like` are arrays that supply the dtype."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def apply(self, x: Vector) -> Vector: ...

    def adjoint(self, y: Vector) -> Vector:
        origin = vary_together(jnp.zeros(self.shape[1], y.dtype), y, self)
        return jax.vjp(self.apply, origin)[1](vary_together(y, self))[0]

    @property
    def cost(self) -> int:
        """The rough price of `apply`, in multiply-adds of a dense product."""
        return 8 * sum(self.shape)

    @property
    def pattern(self) -> Pattern | None:
        """Where its entries are, if that is known before any value."""
        return None

    def pattern_values(self, like: Array) -> Vector:
        """The entries that `pattern` lists."""
        raise NotImplementedError

    @property
    def cancellation(self) -> float:
        """How nearly its unit rows are known to cancel."""
        return 1.0

    @property
    def has_unit_rows(self) -> bool:
        return False

    @property
    def squared_norm(self) -> float | None:
        """That of the largest singular value, if the structure shows it."""
        return None

    def touched(self, rows: Mask, like: Array) -> Mask | None:
        """The columns in which the chosen rows have an entry; `None` for all."""
        probes = jnp.where(rows[None, :], noise((3, self.shape[0]), like.dtype), 0)
        return jnp.any(jax.vmap(self.adjoint)(probes) != 0, axis=0)

    def dense(self, like: Array) -> Matrix:
        rows, columns = self.shape
        if rows < columns:
            return materialise(self.adjoint, rows, like).T
        return materialise(self.apply, columns, like)

    def row(self, index: Count, like: Array) -> Vector:
        return self.adjoint(jax.nn.one_hot(index, self.shape[0], dtype=like.dtype))

    def row_norms(self, like: Array) -> Vector:
        """Estimated from random images, which scale with each row as its norm does."""
        probes = noise((16, self.shape[1]), like.dtype)
        return jax.lax.stop_gradient(norm(jax.lax.map(self.apply, probes).T)) / 4

    def row_squares(self, like: Array) -> Vector:
        """The squared lengths of orthogonal rows, which are smooth even at zero."""
        return self.apply(self.adjoint(jnp.ones(self.shape[0], like.dtype)))

    def weighted_squares(self, weights: Vector) -> Vector:
        """The diagonal of L diag(weights) Lᵀ. Without a pattern, it is an estimate."""
        if (pattern := self.pattern) is not None:
            listed = Sparse.of(pattern, self.pattern_values(weights))
            return listed.weighted_squares(weights)
        probes = noise((8, self.shape[1]), weights.dtype) * jnp.sqrt(weights)[None]
        return jnp.mean(jax.lax.map(self.apply, probes) ** 2, axis=0)

    def term_sizes(self, x: Vector) -> Vector:
        """For each row, the norm of the terms that `apply` adds up."""
        unit = nonzero_or_one(max_abs(x))
        return unit * jnp.sqrt(self.weighted_squares((x / unit) ** 2))

    def spectral_norm(self, like: Array) -> Scalar:
        size = nonzero_or_one(max_abs(self.apply(noise(self.shape[1:], like.dtype))))
        squared = largest_eigenvalue(
            lambda x: self.adjoint(self.apply(x) / size) / size, self.shape[1], like
        )
        return size * jnp.sqrt(squared)

    def gram(self, weights: Vector) -> Matrix:
        """Lᵀ diag(weights) L."""
        matrix = self.dense(weights)
        return matmul(matrix.T * weights[None, :], matrix)

    def gram_diagonal(self, weights: Vector) -> Vector:
        """That of `gram`, if it helps as a preconditioner, and otherwise zero."""
        return jnp.zeros(self.shape[1], weights.dtype)

    def scale_rows(self, factors: Vector) -> "AbstractOperator":
        return Composed(Diagonal(factors), self)

    def scale_columns(self, factors: Vector) -> "AbstractOperator":
        return Composed(self, Diagonal(factors))


class Identity(AbstractOperator):
    size: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def apply(self, x: Vector) -> Vector:
        return x

    def adjoint(self, y: Vector) -> Vector:
        return y

    def touched(self, rows: Mask, like: Array) -> None:
        return None

    def spectral_norm(self, like: Array) -> Scalar:
        return jnp.ones((), like.dtype)

    def weighted_squares(self, weights: Vector) -> Vector:
        return weights

    def gram(self, weights: Vector) -> Matrix:
        return jnp.diag(weights)

    def gram_diagonal(self, weights: Vector) -> Vector:
        return weights

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        return Diagonal(factors)

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        return Diagonal(factors)


class Diagonal(AbstractOperator):
    entries: Vector

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.size, self.entries.size

    def apply(self, x: Vector) -> Vector:
        return self.entries * x

    def spectral_norm(self, like: Array) -> Scalar:
        return max_abs(self.entries)

    def weighted_squares(self, weights: Vector) -> Vector:
        return self.entries * (self.entries * weights)

    def gram_diagonal(self, weights: Vector) -> Vector:
        return self.weighted_squares(weights)

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        return Diagonal(self.entries * factors)

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        return self.scale_rows(factors)


class UpdatedDiagonal(AbstractOperator):
    """diag(`diagonal`) + `left` `right`ᵀ, where those two have few columns."""

    diagonal: Vector
    left: Matrix
    right: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.diagonal.size, self.diagonal.size

    @property
    def cost(self) -> int:
        return 2 * self.left.size

    def apply(self, x: Vector) -> Vector:
        return self.diagonal * x + matmul(matmul(x, self.right), self.left.T)

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        left = self.left * factors[:, None]
        return UpdatedDiagonal(self.diagonal * factors, left, self.right)

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        right = self.right * factors[:, None]
        return UpdatedDiagonal(self.diagonal * factors, self.left, right)


class Dense(AbstractOperator):
    matrix: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def cost(self) -> int:
        return self.matrix.size

    def apply(self, x: Vector) -> Vector:
        return matmul(x, self.matrix.T)  # this way round, `vmap` transposes no batch

    def adjoint(self, y: Vector) -> Vector:
        return matmul(y, self.matrix)

    def dense(self, like: Array) -> Matrix:
        return self.matrix

    def row(self, index: Count, like: Array) -> Vector:
        return self.matrix[index]

    def row_norms(self, like: Array) -> Vector:
        return norm(self.matrix)

    def weighted_squares(self, weights: Vector) -> Vector:
        return Dense(self.matrix**2).apply(weights)

    def touched(self, rows: Mask, like: Array) -> Mask:
        return jnp.any((self.matrix != 0) & rows[:, None], axis=0)

    def sum_over_entries(self, by_column: Int[Array, " _"] | int) -> Int[Array, " _"]:
        """For each row, a sum over the columns in which it is not zero."""
        terms = jnp.broadcast_to(by_column, self.shape)
        return jnp.sum(jnp.where(self.matrix != 0, terms, 0), axis=1, dtype=jnp.int32)

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        return Dense(self.matrix * factors[:, None])

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        return Dense(self.matrix * factors[None, :])


class Sparse(AbstractOperator):
    """Coordinate format. Entries whose indices are out of range are padding.

    Attributes:
        is_stale: Whether the indices differ from the `known` pattern, if they may.
    """

    values: Vector
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    size: tuple[int, int] = eqx.field(static=True)
    known: Pattern | None = eqx.field(static=True, default=None)
    is_stale: Flag | None = None

    @staticmethod
    def of(pattern: Pattern, values: Vector) -> "Sparse":
        rows, columns = on_device(pattern.rows), on_device(pattern.columns)
        return Sparse(values, rows, columns, pattern.shape, pattern)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def pattern(self) -> Pattern | None:
        return self.known

    def pattern_values(self, like: Array) -> Vector:
        return self.values

    @property
    def cost(self) -> int:
        return 32 * self.values.size

    @property
    def diagonal(self) -> Vector:
        return self._sum_by(0, jnp.where(self.rows == self.columns, self.values, 0))

    def _sum_by(self, axis: int, terms: Vector) -> Vector:
        indices = (self.rows, self.columns)[axis]
        return jax.ops.segment_sum(terms, indices, self.size[axis])

    def _spread(self, axis: int, vector: Vector) -> Vector:
        indices = (self.rows, self.columns)[axis]
        return vector.at[indices].get(mode="fill", fill_value=0)

    def apply(self, x: Vector) -> Vector:
        return self._sum_by(0, self.values * self._spread(1, x))

    def adjoint(self, y: Vector) -> Vector:
        return self._sum_by(1, self.values * self._spread(0, y))

    def dense(self, like: Array) -> Matrix:
        zeros = jnp.zeros(self.size, like.dtype)
        return zeros.at[self.rows, self.columns].add(self.values, mode="drop")

    def row_norms(self, like: Array) -> Vector:
        values = jax.lax.stop_gradient(self.values)
        sizes = self._sum_by(0, jnp.abs(values))
        shares = values / nonzero_or_one(self._spread(0, sizes))
        return sizes * jnp.sqrt(self._sum_by(0, shares**2))

    def weighted_squares(self, weights: Vector) -> Vector:
        return self.with_values(self.values**2).apply(weights)

    def touched(self, rows: Mask, like: Array) -> Mask:
        chosen = self._spread(0, rows.astype(like.dtype))
        return self._sum_by(1, jnp.abs(self.values) * chosen) > 0

    def sum_over_entries(self, by_column: Int[Array, " _"] | int) -> Int[Array, " _"]:
        terms = self._spread(1, jnp.broadcast_to(jnp.int32(by_column), self.size[1:]))
        return self._sum_by(0, jnp.where(self.values != 0, terms, 0))

    def gram_diagonal(self, weights: Vector) -> Vector:
        return self._sum_by(1, self.values**2 * self._spread(0, weights))

    def with_values(self, values: Vector) -> "Sparse":
        return dataclasses.replace(self, values=values)

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        return self.with_values(self.values * self._spread(0, factors))

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        return self.with_values(self.values * self._spread(1, factors))


class LinearPart(AbstractOperator):
    """The linear part of an affine function, which is a pytree of its own arrays."""

    function: Callable[[Vector], Vector]
    size: tuple[int, int] = eqx.field(static=True)
    support: Pattern | None = eqx.field(static=True, default=None)  # if it is sparse

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def apply(self, x: Vector) -> Vector:
        # Unlike f(x) − f(0), a tangent loses nothing to a large offset.
        x = vary_together(x, self)
        return jax.jvp(self.function, (jnp.zeros_like(x),), (x,))[1]


class Composed(AbstractOperator):
    outer: AbstractOperator
    inner: AbstractOperator

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[0], self.inner.shape[1]

    @property
    def cost(self) -> int:
        return self.outer.cost + self.inner.cost

    def apply(self, x: Vector) -> Vector:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Vector) -> Vector:
        return self.inner.adjoint(self.outer.adjoint(y))
