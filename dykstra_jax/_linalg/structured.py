"""Operators that pick entries, sum groups of them, or repeat another operator."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._constants.thresholds import (
    FEW_ROWS,
    MAX_PAIRS,
    SMALL,
    SMALL_IMPLICIT,
    SMALL_SPARSE,
    THIN_BAND,
)
from .._runtime.arrays import Mask, Matrix, Scalar, Vector, norm
from .blockwise import AbstractBlockwise, Transitions
from .nonlinear import is_nonlinear
from .operators import (
    AbstractOperator,
    Composed,
    Dense,
    Diagonal,
    Identity,
    LinearPart,
    Sparse,
)
from .pattern import Pattern, analyse
from .table import Table


class Disjoint(AbstractOperator):
    """Rows that share no column. Without `coefficients`, they are plain sums."""

    table: Table = eqx.field(static=True)
    coefficients: Float[Array, "rows #width"] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.table.rows, self.table.size

    @property
    def has_unit_rows(self) -> bool:
        return is_selection(self)

    def _scaled(self, rows: Matrix) -> Matrix:
        return rows if self.coefficients is None else rows * self.coefficients

    def entries(self, like: Array) -> Matrix:
        """The coefficients in full, and zero in the table's padding."""
        return self._scaled(self.table.take(jnp.ones(self.table.size, like.dtype)))

    def apply(self, x: Vector) -> Vector:
        rows = self.table.take(x)
        if self.coefficients is not None and self.coefficients.shape[1] == 1:
            return self.coefficients[:, 0] * jnp.sum(rows, axis=1)
        return jnp.sum(self._scaled(rows), axis=1)

    def adjoint(self, y: Vector) -> Vector:
        return self.table.put(self._scaled(y[:, None]))

    def touched(self, rows: Mask, like: Array) -> Mask:
        return self.adjoint(rows.astype(like.dtype)) != 0

    def row_norms(self, like: Array) -> Vector:
        if self.coefficients is None and not self.table.is_padded:
            # The compiler would add up the ones itself, very slowly.
            return jnp.full(self.table.rows, self.table.width**0.5, like.dtype)
        return norm(self.entries(like))

    def weighted_squares(self, weights: Vector) -> Vector:
        return jnp.sum(self._scaled(self._scaled(self.table.take(weights))), axis=1)

    def spectral_norm(self, like: Array) -> Scalar:
        return jnp.max(self.row_norms(like))

    def gram_diagonal(self, weights: Vector) -> Vector:
        if self.table.width > 1:
            return super().gram_diagonal(weights)
        return self.table.put(self.entries(weights) ** 2 * weights[:, None])

    @property
    def pattern(self) -> Pattern:
        columns = self.table.indices.ravel()
        columns = np.where(columns < 0, self.table.size, columns)
        return Pattern(np.arange(columns.size) // self.table.width, columns, self.shape)

    def pattern_values(self, like: Array) -> Vector:
        return self.entries(like).ravel()

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        return Disjoint(self.table, self._scaled(factors[:, None]))

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        return Disjoint(self.table, self._scaled(self.table.take(factors)))


def is_selection(operator: AbstractOperator) -> bool:
    """Whether it only picks entries, each at most once."""
    if isinstance(operator, Disjoint):
        table = operator.table
        return (
            operator.coefficients is None and table.width == 1 and not table.is_padded
        )
    return isinstance(operator, Identity)


def selection(table: Table) -> AbstractOperator:
    """The operator that lists the table's entries, row by row."""
    return Identity(table.size) if table.is_in_order else Disjoint(table.column())


def table_of(operator: AbstractOperator) -> Table:
    """The table of a `Disjoint` operator, or of a diagonal one."""
    if isinstance(operator, Disjoint):
        return operator.table
    return Table(np.arange(operator.shape[1])[:, None], operator.shape[1])


class Marginals(AbstractOperator):
    """A matrix's row sums and then its column sums, each times a factor."""

    matrix_shape: tuple[int, int] = eqx.field(static=True)
    factors: Vector

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.matrix_shape), self.matrix_shape[0] * self.matrix_shape[1]

    @property
    def has_unit_rows(self) -> bool:
        return True

    @property
    def squared_norm(self) -> float:
        return 2.0  # two sets of orthonormal rows, which both span the constants

    def apply(self, x: Vector) -> Vector:
        matrix = x.reshape(self.matrix_shape)
        return jnp.concatenate([matrix.sum(1), matrix.sum(0)]) * self.factors

    def adjoint(self, y: Vector) -> Vector:
        y, rows = y * self.factors, self.matrix_shape[0]
        return (y[:rows, None] + y[None, rows:]).ravel()


class RepeatedOperator(AbstractOperator):
    """Like operators, stacked. The arrays of `copies` have a leading axis."""

    copies: AbstractOperator
    count: int = eqx.field(static=True)
    copy_shape: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.count * self.copy_shape[0], self.copy_shape[1]

    def map(self, function: Callable, *stacked: Array) -> Any:
        """`function` of each copy, and of its share of each vector."""
        shares = [vector.reshape(self.count, -1) for vector in stacked]
        return eqx.filter_vmap(function, axis_size=self.count)(self.copies, *shares)

    def apply(self, x: Vector) -> Vector:
        return self.map(lambda copy: copy.apply(x)).ravel()

    def adjoint(self, y: Vector) -> Vector:
        return self.map(lambda copy, share: copy.adjoint(share), y).sum(axis=0)

    def touched(self, rows: Mask, like: Array) -> Mask | None:
        each = self.map(lambda copy, share: copy.touched(share, like), rows)
        return None if each is None else jnp.any(each, axis=0)

    def row_norms(self, like: Array) -> Vector:
        return self.map(lambda copy: copy.row_norms(like)).ravel()

    def _with_copies(self, copies: AbstractOperator) -> AbstractOperator:
        return RepeatedOperator(copies, self.count, self.copy_shape)

    def scale_rows(self, factors: Vector) -> AbstractOperator:
        return self._with_copies(self.map(lambda c, own: c.scale_rows(own), factors))

    def scale_columns(self, factors: Vector) -> AbstractOperator:
        return self._with_copies(self.map(lambda copy: copy.scale_columns(factors)))


def spectral_norms(operator: AbstractOperator, count: int, like: Array) -> Vector:
    """The norm of each of `count` equal bands of rows, or a common bound on them."""
    if isinstance(operator, Dense):
        bands = operator.matrix.reshape(count, -1, operator.shape[1])
        return jax.vmap(lambda band: Dense(band).spectral_norm(like))(bands)
    if isinstance(operator, RepeatedOperator) and operator.count == count:
        return operator.map(lambda copy: copy.spectral_norm(like))
    if isinstance(operator, Diagonal):
        return jnp.max(jnp.abs(operator.entries).reshape(count, -1), axis=1)
    if isinstance(operator, Disjoint):
        return jnp.max(operator.row_norms(like).reshape(count, -1), axis=1)
    return jnp.broadcast_to(operator.spectral_norm(like), (count,))


def compose(outer: AbstractOperator, inner: AbstractOperator) -> AbstractOperator:
    """`outer` after `inner`, with as much of their structure as survives."""
    if isinstance(inner, Identity):
        return outer
    if isinstance(outer, Identity):
        return inner
    if is_selection(inner):
        table = table_of(inner)
        if isinstance(outer, Transitions):
            outer = outer.as_sparse(outer.A)
        if isinstance(outer, Disjoint):
            return Disjoint(outer.table.within(table), outer.coefficients)
        if isinstance(outer, Sparse):
            columns = jnp.asarray(table.indices[:, 0]).at[outer.columns]
            columns = columns.get(mode="fill", fill_value=table.size)
            size, known = (outer.size[0], table.size), outer.known
            if known is not None:
                picked = np.append(table.indices, table.size).take(
                    known.columns, mode="clip"
                )
                known = Pattern(known.rows, picked, size)
            return dataclasses.replace(outer, columns=columns, size=size, known=known)
        if isinstance(outer, Dense) and table.size <= 4 * table.rows:
            return Dense(jax.vmap(inner.adjoint)(outer.matrix))
    return Composed(outer, inner)


def is_small_when_sparse(rows: int, columns: int) -> bool:
    """With many columns, dense factorisations are slow unless the rows are few."""
    return rows * columns <= SMALL_SPARSE and (columns <= 1024 or rows <= 64)


def is_worth_its_pattern(pattern: Pattern) -> bool:
    """Whether a dense matrix would be a loss: it is large, or a long and thin band."""
    rows, columns = pattern.shape
    if not is_small_when_sparse(rows, columns):
        return True
    if min(rows, columns) <= SMALL or pattern.rows.size * THIN_BAND > rows * columns:
        return False
    analysis = analyse(pattern, MAX_PAIRS, FEW_ROWS)
    band = analysis.by_columns
    return analysis.is_whole and bool(band) and band.bandwidth * THIN_BAND <= columns


def is_small(operator: AbstractOperator) -> bool:
    """Whether its dense matrix is at hand, or cheap."""
    rows, columns = operator.shape
    if isinstance(operator, Sparse) and operator.pattern is None:
        return rows * columns <= SMALL_SPARSE
    if isinstance(operator, Sparse | AbstractBlockwise):
        return columns <= SMALL and rows * columns <= SMALL_SPARSE
    return isinstance(operator, Dense) or rows * columns <= SMALL_IMPLICIT


def densify_if_small(operator: AbstractOperator, like: Array) -> AbstractOperator:
    has_no_structure = isinstance(
        operator, Sparse | AbstractBlockwise | LinearPart | Composed
    )
    return (
        Dense(operator.dense(like))
        if has_no_structure and is_small(operator) and not is_nonlinear(operator)
        else operator
    )
