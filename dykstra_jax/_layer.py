"""The projection as an equinox layer."""

import sys
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, PyTree

from ._explanation import Explanation
from ._failure import OnFailure, check_on_failure
from ._frozen import Constant, Frozen
from ._inputs import as_array, unwrapped
from ._learned import Gaps, learnable, restored
from ._pipeline.whole import Call
from ._runtime.arrays import concrete
from ._sets.base import AbstractSet, Constraint, Intersection, Point
from ._solution import Solution
from ._solve import (
    as_call,
    clean_options,
    explain_call,
    project_call,
    solve_call,
    with_terms,
)
from ._space.arguments import Spelling, lists_in, spelling_field

_Constant, _Frozen = Constant, Frozen  # as pickles of format version 1 name them


def _on_device(tree: PyTree) -> PyTree:
    """Transfers explicitly, as `jax.transfer_guard` may demand."""
    return jax.tree.map(
        lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, tree
    )


def _are_equal(a: Any, b: Any) -> bool:
    if a is b or not (eqx.is_array(a) and eqx.is_array(b)):
        return a is b or (not eqx.is_array(a) and not eqx.is_array(b) and a == b)
    a, b = concrete(a), concrete(b)
    return (
        a is not None and b is not None and a.dtype == b.dtype and np.array_equal(a, b)
    )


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

    _constraint: AbstractSet | Frozen
    _options: Frozen
    on_failure: OnFailure = eqx.field(static=True)
    _gaps: Gaps = eqx.field(static=True, repr=False, default=())
    _labels: Spelling = spelling_field()  # which of the options were lists

    def __new__(
        cls, constraint: Any = None, learn: bool = False, *_: Any, **options: Any
    ):
        leaves = jax.tree.leaves((None if learn else constraint, options))
        if cls is Projection and any(isinstance(x, jax.core.Tracer) for x in leaves):
            if nnx := sys.modules.get("flax.nnx"):
                nnx.register_data_type(_TracedProjection)
            return _TracedProjection.__new__(_TracedProjection)
        return super().__new__(cls)  # pyright: ignore[reportArgumentType]

    def __init__(self, constraint: Constraint, learn: bool = False, **options: Any):
        if not isinstance(constraint, AbstractSet):
            constraint = Intersection(constraint)
        self.on_failure = options.pop("on_failure", "nan")
        check_on_failure(self.on_failure)
        options = clean_options(**options)
        self._labels = Spelling.of((), options.pop("lists"))
        self._options = Frozen(options)
        self._constraint, self._gaps = (
            learnable(constraint) if learn else (Frozen(constraint), ())
        )

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def __eq__(self, other: object) -> bool:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Decided at once, also under `jit`, so that JAX's caches can compare them."""
        (own, structure), (others, expected) = map(jax.tree.flatten, (self, other))
        return structure == expected and all(map(_are_equal, own, others))

    @property
    def constraint(self) -> AbstractSet:
        """The set as it is now."""
        if isinstance(self._constraint, Frozen):
            return self._constraint.thaw()
        return restored(unwrapped(self._constraint), self._gaps)

    def __call__(
        self,
        x0: Any,
        extra: Constraint | None = None,
        *,
        metric: Any = None,
        linear: Any = None,
        init: Array | None = None,
        guess: Any = None,
        key: Any = None,
    ) -> Point:
        """Projects one point.

        Args:
            x0: The point.
            extra: A further set to intersect with, which may depend on the example.
            metric: This example's metric, in place of any that the layer holds.
            linear: Likewise, its linear term.
            init: Likewise, its warm start: the `state` that `solve` gave.
            guess: Likewise, where the search in a `Nonlinear` set starts.
            key: Ignored. It lets the layer stand in `eqx.nn.Sequential`.
        """
        call = self._call(x0, extra, metric, linear, init, guess)
        return project_call(call, self.on_failure)

    def solve(self, x0: Any, extra: Constraint | None = None, **own: Any) -> Solution:
        """As a call of the layer, but with the status and the rest of the report."""
        return solve_call(self._call(x0, extra, **own))

    def explain(
        self, x0: Any, extra: Constraint | None = None, **own: Any
    ) -> Explanation:
        """As a call of the layer, but with what `dj.explain` gives."""
        return explain_call(self._call(x0, extra, **own))

    def _call(
        self,
        x0: Any,
        extra: Constraint | None,
        metric: Any = None,
        linear: Any = None,
        init: Any = None,
        guess: Any = None,
    ) -> Call:
        constraint = self.constraint if extra is None else self.constraint & extra
        options = self._options.thaw() | {"lists": lists_in(self._labels)}
        options |= {} if init is None else {"init": as_array(init, "init")}
        options = with_terms(options, metric, linear, guess)
        return _on_device(as_call(x0, constraint, options))


class _TracedProjection(Projection):
    """A fixed layer that holds arrays. flax must carry it as data, not as static."""
