"""Products and choices, lane by lane."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._constants.platforms import HAS_DOUBLE_BITS, lanes_gather
from ..._constants.thresholds import LONG_PRODUCT
from ..._runtime.arrays import matmul
from ..._runtime.loops import with_fixed_types
from ..._runtime.platforms import on_platform

T = TypeVar("T")
Scalars = Float[Array, " #lanes"]
Flags = Bool[Array, " #lanes"]
Integers = Int[Array, " #lanes"]
Vectors = Float[Array, "_ #lanes"]
Masks = Bool[Array, "_ #lanes"]
Codes = Int[Array, "_ #lanes"]
Matrices = Float[Array, "_ _ #lanes"]


def _is_plain(matrix: Matrices, vectors: Vectors) -> bool:
    """Whether to multiply as usual. One kernel cannot hold a long reduction."""
    return matrix.shape[-1] == 1 and (
        vectors.shape[-1] != 1 or matrix.size >= LONG_PRODUCT
    )


def times(matrix: Matrices, x: Vectors) -> Vectors:
    if not _is_plain(matrix, x):
        return jnp.sum(matrix * x[None], axis=1)
    if x.shape[-1] == 1:
        return matmul(matrix[..., 0], x[:, 0])[:, None]
    return matmul(matrix[..., 0], x)


def combined(matrix: Matrices, weights: Vectors) -> Vectors:
    """The weighted sum of the rows."""
    if _is_plain(matrix, weights) and weights.shape[-1] == 1:
        return matmul(weights[:, 0], matrix[..., 0])[:, None]
    return jnp.sum(matrix * weights[:, None], axis=0)


def largest(x: Vectors) -> Scalars:
    return jnp.max(jnp.abs(x), axis=0)


def if_any(flags: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Skips rare work, unless some lane needs it."""
    body, otherwise = with_fixed_types(lambda _: compute(), otherwise)
    return jax.lax.cond(jnp.any(flags), body, lambda same: same, otherwise)


def by_lane(lanes: Flags, new: T, old: T) -> T:
    def choose(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(lanes, range(new.ndim - 1)), new, old)

    return jax.tree.map(choose, new, old)


def positions(length: int) -> Codes:
    return jax.lax.broadcasted_iota(jnp.int32, (length, 1), 0)


def entry(array: Array, index: Integers) -> Array:
    """Each lane's own entry along the first axis."""
    if index.shape == (1,):
        return jax.lax.dynamic_index_in_dim(
            array, index[0], 0, False, allow_negative_indices=False
        )

    def pick(gathers: bool) -> Array:
        if not gathers:
            is_own = positions(len(array)) == index[None]
            is_own = jnp.expand_dims(is_own, range(1, array.ndim - 1))
            return jnp.sum(jnp.where(is_own, array, 0), axis=0, dtype=array.dtype)
        if array.shape[-1] == 1:
            return array[..., 0].at[index].get(mode="promise_in_bounds").T
        places = jnp.expand_dims(index, range(array.ndim - 1))
        return jnp.take_along_axis(array, places, 0, mode="promise_in_bounds")[0]

    return on_platform(lanes_gather(array.shape, index.size), pick)


def bits_of(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))


def with_or_without_bits(function: Callable[[bool], T], like: Array) -> T:
    """Tells `function` whether the platform lets it see the bits of such floats."""
    if like.dtype == jnp.float64:
        return on_platform(HAS_DOUBLE_BITS, function)
    return function(True)


def about_largest(values: Array) -> tuple[Array, Array]:
    """Along the first axis, where a value is about largest, and whether it is positive.

    The index rides in the last bits of the value, since `argmax` is several times
    slower than `max`.
    """

    def find(has_bits: bool) -> tuple[Array, Array]:
        if not has_bits:
            return jax.lax.argmax(values, 0, jnp.int32), jnp.max(values, axis=0) > 0
        bits, mask = bits_of(values), 2 ** len(values).bit_length() - 1
        index = jax.lax.broadcasted_iota(bits.dtype, bits.shape, 0)
        key = jnp.max((bits & ~mask) | index, axis=0)
        return (key & mask).astype(jnp.int32), key > mask

    return with_or_without_bits(find, values)


def _upper_half(x: Array) -> Array:
    """So few bits that the product of two is exact."""

    def shorten(has_bits: bool) -> Array:
        if not has_bits:
            single = x.astype(jnp.float32).astype(x.dtype)
            return jnp.where(jnp.isinf(single), x, single)
        mask = -(2 ** (jnp.finfo(x.dtype).nmant // 2 + 1))
        return jax.lax.bitcast_convert_type(bits_of(x) & mask, x.dtype)

    return with_or_without_bits(shorten, x)


def _add(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    """Knuth's sum, which keeps its rounding error."""
    total = a[0] + b[0]
    share = total - a[0]
    return total, (a[0] - (total - share)) + (b[0] - share) + a[1] + b[1]


def precisely_combined(*terms: tuple[Matrices, Vectors]) -> Vectors:
    """The sum of their `combined`, to half as many digits again. Huge forces cancel."""

    def exact_and_rest(matrix: Matrices, weights: Vectors) -> tuple[Vectors, Vectors]:
        high, weights = _upper_half(matrix), weights[:, None]
        heavy, zero = _upper_half(weights), jnp.zeros((), matrix.dtype)
        parts = high * heavy, high * (weights - heavy) + (matrix - high) * weights
        return jax.lax.reduce(parts, (zero, zero), _add, (0,))

    total = exact_and_rest(*terms[0])
    for term in terms[1:]:
        total = _add(total, exact_and_rest(*term))
    return total[0] + total[1]
