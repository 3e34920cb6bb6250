"""Sets that bound a norm."""

from typing import Any, ClassVar

from jaxtyping import Array, Float, PyTree

from .._atoms.round import EuclideanBall, LorentzCone
from .._atoms.thresholded import CrossPolytope
from .._inputs import as_array, as_tree, require, require_finite
from .._problem.blocks import Block
from .._runtime.arrays import Scalar, Vector
from .base import AbstractBuiltInSet, direct
from .labelled import (
    AbstractLabelledSet,
    LabelsByField,
    labels_by_field,
    labels_field,
)
from .space import Space


def _is_radius(value: Any) -> Any:
    return value >= 0


class _AbstractBall(AbstractLabelledSet):
    radius: Float[Array, ""]
    center: PyTree[Float[Array, "..."]]
    _labels: LabelsByField = labels_field()
    _open_sides: ClassVar = {"radius": 1}

    def __init__(self, radius: Any = 1, center: Any = 0):
        radius = as_array(radius, "radius", missing=float("inf"))
        self.radius = require(radius, "radius", "at least 0", _is_radius)
        self.center = require_finite(as_tree(center, "center"), "center")
        self._labels = labels_by_field(center=center)

    def _parameters(self, space: Space) -> tuple[Scalar, Vector]:
        radius = space.checked(space.scalar(self.radius, "radius"), _is_radius, 1)
        return radius, space.finite(space.like_point(self.center, "center"))


class Ball(_AbstractBall):
    """{x : ‖x − center‖₂ ≤ radius}, with the whole point taken as one vector.

    Example:
        >>> dj.project([6.0, 8.0], dj.Ball(radius=5))
        Array([3., 4.], dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        return direct(EuclideanBall(*self._parameters(space)), space)


class L1Ball(_AbstractBall):
    """{x : ‖x − center‖₁ ≤ radius}, with the whole point taken as one vector.

    Example:
        >>> dj.project([2.0, -1.5, 0.5], dj.L1Ball())
        Array([ 0.75, -0.25,  0.  ], dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        return direct(CrossPolytope(*self._parameters(space)), space)


class SecondOrderCone(AbstractBuiltInSet):
    """{(v, t) : ‖v‖₂ ≤ t}, where t is the last entry of the flattened point.

    Example:
        >>> dj.project([2.0, 0.0, 0.0], dj.SecondOrderCone())
        Array([1., 0., 1.], dtype=float32)
    """

    def _lower(self, space: Space) -> list[Block]:
        return direct(LorentzCone(), space)
