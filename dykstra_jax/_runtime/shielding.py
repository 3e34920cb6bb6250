"""Keeping the NaN of a failed example's function out of gradients that a batch shares.

A mask on the shared arrays would copy them for each example. So the failed example
takes the values of a sound one, and they are masked only if there is none.
"""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .arrays import Flag, constant, with_value
from .groups import Arrays
from .loops import largest_in_batch

T = TypeVar("T")


@custom_vmap
def _borrowed(arrays: Arrays, is_sound: Flag) -> Arrays:
    return arrays


@_borrowed.def_vmap
def _(size: int, batched: list, arrays: Arrays, is_sound: Array):
    is_sound = is_sound if batched[1] else jnp.broadcast_to(is_sound, size)
    is_first = is_sound & (jnp.cumsum(is_sound, dtype=jnp.int32) == 1)

    def mended(array: Array) -> Array:
        flags = jnp.expand_dims(
            jnp.stack([is_first, is_sound]), range(2, array.ndim + 1)
        )
        first = jnp.where(flags[0], array, 0).sum(axis=0, keepdims=True)
        return jnp.where(flags[1], array, first)

    arrays = [
        mended(a) if own else a for a, own in zip(arrays, batched[0], strict=True)
    ]
    return _borrowed(arrays, jnp.any(is_sound)), batched[0]


def shielded(tree: T, is_sound: Flag) -> T:
    """The same, unless the example failed. Then nothing made from it may be used."""
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(floats)
    has_any = largest_in_batch(is_sound)
    leaves = [
        with_value(value, jnp.where(has_any & jnp.isfinite(own), own, 0))
        for own, value in zip(
            leaves, _borrowed(constant(leaves), is_sound), strict=True
        )
    ]
    return eqx.combine(structure.unflatten(leaves), rest)
