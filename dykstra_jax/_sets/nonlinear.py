"""Constraints that are written as smooth functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._inputs import as_argument
from .._linalg.nonlinear import NonlinearMap, linearised
from .._linalg.pattern import Pattern
from .._linalg.structured import compose
from .._problem.blocks import Block
from .._runtime.arrays import Vector
from .._space.reading import sources_of
from .._space.space import Space
from .base import AbstractSet, Constraint, Intersection, Point
from .building import AbstractPreimage, called, require_callable


def _value(f: Callable[..., Point], args: tuple, x: Point) -> Point:
    value = called(f, args, x)
    if not jnp.issubdtype(
        kind := jnp.result_type(*jax.tree.leaves(value)), jnp.floating
    ):
        raise TypeError(
            f"`f` must return floats that have derivatives, but returned {kind}. Put "
            "any comparison into the set, as in `Nonlinear(f, Box(upper=1))`."
        )
    return value


def _require_derivatives(function: Callable[[Vector], Vector], x: Vector) -> None:
    def gradient(x: Vector) -> Vector:
        return (jacobian := linearised(function, x)).adjoint(jacobian.apply(x))

    try:
        jax.eval_shape(lambda x: linearised(gradient, x).apply(x), x)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            "`f` must have two derivatives, in both modes, as a `jax.custom_jvp` does. "
            f"A callback, a `custom_vjp` or a `while_loop` has not. JAX says: {error}"
        ) from error


class Nonlinear(AbstractPreimage):
    """{x : f(x, *args) ∈ set}, for a function `f` with two derivatives.

    The result is **locally** nearest: no feasible point close to it is nearer. On a
    convex set that is the projection. The search starts from `guess`, or else from
    `x0`, and `f` must be finite there.

    Args:
        f: From a point like `x0` to an array or a pytree.
        set: Any set, or a list of sets, that its value must lie in.
        *args: Further arguments of `f`. Their arrays, and those that `f` closes over,
            can be batched and differentiated.

    Example:
        >>> circle = dj.Nonlinear(lambda x, r: x @ x - r**2, dj.Box(0, 0), 5.0)
        >>> dj.project([0.3, 0.4], circle).round(4)
        Array([3., 4.], dtype=float32)
    """

    f: Callable[..., Point]
    set: AbstractSet
    args: tuple[Any, ...]

    def __init__(self, f: Callable[..., Point], set: Constraint, *args: Any):
        require_callable(f, "f")
        self.f = f
        self.set = set if isinstance(set, AbstractSet) else Intersection(set)
        self.args = tuple(map(as_argument, args))

    @property
    def _function(self) -> Callable[[Point], Point]:
        return eqx.Partial(_value, self.f, self.args)

    def _lower(self, space: Space) -> list[Block]:
        image, readings = self._read(space)
        sources, function = sources_of(readings), self._captured(space, image)
        support = None if sources is None else Pattern.of(sources)
        inner = NonlinearMap(function, (image.size, space.size), support)
        _require_derivatives(function, space.origin)
        try:
            blocks = self.set._lowered(image)
        except ValueError as error:
            raise ValueError(
                f"The value of `f` has shape {image.describe()}, which does not fit "
                f"the set that takes it as its point `x0`: {error}"
            ) from error
        return [Block(compose(own.operator, inner), own.atom) for own in blocks]
