"""What JAX's sharding modes ask of the types of arrays."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

P = ParamSpec("P")
T = TypeVar("T")


def _types(tree: PyTree) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    return [jax.typeof(x) for x in leaves if isinstance(x, jax.Array | jax.ShapeDtypeStruct)]


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def vary_together(tree: T, *others: PyTree) -> T:
    """Marks each leaf as varying over all `shard_map` axes that any argument does."""
    if not is_in_shard_map():
        return tree
    axes = frozenset().union(*(t.manual_axis_type.varying for t in _types((tree, others))))

    def vary(leaf: Array) -> Array:
        missing = tuple(axes - jax.typeof(leaf).manual_axis_type.varying)
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree)


def with_automatic_sharding(function: Callable[P, T]) -> Callable[P, T]:
    """Lets the compiler lay out what explicit sharding would refuse, such as gathers."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        meshes = [jax.sharding.get_abstract_mesh()]
        meshes += [t.sharding.mesh for t in _types((args, kwargs))]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*args, **kwargs)
        arrays, static = eqx.partition((args, kwargs), eqx.is_array)

        def call(arrays: PyTree) -> T:
            args, kwargs = eqx.combine(arrays, static)
            return function(*args, **kwargs)

        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=jax.P())
            return automatic(arrays)

    return wrapped
