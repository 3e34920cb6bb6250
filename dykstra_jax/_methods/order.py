"""The order in which one cycle visits the sets, and the rows of each."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from .._problem.blocks import Block, Stack
from .._runtime.arrays import Count, Vector
from .._runtime.loops import repeat, scan
from .._runtime.sharding import vary_together

T = TypeVar("T")
KeyData = UInt32[Array, "*batch words"]
Visit = Callable[[Block, Vector, Vector, "Order"], tuple[Vector, tuple[Vector, ...]]]

CERTIFICATE_PERIOD = 16  # the cycles between two searches for a proof of emptiness


def as_key_data(key: Any) -> KeyData:
    """Plain integers, which a layer can freeze and NumPy can store."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(key)
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim:
        return jnp.asarray(key)
    raise TypeError(
        f"`key` must be a random key such as `jax.random.key(0)`, but got {key!r}."
    )


class Order(NamedTuple):
    """A random one, or without a `key` the one that was written."""

    key: PRNGKeyArray | None = None

    @staticmethod
    def of_cycle(data: KeyData | None, cycle: Count) -> "Order":
        if data is None:
            return Order()
        if data.ndim > 1:
            raise ValueError(
                f"`key` must be one key, but got a batch of shape {data.shape[:-1]}. "
                "For a batch, use `jax.vmap`."
            )
        # The other generators give a key other numbers in a batch than alone.
        key = jax.random.wrap_key_data(jnp.zeros(2, jnp.uint32), impl="threefry2x32")
        for word in (*data, cycle):
            key = jax.random.fold_in(key, word)
        return Order(key)

    def _shuffled(self, count: int) -> Array:
        assert self.key is not None
        return jax.random.permutation(self.key, jnp.arange(count, dtype=jnp.int32))

    def over_rows(
        self, visit: Callable[[Vector, Any], tuple[Vector, T]], x: Vector, rows: Any
    ) -> tuple[Vector, T]:
        """As `scan`. The results are in the order of the `rows`."""
        if self.key is None:
            return scan(visit, x, rows)
        turns = self._shuffled(len(jax.tree.leaves(rows)[0]))
        x, results = scan(visit, x, jax.tree.map(lambda own: own[turns], rows))
        return x, jax.tree.map(lambda own: own.at[turns].set(own), results)

    def over_blocks(
        self, visit: Visit, stack: Stack, x: Vector, multipliers: Vector, outputs: int
    ) -> tuple[Vector, tuple[Vector, ...]]:
        """Each visit gives the next x, and `outputs` vectors like its multipliers."""
        if self.key is None:
            visits = []
            for block, old in stack.each(multipliers):
                x, results = visit(block, x, old, self)
                visits.append(results)
            return x, tuple(map(jnp.concatenate, zip(*visits, strict=True)))
        keys, olds = (
            jax.random.split(self.key, len(stack.blocks) + 1),
            stack.split(multipliers),
        )

        def turn(i: int, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            x, results = visit(stack.blocks[i], carry[0], olds[i], Order(keys[i]))
            start = sum(block.rows for block in stack.blocks[:i])
            return x, carry[1].at[:, start : start + olds[i].size].set(
                jnp.stack(results)
            )

        turns = [partial(turn, i) for i in range(len(stack.blocks))]
        (x, results), _ = scan(
            lambda carry, i: (jax.lax.switch(i, turns, carry), None),
            vary_together((x, jnp.zeros((outputs, stack.rows), x.dtype))),
            Order(keys[-1])._shuffled(len(turns)),
        )
        return x, tuple(results)


def witnessed(cycle: Callable[[T, Order], T], witness: T) -> tuple[T, T]:
    """A witness to emptiness goes on. Returns its last two iterates.

    The changes in the multipliers settle on a certificate only if the order repeats. So
    a random order has a run in the written one beside it, at a quarter of its pace.
    """
    return repeat(
        CERTIFICATE_PERIOD // 4,
        lambda last: (last[1], cycle(last[1], Order())),
        (witness, witness),
    )
