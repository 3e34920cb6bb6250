"""Gathers and sums by indices that the host has worked out."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._runtime.arrays import Vector

Indices = Int[np.ndarray, " _"]


def on_device(indices: Indices) -> Array:
    """The compiler would otherwise work through the constant itself, very slowly."""
    return jax.lax.optimization_barrier(jnp.asarray(indices.astype(np.int32)))


def take(vector: Vector, indices: Indices) -> Vector:
    return vector.at[on_device(indices)].get(mode="promise_in_bounds")


def summed(terms: Vector, indices: Indices, size: int) -> Vector:
    """Terms whose index is out of range are dropped."""
    return jax.ops.segment_sum(terms, on_device(indices), size)
