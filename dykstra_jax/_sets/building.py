"""Sets built from functions."""

import abc
import builtins
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._inputs import as_argument
from .._linalg.nonlinear import NonlinearMap, is_nonlinear
from .._linalg.operators import AbstractOperator, Composed, Identity, LinearPart
from .._linalg.pattern import Pattern
from .._linalg.sparsity import support_of
from .._linalg.structured import Disjoint, compose, is_selection, selection
from .._linalg.table import Table
from .._problem.blocks import Block
from .._runtime.arrays import Vector, constant, epsilon, max_abs, noise, with_value
from .._runtime.float64 import UserFunction
from .._space.forms import Form
from .._space.operations import Reading
from .._space.reading import sources_of
from .._space.space import Space
from .base import AbstractBuiltInSet, AbstractSet, Constraint, Intersection, Point


def require_callable(function: Any, name: str) -> None:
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
            "non-linear one: its derivative depends on the point. Use `Nonlinear` in "
            "place of `Preimage`."
        ) from None


def _probe(
    function: Callable[[Vector], Vector],
    linear: LinearPart,
    offset: Vector,
    space: Space,
) -> None:
    """Rounding and `sign` have a constant derivative, zero, and yet are not affine."""
    probe = space.origin + 10 * noise((space.size,), space.dtype)
    value, change = constant((function(probe), linear.apply(probe)))
    allowed = epsilon(probe) ** 0.25 * (max_abs(change) + max_abs(offset))
    space.check(max_abs(value - change - offset) <= allowed, "`f` is not affine")


def _image(f: Callable[[Point], Point], point: Point) -> Point:
    image = f(point)
    if type(image) is list and all(jnp.ndim(entry) == 0 for entry in image):
        image = jnp.asarray(image)
    return jax.tree.map(jnp.asarray, image)


def _shift(block: Block, offset: Vector) -> Vector:
    """Rows that cancel the `offset` move no bound, not even by rounding."""
    shift = block.operator.apply(offset)
    if not block.is_rowwise or block.is_diagonal:
        return shift
    is_noise = jnp.abs(shift) < 2 * epsilon(shift) * block.operator.term_sizes(offset)
    return with_value(jnp.where(is_noise, 0, shift), shift)


def pull_back(
    block: Block, linear: AbstractOperator, offset: Vector | None = None
) -> Block:
    """The block that x must satisfy for `linear.apply(x) + offset` to satisfy this."""
    operator, atom = compose(block.operator, linear), block.atom
    if offset is not None and is_nonlinear(block.operator):
        identity = Identity(offset.size)
        shift = eqx.Partial(jnp.add, offset), identity.shape, support_of(identity)
        operator = compose(Composed(block.operator, NonlinearMap(*shift)), linear)
    elif offset is not None:
        atom = atom.transformed(jnp.ones((), offset.dtype), _shift(block, offset))
    is_intact = isinstance(linear, Identity) and offset is None
    return Block(
        operator,
        atom,
        block.orthonormal and is_selection(linear),
        block.ordering * is_intact,
        block.grid if is_intact else None,
        block.period,
    )


class AbstractPreimage(AbstractBuiltInSet):
    """The points that a function takes into `set`."""

    set: eqx.AbstractVar[AbstractSet]

    @property
    @abc.abstractmethod
    def _function(self) -> Callable[[Point], Point]: ...

    def _read(self, space: Space) -> tuple[Space, list[Reading]]:
        return read_together([self], space)[0]

    def _reads(self, space: Space) -> builtins.set[int]:
        return leaves_read(self._read(space)[1])

    def _matched(self, space: Space) -> Self:
        return self

    def _excess_forms(self, space: Space) -> PyTree[Form]:
        return self.set._excess_forms(self._read(space)[0])

    def _captured(self, space: Space, image: Space) -> UserFunction:
        """The function on flat vectors."""
        return space.capture(
            lambda f, x: image.flatten(_image(f, space.unflatten(x))), self._function
        )


class Preimage(AbstractPreimage):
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
        require_callable(f, "f")
        self.f = f
        self.set = set if isinstance(set, AbstractSet) else Intersection(set)

    @property
    def _function(self) -> Callable[[Point], Point]:
        return self.f

    def _may_have_lone_rows(self) -> bool:
        return True

    def _affine_map(
        self, space: Space, image: Space, readings: list[Reading]
    ) -> tuple[AbstractOperator, Vector | None]:
        """The linear part of `f`, with what structure it shows, and any offset."""
        sources = sources_of(readings)
        table = None if sources is None else Table.of_disjoint(sources)
        is_plain = not any(reading.is_scaled for reading in readings)
        is_shifted = any(reading.is_shifted for reading in readings)
        linear = None
        if table is not None and is_plain:
            linear = selection(table) if table.width == 1 else Disjoint(table)
            if not is_shifted:
                return linear, None

        function = self._captured(space, image)
        support = Pattern.of(sources) if sources is not None and not table else None
        general = LinearPart(function, (image.size, space.size), support)
        offset = space.finite(function(space.origin), "f")
        if not all(reading.is_affine for reading in readings):
            _require_constant_slope(function, space.origin)
            _probe(function, general, offset, space)
        if table is not None and linear is None:
            # Rows that share no column show all their entries in one product.
            entries = general.adjoint(jnp.ones(image.size, space.dtype))
            linear = Disjoint(table, space.finite(table.take(entries), "f"))
        return linear or general, offset if is_shifted else None

    def _lower(self, space: Space) -> list[Block]:
        image, readings = self._read(space)
        linear, offset = self._affine_map(space, image, readings)
        return [pull_back(block, linear, offset) for block in self.set._lowered(image)]


def leaves_read(readings: list[Reading]) -> set[int]:
    return set().union(*(reading.leaves for reading in readings))


def read_together(
    preimages: Sequence[AbstractPreimage], space: Space
) -> list[tuple[Space, list[Reading]]]:
    """For each, the space of its image and a reading of each of that's leaves.

    One trace serves all, since a trace takes time for every leaf of the point.
    """

    def images(functions: list[Callable], point: Point) -> list[Point]:
        leaves, structure = jax.tree.flatten(point)
        return [_image(f, structure.unflatten(leaves)) for f in functions]

    shapes, readings = space.read(images, [own._function for own in preimages])
    remaining, found = iter(readings), []
    for image in shapes:
        own = [(next(remaining), leaf.shape) for leaf in jax.tree.leaves(image)]
        # A leaf keeps its labels unless it is reshaped.
        axes = tuple(
            space.axes_of(i)
            if (i := r.whole) is not None and space.shapes[i] == shape
            else ()
            for r, shape in own
        )
        found.append((space.holding(image, axes), [reading for reading, _ in own]))
    return found


def called(function: Callable[..., Point], args: tuple, x: Point) -> Point:
    """`function(x, *args)`, with their floats in the dtype of the point."""
    dtype = jnp.result_type(*jax.tree.leaves(x))
    args = jax.tree.map(
        lambda arg: arg.astype(dtype) if eqx.is_inexact_array(arg) else arg, args
    )
    return function(x, *args)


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
        require_callable(fn, "fn")
        self.fn = fn
        self.args = tuple(map(as_argument, args))

    def project(self, x: Point) -> Point:
        return called(self.fn, self.args, x)
