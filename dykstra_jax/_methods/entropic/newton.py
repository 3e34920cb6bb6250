"""The default method: Newton's steps on the multipliers, as the temperature falls.

Each pass forms the point anew, so that the loop carries nothing of its size.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._atoms.exponential import overflows
from ..._constants.precision import promise_at
from ..._problem.entropic import Residuals, in_two_parts
from ..._problem.entropic_verdict import proves_support_empty
from ..._problem.verdict import status_of
from ..._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    epsilon,
    max_abs,
    nonzero_or_one,
    select,
)
from ..._runtime.loops import when
from ..base import Iterate, run_loop
from .balancing import balancing
from .cooling import COOLING, SETTLED, first_temperature
from .steps import Anchor, Step, Stepper
from .task import NEAR_START, EntropicEnd, EntropicTask

_RADIUS = 4.0
_PATIENCE = 8  # the steps that small rows get, once all hold at the scale
_HOPELESS = 40  # steps in a row that are lost in rounding


class _Memory(NamedTuple):
    """Between two passes.

    Attributes:
        earlier: The multipliers at which the last stage ended.
        near: The passes since all rows hold at the scale.
        idle: The passes since a step promised more than rounding.
    """

    anchor: Anchor
    step: Step
    temperature: Scalar
    earlier: Vector
    radius: Scalar
    near: Count
    idle: Count


class _Newton:
    def __init__(self, task: EntropicTask):
        self.task, self.problem = task, task.problem
        self.promise, self.least_scale = promise_at(task.tol), task.problem.least_scale
        self.tol, self.loose_tol = task.strict_tol, task.tightened(self.promise / 50)
        self.hottest = first_temperature(task.problem)

    def start(self) -> Iterate:
        near_enough = jnp.where(self.hottest > 1, SETTLED, NEAR_START)
        first, is_warm = self.task.start(near_enough)
        if self.task.plan.balances:
            first = select(
                is_warm, first, in_two_parts(balancing(self.problem, self.hottest))
            )
        zeros, one = jnp.zeros_like(first.fine), jnp.ones_like(self.tol)
        anchor, none = Anchor(first, zeros, one, jnp.array(False)), jnp.int32(0)
        temperature = jnp.where(is_warm, 1, self.hottest)
        memory = _Memory(
            anchor, Step.untried(first), temperature, zeros, _RADIUS * one, none, none
        )
        return Iterate(zeros[:0], zeros[:0], self.task.status, none, memory)

    def _is_still(self, last: _Memory, error: Scalar, scale: Scalar) -> Flag:
        """A small residual may hide a large error, but then x is still on the move."""
        step, length = last.step, max_abs(last.step.change)
        # Along a chain of weak links, the residuals add up to more than a step moves.
        summed = jnp.where(length > 1, step.rise / jnp.maximum(length, 1) / 2, 0)
        rate = jnp.minimum(error / nonzero_or_one(last.anchor.error), 1)
        return (
            jnp.maximum(step.move, summed) * jnp.sqrt(rate) <= self.promise / 4 * scale
        )

    def _knows_forces(self, residuals: Residuals) -> Flag | bool:
        """A firm spring can share a force with other rows in any way, within `tol`.

        The derivative needs their true shares.
        """
        if not self.problem.rest.has_springs:
            return True
        compliance, sizes = self.problem.limits.compliance, residuals.sizes
        misses = jnp.abs(residuals.errors) * (sizes + compliance)
        least = jnp.min(jnp.where(compliance > 0, compliance, jnp.inf))
        return jnp.all(
            misses <= self.promise * least + 16 * epsilon(sizes) * (sizes + compliance)
        )

    def _is_empty(self, state: Iterate, x: Vector, is_violated: Flag) -> Flag:
        """By a long step, or in turn by the sum of all steps, in case they zigzag."""
        step = state.memory.step
        direction = jnp.where(state.steps % 2 == 0, step.change, step.end.total)
        return when(
            is_violated & (max_abs(step.change) > 4 * _RADIUS),
            lambda: proves_support_empty(self.problem, direction, x),
            jnp.array(False),
        )

    def advance(self, state: Iterate) -> Iterate:
        last: _Memory = state.memory
        step, temperature, multipliers = last.step, last.temperature, last.step.end
        stepper = Stepper(self.task, last.anchor, step, temperature)
        response = self.problem.respond(multipliers, temperature)
        x, residuals = response.x, self.problem.residuals(multipliers.total, response.x)
        is_taken, radius = stepper.tried(stepper.fall(x, residuals.image), last.radius)

        scale, is_hot = jnp.maximum(jnp.max(x), self.least_scale), temperature > 1
        error, loose_error = residuals.error, residuals.error_at(scale)
        is_near = loose_error <= jnp.where(is_hot, SETTLED, self.loose_tol)
        near = jnp.where(is_near, last.near + 1, 0)
        is_exact = (error <= self.tol) & self._knows_forces(residuals)
        is_done = jnp.where(is_hot, error <= SETTLED, is_exact) | (near > _PATIENCE)
        converged = is_done & ~is_hot & self._is_still(last, error, scale)
        cools = is_done & is_hot & is_taken
        empty = self._is_empty(state, x, loose_error > self.loose_tol)

        # A stage starts where the last two point.
        trend = (multipliers.total - last.earlier) / COOLING
        trend = jnp.where(temperature == self.hottest, 0, trend)
        cooler = Step.untried(stepper.onwards(trend, residuals.slope))
        goes_on = is_taken & ~cools & ~converged
        newton = stepper.newton(response, residuals, radius, goes_on)
        shorter = stepper.shortened(~is_taken & ~converged)
        reached = Anchor(multipliers, residuals.image, error, overflows(x))
        is_idle = ~(step.rise > step.noise) | (radius < _RADIUS / 1e3)
        memory = _Memory(
            select(is_taken | converged, reached, last.anchor),
            select(is_taken, select(cools, cooler, newton), shorter),
            jnp.where(cools, temperature / COOLING, temperature),
            jnp.where(cools, multipliers.total, last.earlier),
            jnp.where(cools, _RADIUS, radius),
            jnp.where(cools, 0, near),
            jnp.where(is_idle & ~cools, last.idle + 1, 0),
        )
        status = status_of(converged, empty)
        return state._replace(status=status, steps=state.steps + 1, memory=memory)


def entropic_newton(task: EntropicTask, max_steps: int) -> EntropicEnd:
    newton = _Newton(task)
    end = run_loop(
        newton.advance,
        newton.start(),
        max_steps + 1,  # the first pass only looks at the start
        task.plan.grouping,
        goes_on=lambda state: state.memory.idle < _HOPELESS,
    )
    multipliers = end.memory.anchor.multipliers
    response = task.problem.respond(multipliers, jnp.ones_like(task.tol))
    multipliers = task.problem.extend(multipliers.total, response)
    return EntropicEnd(
        response.x, multipliers, end.status, jnp.maximum(end.steps - 1, 0)
    )
