"""Solving linked leaves: simplify, take a path to the judge, and differentiate."""

from functools import partial

import jax.numpy as jnp

from .._lowering.part_kinds import FlatPart
from .._lowering.simplify import Simplified, simplify
from .._paths.active_set import ActiveSet
from .._paths.base import AbstractPath, Request, Wanted
from .._paths.closed_form import ClosedForm
from .._paths.factorised import Factorised
from .._paths.iterating import Iteration
from .._paths.separated import Separated
from .._plan.path import (
    fits_one_kernel,
    is_closed_form,
    is_factorised,
    is_separable,
    plan_active_set,
)
from .._plan.rewrites import plan_lowering
from .._runtime.arrays import Vector, constant, with_value
from .._runtime.lanes import in_one_kernel
from .answer import Answer
from .report import report
from .rounds import run_rounds


def _path(
    simplified: Simplified, request: Request, state: Vector | None
) -> AbstractPath:
    part, final = simplified.part, simplified.final.stack
    if is_closed_form(final, request.needs) and not part.keeps_metric:
        return ClosedForm(simplified, request)
    warm = None if state is None else simplified.from_state(state)
    plan = plan_active_set(
        simplified.plain.stack, part.x0.size, part.metric, request.needs
    )
    if plan is not None and final.is_rowwise:
        return ActiveSet(simplified, request, warm, plan)
    if is_separable(part, final, request.needs):
        return Separated(simplified, request, warm)
    if is_factorised(part, final, request.needs):
        return Factorised(simplified, request, warm)
    return Iteration(simplified, request, warm)


def _simplified(part: FlatPart, request: Request) -> Simplified:
    """Only the default method can work with an objective that is not Euclidean."""
    can_keep = request.needs.takes_active_set and bool(part.stack.blocks)
    part = part.keeping() if can_keep else part.absorbing()
    kept = part.metric if part.keeps_metric else None
    return simplify(part, plan_lowering(request.needs, kept), request.tol)


def solve_flat(part: FlatPart, request: Request, state: Vector | None) -> Answer:
    simplified = _simplified(part, request)
    part = simplified.part
    request.method._check(simplified.given, part.x0)
    path, bystanders = _path(simplified, request, state), simplified.bystanders
    play = partial(run_rounds, path)
    is_small = isinstance(path, ActiveSet) and fits_one_kernel(
        simplified.given, path.plan
    )
    found, pull = in_one_kernel(play) if is_small else play()

    alone = constant(part.x0)
    alone = alone if bystanders.box is None else bystanders.box.nearest(alone)
    found = found._replace(x=bystanders.only_tied(found.x, alone))
    x = with_value(found.x, path.differentiable(found, pull.reach, 1 / pull.share))
    answer = Answer(
        part.x0 - x if part.is_polar else x, found.status, bystanders.box, None, None
    )
    if request.wanted == Wanted.REPORT:
        answer = answer._replace(report=report(simplified, request, pull, found))
    elif request.wanted == Wanted.VALUE or isinstance(path, ClosedForm):
        return answer
    multipliers = simplified.given.with_hard_scaled(found.multipliers, 1 / pull.share)
    if (saved := path.saved(pull.reach)) is not None:
        multipliers += bystanders.multipliers(constant(part.metric).force(saved))
    return answer._replace(
        state=jnp.nan_to_num(constant(simplified.to_state(multipliers)))
    )
