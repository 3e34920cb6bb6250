"""What comes back for one part."""

from typing import NamedTuple

from jaxtyping import Array

from .._atoms.interval import Interval
from .._problem.verdict import Code
from .._runtime.arrays import Count, Scalar, Vector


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
    multipliers: Vector | None = None  # as the `state`, but in the user's units
