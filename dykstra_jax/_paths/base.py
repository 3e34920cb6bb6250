"""What is asked of a path, and what it finds."""

import abc
import enum
from typing import NamedTuple

from jaxtyping import Array, Int, PyTree

from .._constants.precision import precision_of
from .._derivative.rule import AbstractQuickSolver
from .._lowering.horizon import on_time
from .._lowering.simplify import Simplified
from .._methods.base import AbstractMethod
from .._plan.rewrites import Needs
from .._problem.scale import Scale
from .._problem.verdict import Code
from .._runtime.arrays import Count, Scalar, Vector, constant


class Wanted(enum.Enum):
    """How much a call needs besides the value. The rest is not even traced."""

    VALUE = enum.auto()
    WARM_START = enum.auto()  # the multipliers of the parts that iterate
    REPORT = enum.auto()


class Request(NamedTuple):
    """A draft leaves open whatever its first attempt does."""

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
            method._has_core,
        )


class Pull(NamedTuple):
    """How a point was brought near, and its size as that counts towards the scale."""

    reach: Scalar | None
    share: Scalar
    x0_size: Scalar


class Attempt(NamedTuple):
    """The point to project, with zeros for entries that nothing ties.

    Attributes:
        steps: Those of earlier attempts.
        warm: Multipliers of the plain blocks, to start from.
    """

    start: Vector
    scale: Scale
    steps: Count
    linear: Vector | None
    warm: Vector | None


class Found(NamedTuple):
    """A path's claim, in the user's coordinates.

    Attributes:
        multipliers: Those of the plain blocks.
        margin: The slack below which a constraint counts as tight.
        sides: The face; see `Stack.sides_at`.
        details: Whatever the path needs for the derivative.
        bounds: On the squared distance and on the error, if a method has its own.
    """

    x: Vector
    multipliers: Vector
    status: Code
    steps: Count
    margin: Scalar
    sides: Int[Array, " rows"] | None
    details: PyTree = None
    bounds: tuple[Scalar, Scalar] | None = None


class AbstractPath(abc.ABC):
    reads_only_signs = False  # of a warm start

    def __init__(self, simplified: Simplified, request: Request):
        self.simplified, self.request = simplified, request
        self.bystanders, self.metric = simplified.bystanders, simplified.part.metric
        self.linear = simplified.part.linear

    @abc.abstractmethod
    def find(self, attempt: Attempt) -> Found:
        """It has no derivative."""

    def warm_start(self, state: Vector | None) -> Vector | None:
        """The multipliers of the plain blocks, for the point as it is pulled in."""
        if state is None:
            return None
        warm, bystanders = self.simplified.from_state(state), self.bystanders
        warm = on_time(self.simplified, warm)
        if bystanders.has_bounds and not self.reads_only_signs:
            start = bystanders.pulled(self.first_reach)
            warm = bystanders.refitted(warm, start, self.metric)
        return constant(self.simplified.plain.forward(warm))

    def sides(
        self, x: Vector, multipliers: Vector, margin: Scalar | Vector
    ) -> Int[Array, " rows"]:
        """The faces of the rowwise blocks, told in the precision that found them."""
        stack, frame = self.simplified.held, self.simplified.part.frame
        image = stack.apply(
            frame.whiten(self.bystanders.only_tied(x, self.bystanders.edge))
        )
        multipliers = self.simplified.scaled.forward(multipliers)
        return stack.sides_at(image, multipliers, frame.shrinkage * margin)

    def quick_solver(self, found: Found) -> AbstractQuickSolver | None:
        """What it knows of the derivative's system, as a fast attempt."""
        return None

    @property
    def repeats(self) -> bool:
        """Whether it may need another attempt, from another point."""
        return True

    @property
    def pulls(self) -> bool:
        """Whether entries that start far beyond a bound must be pulled in."""
        return self.bystanders.has_bounds and self.request.method._finds_nearest

    @property
    def headroom(self) -> float:
        """How far beyond the others such an entry may start, at no cost."""
        return precision_of(self.simplified.part.zero).headroom

    @property
    def first_reach(self) -> Scalar | None:
        """Not cached: an inner trace may be the first to ask, and it would leak."""
        stack = constant(self.simplified.plain.stack)
        return self.bystanders.first_reach(stack, self.headroom) if self.pulls else None
