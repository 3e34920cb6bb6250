"""The default method."""

import equinox as eqx
import jax.numpy as jnp

from .._constants.precision import precision_of
from .._problem.verdict import status_of
from .._runtime.arrays import inner, max_abs
from .._solution import History
from .base import (
    AbstractMethod,
    Iterate,
    Outcome,
    Task,
    distance_bound_near,
    record_loop,
    run_loop,
)
from .entropic.newton import entropic_newton
from .entropic.task import EntropicEnd, EntropicTask
from .first_order import FirstOrder

_PACE_WITHOUT_FINISH = 20
_MAX_STEPS_WITH_FINISH = 2_000
_MAX_STEPS_WITHOUT = 20_000


class Accelerated(AbstractMethod):
    """Dykstra's algorithm, accelerated and finished by Newton steps. Needs no tuning.

    A step updates all increments at once, by matrix products that `vmap` shares. Steps
    are stretched to a spectral length for as long as that pays.

    Args:
        finish: Whether slow examples go on with semismooth Newton steps, which cope
            with ill-conditioning. If not, they go on with restarted momentum, which
            never factorises a matrix for a single example.

    Example:
        >>> wedge = dj.Halfspace([0, 1], 0) & dj.Halfspace([1, 1], 0)
        >>> dj.project([2.0, 1.0], wedge, method=dj.Accelerated(finish=False))
        Array([ 0.5, -0.5], dtype=float32)
    """

    finish: bool = eqx.field(static=True, default=True)

    @property
    def _keeps_sets_apart(self) -> bool:
        return False

    @property
    def _has_core(self) -> bool:
        return self.finish

    def _step_limit(self, max_steps: int | None) -> int:
        default = _MAX_STEPS_WITH_FINISH if self.finish else _MAX_STEPS_WITHOUT
        return default if max_steps is None else max_steps

    def _steps(
        self, task: Task, start: Iterate, max_steps: int | None, with_momentum: bool
    ) -> Outcome:
        limit, plan = self._step_limit(max_steps), task.plan
        limit -= limit // 2 * self.finish  # those are the core's
        stride = _stride(plan.stride, limit, divides=not self.finish)
        pace = plan.pace if self.finish else _PACE_WITHOUT_FINISH
        first_order = FirstOrder(task, pace, with_momentum, stride, start.steps)
        state = run_loop(
            first_order.advance,
            first_order.start(start),
            limit - stride + 1,
            plan.steps,
            goes_on=lambda state: with_momentum or state.memory.is_spectral,
        )
        return Outcome(first_order.finish(state))

    def _attempt(self, task: Task, start: Iterate, max_steps: int | None) -> Outcome:
        """Forces that nearly cancel would magnify its residual beyond the promise."""
        end = self._steps(task, start, max_steps, with_momentum=False).iterate
        precision, multipliers = (
            precision_of(end.x),
            task.problem.stack.of_hard_part(end.multipliers),
        )
        net = max_abs(task.problem.x0 - end.x) + task.tolerance.threshold(
            end.x, max_abs(end.x)
        )
        is_plain = max_abs(multipliers) <= precision.promise / precision.tol * net
        return Outcome(
            end._replace(status=jnp.maximum(end.status, status_of(is_plain)))
        )

    def _run(self, task: Task, start: Iterate, max_steps: int | None) -> Outcome:
        """In place of the core."""
        return self._steps(task, start, max_steps, with_momentum=True)

    def _check_entropic(self) -> None:
        """It takes Newton steps throughout, which factorise only with `finish`."""

    def _run_entropic(self, task: EntropicTask, max_steps: int | None) -> EntropicEnd:
        limit = _MAX_STEPS_WITH_FINISH if max_steps is None else max_steps
        return entropic_newton(task, limit)

    def _record(self, task: Task, start: Iterate, steps: int) -> History:
        first_order = FirstOrder(task, _PACE_WITHOUT_FINISH, True, 1, start.steps)

        def describe(before: Iterate, after: Iterate) -> History:
            before, after = first_order.finish(before), first_order.finish(after)
            change = after.multipliers - before.multipliers
            return History(
                after.x,
                inner(change, change),
                distance_bound_near(task.problem, after.x, after.multipliers),
                jnp.array(jnp.inf, change.dtype),
            )

        return record_loop(
            first_order.advance, first_order.start(start), steps, describe
        )


def _stride(planned: int, max_steps: int, divides: bool) -> int:
    """The planned steps between tests, or fewer to end at `max_steps`."""
    longest = min(max_steps, planned)
    fits = (k for k in range(longest, 1, -1) if not divides or max_steps % k == 0)
    return next(fits, 1)
