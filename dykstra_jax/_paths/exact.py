"""The path in float64, for whatever a fast attempt cannot prove, and the derivative."""

from functools import partial

import jax
import jax.numpy as jnp

from .._derivative.factorised import Factorised
from .._derivative.rule import (
    AbstractQuickSolver,
    Optimum,
    differentiable,
    without_derivative,
)
from .._lowering.lower import Lowering
from .._lowering.simplify import Simplified, normal_form
from .._plan.core import plan_handover
from .._problem.blocks import Problem
from .._problem.scale import Scale
from .._problem.verdict import has_answer
from .._runtime.arrays import Flag, Vector, constant, select
from .._runtime.float64 import in_float64
from .base import AbstractPath, Attempt, Found, Pull, Request
from .iterating import Iteration
from .newton import Newton


def _find_exactly(
    request: Request, lowering: Lowering, is_first: bool, arguments: tuple
) -> Found:
    """The rows are scaled anew, since even that rounding may be too much."""
    part, bystanders, status, tol, attempt = arguments
    request, form = request._replace(tol=tol), normal_form(part, lowering)
    if request.needs.has_core:
        lowering = lowering._replace(final_rules=())
    simplified = Simplified.of(part, form, bystanders, status, lowering, tol)
    if request.needs.has_core:
        return Newton(simplified, request, is_first).find(attempt)
    return Iteration(simplified, request, is_fast=False).find(attempt)


class Exact(AbstractPath):
    """It `is_first` unless a fast attempt comes before it."""

    def __init__(
        self,
        simplified: Simplified,
        request: Request,
        lowering: Lowering,
        is_first: bool,
    ):
        super().__init__(simplified, request)
        self.lowering, self.is_first = lowering, is_first
        part, stack = simplified.part, simplified.scaled.stack
        self.grouping = plan_handover(stack, part.curvature, part.x0, is_first)

    @property
    def pulls(self) -> bool:
        return super().pulls and self.request.method._finds_nearest

    def find(self, attempt: Attempt) -> Found:
        simplified, request = self.simplified, self.request
        find = partial(
            _find_exactly, request._replace(tol=None), self.lowering, self.is_first
        )
        masks = self.bystanders._replace(stack=None, lone_rows=[], bounds=[])
        arguments = simplified.part, masks, simplified.status, request.tol, attempt
        return in_float64(find, arguments, attempt.start)

    def differentiable(
        self,
        found: Found,
        pull: Pull,
        quick: AbstractQuickSolver | None,
        is_proven: Flag,
    ) -> Vector:
        """`found.x`, with the derivatives of the projection of the pulled point."""
        simplified, part = self.simplified, self.simplified.part
        start, stack, frame = simplified.moving(pull.reach), simplified.held, part.frame
        slope = None if part.linear is None else frame.restore(part.linear)
        problem = Problem(frame.whiten(start), stack, part.curvature, slope)
        y = self.bystanders.only_tied(*constant((frame.whiten(found.x), problem.x0)))
        if not (self.request.method._finds_nearest or stack.is_affine):
            return frame.restore(without_derivative(y, problem))
        multipliers = stack.with_hard_scaled(
            simplified.scaled.forward(found.multipliers), 1 / pull.share
        )
        assert found.sides is not None
        # Faces that are not rowwise are told from x as it has been rounded.
        scale = Scale(pull.x0_size, self.bystanders.tied)
        margin = frame.shrinkage * jnp.maximum(found.margin, scale.margin(found.x))
        optimum = Optimum(y, multipliers, found.sides, margin)
        # Whatever a failed example left behind must not reach a shared gradient.
        is_sound = has_answer(found.status) & jnp.isfinite(
            found.x.sum() + multipliers.sum()
        )
        blank = jax.tree.map(jnp.zeros_like, optimum)._replace(x=problem.x0)
        grouping = None if self.is_first and stack.is_equalities else self.grouping
        solver = Factorised(part, quick, is_proven, is_sound, self.lowering, grouping)
        y = differentiable(
            problem, select(is_sound, constant(optimum), constant(blank)), solver
        )
        return simplified.restored(frame, y, problem.x0, start)
