"""Operators that are made of small dense blocks, and need no gather to apply."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.arrays import Mask, Vector, matmul
from .operators import AbstractOperator, Sparse
from .pattern import Pattern
from .table import Table

BlockStack = Float[Array, "#count rows columns"]  # a single one is shared


def _times(matrices: BlockStack, vectors: Float[Array, "count columns"]) -> Array:
    if len(matrices) == 1:
        return matmul(vectors, matrices[0].T)
    return jnp.sum(matrices * vectors[:, None, :], axis=2)


def _repeated(matrices: BlockStack, count: int) -> Vector:
    return jnp.broadcast_to(matrices, (count, *matrices.shape[1:])).ravel()


def _places(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The row and the column of each entry, for blocks that have these of each."""
    both = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return np.stack(both).reshape(2, -1)


class AbstractBlockwise(AbstractOperator):
    """What is asked only once of such an operator is answered from its pattern."""

    def as_sparse(self, like: Array) -> Sparse:
        pattern = self.pattern
        assert pattern is not None
        return Sparse.of(pattern, self.pattern_values(like))

    def dense(self, like: Array) -> Array:
        return self.as_sparse(like).dense(like)

    def row_norms(self, like: Array) -> Vector:
        return self.as_sparse(like).row_norms(like)

    def touched(self, rows: Mask, like: Array) -> Mask | None:
        return self.as_sparse(like).touched(rows, like)

    def gram_diagonal(self, weights: Vector) -> Vector:
        return self.as_sparse(weights).gram_diagonal(weights)

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        return Rescaled(self, factors, jnp.ones(self.shape[1], factors.dtype))

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        return Rescaled(self, jnp.ones(self.shape[0], factors.dtype), factors)


class Rescaled(AbstractBlockwise):
    """diag(`left`) `operator` diag(`right`), so that shared blocks stay shared."""

    operator: AbstractBlockwise
    left: Vector
    right: Vector

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def cost(self) -> int:
        return self.operator.cost

    @property
    def pattern(self) -> Pattern | None:
        return self.operator.pattern

    def pattern_values(self, like: Array) -> Vector:
        scaled = self.operator.as_sparse(like).scale_rows(self.left)
        return scaled.scale_columns(self.right).pattern_values(like)

    def apply(self, x: Vector) -> Vector:
        return self.left * self.operator.apply(self.right * x)

    def adjoint(self, y: Vector) -> Vector:
        return self.right * self.operator.adjoint(self.left * y)

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        return Rescaled(self.operator, self.left * factors, self.right)

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        return Rescaled(self.operator, self.left, self.right * factors)


class OnGroups(AbstractBlockwise):
    """A square block on each row of each table. The tables list every entry once."""

    tables: tuple[Table, ...] = eqx.field(static=True)
    blocks: tuple[BlockStack, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.tables[0].size, self.tables[0].size

    @property
    def cost(self) -> int:
        return sum(table.rows * table.width**2 for table in self.tables)

    @property
    def pattern(self) -> Pattern:
        places = [_places(table.indices, table.indices) for table in self.tables]
        return Pattern(*np.concatenate(places, axis=1), shape=self.shape)

    def pattern_values(self, like: Array) -> Vector:
        pairs = zip(self.tables, self.blocks, strict=True)
        return jnp.concatenate([_repeated(own, table.rows) for table, own in pairs])

    def apply(self, x: Vector) -> Vector:
        image = x
        for table, blocks in zip(self.tables, self.blocks, strict=True):
            image = table.put(_times(blocks, table.take(x)), image)
        return image

    def adjoint(self, y: Vector) -> Vector:
        return OnGroups(self.tables, tuple(own.mT for own in self.blocks)).apply(y)


class Transitions(AbstractBlockwise):
    """Row t is states[t] − A[t] states[t − 1] − B[t] controls[t].

    The point lists all states, and then all controls. No state precedes the first.
    """

    A: BlockStack
    B: BlockStack
    steps: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        _, states, controls = self.B.shape
        return self.steps * states, self.steps * (states + controls)

    @property
    def cost(self) -> int:
        return self.shape[1] * self.B.shape[1] + 8 * sum(self.shape)

    def _split(self, x: Array | np.ndarray) -> tuple:
        rows, (_, states, controls) = self.shape[0], self.B.shape
        return (
            x[:rows].reshape(self.steps, states),
            x[rows:].reshape(self.steps, controls),
        )

    @property
    def pattern(self) -> Pattern:
        states, controls = self._split(np.arange(self.shape[1]))
        places = [
            np.tile(states.ravel(), (2, 1)),
            _places(states[1:], states[:-1]),
            _places(states, controls),
        ]
        return Pattern(*np.concatenate(places, axis=1), shape=self.shape)

    def pattern_values(self, like: Array) -> Vector:
        later = self.A if len(self.A) == 1 else self.A[1:]
        return jnp.concatenate(
            [
                jnp.ones(self.shape[0], like.dtype),
                _repeated(-later, self.steps - 1),
                _repeated(-self.B, self.steps),
            ]
        )

    def apply(self, x: Vector) -> Vector:
        states, controls = self._split(x)
        before = jnp.pad(states[:-1], ((1, 0), (0, 0)))
        return (states - _times(self.A, before) - _times(self.B, controls)).ravel()

    def adjoint(self, y: Vector) -> Vector:
        y = y.reshape(self.steps, self.B.shape[1])
        after = jnp.pad(_times(self.A.mT, y)[1:], ((0, 1), (0, 0)))
        return jnp.concatenate([(y - after).ravel(), -_times(self.B.mT, y).ravel()])
