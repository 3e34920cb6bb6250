"""Solving linked leaves that have nonlinear rows. The core is the only path."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._core.convexity import flat_direction
from .._core.local import local_steps
from .._core.model import domain_of, nudged
from .._derivative.nonlinear import with_tangents
from .._derivative.rule import Optimum
from .._lowering.lower import Lowering
from .._lowering.nonlinear import Posed, in_units, tangent_to
from .._lowering.part_kinds import FlatPart
from .._methods.base import Iterate, Task
from .._paths.base import Request
from .._plan.nonlinear import plan_nonlinear
from .._plan.rewrites import plan_lowering
from .._problem.blocks import Stack
from .._problem.scale import Scale, Tolerance
from .._problem.verdict import Code, has_answer, has_status, status_of, worst
from .._runtime.arrays import Count, Scalar, Vector, max_abs, with_value
from .._runtime.float64 import in_float64
from .._runtime.groups import Grouping
from .._runtime.loops import when
from .._runtime.queue import once_in_groups
from .._runtime.sharding import vary_together
from .._solution import Status
from .answer import Answer, Report
from .judge import judge_nonlinear


class _Local(NamedTuple):
    """The `optimum` is for the problem with its rows divided by their `lengths`."""

    x: Vector
    multipliers: Vector
    status: Code
    steps: Count
    violation: Scalar
    optimum: Optimum
    lengths: Vector


def _start(part: FlatPart, posed: Posed, warm: Vector | None) -> Iterate:
    problem, stack, guess = posed.problem, posed.problem.stack, part.guess
    y = posed.box.nearest(problem.x0 if guess is None else part.frame.whiten(guess))
    is_valid = part.is_valid & jnp.all(jnp.isfinite(stack.apply(y)))
    if (is_singular := part.metric.is_singular) is not None:
        is_valid &= when(
            is_singular, lambda: flat_direction(part, Stack(()))[0], is_valid
        )
    multipliers = jnp.broadcast_to(part.zero, (stack.rows,))
    if warm is not None:
        force = stack.at(y).adjoint(warm := posed.forward(warm))
        is_usable = jnp.all(jnp.abs(force) <= 10 * max_abs(problem.x0))
        multipliers = jnp.where(is_usable, warm, multipliers)
    is_empty = posed.form.has_empty_row | posed.bystanders.is_empty
    return Iterate(y, multipliers, status_of(False, is_empty, ~is_valid), jnp.int32(0))


def _find(
    lowering: Lowering, grouping: Grouping, max_steps: int, arguments: tuple
) -> _Local:
    part, tol, warm = arguments
    posed, frame = Posed.of(part, lowering), part.frame
    problem, stack, box = posed.problem, posed.problem.stack, posed.box
    start, scale = _start(part, posed, warm), Scale(posed.bystanders.least_size)
    task = Task(problem, Tolerance(tol, scale, max_abs(part.x0), frame), grouping)
    domain, is_guess = domain_of(stack, start.x, box), part.guess is not None
    end, lengths = local_steps(task, start, box, domain, is_guess, max_steps)
    y, x, near = end.x, frame.restore(end.x), nudged(stack, end.x, box.upper)
    left = problem.pull(y) + stack.at(near).adjoint(end.multipliers)
    is_held = jnp.where(left > 0, y <= domain.lower, y >= domain.upper)
    own = end.multipliers + posed.of_bounds(frame.whiten(jnp.where(is_held, -left, 0)))
    if (exact := posed.bystanders.box) is not None:
        x = jnp.where(has_status(end.status, Status.CONVERGED), exact.nearest(x), x)
    tangent = tangent_to(part.stack, x, x + frame.restore(near - y))
    multipliers = jnp.nan_to_num(posed.backward(own))
    violation, holds = judge_nonlinear(part, tangent, x, multipliers, tol, scale)
    scaled, margin = in_units(stack, lengths), frame.shrinkage * scale.margin(x)
    own = jnp.nan_to_num(own * lengths, posinf=0, neginf=0)
    optimum = Optimum(y, own, scaled.sides_at(scaled.apply(y), own, margin), margin)
    status = worst(end.status, status_of(holds))
    return _Local(x, multipliers, status, end.steps, violation, optimum, lengths)


def solve_nonlinear(part: FlatPart, request: Request, state: Vector | None) -> Answer:
    part = dataclasses.replace(part, hints=part.hints._replace(has_lone_rows=False))
    posed = Posed.of(part, lowering := plan_lowering(request.needs, part))
    grouping = plan_nonlinear(posed.problem)
    find = partial(
        _find, lowering, grouping, request.method._step_limit(request.max_steps)
    )
    find = partial(in_float64, find, (part, request.tol, state), part.x0)
    find = eqx.filter_closure_convert(find)
    nothing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(find))
    found = once_in_groups(find, vary_together(nothing, part.x0), grouping)
    y = with_tangents(posed, *found[-2:], has_answer(found.status), grouping)
    # A nearer point may lie elsewhere, so only the objective's own bound holds.
    least = part.zero + (0 if part.linear is None else -jnp.inf)
    report = Report(found.steps, found.violation, least, part.zero + jnp.inf)
    x, state = with_value(found.x, part.frame.restore(y)), found.multipliers
    return Answer(x, found.status, posed.bystanders.box, state, report, state)
