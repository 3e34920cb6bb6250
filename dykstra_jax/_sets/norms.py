"""Sets that bound a norm."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from .._atoms.base import AbstractAtom
from .._atoms.round import EuclideanBall, LorentzCone
from .._atoms.thresholded import CrossPolytope
from .._inputs import as_array, as_axes, as_tree, require, require_finite
from .._problem.blocks import Block
from .._runtime.arrays import concrete
from .._space.arguments import Spelling, spelling_field
from .._space.forms import Fit, Form
from .._space.slices import AxisChoice, Slices
from .._space.space import Space
from .base import AbstractBuiltInSet, direct


def _is_radius(value: Any) -> Any:
    return value >= 0


class _AbstractBall(AbstractBuiltInSet):
    radius: Float[Array, "..."]
    center: PyTree[Float[Array, "..."]]
    _labels: Spelling = spelling_field()
    _pytrees: ClassVar = ("center",)
    axis: AxisChoice = eqx.field(static=True, default=None)
    _open_sides: ClassVar = {"radius": 1}
    _has_excess: ClassVar = True

    def __init__(
        self,
        radius: Any = 1,
        center: Any = 0,
        axis: int | tuple[int, ...] | None = None,
    ):
        self.axis = as_axes(axis)
        size = as_array(radius, "radius", missing=float("inf"))
        self.radius = require(size, "radius", "at least 0", _is_radius)
        self.center = require_finite(as_tree(center, "center"), "center")
        self._note(center=center, radius=radius)

    def _slices(self, space: Space) -> Slices:
        return Slices.of(self.axis, space, type(self).__name__)

    def _wants(self, space: Space) -> dict[str, Fit]:
        radius = self._slices(space).one_each(space)
        return {"radius": radius, "center": space.by_entry()}

    def _excess_forms(self, space: Space) -> Form:
        return self._slices(space).form(space)

    def _may_have_offsets(self) -> bool:
        centers = jax.tree.leaves(self.center)
        return any(own.ndim or concrete(own) != 0 for own in centers)

    def _blocks(
        self, atom: Callable[[Array, Array], AbstractAtom], space: Space
    ) -> list[Block]:
        slices, center = self._slices(space), space.finite(self.center, "center")
        radius = space.checked(
            self.radius, _is_radius, 1, "`radius` is negative or NaN"
        )
        if self.axis is None:
            return direct(atom(radius, center), space)
        return slices.blocks(atom(radius.ravel(), slices.table.take(center)))


class Ball(_AbstractBall):
    """{x : ‖x − center‖₂ ≤ radius}.

    Args:
        radius: Not negative. With `axis`, it may have one entry for each norm.
        center: Anything that broadcasts to the point.
        axis: The axis or axes that a norm is taken over. `None` is the whole point.

    Example:
        >>> dj.project([6.0, 8.0], dj.Ball(radius=5))
        Array([3., 4.], dtype=float32)
        >>> dj.project([[6.0, 8.0], [0.0, 1.0]], dj.Ball(5, axis=1))
        Array([[3., 4.],
               [0., 1.]], dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        return self._blocks(EuclideanBall, space)


class L1Ball(_AbstractBall):
    """{x : ‖x − center‖₁ ≤ radius}. The arguments are those of `Ball`.

    Example:
        >>> dj.project([2.0, -1.5, 0.5], dj.L1Ball())
        Array([ 0.75, -0.25,  0.  ], dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        return self._blocks(CrossPolytope, space)


class SecondOrderCone(AbstractBuiltInSet):
    """{(v, t) : ‖v‖₂ ≤ t}, where t is the last entry.

    Args:
        axis: The axis or axes that one cone lies along. `None` is the whole point.

    Example:
        >>> dj.project([2.0, 0.0, 0.0], dj.SecondOrderCone())
        Array([1., 0., 1.], dtype=float32)
    """

    axis: AxisChoice = eqx.field(static=True, default=None)
    _has_excess: ClassVar = True

    def __new__(cls, *_: Any, **__: Any):
        cone = super().__new__(cls)  # pyright: ignore[reportArgumentType]
        vars(cone)["axis"] = None  # a pickle of format version 1 has no state to set
        return cone

    def __init__(self, axis: int | tuple[int, ...] | None = None):
        self.axis = as_axes(axis)

    def _excess_forms(self, space: Space) -> Form:
        return Slices.of(self.axis, space, "SecondOrderCone").form(space)

    def _lower(self, space: Space) -> list[Block]:
        if self.axis is None:
            return direct(LorentzCone(), space)
        return Slices.of(self.axis, space, "SecondOrderCone").blocks(LorentzCone())
