"""The entries of an operator that is known by its products, and by where they may be.

Columns that share no row get one colour, and one product shows all of their entries
(Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices").
"""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._constants.thresholds import LONGEST_TILED, MAX_HELD
from .._runtime.arrays import Vector
from .._runtime.sharding import vary_together
from .indexing import Indices, on_device, take
from .nonlinear import is_nonlinear
from .operators import AbstractOperator, Composed, Diagonal, Identity, LinearPart
from .pattern import Pattern
from .structured import RepeatedOperator


def support_of(operator: AbstractOperator) -> Pattern | None:
    """Where its entries may be, each listed once, unless they could be anywhere."""
    if isinstance(operator, LinearPart):
        return operator.support
    if isinstance(operator, Identity | Diagonal):
        return Pattern(*2 * [np.arange(operator.shape[0])], shape=operator.shape)
    if isinstance(operator, RepeatedOperator) and is_nonlinear(operator):
        own = eqx.filter_eval_shape(operator.map, lambda copy: [support_of(copy)])[0]
        return own and Pattern.on_top([own] * operator.count)
    if not isinstance(operator, Composed):
        return operator.pattern and Pattern.of(operator.pattern.incidence())
    if (inner := support_of(operator.inner)) is None:
        return None
    if (outer := support_of(operator.outer)) is not None:
        return Pattern.of(outer.incidence() @ inner.incidence())
    columns, height = np.unique(inner.columns), operator.shape[0]
    if 2 * columns.size > operator.shape[1]:
        return None
    rows = np.repeat(np.arange(height), columns.size)
    return Pattern(rows, np.tile(columns, height), operator.shape)


@functools.lru_cache(maxsize=32)
def _colours(pattern: Pattern) -> Indices:
    """Each column takes the first that none of its rows has. A row's are bits."""
    matrix, taken, colours = pattern.incidence().tocsc(), [0] * pattern.shape[0], []
    rows = matrix.indices.tolist()
    for start, stop in itertools.pairwise(map(int, matrix.indptr)):
        used = functools.reduce(int.__or__, (taken[i] for i in rows[start:stop]), 0)
        free = ~used & (used + 1)
        for i in rows[start:stop]:
            taken[i] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours)


def is_sparse_enough(support: Pattern) -> bool:
    """Whether every row is short, and few products show them all."""
    (rows, columns), longest = support.shape, support.row_counts.max(initial=0)
    if not 0 < longest <= min(columns / 4, LONGEST_TILED):
        return False
    return (_colours(support).max() + 1) * max(rows, columns) <= MAX_HELD


def entries_of(operator: AbstractOperator, support: Pattern, like: Array) -> Vector:
    colours = _colours(support)
    probes = jnp.arange(colours.max() + 1, dtype=jnp.int32)[:, None]
    probes = (probes == on_device(colours)[None]).astype(like.dtype)
    images = jax.vmap(operator.apply)(vary_together(probes, like))
    places = colours[support.columns] * support.shape[0] + support.rows
    return take(images.ravel(), places)
