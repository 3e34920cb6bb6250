"""A batched program with its data, to be compiled for an accelerator or run on one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_SPECS = jax.P("batch"), jax.P(), jax.P("batch")


class Uniform(NamedTuple):
    """An array whose entries lie up to `radius` from the `centre`."""

    shape: int | tuple[int, ...]
    centre: Any = 0
    radius: float = 1

    def draw(self, rng, *leading):
        shape = *leading, *np.broadcast_shapes(self.shape)
        return self.centre + self.radius * rng.uniform(-1, 1, shape)


def points(*shapes):
    return tuple(Uniform(shape, radius=2) for shape in shapes)


class Batch(NamedTuple):
    """`project(own, shared)`, for `size` examples that each draw their `own` arrays.

    Attributes:
        dtypes: Those in which it runs. It is compiled ahead in the first.
        spread: "jit" or "shard_map", for a batch that is sharded over several chips.
        most_bytes: Of the temporary arrays, in float32.
        holds: What the values must satisfy exactly.
    """

    project: Callable
    size: int
    own: tuple[Uniform, ...]
    shared: tuple = ()
    dtypes: tuple[str, ...] = ("float32", "float64")
    spread: str | None = None
    most_bytes: int | None = None
    holds: Callable | None = None

    def draw(self, rng):
        """The arguments of `value_and_gradient`, which float32 holds exactly."""
        own = tuple(array.draw(rng, self.size) for array in self.own)
        return jax.tree.map(np.float32, (own, self.shared, np.ones(self.size)))

    def shapes(self):
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, self.dtypes[0]),
            self.draw(np.random.default_rng(0)),
        )

    def value_and_gradient(self, mesh=None):
        """It takes `own`, `shared`, and each example's weight in the gradient."""
        return _value_and_gradient(
            self.project, mesh if self.spread == "shard_map" else None
        )

    def check_memory(self, compiled):
        if self.most_bytes is None:
            return
        width = np.dtype(self.dtypes[0]).itemsize // 4
        held = compiled.memory_analysis().temp_size_in_bytes
        if held > width * self.most_bytes:
            raise MemoryError(f"it holds {held / 1e9:.2f} GB")


def shardings_on(mesh):
    return tuple(jax.NamedSharding(mesh, spec) for spec in _SPECS)


@functools.cache  # so that all platforms share one trace
def _value_and_gradient(project, mesh):
    layer = jax.vmap(project, (0, None))
    if mesh is not None:
        layer = jax.shard_map(
            layer, mesh=mesh, in_specs=_SPECS[:2], out_specs=_SPECS[0]
        )

    def run(own, shared, weights):
        def cotangent(value):
            pattern = np.cos(np.arange(np.prod(value.shape[1:])) ** 2)
            return jnp.outer(weights, pattern).astype(value.dtype).reshape(value.shape)

        values, pull_back = jax.vjp(layer, own, shared)
        return values, pull_back(jax.tree.map(cotangent, values))

    return run
