"""Solving linked leaves: simplify, take a path to the judge, and differentiate."""

import jax.numpy as jnp

from .._linalg.metric import FullMetric
from .._lowering.lower import FlatPart
from .._lowering.simplify import Simplified, simplify
from .._paths.active_set import ActiveSet
from .._paths.base import AbstractPath, Request, Wanted
from .._paths.closed_form import ClosedForm
from .._paths.iteration import Iteration
from .._plan.path import is_closed_form, plan_active_set
from .._plan.rewrites import plan_lowering
from .._runtime.arrays import Vector, constant, matmul, with_value
from .answer import Answer
from .report import report
from .rounds import run_rounds


def _path(
    simplified: Simplified, request: Request, state: Vector | None
) -> AbstractPath:
    part, final = simplified.part, simplified.final.stack
    if is_closed_form(final, request.needs):
        return ClosedForm(simplified, request, None)
    warm = None if state is None else simplified.from_state(state)
    plan = plan_active_set(
        simplified.plain.stack, part.x0.size, part.metric, request.needs
    )
    if plan is not None and final.is_rowwise:
        return ActiveSet(simplified, request, warm, plan)
    return Iteration(simplified, request, warm)


def _moving(simplified: Simplified, start: Vector, saved: Vector) -> Vector:
    """`start`, which is x0 less `saved`, with the derivatives that make up for that.

    The bounds' force M · saved is left out. As rows and metric move, so would it.
    """
    part, bystanders = simplified.part, simplified.bystanders
    start = with_value(start, jnp.where(saved == 0, part.x0, 0))
    if not bystanders.has_bounds:
        return start
    drag = bystanders.drag(simplified.given, constant(part.metric).force(saved))
    if isinstance(part.metric, FullMetric):
        matrix = part.metric.matrix
        drag = (0 if drag is None else drag) - matmul(saved, matrix - constant(matrix))
    return start if drag is None else start - part.metric.displacement(drag)


def solve_flat(part: FlatPart, request: Request, state: Vector | None) -> Answer:
    simplified = simplify(part, plan_lowering(request.needs), request.tol)
    request.method._check(simplified.given, part.x0)
    path, bystanders = _path(simplified, request, state), simplified.bystanders
    last, found = run_rounds(path)

    x0, start = constant(part.x0), bystanders.pulled(last.reach)
    saved = jnp.where(bystanders.is_free(x0), 0, bystanders.x0 - start)
    alone = x0 if bystanders.box is None else bystanders.box.nearest(x0)
    found = found._replace(x=bystanders.only_tied(found.x, alone))
    moving = path.differentiable(
        _moving(simplified, start, saved), found, 1 / last.share
    )
    x = with_value(found.x, moving)
    answer = Answer(
        part.x0 - x if part.is_polar else x, found.status, bystanders.box, None, None
    )
    if request.wanted == Wanted.REPORT:
        answer = answer._replace(report=report(simplified, request, last, found))
    elif request.wanted == Wanted.VALUE or isinstance(path, ClosedForm):
        return answer
    multipliers = simplified.given.with_hard_scaled(found.multipliers, 1 / last.share)
    if bystanders.has_bounds:
        multipliers += bystanders.multipliers(constant(part.metric).force(saved))
    return answer._replace(
        state=jnp.nan_to_num(constant(simplified.to_state(multipliers)))
    )
