"""The `while_loop` behind every iteration, and how it behaves under `vmap`.

A batched `lax.while_loop` works on every example until the slowest stops, and holds
every example's temporaries at once. This one can instead take the open examples a
few at a time, so that finished ones cost nothing and memory stays bounded.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

from .arrays import Count, Flag, select
from .sharding import is_in_shard_map, vary_together

T = TypeVar("T")

# How many floats the examples that share an iteration may hold between them.
_WORKSPACE = 2**25


def while_loop(cond: Callable[[T], Flag], body: Callable[[T], T], init: T) -> T:
    """`lax.while_loop`, for a carry that mixes constants with sharded data."""
    return jax.lax.while_loop(cond, *_with_fixed_types(body, init))


def repeat(times: int, body: Callable[[T], T], init: T) -> T:
    if times == 0:
        return init
    body, init = _with_fixed_types(body, init)
    return jax.lax.fori_loop(0, times, lambda _, carry: body(carry), init)


def when(needed: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond` that, under `vmap`, skips `compute` if no example needs it."""
    body, otherwise = _with_fixed_types(lambda _: compute(), otherwise)
    anywhere = largest_in_batch(needed.astype(jnp.int32)) > 0
    return select(
        needed, jax.lax.cond(anywhere, body, lambda x: x, otherwise), otherwise
    )


def _with_fixed_types(body: Callable[[T], T], init: T) -> tuple[Callable[[T], T], T]:
    if not is_in_shard_map():
        return body, init
    init = vary_together(init)
    init = vary_together(init, jax.eval_shape(body, init))
    return lambda carry: vary_together(body(carry), carry), init


@custom_vmap
def largest_in_batch(count: Count) -> Count:
    """A count that `vmap` shares, so that control flow on it stays control flow."""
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
    workspace: int | None = None,
) -> T:
    """A `while_loop` that, under `vmap`, serves the open examples in groups.

    Args:
        lanes: The group size that suits a CPU. An accelerator prefers the whole batch.
        workspace: The floats that one example holds in `body`, if it may factorise a
            matrix. It limits the group on any device.
    """
    body, init = _with_fixed_types(body, init)
    carry, unpack = _pack(init)

    def flat_cond(carry: list[Array]) -> Flag:
        return cond(unpack(carry))

    def flat_body(carry: list[Array]) -> list[Array]:
        return _pack(body(unpack(carry)))[0]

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
            result = _serve(is_open, advance, axes, size, group, workspace, *arguments)
        return result, [True] * len(result)

    loop = custom_vmap(plain)
    loop.def_vmap(batched)
    return unpack(loop(closed_over, carry))


def _pack(tree: T) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """Flattens a carry, stacking its scalars: each array costs a gather to compile."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        groups.setdefault(i if leaf.ndim else leaf.dtype.name, []).append(i)

    def unpack(arrays: list[Array]) -> T:
        found: dict[int, Array] = {}
        for group, array in zip(groups.values(), arrays, strict=True):
            found.update(zip(group, array if len(group) > 1 else [array], strict=True))
        return jax.tree.unflatten(structure, [found[i] for i in sorted(found)])

    members = [[leaves[i] for i in group] for group in groups.values()]
    return [
        jnp.stack(group) if len(group) > 1 else group[0] for group in members
    ], unpack


def _group_size(lanes: int, workspace: int | None) -> int:
    fits = _WORKSPACE // (workspace or 1)
    if jax.default_backend() == "cpu":
        # Batched LAPACK calls deadlock if every core is busy running a device.
        if workspace and jax.local_device_count() >= max(os.cpu_count() or 1, 2):
            return 1
        # Outside `shard_map`, gathering a group could move data between devices.
        if jax.device_count() == 1 or is_in_shard_map():
            fits = min(lanes, fits)
    return max(fits, 1)


def _serve(
    is_open: Callable,
    advance: Callable,
    axes: list[list[int | None]],
    size: int,
    group: int,
    workspace: int | None,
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
        workspace=workspace and workspace * group,
    )
    return carry
