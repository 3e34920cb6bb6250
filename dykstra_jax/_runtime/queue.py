"""The `while_loop` behind every iteration, and how it behaves under `vmap`.

A batched `lax.while_loop` works on every example until the slowest stops, and holds
every example's temporaries at once. This one can instead take the open examples a
few at a time, so that finished ones cost nothing and memory stays bounded.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jaxtyping import Array, Bool

from .arrays import Flag, constant, indices_by_key
from .closures import opened
from .deferred import deferred
from .groups import Arrays, Grouping
from .loops import when, with_fixed_types

T = TypeVar("T")


def queued_loop(
    cond: Callable[[T], Flag], body: Callable[[T], T], init: T, grouping: Grouping
) -> T:
    """A `while_loop` that, under `vmap`, serves the open examples in groups.

    `cond` must compare a count of the passes with a bound.
    """
    body, init = with_fixed_types(body, init)
    carry, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, init))
    unpack = structure.unflatten

    def flat_cond(carry: Arrays) -> Flag:
        return cond(unpack(carry))

    def flat_body(carry: Arrays) -> Arrays:
        return [jnp.asarray(leaf) for leaf in jax.tree.leaves(body(unpack(carry)))]

    # The batching rule must see the arrays that the two functions close over.
    test, step = (opened(own, carry) for own in (flat_cond, flat_body))
    closed_over, tested = [*test.arrays, *step.arrays], len(test.arrays)
    run_test, run_step, has_effects = test.call, step.call, step.has_effects

    def is_open(closed_over: Arrays, carry: Arrays) -> Flag:
        return run_test(closed_over[:tested], *carry)[0]

    @jax.jit
    def advance(closed_over: Arrays, carry: Arrays) -> Arrays:
        return run_step(closed_over[tested:], *carry)

    @custom_vmap
    def loop(closed_over: Arrays, carry: Arrays) -> Arrays:
        return jax.lax.while_loop(
            partial(is_open, closed_over), partial(advance, closed_over), carry
        )

    @loop.def_vmap
    def _(size: int, in_batched: list[list[bool]], *arguments: Arrays):
        closed_over, carry = jax.tree.map(jnp.asarray, arguments)  # some are literals
        carry = [
            leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))
            for leaf, is_batched in zip(carry, in_batched[1], strict=True)
        ]
        axes = [0 if is_batched else None for is_batched in in_batched[0]]

        def serve(arrays: Arrays) -> Arrays:
            batch = _Batch(is_open, advance, arrays[: len(axes)], axes, size)
            return grouping.run(batch.run, size, arrays[len(axes) :])

        arrays = [*closed_over, *carry]
        results = serve(arrays) if has_effects else deferred(serve, arrays, carry)
        return results, [True] * len(carry)

    return unpack(loop(closed_over, carry))


def once_in_groups(
    compute: Callable[[], T],
    otherwise: T,
    grouping: Grouping,
    needed: Flag | None = None,
) -> T:
    """`compute()` where it is `needed`. Under `vmap`, groups bound its memory.

    No derivative enters through the arrays that it holds.
    """
    compute = constant(eqx.filter_closure_convert(compute))

    def serve(carry: tuple[T, Flag]) -> tuple[T, Flag]:
        # Without `when`, the compiler would hoist the work out and always run it.
        return when(carry[1], compute, carry[0]), carry[1] & False

    start = otherwise, jnp.array(True) if needed is None else needed
    return queued_loop(lambda carry: carry[1], serve, start, grouping)[0]


class _Packing(NamedTuple):
    """Stacks the examples' scalars, since each array costs a gather to compile."""

    groups: list[list[int]]

    @staticmethod
    def of(carry: Arrays) -> "_Packing":
        keys = (i if leaf.ndim > 1 else leaf.dtype.name for i, leaf in enumerate(carry))
        return _Packing(indices_by_key(keys))

    def pack(self, carry: Arrays) -> Arrays:
        members = [[carry[i] for i in group] for group in self.groups]
        return [jnp.stack(own, axis=1) if len(own) > 1 else own[0] for own in members]

    def unpack(self, arrays: Arrays) -> Arrays:
        found: dict[int, Array] = {}
        for group, array in zip(self.groups, arrays, strict=True):
            own = jnp.unstack(array, axis=1) if len(group) > 1 else [array]
            found.update(zip(group, own, strict=True))
        return [found[i] for i in sorted(found)]


class _Batch(NamedTuple):
    is_open: Callable[[Arrays, Arrays], Flag]
    advance: Callable[[Arrays, Arrays], Arrays]
    closed_over: Arrays
    axes: list[int | None]  # of `closed_over`
    size: int  # or a symbolic dimension

    def run(self, fewer: int | None, grouping: Grouping, carry: Arrays) -> Arrays:
        serve, group = self._serve_all, self.size
        packing = _Packing([[i] for i in range(len(carry))])
        if isinstance(fewer, int) and fewer == 1:
            serve, group = self._serve_one, 1
        elif fewer is not None:
            packing = _Packing.of(carry)
            serve, group = partial(self._serve_some, fewer, packing), fewer

        def with_waiting(carry: Arrays) -> tuple[Bool[Array, " batch"], Arrays]:
            is_open = jax.vmap(self.is_open, (self.axes, 0))
            return is_open(self.closed_over, packing.unpack(carry)), carry

        def share(limit: int | None) -> int | None:
            return limit and (
                1 if is_symbolic_dim(group) else max(limit // max(group, 1), 1)
            )

        _, carry = queued_loop(  # an outer `vmap` gets what is left of the limits
            lambda state: jnp.any(state[0]),
            lambda state: with_waiting(serve(*state)),
            with_waiting(packing.pack(carry)),
            Grouping(*map(share, grouping)),
        )
        return packing.unpack(carry)

    def _serve_all(self, waiting: Bool[Array, " batch"], carry: Arrays) -> Arrays:
        new = jax.vmap(self.advance, (self.axes, 0))(self.closed_over, carry)
        return [
            jnp.where(jnp.expand_dims(waiting, range(1, old.ndim)), update, old)
            for old, update in zip(carry, new, strict=True)
        ]

    def _serve_one(self, waiting: Bool[Array, " batch"], carry: Arrays) -> Arrays:
        """With no `vmap`, its loops need no masks, and its branches stay branches."""
        everyone = jnp.arange(self.size, dtype=jnp.int32)
        index = jnp.min(jnp.where(waiting, everyone, everyone[-1]))

        def take(leaf: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False)

        pairs = zip(self.closed_over, self.axes, strict=True)
        own = [leaf if axis is None else take(leaf) for leaf, axis in pairs]
        return [
            jax.lax.dynamic_update_index_in_dim(leaf, update, index, 0)
            for leaf, update in zip(
                carry, self.advance(own, [*map(take, carry)]), strict=True
            )
        ]

    def _serve_some(
        self,
        group: int,
        packing: _Packing,
        waiting: Bool[Array, " batch"],
        carry: Arrays,
    ) -> Arrays:
        # `nonzero` would take two running sums, and `top_k` sorts on a CPU.
        places = jnp.where(waiting, jnp.cumsum(waiting, dtype=jnp.int32) - 1, group)
        everyone = jnp.arange(self.size, dtype=jnp.int32)
        chosen = jnp.full(group, self.size, jnp.int32)
        chosen = chosen.at[places].set(everyone, mode="drop")
        # Spare lanes repeat the first example, and their results are dropped.
        source = jnp.where(chosen < self.size, chosen, chosen[0])

        def take(leaf: Array) -> Array:
            return leaf.at[source].get(mode="clip")

        own = [
            leaf if axis is None else take(leaf)
            for leaf, axis in zip(self.closed_over, self.axes, strict=True)
        ]
        taken = packing.unpack([*map(take, carry)])
        new = packing.pack(jax.vmap(self.advance, (self.axes, 0))(own, taken))
        return [
            leaf.at[chosen].set(update, mode="drop")
            for leaf, update in zip(carry, new, strict=True)
        ]
