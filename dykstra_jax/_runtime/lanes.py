"""Functions that are written for several examples at once, and how `vmap` feeds them.

Their arrays have a last axis of lanes, one for each example, or of length one if all
share the array. So a processor's vector units run across examples, however few
variables each has. `vmap` alone would leave them idle.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from .._constants.platforms import ByPlatform
from .arrays import constant
from .closures import opened
from .groups import Arrays, Grouping
from .loops import while_loop
from .platforms import known_platform, on_platform
from .sharding import is_in_shard_map

A = TypeVar("A")
T = TypeVar("T")
_Kernel = Callable[[Arrays], Any]


class Lanes(NamedTuple):
    """`is_one_kernel` tells whether a CPU runs the whole batch as one compiled loop."""

    grouping: Grouping
    is_one_kernel: bool = False


def over_lanes(function: Callable[[A], T], arguments: A, lanes: Lanes) -> T:
    """Calls `function` on one example. It must close over no array."""
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda leaves: function(jax.tree.unflatten(structure, leaves)))
    traced: dict[tuple, _Kernel] = {}

    def kernel(leaves: Arrays) -> Any:  # `jit` would trace it anew under `vmap`
        if (key := (known_platform(), *map(jax.typeof, leaves))) not in traced:
            traced[key] = eqx.filter_closure_convert(flat, leaves)
        return traced[key](leaves)

    batch = _batched(kernel, lanes, [True] * len(leaves), 1)
    return jax.tree.map(lambda result: result[0], batch([x[None] for x in leaves]))


def can_make_one_kernel() -> bool:
    """The mark is a hint that XLA may redefine, so only tested versions get it."""
    return jax.__version_info__ < (0, 13) and not is_in_shard_map()


def _as_one_kernel(function: _Kernel) -> _Kernel:
    """XLA's CPU backend launches each operation apart, unless a call is marked so.

    The function must use every argument, or XLA aborts. So none may be a constant.
    """
    return lambda leaves: set_xla_metadata(
        jax.jit(function)(jax.lax.optimization_barrier(leaves)),
        xla_cpu_small_call="true",
        inlineable="false",
    )


def example_by_example(function: _Kernel) -> _Kernel:
    """`function` as one kernel, which also loops over a batch. It has no derivative."""
    run = custom_vmap(_as_one_kernel(function))

    @run.def_vmap
    def _(size: int, in_batched: list[list[bool]], arrays: Arrays):
        def over_batch(arrays: Arrays) -> Any:
            def one(own: list[Array | None]) -> Any:
                pairs = zip(arrays, own, strict=True)
                return function([shared if a is None else a for shared, a in pairs])

            pairs = zip(arrays, in_batched[0], strict=True)
            return jax.lax.map(one, [a if is_own else None for a, is_own in pairs])

        serve = example_by_example(over_batch) if size != 0 else over_batch
        results = serve([*map(jnp.asarray, arrays)])
        return results, jax.tree.map(lambda _: True, results)

    return run


def _on_a_cpu(kernel: _Kernel, otherwise: _Kernel, arrays: Arrays) -> Any:
    calls = ByPlatform(cpu=kernel, gpu=otherwise, tpu=otherwise)
    return on_platform(calls, lambda run, own: run(own), arrays)


def _lane_by_lane(function: _Kernel) -> _Kernel:
    def run(arrays: Arrays) -> Any:
        axes = [None if array.shape[-1] == 1 else -1 for array in arrays]
        own = [a if axis else a[..., 0] for a, axis in zip(arrays, axes, strict=True)]
        if any(axes):
            return jax.vmap(function, (axes,), -1)(own)
        return jax.tree.map(lambda result: result[..., None], function(own))

    return run


def in_one_kernel(function: Callable[[], T], lanes: int | None = None) -> T:
    """Calls it, as one kernel on a CPU. It has no derivative.

    Args:
        lanes: If given, that kernel also takes a batch, so many examples at a time.
    """
    call, given, rebuilt = opened(function)[:3]
    given = constant([*map(jnp.asarray, given)])
    forms = [(array.shape, array.dtype) for array in given]

    @jax.jit
    def plain(arrays: Arrays) -> tuple[Arrays, Array]:
        filled = iter(arrays)
        every = [jnp.zeros(*form) if 0 in form[0] else next(filled) for form in forms]
        # This second result uses every argument, whatever XLA simplifies away.
        witness = jnp.stack(
            [array.ravel()[0] != array.dtype.type(0) for array in arrays]
        )
        return call(every), witness

    arrays = [array for array in given if array.size]
    if lanes is not None:
        plan = Lanes(Grouping(lanes, lanes, lanes), is_one_kernel=True)
        kernel = partial(over_lanes, _lane_by_lane(plain), lanes=plan)
        return rebuilt(_on_a_cpu(kernel, plain, arrays)[0])
    # A batch goes one way on every platform, and so is traced only once.
    run = custom_vmap(lambda own: _on_a_cpu(_as_one_kernel(plain), plain, own))

    @run.def_vmap
    def _(size: int, in_batched: list[list[bool]], arrays: Arrays):
        axes = [0 if is_batched else None for is_batched in in_batched[0]]
        results = jax.vmap(plain, (axes,), axis_size=size)(arrays)
        return results, jax.tree.map(lambda _: True, results)

    return rebuilt(run(arrays)[0])


def _batched(kernel: _Kernel, lanes: Lanes, shared: list[bool], size: int) -> _Kernel:
    """For arrays with a first axis of `size` examples, or of one if they are shared."""

    @custom_vmap
    def run(leaves: Arrays) -> Any:
        wrap = _as_one_kernel if lanes.is_one_kernel and size != 0 else None
        serve = partial(_in_groups, kernel, shared, size)
        return lanes.grouping.run(serve, size, leaves, wrap)

    @run.def_vmap
    def _(outer: int, in_batched: list[list[bool]], leaves: Arrays):
        still_shared = [s and not b for s, b in zip(shared, in_batched[0], strict=True)]

        def merged(leaf: Array, is_batched: bool, is_shared: bool) -> Array:
            if is_shared:
                return jnp.asarray(leaf)
            leaf = leaf if is_batched else jnp.asarray(leaf)[None]
            leaf = jnp.broadcast_to(leaf, (outer, size, *leaf.shape[2:]))
            return leaf.reshape(outer * size, *leaf.shape[2:])

        leaves = list(map(merged, leaves, in_batched[0], still_shared))
        results = _batched(kernel, lanes, still_shared, outer * size)(leaves)
        results = jax.tree.map(lambda r: r.reshape(outer, size, *r.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _in_groups(
    kernel: _Kernel,
    shared: list[bool],
    size: int,
    group: int | None,
    _: Grouping,
    leaves: Arrays,
) -> Any:
    def serve(leaves: Arrays) -> Any:
        results = kernel([jnp.moveaxis(leaf, 0, -1) for leaf in leaves])
        return jax.tree.map(lambda result: jnp.moveaxis(result, -1, 0), results)

    if group is None:
        return serve(leaves)

    def serve_from(start: Array) -> Any:
        return serve(
            [
                leaf if is_shared else jax.lax.dynamic_slice_in_dim(leaf, start, group)
                for leaf, is_shared in zip(leaves, shared, strict=True)
            ]
        )

    def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        # Slices are clamped, so the last group overlaps the one before it.
        start, results = carry
        return start + group, jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, start, 0),
            results,
            serve_from(start),
        )

    empty = jax.tree.map(
        lambda like: jnp.zeros((size, *like.shape[1:]), like.dtype),
        jax.eval_shape(serve_from, jnp.int32(0)),
    )
    start, bound = (jnp.int32(0), empty), jnp.asarray(size, jnp.int32)
    return while_loop(lambda _: True, advance, start, bound, lambda c: c[0])[1]
