"""From a part's answer back to leaves, whose bounds must hold in their own dtype."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike

from .._atoms.interval import Interval
from .._problem.verdict import Code, has_status
from .._runtime.arrays import constant, split, with_value
from .._solution import Status
from .answer import Answer


class Leaf(NamedTuple):
    value: Array
    status: Code  # of its part
    box: Interval | None  # in the working dtype


def leaves_of(answer: Answer, point: list[Array]) -> list[Leaf]:
    def shares(array: Array) -> list[Array]:
        if array.ndim == 0:
            return [array] * len(point)
        runs = split(array, [x.size for x in point]) if len(point) > 1 else [array]
        return [run.reshape(x.shape) for run, x in zip(runs, point, strict=True)]

    boxes: list[Interval | None] = [None] * len(point)
    if answer.box is not None:
        bounds = map(shares, constant((answer.box.lower, answer.box.upper)))
        boxes = [*map(Interval, *bounds)]
    leaves = []
    for leaf, value, box in zip(point, shares(answer.x), boxes, strict=True):
        value = value.astype(leaf.dtype)
        if box is not None and leaf.dtype != answer.x.dtype:
            value = _nudged(value, _rounded(value, leaf.dtype, box), box, answer.status)
        leaves.append(Leaf(value, answer.status, box))
    return leaves


def _rounded(x: Array, dtype: DTypeLike, box: Interval) -> Array:
    """A compiler may skip a rounding that is widened again, unless it is held apart."""
    x = constant(x).astype(dtype)
    is_narrower = x.dtype.itemsize < box.lower.dtype.itemsize
    return jax.lax.optimization_barrier(x) if is_narrower else x


def _nudged(x: Array, result: Array, box: Interval, status: Code) -> Array:
    """The float next to `x`, wherever the `result` of `x` lies outside the box."""
    result = result.astype(box.lower.dtype)
    is_low, is_high = result < box.lower, result > box.upper
    # No float lies between equal bounds, and the nearest one is best.
    moves = (
        (is_low | is_high)
        & (box.lower < box.upper)
        & has_status(status, Status.CONVERGED)
    )
    largest = jnp.asarray(jnp.finfo(x.dtype).max, x.dtype)
    inward = jnp.nextafter(constant(x), jnp.where(is_low, largest, -largest))
    return with_value(jnp.where(moves, inward, x), x)


def update_towards(leaf: Leaf, parameter: Array, update: Array, moved: Array) -> Array:
    """The update that takes `parameter` to the leaf. It stays as it is where it can."""
    dtype = jnp.promote_types(parameter.dtype, update.dtype)
    parameter, update = parameter.astype(dtype), update.astype(dtype)
    change = leaf.value.astype(dtype) - parameter
    change = with_value(jnp.where(leaf.value == moved, update, change), change)
    if leaf.box is None:
        return change
    landed = parameter + _rounded(change, dtype, leaf.box)
    landed = _rounded(landed, leaf.value.dtype, leaf.box)
    return _nudged(change, landed, leaf.box, leaf.status)
