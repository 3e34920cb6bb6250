"""Holding a pytree so that no optimiser can change it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, UInt

from ._runtime.arrays import concrete


class Constant:
    """An array that hashes by value, so that it can be static."""

    def __init__(self, array: np.ndarray):
        self.__setstate__({"_key": (array.dtype, array.shape, array.tobytes())})

    def __getstate__(self) -> dict[str, Any]:
        return {"_key": self._key}

    def __setstate__(self, state: dict[str, Any]) -> None:
        dtype, shape, data = self._key = state["_key"]
        # A program holds one copy of an array only if it is always the same object.
        self.array = np.frombuffer(data, dtype).reshape(shape)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key

    def __repr__(self) -> str:
        return f"{self._key[0]}{list(self._key[1])}"


class _Structure:
    """A `PyTreeDef` that survives copying, as those of equinox modules do not."""

    def __init__(self, example: PyTree):
        self.treedef = jax.tree.structure(example)

    def __reduce__(self) -> tuple:
        return _Structure, (self.treedef.unflatten([0] * self.treedef.num_leaves),)

    def __hash__(self) -> int:
        return hash(self.treedef)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self.treedef == other.treedef

    def __repr__(self) -> str:
        return repr(self.treedef)


@jax.custom_jvp
def _never_differentiated(x: Array) -> Array:
    return x


@_never_differentiated.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise TypeError(
        "A `Projection` holds its constraint and options fixed, but got an array that "
        "is being differentiated. For its gradient, call `project`, pass the set as "
        "the layer's second argument, or use `learn=True`. Otherwise wrap the array in "
        "`jax.lax.stop_gradient`."
    )


class Frozen(eqx.Module):
    """A pytree that optimisers cannot change; `stop_gradient` would allow decay.

    Concrete arrays become static. Traced floats must stay leaves, and do so as bits.
    """

    traced: dict[int, UInt[Array, "..."]]
    static: tuple[Any, ...] = eqx.field(static=True)
    structure: _Structure = eqx.field(static=True)

    def __init__(self, tree: PyTree):
        leaves, self.structure, self.traced = (
            jax.tree.leaves(tree),
            _Structure(tree),
            {},
        )
        for i, leaf in enumerate(leaves):
            if not eqx.is_array(leaf):
                continue
            if (known := concrete(leaf)) is not None:
                leaves[i] = Constant(known)
                continue
            leaves[i], self.traced[i] = leaf.dtype, leaf
            if eqx.is_inexact_array(leaf):
                bits = jnp.dtype(f"uint{8 * leaf.dtype.itemsize}")
                self.traced[i] = jax.lax.bitcast_convert_type(
                    _never_differentiated(leaf), bits
                )
        self.static = tuple(leaves)

    def thaw(self) -> PyTree:
        leaves = [x.array if isinstance(x, Constant) else x for x in self.static]
        for i, bits in self.traced.items():
            if isinstance(bits, jax.ShapeDtypeStruct):
                raise ValueError(
                    "This `Projection` was built under `eval_shape` from traced "
                    "arrays, and never got their values: a layer that was built from "
                    "concrete ones stores nothing. Give its sets lists or NumPy arrays."
                )
            leaves[i] = bits.view(self.static[i])
        return self.structure.treedef.unflatten(leaves)
