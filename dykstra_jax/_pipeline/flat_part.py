"""Solving linked leaves: simplify, project or iterate, differentiate, and judge."""

from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.interval import Interval
from .._derivative.on_face import Program
from .._derivative.rule import differentiable, without_derivative
from .._derivative.system import Found
from .._linalg.metric import AbstractMetric, FullMetric
from .._lowering.lower import FlatPart
from .._lowering.simplify import Simplified, simplify
from .._methods.base import Iterate
from .._plan import (
    ActiveSetPlan,
    is_closed_form,
    plan_active_set,
    plan_iteration,
    plan_lowering,
)
from .._problem.blocks import Problem, Stack
from .._problem.verdict import Code, has_answer, has_status, lifting_slack, status_of
from .._runtime.arrays import (
    Scalar,
    Vector,
    concatenate,
    constant,
    inner,
    matmul,
    max_abs,
    norm,
    select,
    with_value,
)
from .._runtime.precision import precision_of
from .._solution import Status
from .answer import Answer, Report, Request, Wanted
from .rounds import Rounds
from .small_part import solve_small


class _End(NamedTuple):
    """The projection of `start`, which is `x0` with its bystanders pulled in."""

    start: Vector
    x: Vector
    iterate: Iterate
    distance_bound: Scalar
    error_bound: Scalar


def _metric(simplified: Simplified) -> AbstractMetric:
    metric, tied = simplified.part.metric, simplified.bystanders.tied
    return metric if tied is None else metric.felt_only_by(tied)


def _excess(simplified: Simplified, start: Vector) -> Vector:
    """The normal that pulling in has taken off the bounds."""
    part = constant(simplified.part)
    return part.metric.force(part.x0 - constant(start))


def _start(simplified: Simplified, reach: Scalar | None) -> Vector:
    """Pulling in changes no value, but would change derivatives in rows and metric."""
    start, part = simplified.bystanders.pulled(reach), simplified.part
    if reach is None:
        return start
    drag = simplified.bystanders.drag(_excess(simplified, start))
    if isinstance(part.metric, FullMetric):
        matrix = part.metric.matrix
        drag -= matmul(constant(part.x0 - start), matrix - constant(matrix))
    return start - part.metric.displacement(drag)


def _solve_directly(simplified: Simplified) -> _End:
    blocks, bystanders = simplified.final.stack.blocks, simplified.bystanders
    # Lone rows of one closed form hold their entries from any distance.
    pulls = bystanders.has_bounds and any(
        b.is_linear and not b.is_entrywise for b in blocks
    )
    start = _start(simplified, constant(bystanders).first_reach() if pulls else None)
    metric = _metric(simplified)
    y = y0 = metric.whiten(start)
    for block in blocks:  # there is at most one
        y = block.through(block.atom.project, y0)
    normal = constant(y0 - y)
    multipliers = concatenate(
        [constant(b).operator.apply(normal) for b in blocks], normal
    )
    is_open = has_status(simplified.status, Status.MAX_STEPS)
    status = jnp.where(is_open, status_of(True), simplified.status)
    iterate = Iterate(constant(y), multipliers, status, jnp.int32(0))
    unknown = jnp.array(jnp.inf, y.dtype)
    stack = constant(simplified.final.stack)
    distance = inner(normal, normal) + 2 * stack.soft_cost(stack.apply(iterate.x))
    return _End(start, metric.restore(y), iterate, distance, unknown)


def _solve_by_iterating(
    simplified: Simplified, request: Request, state: Vector | None
) -> _End:
    bystanders, metric = simplified.bystanders, _metric(simplified)
    stack = bystanders.without_loose_bounds(simplified.final.stack)
    plan = plan_iteration(stack, simplified.part.x0.size)
    rounds = Rounds(simplified, stack, plan, request)
    end = rounds.run(state)
    start = _start(simplified, end.reach)
    problem, y = Problem(metric.whiten(start), stack), end.iterate.x
    if bystanders.tied is not None:
        y = jnp.where(bystanders.tied, y, constant(problem.x0))

    if request.method._finds_nearest or stack.is_affine:
        # Whatever a failed example left behind must not reach a shared gradient.
        multipliers = end.iterate.multipliers
        is_finite = jnp.isfinite(end.iterate.x.sum() + multipliers.sum())
        found = select(
            has_answer(end.iterate.status) & is_finite,
            (y, multipliers, end.margin),
            (
                constant(problem.x0),
                jnp.zeros_like(multipliers),
                jnp.zeros_like(end.margin),
            ),
        )
        gram = rounds.gram and rounds.gram.matrix
        y = with_value(
            y,
            differentiable(problem, plan, Found(*found, end.is_ill_conditioned, gram)),
        )
    else:
        y = without_derivative(y, problem)
    return _End(
        start, metric.restore(y), end.iterate, end.distance_bound, end.error_bound
    )


def _made_exact(simplified: Simplified, end: _End) -> Vector:
    """Removes rounding errors from the bounds, and from entries that are not tied."""
    x, box, tied = end.x, simplified.bystanders.box, simplified.bystanders.tied
    if tied is not None:
        x = with_value(jnp.where(tied, x, end.start), x)
        if box is not None:
            rests = jnp.logical_or(*constant(box).face(constant(end.start), 0.0))
            x = jnp.where(~tied & rests, end.start, x)
    return _within(box, x, end.iterate.status)


def _within(box: Interval | None, x: Vector, status: Code) -> Vector:
    if box is None:
        return x
    converged = has_status(status, Status.CONVERGED)
    return with_value(jnp.where(converged, box.nearest(x), x), x)


def _scale(simplified: Simplified, request: Request, x: Vector) -> Scalar:
    """The scale s of the promises."""
    bystanders = constant(simplified.bystanders)
    size = max_abs(bystanders.only_tied(x))
    return jnp.maximum(
        size, bystanders.size_given(x, lifting_slack(request.tol, size)) / 100
    )


def _judge(
    simplified: Simplified, request: Request, status: Code, x: Vector, checked: Vector
) -> Code:
    """The last word on CONVERGED belongs to the user's rows, before any are mixed."""
    is_false = simplified.is_unreliable
    rows = [
        block
        for block in simplified.plain.stack.blocks
        if block.is_linear and not block.is_entrywise
    ]
    if rows:
        allowed = jnp.maximum(precision_of(x).promise, 100 * request.tol)
        violation = constant(Stack(tuple(rows))).violation(checked)
        is_false |= ~(violation <= allowed * _scale(simplified, request, x))
    status = jnp.where(
        has_status(status, Status.CONVERGED) & is_false, status_of(False), status
    )
    return jnp.where(jnp.all(jnp.isfinite(x)), status, status_of(False, invalid=True))


def _state(simplified: Simplified, end: _End) -> Vector:
    multipliers = simplified.final.backward(end.iterate.multipliers)
    if simplified.bystanders.has_bounds:
        multipliers += simplified.bystanders.multipliers(_excess(simplified, end.start))
    state = constant(simplified.to_state(multipliers))
    return jnp.nan_to_num(state)  # a masked score's multiplier may overflow


def cone_distance_bound(polar: Vector, error: Scalar) -> Scalar:
    """The distance to a cone is the norm of the projection onto its polar."""
    return jnp.maximum(norm(polar) - error, 0) ** 2


def _polar_distance_bound(
    simplified: Simplified,
    request: Request,
    answer: Answer,
    polar: Vector,
    proven: Scalar,
) -> Scalar:
    metric = constant(simplified.part.metric)
    scale = metric.shrinkage * _scale(simplified, request, constant(answer.x))
    converged = has_status(answer.status, Status.CONVERGED)
    error = jnp.where(converged, 100 * request.tol * scale, jnp.inf)
    return cone_distance_bound(metric.whiten(polar), jnp.minimum(error, proven))


def _report(
    simplified: Simplified, request: Request, end: _End, answer: Answer, checked: Vector
) -> Report:
    part, bystanders, end = constant((simplified.part, simplified.bystanders, end))
    whiten, shrinkage = part.metric.whiten, part.metric.shrinkage
    if part.is_polar:
        bound = _polar_distance_bound(
            simplified, request, answer, checked, end.error_bound
        )
    else:  # pulling an entry in shortens its way to the bound, which every x must go
        saved, left = whiten(part.x0 - end.start), whiten(end.start - bystanders.edge)
        bound = end.distance_bound + inner(saved, saved) + 2 * inner(saved, left)
    violation = constant(simplified.given).violation(checked)
    return Report(end.iterate.steps, violation, bound, end.error_bound / shrinkage)


def _by_active_set(
    simplified: Simplified, plan: ActiveSetPlan, request: Request, state: Vector | None
) -> Answer:
    """It judges itself, on the user's rows, and needs no bystander pulled in."""
    part, plain, box = simplified.part, simplified.plain, simplified.bystanders.box
    warm = None if state is None else plain.forward(simplified.from_state(state))
    program = Program(part.x0, part.metric, plain.stack)
    end = solve_small(program, plan, simplified.plain_status, request.tol, warm)
    y = _within(box, end.x, end.status)
    answer = Answer(part.x0 - y if part.is_polar else y, end.status, box, None, None)
    if request.wanted == Wanted.VALUE:
        return answer
    state = simplified.to_state(plain.backward(end.multipliers))
    answer = answer._replace(state=jnp.nan_to_num(constant(state)))
    if request.wanted == Wanted.WARM_START:
        return answer
    (x0, metric, stack), y = constant((program, y))
    unknown = jnp.array(jnp.inf, y.dtype)
    if part.is_polar:
        bound = _polar_distance_bound(simplified, request, answer, y, unknown)
    else:
        shift, image = metric.whiten(x0 - y), stack.apply(y)
        bound = inner(shift, shift) + 2 * stack.soft_cost(image)
        bound = jnp.where(has_status(end.status, Status.CONVERGED), bound, 0)
    violation = constant(simplified.given).violation(y)
    return answer._replace(report=Report(end.steps, violation, bound, unknown))


def solve_flat(part: FlatPart, request: Request, state: Vector | None) -> Answer:
    simplified = simplify(part, plan_lowering(request.needs), request.tol)
    request.method._check(simplified.given, part.x0)
    is_direct = is_closed_form(simplified.final.stack, request.needs)
    plain = simplified.plain.stack
    plan = plan_active_set(plain, part.x0.size, part.metric, request.needs)
    if plan is not None and not is_direct and simplified.final.stack.is_rowwise:
        return _by_active_set(simplified, plan, request, state)
    end = (
        _solve_directly(simplified)
        if is_direct
        else _solve_by_iterating(simplified, request, state)
    )
    x = _made_exact(simplified, end)
    checked = constant(x)
    if part.is_polar:
        x = part.x0 - x
    status = _judge(simplified, request, end.iterate.status, constant(x), checked)
    answer = Answer(x, status, simplified.bystanders.box, None, None)
    if request.wanted == Wanted.REPORT:
        answer = answer._replace(
            report=_report(simplified, request, end, answer, checked)
        )
    elif request.wanted == Wanted.VALUE or is_direct:
        return answer
    return answer._replace(state=_state(simplified, end))
