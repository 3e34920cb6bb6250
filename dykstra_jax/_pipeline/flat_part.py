"""Solving linked leaves: simplify, project or iterate, differentiate, and judge."""

from typing import NamedTuple

import jax.numpy as jnp

from .._derivative.rule import differentiable, without_derivative
from .._derivative.system import Found
from .._lowering.lower import FlatPart
from .._lowering.simplify import Simplified, simplify, weigh
from .._methods.base import Iterate
from .._plan import is_closed_form, plan_iteration, plan_lowering
from .._problem.blocks import Problem, Stack
from .._problem.verdict import Code, has_answer, has_status, lifting_slack, status_of
from .._runtime.arrays import (
    Scalar,
    Vector,
    concatenate,
    constant,
    inner,
    max_abs,
    norm,
    select,
    with_value,
)
from .._runtime.precision import precision_of
from .._solution import Status
from .answer import Answer, Report, Request, Wanted
from .rounds import Rounds


class _End(NamedTuple):
    """The projection of `start`, which is `x0` with its bystanders pulled in."""

    start: Vector
    x: Vector
    iterate: Iterate
    distance_bound: Scalar
    error_bound: Scalar


def _root_weights(simplified: Simplified) -> Vector | None:
    """A weight that changes nothing must get no gradient from rounding errors."""
    root, tied = simplified.part.root_weights, simplified.bystanders.tied
    return (
        root if root is None or tied is None else jnp.where(tied, root, constant(root))
    )


def _unweighted(y: Vector, root: Vector | None) -> Vector:
    return y if root is None else y / root


def _excess(simplified: Simplified, start: Vector) -> Vector:
    """The normal that pulling in has taken off the bounds."""
    part = constant(simplified.part)
    return weigh(weigh(part.x0 - constant(start), part.root_weights), part.root_weights)


def _start(simplified: Simplified, reach: Scalar | None) -> Vector:
    start, root = simplified.bystanders.pulled(reach), simplified.part.root_weights
    if reach is None:
        return start
    drag = simplified.bystanders.drag(_excess(simplified, start))
    return start - _unweighted(_unweighted(drag, root), root)


def _solve_directly(simplified: Simplified) -> _End:
    blocks, bystanders = simplified.final.stack.blocks, simplified.bystanders
    # Lone rows of one closed form hold their entries from any distance.
    pulls = bystanders.has_bounds and any(
        b.is_linear and not b.is_entrywise for b in blocks
    )
    start = _start(simplified, constant(bystanders).first_reach() if pulls else None)
    root = _root_weights(simplified)
    y = y0 = weigh(start, root)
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
    return _End(start, _unweighted(y, root), iterate, inner(normal, normal), unknown)


def _solve_by_iterating(
    simplified: Simplified, request: Request, state: Vector | None
) -> _End:
    bystanders, root = simplified.bystanders, _root_weights(simplified)
    stack = bystanders.without_loose_bounds(simplified.final.stack)
    plan = plan_iteration(stack, simplified.part.x0.size)
    rounds = Rounds(simplified, stack, plan, request)
    end = rounds.run(state)
    start = _start(simplified, end.reach)
    problem, y = Problem(weigh(start, root), stack), end.iterate.x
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
        start, _unweighted(y, root), end.iterate, end.distance_bound, end.error_bound
    )


def _made_exact(simplified: Simplified, end: _End) -> Vector:
    """Removes rounding errors from the bounds, and from entries that are not tied."""
    x, box, tied = end.x, simplified.bystanders.box, simplified.bystanders.tied
    if tied is not None:
        x = with_value(jnp.where(tied, x, end.start), x)
        if box is not None:
            rests = jnp.logical_or(*constant(box).face(constant(end.start), 0.0))
            x = jnp.where(~tied & rests, end.start, x)
    if box is None:
        return x
    converged = has_status(end.iterate.status, Status.CONVERGED)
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
        for block in simplified.plain.blocks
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


def _report(
    simplified: Simplified, request: Request, end: _End, answer: Answer, checked: Vector
) -> Report:
    part, bystanders, end = constant((simplified.part, simplified.bystanders, end))
    root = part.root_weights
    shrinkage = 1.0 if root is None else jnp.min(root)
    if part.is_polar:
        error = (
            100
            * request.tol
            * shrinkage
            * _scale(simplified, request, constant(answer.x))
        )
        error = jnp.where(has_status(answer.status, Status.CONVERGED), error, jnp.inf)
        bound = cone_distance_bound(
            weigh(checked, root), jnp.minimum(error, end.error_bound)
        )
    else:  # pulling an entry in shortens its way to the bound, which every x must go
        saved, left = (
            weigh(part.x0 - end.start, root),
            weigh(end.start - bystanders.edge, root),
        )
        bound = end.distance_bound + inner(saved, saved) + 2 * inner(saved, left)
    violation = constant(simplified.given).violation(checked)
    return Report(end.iterate.steps, violation, bound, end.error_bound / shrinkage)


def solve_flat(part: FlatPart, request: Request, state: Vector | None) -> Answer:
    simplified = simplify(part, plan_lowering(request.needs), request.tol)
    request.method._check(simplified.given, part.x0)
    is_direct = is_closed_form(simplified.final.stack, request.needs)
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
