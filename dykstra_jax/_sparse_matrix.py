"""A user's sparse matrix, which remembers its pattern."""

import dataclasses
import warnings
import weakref
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey
from jaxtyping import Array, Float, Int

from ._constants.thresholds import MAX_ACTIVE, SMALL, THIN_BAND
from ._linalg.pattern import Pattern
from ._linalg.structured import is_worth_its_pattern
from ._runtime.arrays import concrete

_STATIC = {"static": True}


@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """Coordinate format.

    Attributes:
        pattern: What the indices were when it was built, if a plan can use that.
        was_seen: Whether they were concrete then, if a plan might have used them.
    """

    values: Float[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    shape: tuple[int, int] = dataclasses.field(metadata=_STATIC)
    pattern: Pattern | None = dataclasses.field(
        metadata=_STATIC, repr=False, default=None
    )
    was_seen: bool = dataclasses.field(metadata=_STATIC, repr=False, default=False)

    @property
    def may_be_thin(self) -> bool:
        """Whether not knowing its pattern may cost much time."""
        rows, columns = self.shape
        is_thin = self.values.size * THIN_BAND <= rows * columns
        return is_thin and rows > SMALL and columns > MAX_ACTIVE

    def remembering(self) -> "SparseMatrix":
        was_seen = self.may_be_thin and self.visible_pattern() is not None
        pattern = self.useful_pattern()
        return dataclasses.replace(self, pattern=pattern, was_seen=was_seen)

    def visible_pattern(self) -> Pattern | None:
        rows, columns = concrete(self.rows), concrete(self.columns)
        if rows is None or columns is None or rows.ndim != 1:
            return None
        return Pattern(rows, columns, self.shape)

    def useful_pattern(self) -> Pattern | None:
        pattern = self.visible_pattern()
        return pattern if pattern and is_worth_its_pattern(pattern) else None


class _Remembered(NamedTuple):
    """The static part of a `SparseMatrix`."""

    shape: tuple[int, int]
    pattern: Pattern | None
    was_seen: bool
    source: "_Source"


@dataclasses.dataclass(unsafe_hash=True)
class _Source:
    """It is trusted once it gave the right indices: `jit` reuses it in each call."""

    is_trusted: bool = dataclasses.field(compare=False)


# Indices that need no comparing with a pattern. It would wait for the device.
_TRUSTED: weakref.WeakValueDictionary = weakref.WeakValueDictionary()


def _flatten(matrix: SparseMatrix) -> tuple[list, _Remembered]:
    names = "values", "rows", "columns"
    source = _Source(isinstance(matrix.rows, jax.core.Tracer))
    return (
        [(GetAttrKey(name), getattr(matrix, name)) for name in names],
        _Remembered(matrix.shape, matrix.pattern, matrix.was_seen, source),
    )


def _unflatten(static: _Remembered, leaves: Any) -> SparseMatrix:
    """A checkpoint is loaded this way, and no later step can see its indices."""
    (values, *indices), (shape, pattern, was_seen, source) = leaves, static
    matrix = SparseMatrix(values, indices[0], indices[1], shape, pattern, was_seen)
    if pattern is None or not all(map(_can_be_read, indices)):
        return matrix
    keyed = {(id(own), hash(pattern)): own for own in indices}
    is_known = source.is_trusted or all(key in _TRUSTED for key in keyed)
    _TRUSTED.update(keyed)
    seen = None if is_known else matrix.visible_pattern()
    source.is_trusted |= seen == pattern
    # An optimiser's zeros are no pattern.
    if seen is not None and seen != pattern and seen.rows.any():
        warnings.warn(
            "A sparse matrix got indices other than the pattern that it was built "
            "with, as from a checkpoint. Under `jit` it may be thousands of times "
            "slower. Build the set with the checkpoint's pattern, and load it again.",
            RuntimeWarning,
            stacklevel=2,
        )
    return matrix


def _can_be_read(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer) or not eqx.is_array(leaf):
        return False
    is_live = isinstance(leaf, np.ndarray) or (
        isinstance(leaf, jax.Array) and not leaf.is_deleted()
    )
    return is_live and jnp.issubdtype(leaf.dtype, jnp.integer)


jax.tree_util.register_pytree_with_keys(SparseMatrix, _flatten, _unflatten)
