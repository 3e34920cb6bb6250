"""Sets of matrices, under the Frobenius norm. Points need not be symmetric."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._atoms.interval import at_least, pinned
from .._atoms.spectral import ConditionallyNegative, SemidefiniteCone
from .._atoms.subspace import ConstantDiagonals, SymmetricMatrices
from .._atoms.thresholded import DominantRows
from .._inputs import as_array, as_mask, as_tree, require, require_finite
from .._linalg.operators import AbstractOperator
from .._linalg.structured import Marginals
from .._problem.blocks import Block
from .._runtime.arrays import Vector, concrete
from .._space.arguments import Spelling, spelling_field
from .._space.forms import Fit, Form
from .._space.slices import Slices
from .._space.space import Space
from .base import AbstractBuiltInSet, AbstractEntrywiseSet, direct


class _MainDiagonals(AbstractOperator):
    count: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def has_unit_rows(self) -> bool:
        return True

    @property
    def shape(self) -> tuple[int, int]:
        return self.count * self.order, self.count * self.order**2

    def apply(self, x: Vector) -> Vector:
        x = x.reshape(self.count, -1)
        return jax.lax.slice(x, (0, 0), x.shape, (1, self.order + 1)).ravel()

    def adjoint(self, y: Vector) -> Vector:
        is_diagonal = jnp.eye(self.order, dtype=bool)[None]
        return jnp.where(is_diagonal, y.reshape(self.count, -1, 1), 0).ravel()


def _diagonal_of(value: float, order: int, space: Space) -> Block:
    operator = _MainDiagonals(space.size // order**2, order)
    values = jnp.full(operator.shape[0], value, space.dtype)
    return Block(operator, pinned(values), orthonormal=True)


class _AbstractSemidefinite(AbstractBuiltInSet):
    min_eigenvalue: Float[Array, "..."]
    _labels: Spelling = spelling_field()

    def __init__(self, min_eigenvalue: Any = 0):
        floor = as_array(min_eigenvalue, "min_eigenvalue")
        self.min_eigenvalue = require_finite(floor, "min_eigenvalue")
        self._note(min_eigenvalue=min_eigenvalue)

    def _slices(self, space: Space) -> Slices:
        space.symmetric_order(type(self).__name__, stacks=True)
        return Slices.of((-2, -1), space, type(self).__name__)

    def _wants(self, space: Space) -> dict[str, Fit]:
        return {"min_eigenvalue": self._slices(space).one_each(space)}

    def _excess_forms(self, space: Space) -> Form:
        return self._slices(space).form(space)

    def _cone(self, space: Space) -> list[Block]:
        slices = self._slices(space)
        floor = space.finite(self.min_eigenvalue, "min_eigenvalue")
        if slices.others:
            return slices.blocks(SemidefiniteCone(floor.ravel(), slices.shape[-1]))
        return direct(SemidefiniteCone(floor, slices.shape[-1]), space)


class Symmetric(AbstractBuiltInSet):
    """{X : X = Xᵀ}.

    Example:
        >>> dj.project([[1.0, 2.0], [0.0, 1.0]], dj.Symmetric())
        Array([[1., 1.],
               [1., 1.]], dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        return direct(SymmetricMatrices(space.symmetric_order("Symmetric")), space)


class PSD(_AbstractSemidefinite):
    """Symmetric matrices whose eigenvalues are at least `min_eigenvalue`.

    The point may be a stack of matrices on its last two axes, and `min_eigenvalue` may
    then have one entry for each.

    Example:
        >>> dj.project([[2.0, 0.0], [0.0, -1.0]], dj.PSD(min_eigenvalue=0.5))
        Array([[2. , 0. ],
               [0. , 0.5]], dtype=float32)
    """

    _has_excess: ClassVar = True

    def _may_have_offsets(self) -> bool:
        floor = concrete(self.min_eigenvalue)
        return floor is None or bool((floor < 0).any())

    def _lower(self, space: Space) -> list[Block]:
        return self._cone(space)


class FixedEntries(AbstractEntrywiseSet):
    """Points that equal `values` wherever `mask` is true. Other values are ignored.

    Both broadcast to the point, which may have any shape or be a pytree.

    Example:
        >>> dj.project([1.0, 2.0], dj.FixedEntries([True, False], 5))
        Array([5., 2.], dtype=float32)
    """

    mask: PyTree[Bool[Array, "..."]]
    values: PyTree[Float[Array, "..."]]
    _labels: Spelling = spelling_field()
    _pytrees: ClassVar = ("mask", "values")

    def __init__(self, mask: Any, values: Any):
        self.mask = as_mask(mask, "mask")
        self.values = as_tree(values, "values", missing=math.nan)
        self._note(mask=mask, values=values)
        are_arrays = eqx.is_array(self.mask) and eqx.is_array(self.values)
        if are_arrays and self._has_one_order:
            used, given = concrete(self.mask), concrete(self.values)
            if used is not None and given is not None and used.shape == given.shape:
                require_finite(given[used], "values")

    def _limits(self, space: Space) -> list[tuple[Array, Array]]:
        def limits(mask: Array, values: Array) -> tuple[Array, Array]:
            return jnp.where(mask, values, -jnp.inf), jnp.where(mask, values, jnp.inf)

        return list(map(limits, self.mask, self.values))

    def _lower(self, space: Space) -> list[Block]:
        for mask, values in zip(self.mask, self.values, strict=True):
            space.finite(jnp.where(mask, values, 0), "values")
        return super()._lower(space)


class Correlation(_AbstractSemidefinite):
    """Symmetric matrices with unit diagonal and no eigenvalue below `min_eigenvalue`.

    Like `PSD`, it takes a stack. See Higham, "Computing the nearest correlation
    matrix: a problem from finance".

    Example:
        >>> dj.project([[1, 1, 0], [1, 1, 1], [0, 1, 1]], dj.Correlation())[0]
        Array([1.   , 0.761, 0.157], dtype=float32)
    """

    def __check_init__(self) -> None:
        require(self.min_eigenvalue, "min_eigenvalue", "at most 1", lambda v: v <= 1)

    def _lower(self, space: Space) -> list[Block]:
        return [*self._cone(space), _diagonal_of(1, space.shapes[0][-1], space)]


class DoublyStochastic(AbstractBuiltInSet):
    """Non-negative square matrices whose rows and columns each sum to one.

    Example:
        >>> dj.project([[1.0, 0.0], [0.0, 0.0]], dj.DoublyStochastic())
        Array([[0.75, 0.25],
               [0.25, 0.75]], dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        order, _ = space.matrix_shape("DoublyStochastic")
        factors = jnp.full(2 * order, order**-0.5, space.dtype)
        sums = Block(Marginals((order, order), factors), pinned(factors))
        signs = at_least(jnp.zeros(space.size, space.dtype))
        return [sums, *direct(dataclasses.replace(signs, is_signs=True), space)]


class Toeplitz(AbstractBuiltInSet):
    """Matrices that are constant along each diagonal, square or not.

    Example:
        >>> dj.project([[1.0, 5.0], [7.0, 3.0]], dj.Toeplitz())
        Array([[2., 5.],
               [7., 2.]], dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        return direct(
            ConstantDiagonals(space.matrix_shape("Toeplitz", square=False)), space
        )


class DiagonallyDominant(AbstractBuiltInSet):
    """Symmetric matrices with Xᵢᵢ ≥ Σ |Xᵢⱼ| over j ≠ i, in every row.

    Example:
        >>> dj.project([[0.0, 2.0], [2.0, 0.0]], dj.DiagonallyDominant())
        Array([[1., 1.],
               [1., 1.]], dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        order = space.symmetric_order("DiagonallyDominant")
        return direct(DominantRows(order), space) + direct(
            SymmetricMatrices(order), space
        )


class DistanceMatrices(AbstractBuiltInSet):
    """Matrices of squared Euclidean distances between points, in any dimension.

    See Glunt, Hayden, Hong and Wells, "An alternating projection algorithm for
    computing the nearest Euclidean distance matrix".

    Example:
        >>> dj.project([[1.0, 4.0], [2.0, 1.0]], dj.DistanceMatrices())[0, 1]
        Array(3., dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        order = space.symmetric_order("DistanceMatrices")
        return [
            *direct(ConditionallyNegative(order), space),
            _diagonal_of(0, order, space),
        ]
