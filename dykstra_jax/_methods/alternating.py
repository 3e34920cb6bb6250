"""Von Neumann's alternating projections."""

from .._problem.blocks import Problem
from .._problem.verdict import Tolerance
from .base import Iterate, Outcome, distance_bound_near
from .cyclic import cycle
from .sweep import AbstractSweepMethod, Sweeper


class Alternating(AbstractSweepMethod):
    """Dykstra's cycle without its increments. The multipliers sum the moves made."""

    @property
    def _finds_nearest(self) -> bool:
        return False

    def _sweeper(self, problem: Problem) -> Sweeper:
        return lambda old: cycle(problem.stack, old.x, old.multipliers, remembers=False)

    def _run(
        self,
        problem: Problem,
        tolerance: Tolerance,
        start: Iterate,
        max_steps: int | None,
    ) -> Outcome:
        state = super()._run(problem, tolerance, start, max_steps).iterate
        return Outcome(state, distance_bound_near(problem, state.x, state.multipliers))
