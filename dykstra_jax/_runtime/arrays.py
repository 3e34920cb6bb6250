"""Small array helpers that are safe for any precision and scale."""

import functools
import itertools
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, Int, PyTree

from .._constants.platforms import sums_product
from .platforms import on_platform

T = TypeVar("T")
Vector = Float[Array, " _"]
Matrix = Float[Array, "_ _"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Mask = Bool[Array, " _"]
Count = Int[Array, ""]


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision, which GPUs and TPUs do not use by default."""

    def multiply(by_sums: bool) -> Array:
        if by_sums:
            return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)
        return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)

    if a.ndim == b.ndim > 1:
        return on_platform(sums_product(*a.shape[-2:], b.shape[-1]), multiply)
    return multiply(False)


def inner(a: Vector, b: Vector) -> Scalar:
    return jnp.sum(a * b)


def max_abs(x: Float[Array, "..."]) -> Scalar:
    return jnp.max(jnp.abs(x), initial=0)


def strict_max(x: Float[Array, "..."]) -> Scalar:
    """The largest entry, or zero. NaN counts as ∞, since a CPU's `max` may skip it."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, x), initial=0)


def vanishes(x: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Whether it is too small to divide by.

    A GPU keeps the subnormals that a CPU flushes to zero, and their inverses overflow.
    """
    return jnp.abs(x) <= tiny(x)


def nonzero_or_one(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A divisor that keeps values and derivatives finite where `x` vanishes."""
    return jnp.where(vanishes(x), 1, x)


def reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / x, or 1 at zero. Its derivatives form no power of x, which could overflow."""
    x = nonzero_or_one(x)
    inverse = jax.lax.stop_gradient(1 / x)
    return with_value(inverse, inverse / (x * inverse))


def norm(x: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The 2-norm of the last axis: no overflow, and zero derivatives at zero."""
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=-1, initial=0))
    squares = jnp.sum((x / nonzero_or_one(size)[..., None]) ** 2, axis=-1)
    return size * jnp.sqrt(nonzero_or_one(squares))


def direction_of(x: Vector) -> Vector:
    """x / ‖x‖, or zero. Its derivatives form no power of the size of x."""
    x = x / nonzero_or_one(max_abs(jax.lax.stop_gradient(x)))
    return x / jnp.sqrt(nonzero_or_one(inner(x, x)))


def plain_norm(x: Vector) -> Scalar:
    """The 2-norm of a vector of moderate size. It compiles faster than `norm`."""
    return jnp.sqrt(inner(x, x))


def unit_rows(matrix: Matrix) -> Matrix:
    """Rescales by constants, which changes neither the rows' span nor their cone."""
    return matrix / nonzero_or_one(norm(jax.lax.stop_gradient(matrix)))[:, None]


def epsilon(x: Float[Array, "..."]) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Float[Array, "..."]) -> float:
    """The least normal number."""
    return float(jnp.finfo(x.dtype).tiny)


def noise(
    shape: tuple[int, ...], dtype: DTypeLike, seed: Count | int = 0
) -> Float[Array, "..."]:
    """Fixed pseudo-random values of mean 0 and variance 1, cheap to compile."""
    bits = jnp.full(shape, seed << 24, jnp.uint32)
    for axis in range(len(shape)):
        bits += jax.lax.broadcasted_iota(jnp.uint32, shape, axis) + 1
        for factor in (0x2C1B3C6D, 0x297A2D39, 0x5BD1E995):
            bits *= factor
            bits ^= bits >> 15
    return ((bits >> 8).astype(dtype) / 2**23 - 1) * 3**0.5


def constant(tree: T) -> T:
    """`stop_gradient` on every array of a pytree."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree
    )


def change_in(tree: T) -> T:
    """Zeros in place of its floats, with their derivatives."""
    return jax.tree.map(
        lambda x: x - constant(x) if eqx.is_inexact_array(x) else x, tree
    )


def with_value(
    value: Float[Array, "*shape"], derivatives_of: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Exactly `value`, differentiated as a second formula for the same thing."""
    return constant(value) - (constant(derivatives_of) - derivatives_of)


def nan_unless(
    x: Float[Array, "*shape"], holds: Bool[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """Makes no NaN where all `holds`, as a constant would, to `jax.debug_nans`."""
    return jnp.where(holds, x, jnp.sqrt(holds.astype(x.dtype) - 1))


def select(condition: Flag, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def concatenate(parts: list[Vector], like: Vector) -> Vector:
    """`jnp.concatenate` that also takes no parts."""
    return jnp.concatenate(parts) if parts else like[:0]


def split(vector: Vector, sizes: Iterable[int]) -> list[Vector]:
    """The inverse of `concatenate`."""
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [vector[start:stop] for start, stop in edges]


def any_of(flags: Iterable[Flag | bool]) -> Flag:
    known = [jnp.asarray(flag) for flag in flags if flag is not False]
    return functools.reduce(jnp.logical_or, known) if known else jnp.array(False)


def stacked(trees: list[T]) -> T:
    """Pytrees with one `signature`, as one whose arrays have a leading axis."""
    return jax.tree.map(
        lambda *leaves: jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0],
        *trees,
    )


def signature(tree: PyTree) -> Hashable:
    """All of a pytree but the values in its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(
        (leaf.shape, np.dtype(leaf.dtype)) if eqx.is_array(leaf) else leaf
        for leaf in leaves
    )


def indices_by_key(keys: Iterable[Hashable | None]) -> list[list[int]]:
    """The positions of each key but `None`, in the order of first appearance."""
    positions: dict[Hashable, list[int]] = {}
    for i, key in enumerate(keys):
        if key is not None:
            positions.setdefault(key, []).append(i)
    return list(positions.values())


def batches_of(keys: Iterable[Hashable], least: int) -> list[list[int]]:
    """All positions: those of a key that occurs at `least` so often, or singly."""
    return sorted(
        batch
        for group in indices_by_key(keys)
        for batch in ([group] if len(group) >= least else [[i] for i in group])
    )


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or `None` if this process cannot read it yet."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        return None
    return np.asarray(jax.device_get(value))
