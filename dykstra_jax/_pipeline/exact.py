"""Rounds in float64 for whatever a fast attempt cannot prove, and the derivative."""

import functools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.convexity import flat_direction
from .._derivative.factorised import Factorised
from .._derivative.rule import (
    AbstractQuickSolver,
    Optimum,
    differentiable,
    without_derivative,
)
from .._lowering.lower import Lowering
from .._lowering.simplify import Simplified, simplify
from .._paths.base import Found, Pull, Request
from .._paths.closed_form import ClosedForm
from .._paths.iterating import Iteration
from .._paths.newton import Newton
from .._plan.core import plan_handover
from .._plan.grouping import plan_grouping
from .._plan.path import ActiveSetPlan, Route
from .._problem.blocks import Problem
from .._problem.scale import Scale
from .._problem.verdict import has_answer, status_of
from .._runtime.arrays import Count, Flag, Vector, constant, select
from .._runtime.float64 import in_float64
from .._runtime.groups import Grouping
from .._runtime.loops import when
from .rounds import run_rounds


class _Choice(NamedTuple):
    """What the rounds know before they see any array."""

    lowering: Lowering
    is_first: bool
    is_closed_form: bool


def _unless_flat(simplified: Simplified) -> Simplified:
    """A singular metric is invalid, unless the equalities make up for it."""
    part, stack = simplified.part, simplified.scaled.stack
    if (is_singular := part.metric.is_singular) is None:
        return simplified
    is_convex = when(
        is_singular,
        lambda: jnp.logical_and(*flat_direction(part, stack)[:2]),
        jnp.array(True),
    )
    status = jnp.maximum(simplified.status, status_of(False, invalid=~is_convex))
    return simplified._replace(status=status)


def _rounds(choice: _Choice, arguments: tuple) -> tuple[Found, Pull]:
    """The rows are scaled anew, since even that rounding may be too much."""
    lowering, is_first, is_closed_form = choice
    part, status, request, warm, steps = arguments
    takes_core = request.needs.has_core and not is_closed_form
    if takes_core:
        lowering = lowering._replace(final_rules=())
    # Only the user's precision tells which bounds cross by mere rounding.
    simplified = simplify(part.absorbing_anew(), lowering, request.tol)
    simplified = simplified._replace(status=status)
    if takes_core:
        simplified = _unless_flat(simplified)
    if is_closed_form:
        path = ClosedForm(simplified, request)
    elif request.needs.has_core:
        path = Newton(simplified, request, is_first)
    else:
        path = Iteration(simplified, request, is_fast=False)
    return run_rounds(path, path.warm_start(warm) if is_first else warm, steps)


class Exact:
    """What follows the fast attempt of the `route`, or stands in its place.

    A closed form that is in no doubt is its own best method.
    """

    def __init__(
        self,
        simplified: Simplified,
        request: Request,
        lowering: Lowering,
        route: Route | ActiveSetPlan | None,
    ):
        self.simplified, self.request, self.lowering = simplified, request, lowering
        self.is_first = route is None
        self.is_closed_form = route == Route.CLOSED_FORM and not simplified.doubts

    @functools.cached_property
    def grouping(self) -> Grouping:
        part, stack = self.simplified.part, self.simplified.scaled.stack
        if self.is_closed_form:
            return plan_grouping(1, part.x0.size)
        return plan_handover(stack, part.curvature, part.x0, self.is_first)

    def find(self, warm: Vector | None, steps: Count) -> tuple[Found, Pull]:
        """`warm` is the user's state, or else the fast attempt's multipliers."""
        simplified, request, part = self.simplified, self.request, self.simplified.part
        choice = _Choice(self.lowering, self.is_first, self.is_closed_form)
        arguments = part, simplified.status, request, warm, steps
        return in_float64(partial(_rounds, choice), arguments, part.x0)

    def differentiable(
        self,
        found: Found,
        pull: Pull,
        quick: AbstractQuickSolver | None,
        is_proven: Flag,
    ) -> Vector:
        """`found.x`, with the derivatives of the projection of the pulled point."""
        simplified, part = self.simplified, self.simplified.part
        bystanders = simplified.bystanders
        stack, frame, curvature = simplified.held, part.frame, part.curvature
        start, force = simplified.moving(pull.reach, takes_force=curvature is not None)
        forces = [own for own in (part.linear, force) if own is not None]
        slope = frame.restore(sum(forces[1:], forces[0])) if forces else None
        problem = Problem(frame.whiten(start), stack, curvature, slope)
        y = bystanders.only_tied(*constant((frame.whiten(found.x), problem.x0)))
        if not (self.request.method._finds_nearest or stack.is_affine):
            return frame.restore(without_derivative(y, problem))
        multipliers = stack.with_hard_scaled(
            simplified.scaled.forward(found.multipliers), 1 / pull.share
        )
        assert found.sides is not None
        # Faces that are not rowwise are told from x as it has been rounded.
        scale = Scale(pull.x0_size, bystanders.tied)
        margin = frame.shrinkage * jnp.maximum(found.margin, scale.margin(found.x))
        optimum = Optimum(y, multipliers, found.sides, margin)
        # Whatever a failed example left behind must not reach a shared gradient.
        is_sound = has_answer(found.status) & jnp.isfinite(
            found.x.sum() + multipliers.sum()
        )
        blank = jax.tree.map(jnp.zeros_like, optimum)._replace(x=problem.x0)
        grouping = None if self.is_first and stack.is_equalities else self.grouping
        solver = Factorised(part, quick, is_proven, is_sound, self.lowering, grouping)
        y, _ = differentiable(
            problem, select(is_sound, constant(optimum), constant(blank)), solver
        )
        return simplified.restored(frame, y, problem.x0, start)
