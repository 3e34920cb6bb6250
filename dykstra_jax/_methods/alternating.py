"""Von Neumann's alternating projections."""

from jaxtyping import Array

from .._problem.blocks import Problem, Stack
from .base import Iterate, Outcome, Task
from .cyclic import cycle
from .sweep import AbstractSweepMethod, Sweeper


class Alternating(AbstractSweepMethod):
    """Dykstra's cycle without its increments. The multipliers sum the moves made."""

    @property
    def _finds_nearest(self) -> bool:
        return False

    def _check(self, stack: Stack, like: Array) -> None:
        if stack.is_soft:
            raise ValueError(
                "`alternating_projections` looks for any feasible point, so it cannot "
                "weigh the cost of a `Soft` set. Use `project`."
            )

    def _sweeper(self, problem: Problem) -> Sweeper:
        return lambda old, order: cycle(
            problem.stack, old.x, old.multipliers, order, remembers=False
        )

    def _run(self, task: Task, start: Iterate, max_steps: int | None) -> Outcome:
        return Outcome(super()._run(task, start, max_steps).iterate)
