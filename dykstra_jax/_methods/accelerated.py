"""The default method."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp

from .._runtime.arrays import Count, Flag, inner
from .._runtime.loops import when, while_loop
from .._solution import History
from .base import (
    AbstractMethod,
    Iterate,
    Outcome,
    Task,
    distance_bound_near,
    outcome_near,
    record_loop,
    run_loop,
)
from .entropic.newton import entropic_newton
from .entropic.task import EntropicEnd, EntropicTask
from .first_order import FirstOrder
from .interior import interior_steps
from .newton import newton_finish

_PACE_WITHOUT_FINISH = 20
_WARM_STEPS = 15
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
    def _takes_active_set(self) -> bool:
        return self.finish

    def _run(self, task: Task, start: Iterate, max_steps: int | None) -> Outcome:
        if max_steps is None:
            max_steps = _MAX_STEPS_WITH_FINISH if self.finish else _MAX_STEPS_WITHOUT
        plan, reserved = task.plan, max_steps // 2 if self.finish else 0
        stride = _stride(plan.stride, max_steps - reserved, divides=not self.finish)
        pace = plan.pace if self.finish else _PACE_WITHOUT_FINISH
        first_order = FirstOrder(task, pace, not self.finish, stride, start.steps)
        state = run_loop(
            first_order.advance,
            first_order.start(start),
            max_steps - reserved - stride + 1,
            plan.steps,
            goes_on=lambda state: not self.finish or state.memory.is_spectral,
        )
        state = first_order.finish(state)
        is_slow = state.is_open
        if self.finish:
            is_warm = jnp.any(start.multipliers != 0)
            state = finish_if_open(task, state, is_warm, max_steps)
        return outcome_near(task.problem, state, is_slow)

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


def finish_if_open(
    task: Task, state: Iterate, is_warm: Flag | None, max_steps: int | None
) -> Iterate:
    if task.is_draft:
        return state
    # Without `when`, the compiler would hoist its set-up out and always run it.
    return when(state.is_open, partial(finish, task, state, is_warm, max_steps), state)


def finish(
    task: Task, start: Iterate, is_warm: Flag | None, max_steps: int | None
) -> Iterate:
    """Newton steps, after any interior ones. `is_warm` is `None` if no start can be."""
    max_steps = _MAX_STEPS_WITH_FINISH if max_steps is None else max_steps
    if (solver := task.plan.interior) is None:
        return newton_finish(task, start, max_steps)
    if is_warm is None:
        start = interior_steps(task, solver, start, start.is_open, max_steps)
        return newton_finish(task, start, max_steps)

    def attempt(carry: tuple[Iterate, Count]) -> tuple[Iterate, Count]:
        # Interior steps forget a warm start, so it first gets a few Newton steps.
        state, stage = carry
        is_last = stage == 1
        state = interior_steps(task, solver, state, state.is_open & is_last, max_steps)
        limit = jnp.where(is_last, max_steps, state.steps + _WARM_STEPS)
        return newton_finish(task, state, jnp.minimum(limit, max_steps)), stage + 1

    first = start, (~is_warm).astype(jnp.int32)
    return while_loop(lambda c: c[0].is_open, attempt, first, 2, lambda c: c[1])[0]


def _stride(planned: int, max_steps: int, divides: bool) -> int:
    """The planned steps between tests, or fewer to end at `max_steps`."""
    longest = min(max_steps, planned)
    fits = (k for k in range(longest, 1, -1) if not divides or max_steps % k == 0)
    return next(fits, 1)
