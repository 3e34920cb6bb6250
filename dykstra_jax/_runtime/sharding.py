"""What JAX's sharding modes ask of the types of arrays."""

import contextlib
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import ShapedArray
from jaxtyping import Array, PyTree

from .full_precision import in_full_precision

A = TypeVar("A")
S = TypeVar("S")
T = TypeVar("T")

# The explicit mesh that `with_automatic_sharding` is standing in for, if any.
_CALLERS_MESH: ContextVar[Any] = ContextVar("callers_mesh", default=None)


def _types(tree: PyTree) -> list[Any]:
    """Those of its arrays. It may also hold types themselves."""
    leaves = jax.tree.leaves(tree)
    types = [own for own in leaves if isinstance(own, ShapedArray)]
    return types + [jax.typeof(own) for own in leaves if isinstance(own, jax.Array)]


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def is_on_one_device() -> bool:
    """Whether a `shard_map` has left the compiler no axis to spread arrays over."""
    return is_in_shard_map() and jax.sharding.get_abstract_mesh().are_all_axes_manual


def whole_on_each_device(tree: T) -> T:
    """Under a `shard_map` over part of a mesh, repeats the arrays on the other axes.

    Each shard ends its loops by itself, so an exchange within one could wait for ever.
    """
    if not is_in_shard_map() or is_on_one_device():
        return tree
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.with_sharding_constraint(arrays, jax.P()), static)


def vary_together(tree: T, *others: PyTree) -> T:
    """Marks each leaf as varying over all `shard_map` axes that any argument does."""
    if not is_in_shard_map():
        return tree
    axes = frozenset().union(
        *(t.manual_axis_type.varying for t in _types((tree, others)))
    )

    def vary(leaf: Array) -> Array:
        missing = tuple(axes - jax.typeof(leaf).manual_axis_type.varying)
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree)


def with_automatic_sharding(
    function: Callable[[A], tuple[S, T]], arguments: A, like: S
) -> tuple[S, T]:
    """Lets the compiler lay out the gathers that explicit sharding would refuse.

    Of the two results, the first is sharded as `like` is, and the second replicated.
    """
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [t.sharding.mesh for t in _types(arguments)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(arguments)
    arrays, static = eqx.partition(arguments, eqx.is_array)
    specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, like)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic: Any = jax.sharding.auto_axes(
            lambda arrays: function(eqx.combine(arrays, static)),
            axes=mesh.explicit_axes,
            out_sharding=(specs, jax.P()),
        )
        token = _CALLERS_MESH.set(mesh)
        try:
            return automatic(arrays)
        finally:
            _CALLERS_MESH.reset(token)


def on_callers_mesh() -> contextlib.AbstractContextManager:
    """The context in which to trace a user's function."""
    mesh = _CALLERS_MESH.get()
    return (
        contextlib.nullcontext()
        if mesh is None
        else jax.sharding.use_abstract_mesh(mesh)
    )


class OnCallersMesh(eqx.Module):
    function: Callable[[Array], Array]
    mesh: Any = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        arrays, static = eqx.partition(self.function, eqx.is_array)
        explicit: Any = jax.sharding.explicit_axes(
            lambda arrays, x: eqx.combine(arrays, static)(x),
            axes=self.mesh.explicit_axes,
            in_sharding=jax.P(),
        )
        # No residual may leave, since `shard_map` refuses arrays of another mesh.
        return jax.checkpoint(explicit, prevent_cse=False)(arrays, x)


def closure_convert(
    function: Callable[[PyTree, Array], Array], owner: PyTree, x: Array
) -> Callable[[Array], Array]:
    """`function(owner, ·)`, as a pytree of every array that it uses.

    What a user's function closes over is still on the caller's mesh, so it runs there.
    """
    if (mesh := _CALLERS_MESH.get()) is None:
        return in_full_precision(lambda x: function(owner, x), x)

    def on_current_mesh(tree: T) -> T:
        arrays, static = eqx.partition(tree, eqx.is_array)
        return eqx.combine(jax.sharding.reshard(arrays, jax.P()), static)

    with on_callers_mesh():
        owner, x = on_current_mesh((owner, x))
        converted = in_full_precision(lambda x: function(owner, x), x)
    return OnCallersMesh(on_current_mesh(converted), mesh)
