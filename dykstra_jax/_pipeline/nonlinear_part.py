"""Solving linked leaves that have nonlinear rows. The core is the only path."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._constants.precision import DOUBLE
from .._core.bends import domain_of, holds, nudged
from .._core.convexity import flat_direction
from .._core.local import local_steps
from .._derivative.nonlinear import with_tangents
from .._derivative.rule import Optimum
from .._lowering.bystanders import Bystanders
from .._lowering.lower import Lowering
from .._lowering.nonlinear import Posed, in_units, tangent_to
from .._lowering.part_kinds import FlatPart
from .._methods.base import Iterate, Task
from .._paths.base import Attempt, Request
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

_MASK = 1e3  # times the rest of the point


class _Local(NamedTuple):
    """The `optimum` is for the problem with its rows divided by their `lengths`."""

    x: Vector
    multipliers: Vector
    status: Code
    steps: Count
    violation: Scalar
    x0: Vector  # of the masks that were pulled in, and NaN for other entries
    optimum: Optimum
    lengths: Vector


def _start(part: FlatPart, posed: Posed, warm: Vector | None, masks: Vector) -> Iterate:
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
        unmasked = jnp.where(masks == 0, problem.x0, y)
        is_usable = jnp.all(jnp.abs(force) <= 10 * max_abs(unmasked))
        multipliers = jnp.where(is_usable, warm, multipliers)
    is_empty = posed.form.has_empty_row | posed.bystanders.is_empty
    return Iterate(y, multipliers, status_of(False, is_empty, ~is_valid), jnp.int32(0))


def _masks(bystanders: Bystanders) -> Vector:
    """The overshoots that dwarf the rest of the point."""
    distances, size = jnp.abs(overshoot := bystanders.overshoot), bystanders.least_size
    size = jnp.where(size > 0, size, jnp.min(distances))
    return jnp.where(distances > _MASK * size, overshoot, 0)


def _find(
    lowering: Lowering, grouping: Grouping, max_steps: int, arguments: tuple
) -> _Local:
    part, tol, warm = arguments
    posed, frame = Posed.of(part, lowering), part.frame
    bystanders, stack, box = posed.bystanders, posed.problem.stack, posed.box
    problem = (posed := posed.at(frame.whiten(bystanders.x0))).problem
    start = _start(part, posed, warm, masks := _masks(bystanders))
    masks = jnp.where(start.x == box.nearest(problem.x0), masks, 0)
    # If every entry rests on a bound of zero, only rounding gives the answer a scale.
    least = 1e6 * DOUBLE.rounding * max_abs(bystanders.overshoot - masks)
    scale = Scale(jnp.maximum(bystanders.least_size, least))
    task = Task(problem, Tolerance(tol, scale, scale.x0_size, frame), grouping)
    domain, is_guess = domain_of(stack, start.x, box, masks), part.guess is not None
    end, lengths, noise = local_steps(task, start, box, domain, is_guess, max_steps)
    y, x, near = end.x, frame.restore(end.x), nudged(stack, end.x, box.upper)
    forces = stack.at(near).adjoint(end.multipliers)
    # A mask needs to press only so hard. Any more would round the other forces away.
    reach = 2 * jnp.abs(frame.restore(forces)) + scale.of(x)
    is_pulled = (jnp.abs(masks) > reach) & (y == start.x)
    x0 = jnp.where(is_pulled, x + jnp.sign(masks) * reach, bystanders.x0)
    left = posed.at(frame.whiten(x0)).problem.pull(y) + forces
    borne = frame.whiten(jnp.where(holds(box, y, left), -left, 0))
    own = end.multipliers + posed.of_bounds(borne)
    if (exact := bystanders.box) is not None:
        x = jnp.where(has_status(end.status, Status.CONVERGED), exact.nearest(x), x)
    tangent = tangent_to(part.stack, x, x + frame.restore(near - y))
    attempt = Attempt(x0, scale, end.steps, part.linear, None)
    judged = part, tangent, attempt, x, jnp.nan_to_num(posed.backward(own))
    violation, stands = judge_nonlinear(*judged, tol, noise)
    saved = posed.of_bounds(part.metric.force(bystanders.x0 - x0))
    multipliers = jnp.nan_to_num(posed.backward(own + saved))
    scaled = in_units(stack, lengths)
    margin = frame.shrinkage * task.tolerance.margin(y, max_abs(y))
    own = jnp.nan_to_num(own * lengths, posinf=0, neginf=0)
    optimum = Optimum(y, own, scaled.sides_at(scaled.apply(y), own, margin), margin)
    status = worst(end.status, status_of(stands))
    x0 = jnp.where(is_pulled, x0, jnp.nan)
    return _Local(x, multipliers, status, end.steps, violation, x0, optimum, lengths)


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
    posed = posed.at(
        part.frame.whiten(jnp.where(jnp.isnan(found.x0), part.x0, found.x0))
    )
    y = with_tangents(posed, *found[-2:], has_answer(found.status), grouping)
    # A nearer point may lie elsewhere, so only the objective's own bound holds.
    least = part.zero + (0 if part.linear is None else -jnp.inf)
    report = Report(found.steps, found.violation, least, part.zero + jnp.inf)
    x, state = with_value(found.x, part.frame.restore(y)), found.multipliers
    return Answer(x, found.status, posed.bystanders.box, state, report, state)
