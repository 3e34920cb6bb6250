"""The core, with the metric left as it is.

Only its diagonal is folded in, so no R⁻¹ spreads the rows or magnifies a linear term.
"""

import jax.numpy as jnp

from .._constants.precision import DOUBLE, precision_of, promise_at
from .._core.starts import run_core
from .._lowering.simplify import Simplified
from .._methods.base import Iterate, Outcome, Task
from .._plan.core import Start, plan_core
from .._problem.blocks import Problem
from .._problem.verdict import status_of
from .._runtime.arrays import Flag, Vector, epsilon, max_abs, select, strict_max
from .base import Request
from .iterating import AbstractIteration


class Newton(AbstractIteration):
    def __init__(
        self,
        simplified: Simplified,
        request: Request,
        is_first: bool,
    ):
        """It `is_first` unless a fast attempt has handed over."""
        # Its last digits cost a step or two, and tell tight rows from slack ones.
        is_loose = promise_at(request.tol) > precision_of(request.tol).promise
        tol = jnp.where(is_loose, request.tol, jnp.minimum(request.tol, DOUBLE.tol))
        request = request._replace(tol=tol, is_default_tol=False)
        part = simplified.part
        super().__init__(simplified, request, simplified.scaled, part.frame)
        self.curvature = part.curvature
        is_singular = part.metric.is_singular
        self.plan = plan_core(
            self.stack, self.curvature, part.x0, is_first, is_singular
        )
        if is_singular is not None and self.stack.is_soft and self.linear is None:
            # Later rounds put the soft sets' force there, since M⁻¹ may not exist.
            self.linear = jnp.zeros_like(part.x0)

    def _start(self, problem: Problem, warm: Vector) -> tuple[Vector, Vector]:
        """Where a warm start leads. Newton's steps ask only that it be moderate."""
        force = self.frame.whiten(problem.imbalance(problem.x0, warm))
        y = problem.x0 - self.frame.whiten(self.metric.displacement(force))
        takes_signs = self.plan.start == Start.INTERIOR  # which rounding leaves alone
        limit = (
            DOUBLE if takes_signs else precision_of(y)
        ).max_warm_start * problem.size
        size = strict_max(jnp.abs(jnp.concatenate([y, warm])))
        is_usable = jnp.any(warm != 0) & (size <= limit)
        return select(is_usable, (y, warm), (problem.x0, jnp.zeros_like(warm)))

    def _run(self, task: Task, start: Iterate, may_be_warm: bool) -> Outcome:
        is_warm = jnp.any(start.multipliers != 0) if may_be_warm else None
        max_steps = self.request.method._step_limit(self.request.max_steps)
        end = run_core(task, start, is_warm, max_steps)
        if self.simplified.part.has_curvature:
            is_sure = status_of(~self._is_face_unsure(end))
            end = end._replace(status=jnp.maximum(end.status, is_sure))
        return Outcome(end)

    def _is_face_unsure(self, end: Iterate) -> Flag:
        """Whether a row holds a nearly weightless entry by a force lost in rounding.

        Only that force's sign tells whether the entry belongs far from the row.
        """
        eps, promise = epsilon(end.x), precision_of(end.x).promise
        is_weak = self.metric.stiffness < 10 * eps / promise * self.frame.stiffness
        if self.metric.costless is not None:  # the equalities are known to hold those
            is_weak &= ~self.metric.costless
        noise = 100 * eps * jnp.maximum(max_abs(end.x), max_abs(end.multipliers))
        is_unsure = jnp.array(False)
        for block, own in self.stack.each(end.multipliers):
            if block.is_linear and not block.is_equalities:
                bounds, image = block.bounds, block.operator.apply(end.x)
                is_tight = jnp.logical_or(*bounds.face(image, noise))
                is_idle = (
                    is_tight & (jnp.abs(own) <= noise) & (bounds.lower < bounds.upper)
                )
                touched = block.operator.adjoint(is_idle.astype(own.dtype)) != 0
                is_unsure |= jnp.any(
                    self.bystanders.only_tied(touched & is_weak, False)
                )
        return is_unsure
