"""Solving linked leaves: a fast attempt, float64 for what it leaves, and the derivative."""

from functools import partial

import jax.numpy as jnp

from .._derivative.factorised import Factorised
from .._lowering.lower import Lowering
from .._lowering.part_kinds import FlatPart
from .._lowering.simplify import Simplified, simplify
from .._paths.active_set import ActiveSet
from .._paths.base import AbstractPath, Found, Request, Wanted
from .._paths.closed_form import ClosedForm
from .._paths.iterating import Iteration
from .._paths.newton import Newton
from .._plan.core import plan_handover
from .._plan.path import Attempting, Route, fits_one_kernel, plan_route
from .._plan.rewrites import plan_lowering
from .._problem.verdict import has_answer, has_status
from .._runtime.arrays import Count, Vector, constant, with_value
from .._runtime.float64 import in_float64
from .._runtime.lanes import in_one_kernel
from .._runtime.queue import once_in_groups
from .._solution import Status
from .answer import Answer
from .claim import Claim
from .report import report
from .rounds import Pull, play_once, run_rounds


def _posed(part: FlatPart, request: Request) -> tuple[FlatPart, Lowering]:
    """Only the default method can work with an objective that is not Euclidean."""
    part = part.keeping() if request.needs.has_core else part.absorbing()
    kept = part.metric if part.keeps_metric else None
    return part, plan_lowering(request.needs, kept)


def _solve_exactly(request: Request, is_first: bool, arguments: tuple) -> Claim:
    """From the part as it was given, since even scaling its rows may round too much."""
    part, tol, warm, status, steps = arguments
    request = request._replace(tol=tol)
    part, lowering = _posed(part, request)
    if request.needs.has_core:
        lowering = lowering._replace(final_rules=())
    # What rounding explains in the data has been told in their own precision.
    simplified = simplify(part, lowering, tol)._replace(status=status)
    if request.needs.has_core:
        path = Newton(simplified, request, warm, is_first)
    else:
        path = Iteration(simplified, request, warm)
    return Claim.of(path, *run_rounds(path, steps))


def _attempted(
    simplified: Simplified, request: Request, warm: Vector | None, route: Route
) -> tuple[AbstractPath, Found, Pull]:
    if route.active_set is not None:
        path = ActiveSet(simplified, request, warm, route.active_set)
        if fits_one_kernel(simplified.given, route.active_set):
            return path, *in_one_kernel(partial(play_once, path))
    elif route.attempt == Attempting.CLOSED_FORM:
        path = ClosedForm(simplified, request)
    else:
        path = Iteration(simplified, request, warm, is_fast=True)
    return path, *play_once(path)


def _solve_by_rule(
    given: FlatPart,
    simplified: Simplified,
    request: Request,
    warm: Vector | None,
    route: Route,
) -> tuple[Claim, Vector]:
    """The claim, and its x with derivatives."""
    part, status, is_first = simplified.part, simplified.status, route.attempt is None
    grouping = plan_handover(simplified.scaled.stack, part.curvature, part.x0, is_first)

    given = constant(given)  # no derivative may enter the loops that close over it

    def exactly(warm: Vector | None, steps: Count) -> Claim:
        solve = partial(_solve_exactly, request._replace(tol=None), is_first)
        return in_float64(solve, (given, request.tol, warm, status, steps), given.x0)

    quick, is_proven = None, jnp.array(False)
    if is_first:
        claim = exactly(warm, jnp.int32(0))
    else:
        path, found, pull = _attempted(simplified, request, warm, route)
        claim, quick = Claim.of(path, found, pull), path.quick_solver(found)
        is_proven = has_status(claim.status, Status.CONVERGED)
        if not request.is_draft:
            warm = constant(simplified.plain.backward(claim.multipliers))
            is_open = has_status(claim.status, Status.MAX_STEPS)
            claim = once_in_groups(
                partial(exactly, warm, claim.steps), claim, grouping, is_open
            )
    is_shared = is_first and simplified.scaled.stack.is_equalities
    lowering = _posed(given, request)[1]
    solver = Factorised(
        part,
        quick,
        is_proven,
        has_answer(claim.status),
        lowering,
        None if is_shared else grouping,
    )
    return claim, claim.differentiable(simplified, request, solver)


def solve_flat(given: FlatPart, request: Request, state: Vector | None) -> Answer:
    given = given.with_some_rows()
    simplified = simplify(*_posed(given, request), request.tol)
    part, bystanders = simplified.part, simplified.bystanders
    request.method._check(simplified.given, part.x0)
    route = plan_route(simplified, request.needs)
    if route.is_direct:
        path = ClosedForm(simplified, request)
        found, pull = run_rounds(path, jnp.int32(0))
        claim, x = Claim.of(path, found, pull), path.differentiable(found, pull.reach)
    else:
        warm = None if state is None else simplified.from_state(state)
        claim, x = _solve_by_rule(given, simplified, request, warm, route)
    x = with_value(claim.x, x)
    answer = Answer(
        part.x0 - x if part.is_polar else x, claim.status, bystanders.box, None, None
    )
    if request.wanted == Wanted.REPORT:
        answer = answer._replace(report=report(simplified, request, claim))
    elif request.wanted == Wanted.VALUE or route.attempt == Attempting.CLOSED_FORM:
        return answer
    multipliers = simplified.plain.backward(claim.multipliers)
    multipliers = simplified.given.with_hard_scaled(multipliers, 1 / claim.pull.share)
    if (saved := bystanders.saved(claim.pull.reach)) is not None:
        multipliers += bystanders.multipliers(constant(part.metric).force(saved))
    return answer._replace(
        state=jnp.nan_to_num(constant(simplified.to_state(multipliers)))
    )
