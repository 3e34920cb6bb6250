"""Computing in float64 inside a float32 program, with no global setting changed."""

import abc
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .._constants.precision import widening
from .arrays import Vector, constant
from .closures import opened
from .groups import Arrays

A = TypeVar("A")
T = TypeVar("T")


class AbstractRounded(eqx.Module):
    """Something that a cast of its arrays does not bring to float64's accuracy."""

    @abc.abstractmethod
    def widened(self) -> Self: ...


class UserFunction(AbstractRounded):
    """It stays in the `dtype` that it was traced in, since it may hold constants."""

    function: Callable[[Vector], Vector]
    dtype: np.dtype = eqx.field(static=True)
    has_x64: bool = eqx.field(
        static=True, default_factory=lambda: jax.config.read("jax_enable_x64")
    )

    def __call__(self, x: Vector) -> Vector:
        narrow = x.astype(self.dtype)
        with jax.enable_x64(self.has_x64):  # its derivative rules are traced only now
            image = self.function(narrow)
        return image.astype(x.dtype)

    def widened(self) -> Self:
        return self


def coarsest_epsilon(tree: PyTree, like: Array) -> float:
    """That of `like`, or of any user's function in the `tree`."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, UserFunction))
    dtypes = [node.dtype for node in nodes if isinstance(node, UserFunction)]
    return max(float(jnp.finfo(dtype).eps) for dtype in [like.dtype, *dtypes])


def _cast(leaf: Any, dtype: type) -> Any:
    return leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf


def widened(tree: T) -> T:
    def is_rounded(node: Any) -> bool:
        return isinstance(node, AbstractRounded)

    return jax.tree.map(
        lambda own: own.widened() if is_rounded(own) else _cast(own, jnp.float64),
        tree,
        is_leaf=is_rounded,
    )


def _sealed(function: Callable[[Arrays], T]) -> Callable[[Arrays], T]:
    """`vmap` runs its rules later, outside any context. So each level enters anew."""

    @custom_vmap
    def run(arrays: Arrays) -> T:
        with jax.enable_x64(True):
            return function(arrays)

    @run.def_vmap
    def _(size: int, in_batched: list[list[bool]], arrays: Arrays):
        axes = [0 if is_batched else None for is_batched in in_batched[0]]
        results = _sealed(jax.vmap(function, (axes,), axis_size=size))(arrays)
        return results, jax.tree.map(lambda _: True, results)

    return run


def in_float64(function: Callable[[A], T], arguments: A, like: Array) -> T:
    """`function` of the `widened` arguments, rounded back to the dtype of `like`.

    It must close over no tracer, and has no derivative.
    """
    arguments = constant(arguments)
    if like.dtype == jnp.float64:
        return function(arguments)
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def run(leaves: Arrays) -> T:
        with widening(True):
            results = function(
                widened(eqx.combine(structure.unflatten(leaves), static))
            )
        return jax.tree.map(lambda leaf: _cast(leaf, jnp.float32), results)

    leaves = [*map(jnp.asarray, leaves)]
    with jax.enable_x64(True):
        traced = opened(run, leaves)
    return traced.rebuilt(_sealed(lambda own: traced.call(traced.arrays, *own))(leaves))
