"""Storing absent bounds among parameters, where optimisers cannot take infinity.

Weight decay would turn infinity into NaN, and a huge stand-in would swamp the norms
that LAMB, LARS and Adafactor scale their steps by. So the stand-in is tiny.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, KeyPath, SequenceKey, keystr

from ._frozen import Constant
from ._inputs import NO_BOUND
from ._runtime.arrays import concrete
from ._sets.base import AbstractBuiltInSet, AbstractSet

# Bounds between zero and this are absent. Decay only brings them nearer to zero.
_TINY = 1e-22
# Any other infinity, as in a user's own set, is stored as this.
_HUGE = 1e30

# Each array's absent entries, where they were known when the layer was built.
Gaps = tuple[tuple[str, Constant], ...]


def _open_side(node: Any, path: KeyPath, leaf: Any) -> int:
    """The sign of infinity that means "no bound" in the array at `path`, or zero."""
    if not eqx.is_inexact_array(leaf) or leaf.dtype == jnp.float16:  # too coarse
        return 0
    for key in path:
        if isinstance(key, SequenceKey):
            node = node[key.idx]
        elif not isinstance(key, GetAttrKey):
            break
        elif isinstance(node, AbstractBuiltInSet) and key.name in node._open_sides:
            return node._open_sides[key.name]
        else:
            node = getattr(node, key.name)
    return 0


def learnable(constraint: AbstractSet) -> tuple[AbstractSet, Gaps]:
    gaps = []

    def finite(path: KeyPath, leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        if not (side := _open_side(constraint, path, leaf)):
            largest = min(_HUGE, float(jnp.finfo(leaf.dtype).max))
            return jnp.where(jnp.isinf(leaf), jnp.sign(leaf) * largest, leaf)
        if (known := concrete(leaf)) is not None and _is_absent(
            known.astype(float), side
        ).any():
            gaps.append((keystr(path), Constant(_is_absent(known.astype(float), side))))
        leaf = jnp.where(_is_stand_in(leaf, side), 0, leaf)
        return jnp.where(_is_absent(leaf, side), side * _TINY / 10, leaf)

    return jax.tree.map_with_path(finite, constraint), tuple(gaps)


def _is_absent(bound: Any, side: int) -> Any:
    return side * bound >= NO_BOUND


def _is_stand_in(bound: Any, side: int) -> Any:
    return (side * bound > 0) & (side * bound < _TINY)


def restored(constraint: AbstractSet, gaps: Gaps) -> AbstractSet:
    """The set that the parameters stand for. Known gaps survive even added noise."""
    known = dict(gaps)

    def bound(path: KeyPath, leaf: Any) -> Any:
        if not (side := _open_side(constraint, path, leaf)):
            return leaf
        is_absent = _is_stand_in(leaf, side)
        if (mask := known.get(keystr(path))) is not None:
            is_absent = jnp.broadcast_to(mask.array, leaf.shape) | is_absent
        return jnp.where(is_absent, side * np.inf, leaf)

    return jax.tree.map_with_path(bound, constraint)
