"""The projection as an equinox layer."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, UInt

from ._failure import OnFailure, check_on_failure
from ._inputs import concrete
from ._sets.base import AbstractSet, Constraint, Intersection, Point
from ._solve import clean_options, project

# Weight decay turns infinity into NaN. This is far enough out to stay "no bound".
_LEARNABLE_INFINITY = 1e30


class _Constant:
    """An array that hashes by value, so that it can be static."""

    def __init__(self, array: np.ndarray):
        self._key = array.dtype, array.shape, array.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key

    def __repr__(self) -> str:
        return f"{self._key[0]}{list(self._key[1])}"

    def array(self) -> np.ndarray:
        dtype, shape, data = self._key
        return np.frombuffer(data, dtype).reshape(shape)


class _Frozen(eqx.Module):
    """A pytree that optimisers cannot change; `stop_gradient` would allow decay.

    Concrete arrays become static. Traced floats must stay leaves, and do so as bits.
    """

    traced: dict[int, UInt[Array, "..."]]
    static: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: PyTree):
        leaves, self.structure = jax.tree.flatten(tree)
        self.traced = {}
        for i, leaf in enumerate(leaves):
            if not eqx.is_array(leaf):
                continue
            if (known := concrete(leaf)) is not None:
                leaves[i] = _Constant(known)
                continue
            leaves[i], self.traced[i] = leaf.dtype, leaf
            if eqx.is_inexact_array(leaf):
                bits = jnp.dtype(f"uint{8 * leaf.dtype.itemsize}")
                self.traced[i] = jax.lax.bitcast_convert_type(leaf, bits)
        self.static = tuple(leaves)

    def thaw(self) -> PyTree:
        leaves = [x.array() if isinstance(x, _Constant) else x for x in self.static]
        for i, bits in self.traced.items():
            leaves[i] = bits.view(self.static[i])
        return jax.tree.unflatten(self.structure, leaves)


def _learnable(leaf: Any) -> Any:
    if not eqx.is_inexact_array(leaf):
        return leaf
    largest = min(_LEARNABLE_INFINITY, float(jnp.finfo(leaf.dtype).max))
    return jnp.where(jnp.isinf(leaf), jnp.sign(leaf) * largest, leaf)


class Projection(eqx.Module):
    """A layer that projects its input onto a constraint. Batch it with `jax.vmap`.

    Args:
        constraint: A set, or a list of sets to intersect.
        learn: If true, the constraint's arrays are parameters: they are trained, and
            stored in checkpoints. If false, the constraint is part of the model's
            structure, like a layer's width, and no optimiser can change it.
        **options: Any keyword argument of `project`. They are never trained.

    Example:
        >>> layer = dj.Projection(dj.Box(0, 1))
        >>> layer(jnp.array([2.0, 0.5]))
        Array([1. , 0.5], dtype=float32)
        >>> layer(jnp.array([0.5, 0.5]), dj.Hyperplane([1, 1], 1.5))
        Array([0.75, 0.75], dtype=float32)
    """

    _constraint: AbstractSet | _Frozen
    _options: _Frozen
    on_failure: OnFailure = eqx.field(static=True)

    def __init__(self, constraint: Constraint, learn: bool = False, **options: Any):
        if not isinstance(constraint, AbstractSet):
            constraint = Intersection(constraint)
        self.on_failure = options.pop("on_failure", "nan")
        check_on_failure(self.on_failure)
        self._options = _Frozen(clean_options(**options))
        self._constraint = (
            jax.tree.map(_learnable, constraint) if learn else _Frozen(constraint)
        )

    @property
    def constraint(self) -> AbstractSet:
        """The set as it is now."""
        if isinstance(self._constraint, _Frozen):
            return self._constraint.thaw()
        return self._constraint

    def __call__(
        self, x0: Any, extra: Constraint | None = None, *, key: Any = None
    ) -> Point:
        """Projects one point.

        Args:
            x0: The point.
            extra: A further set to intersect with, which may depend on the example.
            key: Ignored. It lets the layer stand in `eqx.nn.Sequential`.
        """
        constraint = self.constraint if extra is None else self.constraint & extra
        return project(
            x0, constraint, on_failure=self.on_failure, **self._options.thaw()
        )
