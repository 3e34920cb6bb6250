"""The core's steps where rows are nonlinear, to a point that is locally nearest.

Each is `newton_step` on the rows' Jacobians, with Σ λ ∇²f added to the curvature. Where
that is indefinite, it is damped. Wherever the steps come to rest, a probe makes random
moves along the face. It leaves a saddle, even one that two derivatives cannot show.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.interval import Interval
from .._constants.precision import max_penalty, precision_of, promise_at
from .._methods.base import Iterate, Task, run_loop
from .._problem.blocks import Stack
from .._problem.scale import Tolerance
from .._problem.verdict import optimality, status_of
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    epsilon,
    inner,
    max_abs,
    nonzero_or_one,
    select,
)
from .._runtime.loops import when
from .._solution import Status
from .arc_search import arc_search
from .bends import holds, random_like
from .line_search import line_search
from .model import LocalMemory, Model, least_bend, model_at
from .newton import FACE_PENALTY

_FIRST_PENALTY, _GUESS_PENALTY = 10.0, 100.0  # the second keeps x0 from undoing a guess
_MOST_DAMPING = 1e30  # which only a matrix that is not finite can reach
_LEVEL, _PROBES = 1e-3, 32  # a face that bends less than the first needs so many
_PATIENCE = 1000  # the steps that it may take without halving the gap


class _Signs(NamedTuple):
    """What a step shows before it is taken."""

    gap: Scalar
    mismatch: Scalar  # of its model of the sets, beyond the noise
    is_still: Flag
    is_flat: Flag  # whether x is stationary to within rounding
    is_closed: Flag
    is_weak: Flag  # whether the penalty is what keeps the gap open
    claims: Flag  # that it ends at a stationary point
    stays: Flag  # whether that point is x itself


def _residual(stack: Stack, image: Vector, multipliers: Vector) -> Vector:
    residual, magnitude = optimality(stack, image, multipliers)
    return jnp.abs(residual) - 8 * epsilon(image) * magnitude


def _signs(model: Model, tolerance: Tolerance, box: Interval, x: Vector) -> _Signs:
    stack, step, line = model.problem.stack, model.step, model.step.line
    frame, noise, gap = tolerance.metric, model.noise, stack.length(step.gap)
    size, length = max_abs(frame.restore(x)), max_abs(frame.restore(line.move))
    still = promise_at(tolerance.relative) / 10
    close = tolerance.relative * frame.shrinkage * size  # a far point loosens no row
    # A mismatch that is short may still be a large force, at a weak spring's kink.
    mismatch = _residual(stack, model.image + line.along, step.multipliers) - 2 * gap
    mismatch = jnp.max(jnp.maximum(jnp.abs(step.mismatch), mismatch) - noise)
    misses = jnp.abs(line.excess - model.multipliers / line.penalty)
    error = _residual(stack, model.image, model.estimate)
    error = jnp.max(jnp.maximum(error, misses) - noise)
    # Where many points are equally near, rounding alone makes long moves.
    is_flat = jnp.all(model.imbalance <= model.faint) & (error <= 0)
    is_still = (length <= still * tolerance.scale.of(frame.restore(x))) | is_flat
    stays = (length > still * size) | (is_flat & (mismatch > close))
    is_quiet = jnp.all(jnp.abs(step.gap) <= noise)
    is_closed = gap**2 <= close / 10 * max_abs(model.free * stack.adjoint(step.gap))
    is_closed |= is_quiet & (line.penalty >= FACE_PENALTY)
    allowed = still * jnp.maximum(tolerance.unit(x), max_abs(model.problem.pull(x)))
    allowed += 16 * precision_of(x).rounding * max_abs(model.estimate)
    claims = is_still & is_closed & model.is_current
    claims &= jnp.all(model.imbalance <= allowed + 4 * model.faint)
    claims &= jnp.where(stays, error, mismatch) <= close
    # Beside a pole, a far root looks near. This is Kantorovich's condition.
    claims &= jnp.all(model.bends * (misses + max_abs(box.outside(x))) < 0.01)
    is_weak = is_quiet | (gap > stack.length(misses) / 100)
    return _Signs(gap, mismatch, is_still, is_flat, is_closed, is_weak, claims, stays)


def _conflicts(model: Model, domain: Interval, x: Vector, unit: Scalar) -> Flag:
    """Whether the rows' tangents hold no point near x."""
    stack, step = model.problem.stack, model.step
    hard = step.multipliers - stack.with_hard_scaled(step.multipliers, 0)
    net = stack.adjoint(hard)
    unmet = jnp.sum(jnp.where(holds(domain, x, net), 0, jnp.abs(net)))
    return inner(hard, step.gap) >= 1e3 * unmet * unit


def _inward(model: Model, box: Interval, x: Vector, reach: Scalar) -> Vector:
    """Off the bounds that only the objective presses on, and not a conflict."""
    stack, multipliers = model.problem.stack, model.step.multipliers
    others = [0 * own if b.is_entrywise else own for b, own in stack.each(multipliers)]
    is_idle = jnp.abs(stack.adjoint(jnp.hstack(others))) <= max_abs(multipliers) / 1e3
    lower, upper = (jnp.where(own, reach, 0) for own in box.face(x, reach / 1e3))
    return jnp.where(is_idle, lower - upper, 0)


def _share(model: Model, domain: Interval, state: Iterate, is_needed: Flag) -> Scalar:
    """Of the step, where it crosses the sets' kinks. The arc clips it to the domain."""
    line, soft = model.step.line, model.problem.stack.at_step(state.memory.penalty)
    is_needed &= inner(line.along, model.step.mismatch) > 0
    is_needed &= ~jnp.any(holds(domain, state.x, -line.move) & (line.move != 0))
    bent = model.bent + state.memory.damping * line.move
    line = line._replace(excess=soft.outside(line.z), bent=bent)
    return jnp.minimum(line_search(soft, line, is_needed), 1)


def _begun(start: Iterate, penalty: float, is_confined: bool) -> Iterate:
    zero, none = jnp.zeros((), start.x.dtype), jnp.zeros_like(start.multipliers)
    warm = none if is_confined else start.multipliers
    memory = LocalMemory(
        estimate=warm,
        lengths=none,
        penalty=zero + penalty,
        damping=zero,
        enough=zero + 2,
        gap=zero + jnp.inf,
        settled=start.x,
        is_fresh=jnp.array(True),
        idle=jnp.int32(0),
        excused=zero,
        tried=jnp.int32(0),
        is_confined=jnp.array(is_confined),
    )
    return start._replace(multipliers=warm, memory=memory)


def _advance(task: Task, box: Interval, domain: Interval, state: Iterate) -> Iterate:
    tolerance, x, old = task.tolerance, state.x, state.memory
    domain = Interval(
        *select(old.is_confined, *((b.lower, b.upper) for b in (box, domain)))
    )
    model = model_at(task, box, domain, state)
    signs, step, line = _signs(model, tolerance, box, x), model.step, model.step.line
    move, gap, penalty, is_damped = line.move, signs.gap, old.penalty, old.damping > 0
    unit, restore = tolerance.unit(x), tolerance.metric.restore
    length = max_abs(restore(move)) / nonzero_or_one(tolerance.scale.of(restore(x)))
    claims, is_resting = signs.claims & ~is_damped, length <= 1e-3
    is_stalled = _conflicts(model, domain, x, unit)
    is_stalled &= gap > jnp.maximum(promise_at(tolerance.relative) * unit, old.gap / 2)
    is_stalled &= ~signs.is_closed & (
        gap > max_abs(jnp.where(line.excess == 0, 0, model.noise))
    )
    probes = step.is_solved & (claims | (is_resting & (is_stalled | is_damped)))

    random = when(probes, lambda: step.solve(random_like(x, state.steps + 1)), move)
    is_solved = step.is_solved & jnp.all(jnp.isfinite(random))
    is_level = _LEVEL * max_abs(random) > 1  # then one direction says little of others
    radius = jnp.minimum(max_abs(model.problem.pull(x)), 1 / jnp.max(model.bends))
    reach = jnp.array([max_abs(x), unit, gap, jnp.where(is_level, radius, 0)]).max()
    reach = nonzero_or_one(reach) / 5
    random *= reach / nonzero_or_one(max_abs(random))
    inward, is_firm = _inward(model, box, x, reach), penalty >= FACE_PENALTY
    random = jnp.where(is_stalled & is_firm & jnp.any(inward != 0), inward, random)
    share = _share(model, domain, state, ~probes & (signs.mismatch > 0))
    rise = inner(model.bent, move) + penalty * inner(
        step.normal(line.along), line.along
    )
    is_concave = is_damped & (rise < old.damping * inner(move, move))
    sizes = jnp.where(line.excess == 0, 0, jnp.abs(line.excess) + model.noise)
    gain = least_bend(x) * inner(random, random) - inner(line.gradient, move)
    blur = penalty * inner(sizes, model.noise) / 2 + jnp.where(probes, gain, 0)
    blur = jnp.where(~probes & (length**2 <= precision_of(x).rounding), jnp.inf, blur)
    direction = jnp.where(probes, random, share * move)
    model = model._replace(step=step._replace(is_solved=is_solved))
    t, new = arc_search(model, domain, x, direction, blur, probes, is_concave)
    rests, stays = is_solved & probes & (t == 0), claims & signs.stays
    # Damped steps magnify a kick along negative curvature that the probe has missed.
    kick = jnp.where(is_damped, random / 1e3, 0)
    kicked = domain.nearest(
        x + kick + jnp.where(signs.stays & (signs.is_flat | claims), 0, move)
    )
    new = jnp.where(rests & jnp.all(jnp.isfinite(model.shifted(kicked))), kicked, new)
    taken = jnp.where(probes & is_solved, 1, jnp.minimum(t * share, 1))

    is_minimal = signs.is_still | (max_abs(move) <= 3 * penalty**0.5 * gap)
    is_minimal |= jnp.all(model.imbalance <= model.faint) & is_resting
    is_minimal &= (taken > 0.99) & (rests | ~probes) & ~is_damped
    is_minimal &= signs.mismatch <= 0.3 * gap
    grows = is_minimal & ~signs.is_closed & signs.is_weak
    growth = jnp.where(grows, jnp.where(signs.is_still, 30, 10), 1)
    # A large penalty makes a bend into a narrow valley, and noise into large forces.
    is_cramped = ~probes & (t < 0.1) & (gap < max_abs(move) / 1e3)
    is_cramped |= signs.is_still & signs.is_closed & (signs.mismatch > 0)
    growth = jnp.where(is_solved & is_cramped, 0.1, growth)
    more = jnp.where(is_damped, 8 * old.damping, old.enough / 4)
    less = jnp.where(is_concave & ~is_resting, old.damping / 2, 0)
    has_halved = is_minimal & (gap < old.gap / 2) & ~signs.is_closed
    memory = LocalMemory(
        old.estimate + taken * (step.multipliers / model.lengths - old.estimate),
        model.lengths,
        jnp.clip(growth * penalty, _FIRST_PENALTY, max_penalty(epsilon(x))),
        jnp.where(taken == 0, more, less),
        jnp.where(is_solved & is_damped, old.damping, old.enough),
        *select(is_minimal, (gap, new), (old.gap, old.settled)),
        is_minimal,
        jnp.where(has_halved, 0, old.idle + 1),
        model.excused,
        jnp.where(probes & (t != 0), 0, old.tried + rests.astype(jnp.int32)),
        old.is_confined,
    )
    is_empty = rests & is_minimal & is_stalled & is_firm
    is_empty &= max_abs(new - old.settled) <= 1e-3 * jnp.maximum(unit, gap)
    is_sure = ~is_level | (memory.tried >= _PROBES)
    status = status_of(claims & rests & is_sure, invalid=old.damping > _MOST_DAMPING)
    status = jnp.where(is_empty, int(Status.LOCALLY_INFEASIBLE), status)
    multipliers = jnp.where(is_minimal | claims, step.multipliers, model.multipliers)
    multipliers = jnp.where(stays & rests, model.estimate, multipliers)
    end = Iterate(new, multipliers / model.lengths, status, state.steps + 1, memory)
    # A compromise between a bound and a row may hide a point that meets both.
    anew = _begun(
        state._replace(x=box.nearest(new), steps=end.steps), _GUESS_PENALTY, True
    )
    return select(is_empty & (max_abs(box.outside(new)) > gap / 100), anew, end)


def local_steps(
    task: Task,
    start: Iterate,
    box: Interval,
    domain: Interval,
    is_guess: bool,
    max_steps: int,
) -> tuple[Iterate, Vector, Scalar]:
    """The end, the rows' lengths, and the violation that rounding explains."""
    end = run_loop(
        partial(_advance, task, box, domain),
        _begun(start, _GUESS_PENALTY if is_guess else _FIRST_PENALTY, False),
        max_steps,
        task.plan,
        goes_on=lambda state: state.memory.idle < _PATIENCE,
    )
    return end, nonzero_or_one(end.memory.lengths), end.memory.excused
