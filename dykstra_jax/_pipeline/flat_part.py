"""Solving linked leaves: simplify, take a path to the judge, and differentiate."""

from functools import partial

import jax.numpy as jnp

from .._lowering.lower import Lowering
from .._lowering.part_kinds import FlatPart
from .._lowering.simplify import Simplified, simplify
from .._paths.active_set import ActiveSet
from .._paths.base import AbstractPath, Found, Pull, Request, Wanted
from .._paths.closed_form import ClosedForm
from .._paths.iterating import Iteration
from .._plan.fallbacks import warn_of_hidden_rows
from .._plan.path import ActiveSetPlan, Route, fits_one_kernel, plan_route
from .._plan.rewrites import plan_lowering
from .._problem.verdict import has_status, status_of
from .._runtime.arrays import Vector, constant, with_value
from .._runtime.lanes import in_one_kernel
from .._runtime.queue import once_in_groups
from .._solution import Status
from .answer import Answer
from .exact import Exact
from .report import report
from .rounds import play_once


def _handed_over(
    fast: AbstractPath, exact: Exact, state: Vector | None
) -> tuple[Found, Pull, Vector]:
    """What is found in the end, from where, and its x with derivatives."""
    play = partial(play_once, fast, fast.warm_start(state))
    is_small = isinstance(fast, ActiveSet) and fits_one_kernel(
        fast.simplified.given, fast.plan
    )
    first, pull = in_one_kernel(play) if is_small else play()
    if (is_singular := exact.simplified.part.metric.is_singular) is not None:
        # It had a stand-in, which only the core can do without.
        own = status_of(False, invalid=exact.is_closed_form)
        first = first._replace(status=jnp.where(is_singular, own, first.status))
    found = first if exact.is_closed_form else first._replace(details=None)
    if fast.repeats and not exact.request.is_draft:
        rounds = partial(exact.find, first.multipliers, first.steps)
        is_open = has_status(first.status, Status.MAX_STEPS)
        found, pull = once_in_groups(rounds, (found, pull), exact.grouping, is_open)
    if isinstance(fast, ClosedForm) and exact.is_closed_form:
        return found, pull, fast.differentiable(found, pull.reach)
    is_proven = has_status(first.status, Status.CONVERGED)
    quick = fast.quick_solver(first)
    return found, pull, exact.differentiable(found, pull, quick, is_proven)


def _solve(
    simplified: Simplified, request: Request, lowering: Lowering, state: Vector | None
) -> tuple[Found, Pull, Vector]:
    route = plan_route(simplified, request.needs)
    exact = Exact(simplified, request, lowering, route)
    if route is None:
        found, pull = exact.find(state, jnp.int32(0))
        return found, pull, exact.differentiable(found, pull, None, jnp.array(False))
    if isinstance(route, ActiveSetPlan):
        fast = ActiveSet(simplified, request, route)
    elif route == Route.FIRST_ORDER:
        fast = Iteration(simplified, request, is_fast=True)
    else:
        fast, state = ClosedForm(simplified, request), None
    return _handed_over(fast, exact, state)


def solve_flat(part: FlatPart, request: Request, state: Vector | None) -> Answer:
    part, state = part.with_some_rows(), state if part.stack.blocks else None
    if part.is_polar or not request.needs.has_core:
        part = part.demanding_costs()
    # Only the default method can work with an objective that is not Euclidean.
    part = part.keeping() if request.needs.has_core else part.absorbing()
    lowering = plan_lowering(request.needs, part)
    simplified = simplify(part, lowering, request.tol)
    part, bystanders = simplified.part, simplified.bystanders
    request.method._check(simplified.given, part.x0)
    if request.needs.has_core:
        warn_of_hidden_rows(simplified.plain.stack)
    found, pull, x = _solve(simplified, request, lowering, state)
    alone = constant(part.x0)
    alone = alone if bystanders.box is None else bystanders.box.nearest(alone)
    found = found._replace(x=bystanders.only_tied(found.x, alone))
    x = with_value(found.x, x)
    answer = Answer(
        part.x0 - x if part.is_polar else x, found.status, bystanders.box, None, None
    )
    if request.wanted == Wanted.REPORT:
        answer = answer._replace(report=report(simplified, request, pull, found))
    elif (
        request.wanted == Wanted.VALUE
        or plan_route(simplified, request.needs) == Route.CLOSED_FORM
    ):
        return answer
    multipliers = simplified.plain.backward(found.multipliers)
    multipliers = simplified.given.with_hard_scaled(multipliers, 1 / pull.share)
    if (saved := bystanders.saved(pull.reach)) is not None:
        multipliers += bystanders.multipliers(constant(part.metric).force(saved))
    both = simplified.to_state(multipliers), simplified.units.backward(multipliers)
    state, multipliers = map(jnp.nan_to_num, constant(both))
    return answer._replace(state=state, multipliers=multipliers)
