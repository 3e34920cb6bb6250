"""What is asked of a path, and what it finds."""

import abc
import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from .._constants.precision import precision_of
from .._linalg.metric import AbstractCoupledMetric, Euclidean
from .._lowering.simplify import Simplified
from .._methods.base import AbstractMethod
from .._plan.rewrites import Needs
from .._problem.scale import Scale
from .._problem.verdict import Code
from .._runtime.arrays import Count, Scalar, Vector, epsilon, with_value


class Wanted(enum.Enum):
    """How much a call needs besides the value. The rest is not even traced."""

    VALUE = enum.auto()
    WARM_START = enum.auto()  # the multipliers of the parts that iterate
    REPORT = enum.auto()


class Request(NamedTuple):
    """A draft leaves open whatever needs the finish or a second round."""

    method: AbstractMethod
    tol: Scalar
    is_default_tol: bool
    max_steps: int | None
    wanted: Wanted
    is_draft: bool = False

    @property
    def needs(self) -> Needs:
        method = self.method
        return Needs(
            method._keeps_sets_apart,
            method._takes_closed_forms,
            method._finds_nearest,
            self.max_steps,
            method._takes_active_set,
        )


class Attempt(NamedTuple):
    """The point to project, with zeros for entries that nothing ties."""

    start: Vector
    scale: Scale
    steps: Count  # those of earlier attempts
    linear: Vector | None = None


class Found(NamedTuple):
    """A path's claim, in the user's coordinates.

    Attributes:
        multipliers: Those of the blocks as they were given.
        details: Whatever the path needs for the derivative.
        bounds: On the squared distance and on the error, if a method has its own.
    """

    x: Vector
    multipliers: Vector
    status: Code
    steps: Count
    details: PyTree
    bounds: tuple[Scalar, Scalar] | None = None


class AbstractPath(abc.ABC):
    """`warm` holds multipliers to start from, of the blocks as they were given."""

    def __init__(self, simplified: Simplified, request: Request, warm: Vector | None):
        self.simplified, self.request, self.warm = simplified, request, warm
        self.bystanders, self.metric = simplified.bystanders, simplified.part.metric
        self.frame = simplified.part.frame

    @abc.abstractmethod
    def find(self, attempt: Attempt) -> Found:
        """It has no derivative."""

    @abc.abstractmethod
    def differentiable(
        self, found: Found, reach: Scalar | None, stretch: Scalar
    ) -> Vector:
        """`found.x`, with the derivatives of the projection of `moving(reach)`.

        The hard multipliers for that point are those of `found`, times `stretch`.
        """

    @property
    def repeats(self) -> bool:
        """Whether it may need another attempt, from another point."""
        return True

    @property
    def pulls(self) -> bool:
        """Whether entries that start far beyond a bound must be pulled in."""
        return self.bystanders.has_bounds

    @property
    def headroom(self) -> float:
        """How far beyond the others such an entry may start, at no cost."""
        zero = self.simplified.part.zero
        return precision_of(zero).headroom / epsilon(zero) ** 0.25

    @functools.cached_property
    def first_reach(self) -> Scalar | None:
        return self.bystanders.first_reach(self.headroom) if self.pulls else None

    def saved(self, reach: Scalar | None) -> Vector | None:
        """The part of the point that bounds take off before the path sees it."""
        bystanders = self.bystanders
        if reach is None and (bystanders.box is None or bystanders.tied is None):
            return None
        saved = bystanders.x0 - bystanders.pulled(reach)
        return jnp.where(bystanders.is_free(), 0, saved)

    def moving(self, reach: Scalar | None) -> Vector:
        """The pulled point, with derivatives that make up for what was `saved`.

        The force M · saved is left out, since bounds bear it along their own rows.
        Whatever the metric or those rows turn aside goes back into the point.
        """
        x0, metric, bystanders = self.simplified.part.x0, self.metric, self.bystanders
        start = bystanders.pulled(reach)
        if (saved := self.saved(reach)) is None:
            return x0 if bystanders.tied is None else with_value(start, x0)
        start = with_value(start, jnp.where(saved == 0, x0, 0))
        saved = with_value(saved, jnp.where(saved == 0, 0, x0))
        if any(bystanders.lone_rows):
            drag = bystanders.drag(self.simplified.given, metric.stiffness * saved)
            start -= metric.displacement(drag)
        if isinstance(metric, AbstractCoupledMetric):
            start += metric.displacement(metric.coupling(saved))
        return start

    def restored(self, y: Vector, y0: Vector, start: Vector) -> Vector:
        """R⁻¹ y, where a free entry owes nothing to the rounding of its weight."""
        x = self.frame.restore(y)
        if self.bystanders.tied is None or isinstance(self.frame, Euclidean):
            return x
        is_free = self.bystanders.is_free()
        return jnp.where(is_free, start + self.frame.restore(y - y0), x)
