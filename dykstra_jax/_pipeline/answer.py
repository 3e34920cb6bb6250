"""What is asked about one part, and what comes back."""

import enum
from typing import NamedTuple

from jaxtyping import Array

from .._atoms.interval import Interval
from .._methods.base import AbstractMethod
from .._plan import Needs
from .._problem.verdict import Code
from .._runtime.arrays import Count, Scalar, Vector


class Wanted(enum.Enum):
    """How much a call needs besides the value. The rest is not even traced."""

    VALUE = enum.auto()
    WARM_START = enum.auto()  # the multipliers of the parts that iterate
    REPORT = enum.auto()


class Request(NamedTuple):
    method: AbstractMethod
    tol: Scalar
    is_default_tol: bool
    max_steps: int | None
    wanted: Wanted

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


class Report(NamedTuple):
    num_steps: Count
    violation: Scalar
    distance_bound: Scalar
    error_bound: Scalar | None  # `None` for a clip, which makes no error


class Answer(NamedTuple):
    x: Array
    status: Code
    box: Interval | None  # the bounds that must hold exactly
    state: Vector | None
    report: Report | None
