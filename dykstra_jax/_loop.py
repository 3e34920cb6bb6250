"""The `while_loop` behind every iteration, and how it behaves under `vmap`.

A batched `lax.while_loop` works on every example until the slowest stops, and holds
every example's temporaries at once. This one can instead take the open examples a
few at a time, so that finished ones cost nothing and memory stays bounded.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int, PyTree

from ._linalg.arrays import Flag

T = TypeVar("T")

# How many floats the examples that share an iteration may hold between them.
_WORKSPACE = 2**25


def while_loop(cond: Callable[[T], Flag], body: Callable[[T], T], init: T) -> T:
    """`lax.while_loop`, for a carry that mixes constants with `shard_map`'s data."""
    return jax.lax.while_loop(cond, body, vary_together(init))


def repeat(times: int, body: Callable[[T], T], init: T) -> T:
    if times == 0:
        return init
    return jax.lax.fori_loop(0, times, lambda _, c: body(c), vary_together(init))


def when(needed: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond` that, under `vmap`, skips `compute` if no example needs it."""
    _, result = while_loop(
        lambda carry: carry[0],
        lambda carry: vary_together((carry[0] & False, compute())),
        (needed, otherwise),
    )
    return result


def vary_together(tree: T, *others: PyTree) -> T:
    """Marks each leaf as varying over all `shard_map` axes that any argument does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def varying(leaf: Any) -> frozenset[str]:
        return jax.typeof(leaf).manual_axis_type.varying

    arrays = jax.tree.leaves(eqx.filter((tree, others), eqx.is_array))
    axes = frozenset().union(*map(varying, arrays))
    return jax.tree.map(
        lambda leaf: jax.lax.pcast(leaf, tuple(axes - varying(leaf)), to="varying"),
        tree,
    )


@custom_vmap
def largest_in_batch(count: Int[Array, ""]) -> Int[Array, ""]:
    """A trip count that `vmap` shares, so that a loop's carry needs no masking."""
    return count


@largest_in_batch.def_vmap
def _(size: int, batched: list[bool], counts: Int[Array, " batch"]):
    return largest_in_batch(jnp.max(counts, initial=0)), False


def queued_loop(
    cond: Callable[[T], Flag],
    body: Callable[[T], T],
    init: T,
    *,
    lanes: int,
    workspace: int = 1,
) -> T:
    """A `while_loop` that, under `vmap`, serves the open examples in groups.

    Args:
        lanes: The group size that suits a CPU. An accelerator prefers the whole batch.
        workspace: The floats that one example holds in `body`. It limits the group
            on any device.
    """
    init = vary_together(init)
    carry, structure = jax.tree.flatten(init)

    def flat_cond(carry: list[Array]) -> Flag:
        return cond(jax.tree.unflatten(structure, carry))

    def flat_body(carry: list[Array]) -> list[Array]:
        return jax.tree.leaves(body(jax.tree.unflatten(structure, carry)))

    # The batching rule must see the arrays that the two functions close over.
    functions = tuple(
        eqx.filter_closure_convert(function, carry)
        for function in (flat_cond, flat_body)
    )
    dynamic, static = eqx.partition(functions, eqx.is_array)
    closed_over, closure_structure = jax.tree.flatten(dynamic)

    def call(which: int, closed_over: list[Array], carry: list[Array]) -> Any:
        dynamic = jax.tree.unflatten(closure_structure, closed_over)
        return eqx.combine(dynamic, static)[which](carry)

    is_open, advance = partial(call, 0), jax.jit(partial(call, 1))

    def plain(closed_over: list[Array], carry: list[Array]) -> list[Array]:
        return jax.lax.while_loop(
            partial(is_open, closed_over), partial(advance, closed_over), carry
        )

    def batched(size: int, in_batched: list[list[bool]], *arguments: list[Array]):
        axes = [[0 if flag else None for flag in flags] for flags in in_batched]
        arguments = jax.tree.map(jnp.asarray, arguments)  # literals come as scalars
        group = _group_size(lanes, workspace)
        if not isinstance(size, int) or size <= group:  # `size` may be symbolic
            result = jax.vmap(plain, in_axes=tuple(axes))(*arguments)
        else:
            group = math.ceil(size / math.ceil(size / group))  # groups of equal size
            serve = partial(_serve, is_open, advance, axes, size, group, workspace)
            result = _with_automatic_sharding(serve, axes, *arguments)
        return result, [True] * len(result)

    loop = custom_vmap(plain)
    loop.def_vmap(batched)
    return jax.tree.unflatten(structure, loop(closed_over, carry))


def _group_size(lanes: int, workspace: int) -> int:
    fits = max(1, _WORKSPACE // max(workspace, 1))
    # Outside `shard_map`, gathering a group could move data between devices.
    is_local = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes
    if jax.default_backend() == "cpu" and is_local:
        return max(1, min(lanes, fits))
    return fits


def _serve(
    is_open: Callable,
    advance: Callable,
    axes: list[list[int | None]],
    size: int,
    group: int,
    workspace: int,
    closed_over: list[Array],
    carry: list[Array],
) -> list[Array]:
    closure_axes, carry_axes = axes
    carry = [
        jnp.broadcast_to(leaf, (size, *leaf.shape)) if axis is None else leaf
        for leaf, axis in zip(carry, carry_axes, strict=True)
    ]

    def open_examples(carry: list[Array]) -> Array:
        return jax.vmap(is_open, in_axes=(closure_axes, 0))(closed_over, carry)

    def serve_group(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, carry = state
        (chosen,) = jnp.nonzero(waiting, size=group, fill_value=size)
        # Spare lanes repeat the first example, and their results are dropped.
        source = jnp.where(chosen < size, chosen, chosen[0])

        def take(leaf: Array) -> Array:
            return leaf.at[source].get(mode="clip")

        own = [
            leaf if axis is None else take(leaf)
            for leaf, axis in zip(closed_over, closure_axes, strict=True)
        ]
        new = jax.vmap(advance, in_axes=(closure_axes, 0))(own, [*map(take, carry)])
        carry = [
            leaf.at[chosen].set(update, mode="drop")
            for leaf, update in zip(carry, new, strict=True)
        ]
        return open_examples(carry), carry

    _, carry = queued_loop(  # an outer `vmap` is served in turn
        lambda state: jnp.any(state[0]),
        serve_group,
        (open_examples(carry), carry),
        lanes=1,
        workspace=workspace * group,
    )
    return carry


def _with_automatic_sharding(
    serve: Callable, axes: list[list[int | None]], *arguments: list[Array]
) -> list[Array]:
    """Lets the compiler place the gathers, which explicit sharding would refuse."""
    shardings = [
        jax.typeof(leaf).sharding
        for leaves, leaf_axes in zip(arguments, axes, strict=True)
        for leaf, axis in zip(leaves, leaf_axes, strict=True)
        if axis is not None
    ]
    for sharding in shardings:
        if sharding.spec[0] is not None:
            batch = jax.NamedSharding(sharding.mesh, jax.P(sharding.spec[0]))
            return jax.sharding.auto_axes(serve, out_sharding=batch)(*arguments)
    return serve(*arguments)
