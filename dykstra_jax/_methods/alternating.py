"""Von Neumann's alternating projections."""

from .._problem.blocks import Problem
from .base import Iterate, Outcome, Task, outcome_near
from .cyclic import cycle
from .sweep import AbstractSweepMethod, Sweeper


class Alternating(AbstractSweepMethod):
    """Dykstra's cycle without its increments. The multipliers sum the moves made."""

    @property
    def _finds_nearest(self) -> bool:
        return False

    def _sweeper(self, problem: Problem) -> Sweeper:
        return lambda old: cycle(problem.stack, old.x, old.multipliers, remembers=False)

    def _run(self, task: Task, start: Iterate, max_steps: int | None) -> Outcome:
        return outcome_near(task.problem, super()._run(task, start, max_steps).iterate)
