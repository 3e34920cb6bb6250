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


def _moving(simplified: Simplified, start: Vector, saved: Vector | None) -> Vector:
    """`start`, which is x0 less `saved`, with the derivatives that make up for that.

    The force M · saved is left out, since bounds bear it. Their share is along their
    own rows, so whatever the metric or the rows turn aside goes back into the point.
    """
    x0, metric, bystanders = (
        simplified.part.x0,
        simplified.part.metric,
        simplified.bystanders,
    )
    if saved is None:
        return x0 if bystanders.tied is None else with_value(start, x0)
    start = with_value(start, jnp.where(saved == 0, x0, 0))
    saved = with_value(saved, jnp.where(saved == 0, 0, x0))
    if any(bystanders.lone_rows):
        start -= metric.displacement(
            bystanders.drag(simplified.given, metric.stiffness * saved)
        )
    if isinstance(metric, FullMetric):
        coupling = metric.matrix - jnp.diag(metric.stiffness)
        start += metric.displacement(matmul(saved, coupling))
    return start


def solve_flat(part: FlatPart, request: Request, state: Vector | None) -> Answer:
    simplified = simplify(part, plan_lowering(request.needs), request.tol)
    request.method._check(simplified.given, part.x0)
    path, bystanders = _path(simplified, request, state), simplified.bystanders
    found, pull = run_rounds(path)

    x0, start = constant(part.x0), bystanders.pulled(pull.reach)
    saved = None
    if path.pulls or (bystanders.box is not None and bystanders.tied is not None):
        saved = jnp.where(bystanders.is_free(x0), 0, bystanders.x0 - start)
    alone = x0 if bystanders.box is None else bystanders.box.nearest(x0)
    found = found._replace(x=bystanders.only_tied(found.x, alone))
    moving = path.differentiable(
        _moving(simplified, start, saved), found, 1 / pull.share
    )
    x = with_value(found.x, moving)
    answer = Answer(
        part.x0 - x if part.is_polar else x, found.status, bystanders.box, None, None
    )
    if request.wanted == Wanted.REPORT:
        answer = answer._replace(report=report(simplified, request, pull, found))
    elif request.wanted == Wanted.VALUE or isinstance(path, ClosedForm):
        return answer
    multipliers = simplified.given.with_hard_scaled(found.multipliers, 1 / pull.share)
    if saved is not None:
        multipliers += bystanders.multipliers(constant(part.metric).force(saved))
    return answer._replace(
        state=jnp.nan_to_num(constant(simplified.to_state(multipliers)))
    )
