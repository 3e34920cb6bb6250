"""Sets built from functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.base import Transformed
from .._atoms.interval import Interval
from .._inputs import as_argument
from .._linalg.operators import AbstractOperator, Composed, Identity, LinearPart
from .._problem.blocks import Block
from .._runtime.arrays import Vector, constant, epsilon, max_abs, noise
from .base import AbstractBuiltInSet, AbstractSet, Constraint, Intersection, Point
from .space import Space


def _require_callable(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, but got {type(function).__name__}."
        )


def _require_constant_slope(function: Callable[[Vector], Vector], x: Vector) -> None:
    """`vmap` tracks whether the derivative depends on the point, without running it."""

    def slope(at: Vector) -> Vector:
        return jax.jvp(function, (at,), (x,))[1]

    try:
        jax.eval_shape(jax.vmap(slope, out_axes=None), jnp.stack([x, x]))
    except ValueError:
        raise ValueError(
            "`f` must be an affine function (linear plus a constant), but got a "
            "non-linear one: its derivative depends on the point."
        ) from None


def _pull_back(block: Block, linear: AbstractOperator, offset: Vector) -> Block:
    """The block that x must satisfy for `linear.apply(x) + offset` to satisfy this."""
    is_identity = isinstance(block.operator, Identity)
    operator = linear if is_identity else Composed(block.operator, linear)
    offset = block.operator.apply(offset)
    if isinstance(block.atom, Interval):
        return Block(operator, block.atom.mapped(shift=-offset))
    return Block(operator, Transformed(block.atom, jnp.ones((), offset.dtype), offset))


class Preimage(AbstractBuiltInSet):
    """{x : f(x) ∈ set}, for an affine function `f`.

    This constrains parts of a pytree, marginals or differences, and gives ellipsoids
    and general cone constraints. Values that `f` closes over are differentiated. A
    large `f` is never turned into a matrix.

    Example:
        >>> unit_weights = dj.Preimage(lambda p: p["w"], dj.Ball())
        >>> dj.project({"w": [0.0, 2.0], "b": 5.0}, unit_weights)["w"]
        Array([0., 1.], dtype=float32)
    """

    f: Callable[[Point], Point]
    set: AbstractSet

    def __init__(self, f: Callable[[Point], Point], set: Constraint):
        _require_callable(f, "f")
        self.f = f
        self.set = set if isinstance(set, AbstractSet) else Intersection(set)

    def _lower(self, space: Space) -> list[Block]:
        images: list[Space] = []

        def flat_function(f: Callable[[Point], Point], x: Vector) -> Vector:
            image = f(space.unflatten(x))
            if type(image) is list and all(jnp.ndim(entry) == 0 for entry in image):
                image = jnp.asarray(image)
            images.append(space.holding(jax.tree.map(jnp.asarray, image)))
            return images[0].flatten(image)

        function = space.capture(flat_function, self.f)
        _require_constant_slope(function, space.origin)
        linear = LinearPart(function, (images[0].size, space.size))
        offset = space.finite(function(space.origin))

        # Rounding and `sign` have a constant derivative, zero, and yet are not affine.
        probe = space.origin + 10 * noise((space.size,), space.dtype)
        value, change = constant((function(probe), linear.apply(probe)))
        allowed = epsilon(probe) ** 0.25 * (max_abs(change) + max_abs(offset))
        space.checks.append(max_abs(value - change - offset) <= allowed)
        return [
            _pull_back(block, linear, offset) for block in self.set._lower(images[0])
        ]


class FromProjection(AbstractSet):
    """The convex set onto which `fn(x, *args)` is the Euclidean projection.

    `fn` takes and returns a point like `x0`, and must support `jax.jvp`. Arrays in
    `args`, and values that `fn` closes over, are differentiated.

    Example:
        >>> simplex = dj.FromProjection(optax.projections.projection_simplex, 2.0)
        >>> dj.project([3.0, 0.0], simplex & dj.Box(upper=1.5))
        Array([1.5, 0.5], dtype=float32)
    """

    fn: Callable[..., Point]
    args: tuple[Any, ...]

    def __init__(self, fn: Callable[..., Point], *args: Any):
        _require_callable(fn, "fn")
        self.fn = fn
        self.args = tuple(map(as_argument, args))

    def project(self, x: Point) -> Point:
        dtype = jnp.result_type(*jax.tree.leaves(x))
        args = jax.tree.map(
            lambda arg: arg.astype(dtype) if eqx.is_inexact_array(arg) else arg,
            self.args,
        )
        return self.fn(x, *args)
