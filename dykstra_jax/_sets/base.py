"""The base class of sets, and their intersection."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from .._atoms.base import AbstractAtom
from .._atoms.custom import UserProjection
from .._linalg.operators import Identity
from .._problem.blocks import Block
from .._runtime.arrays import Vector
from .._space.arguments import AbstractMatched
from .._space.forms import Form
from .._space.space import Space

Point = PyTree[Float[Array, "..."]]


class AbstractSet(eqx.Module):
    """A closed convex set. To write your own, subclass this and define `project`.

    Arrays in its fields can be differentiated and batched. `a & b` intersects.

    Example:
        >>> class Slab(dj.AbstractSet):
        ...     half_width: jax.Array
        ...
        ...     def project(self, x):
        ...         first = jnp.clip(x[0], -self.half_width, self.half_width)
        ...         return x.at[0].set(first)
        >>> dj.project([3.0, 4.0], Slab(jnp.array(0.0)) & dj.Ball()).round(3) + 0
        Array([0., 1.], dtype=float32)
    """

    # Whether `Soft` knows by how much a point misses it.
    _has_excess: ClassVar[bool] = False
    _has_rows: ClassVar[bool] = False  # whether each excess has a multiplier

    @abc.abstractmethod
    def project(self, x: Point) -> Point:
        """The Euclidean projection of one point onto this set alone.

        It must return the structure and shapes of `x`, and support `jax.jvp`.
        """

    def __and__(self, other: "Constraint") -> "Intersection":
        return Intersection(self, other)

    def __rand__(self, other: "Constraint") -> "Intersection":
        return Intersection(other, self)

    def _lower(self, space: Space) -> list[Block]:
        """The blocks whose intersection is this set."""

        def flat_projection(owner: AbstractSet, x: Vector) -> Vector:
            projected = owner.project(space.unflatten(x))
            if (got := space.holding(projected).describe()) != space.describe():
                raise ValueError(
                    f"The projection of {type(self).__name__} must return the shape of "
                    f"its point, {space.describe()}, but returned {got}."
                )
            return space.flatten(projected)

        return direct(UserProjection(space.capture(flat_projection, self)), space)

    def _reads(self, space: Space) -> set[int]:
        """The leaves that it constrains. A projection hands the others through."""
        image, readings = space.read(lambda owner, x: owner.project(x), self)
        if space.holding(image).describe() != space.describe():
            return set(range(len(space.shapes)))  # `_lower` explains the mistake
        changed = {i for i, reading in enumerate(readings) if reading.whole != i}
        return changed.union(*(readings[i].leaves for i in changed))

    def _matched(self, space: Space) -> Self:
        """The same set, with its arguments in the forms that the other methods use."""
        return self

    def _lowered(self, space: Space) -> list[Block]:
        return self._matched(space)._lower(space)

    def _excess_forms(self, space: Space) -> PyTree[Form]:
        """How the excesses that `Soft` prices are laid out. By default there is one."""
        return Form(())

    def _may_have_lone_rows(self) -> bool:
        """Whether a hard row of a matrix may have a single entry, and so be a bound."""
        return False

    def _may_have_offsets(self) -> bool:
        """Whether its projection, or an inner set's, may add its numbers to x."""

        def is_inner(node: object) -> bool:
            return node is not self and isinstance(node, AbstractSet)

        inner = filter(is_inner, jax.tree.leaves(self, is_inner))
        return any(own._may_have_offsets() for own in inner)

    def _pieces(self) -> list["AbstractSet"]:
        """Sets that mean the same together, and may fall into different parts."""
        return [self]

    def _polar(self, space: Space) -> Block | None:
        """The polar cone, if the set is a cone that is easier to reach through it."""
        return None


Constraint: TypeAlias = AbstractSet | list[Any] | tuple[Any, ...]


class AbstractBuiltInSet(AbstractMatched, AbstractSet):
    # For each field that may be infinite, the sign of that infinity.
    _open_sides: ClassVar[dict[str, int]] = {}
    # The public `project`, which lends itself, since a set knows no method.
    _projector: ClassVar[Callable[[Point, AbstractSet], Point]]

    @abc.abstractmethod
    def _lower(self, space: Space) -> list[Block]: ...

    def _reads(self, space: Space) -> set[int]:
        return set(range(len(space.shapes)))

    def project(self, x: Point) -> Point:
        return AbstractBuiltInSet._projector(x, self)


class AbstractEntrywiseSet(AbstractBuiltInSet):
    """A set that bounds each entry on its own, and so links no two leaves."""

    _has_excess: ClassVar = True

    @abc.abstractmethod
    def _limits(self, space: Space) -> list[tuple[Array, Array]]:
        """Each leaf's lower and upper bound, unchecked: scalars, or in its shape."""

    def _excess_forms(self, space: Space) -> PyTree[Form]:
        return space.forms()

    def _lower(self, space: Space) -> list[Block]:
        return direct(space.box(self._limits(space)), space)


def direct(atom: AbstractAtom, space: Space) -> list[Block]:
    return [Block(Identity(space.size), atom)]


def members(
    constraint: Constraint, name: str = "constraint"
) -> tuple[AbstractSet, ...]:
    """The sets of an intersection or a list, in order and without nesting."""
    if isinstance(constraint, Intersection):
        return constraint.sets
    if isinstance(constraint, AbstractSet):
        return (constraint,)
    if isinstance(constraint, list | tuple):
        return tuple(member for part in constraint for member in members(part, name))
    raise TypeError(
        f"`{name}` must be a set or a list of sets, but got {constraint!r}."
    )


class Intersection(AbstractBuiltInSet):
    """The points that lie in all of `sets`. With no sets, that is every point.

    Example:
        >>> dj.project([2.0, 2.0], dj.Intersection(dj.Ball(5), dj.Box(upper=[1, 3])))
        Array([1., 2.], dtype=float32)
    """

    sets: tuple[AbstractSet, ...]

    def __init__(self, *sets: Constraint):
        self.sets = members(sets, "sets")

    def _reads(self, space: Space) -> set[int]:
        return set().union(*(member._reads(space) for member in self.sets))

    def _matched(self, space: Space) -> "Intersection":
        return self

    def _excess_forms(self, space: Space) -> PyTree[Form]:
        forms = [member._excess_forms(space) for member in self.sets]
        return forms[0] if len(forms) == 1 else forms

    def _lower(self, space: Space) -> list[Block]:
        return [block for member in self.sets for block in member._lowered(space)]
