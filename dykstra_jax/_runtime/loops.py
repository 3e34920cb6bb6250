"""Control flow that works under `shard_map`, and stays control flow under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Shaped

from .._constants.platforms import UNROLLS
from .arrays import Count, Flag, select
from .platforms import on_platform
from .sharding import is_in_shard_map, vary_together

T = TypeVar("T")


def while_loop(
    cond: Callable[[T], Bool[Array, "..."] | bool],
    body: Callable[[T], T],
    init: T,
    bound: Count | int,
    count: Callable[[T], Count] | None = None,
) -> T:
    """`lax.while_loop`, which ends after `bound` passes whatever the data are.

    Its carry may mix constants with sharded data.

    Args:
        cond: The loop goes on while any of these flags is set.
        count: An integer in the carry that each pass raises, to be held to `bound`.
            Each flag may have its own.
    """
    if count is None:
        return while_loop(
            lambda carry: cond(carry[0]),
            lambda carry: (body(carry[0]), carry[1] + 1),
            (init, jnp.int32(0)),
            bound,
            lambda carry: carry[1],
        )[0]
    return jax.lax.while_loop(
        lambda carry: jnp.any((count(carry) < bound) & cond(carry)),
        *with_fixed_types(body, init),
    )


def repeat(times: int, body: Callable[[T], T], init: T, is_light: bool = False) -> T:
    """If the `body` is light, a platform may have it written out so many times."""
    if times == 0:
        return init
    body, init = with_fixed_types(body, init)

    def step(carry: T, _: None) -> tuple[T, None]:
        return body(carry), None

    def run(unrolls: bool) -> T:
        return jax.lax.scan(step, init, length=times, unroll=unrolls)[0]

    return on_platform(UNROLLS, run) if is_light else run(False)


def scan(
    step: Callable[[T, Any], tuple[T, Any]], init: T, rows: Any, reverse: bool = False
) -> tuple[T, Any]:
    """`lax.scan`, for a carry that may be constant where the rows are sharded."""
    return jax.lax.scan(step, vary_together(init, rows), rows, reverse=reverse)


def when(needed: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond` that, under `vmap`, skips `compute` if no example needs it."""
    body, otherwise = with_fixed_types(lambda _: compute(), otherwise)
    result = jax.lax.cond(largest_in_batch(needed), body, lambda x: x, otherwise)
    return select(needed, result, otherwise)


def zero_unless(needed: Flag, compute: Callable[[], Array], zeros: Array) -> Array:
    """`compute()`, known to give `zeros` unless `needed`, which a batch may then skip.

    For a single example, small work costs less than the branch would.
    """
    if is_in_shard_map():  # its transpose may sum over devices, so none may skip it
        return compute()
    return jax.lax.cond(_unless_batch_is_idle(needed), compute, lambda: zeros)


@custom_vmap
def _unless_batch_is_idle(needed: Flag) -> Flag:
    return jnp.array(True)


@_unless_batch_is_idle.def_vmap
def _(size: int, batched: list[bool], needed: Bool[Array, " batch"]):
    return largest_in_batch(jnp.any(needed)), False


def with_fixed_types(body: Callable[[T], T], init: T) -> tuple[Callable[[T], T], T]:
    if not is_in_shard_map():
        return body, init
    init = vary_together(init)
    # Under part of a mesh, JAX cannot read the types that `eval_shape` returns.
    init = vary_together(init, jax.make_jaxpr(body)(init).out_avals)
    return lambda carry: vary_together(body(carry), carry), init


@custom_vmap
def largest_in_batch(count: Count | Flag) -> Array:
    """What `vmap` shares, so that control flow on it stays control flow."""
    return count


@largest_in_batch.def_vmap
def _(size: int, batched: list[bool], counts: Shaped[Array, " batch"]):
    largest = jnp.any(counts) if counts.dtype == bool else jnp.max(counts, initial=0)
    return largest_in_batch(largest), False
