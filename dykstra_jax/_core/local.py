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
from .._linear_solvers.damped import DampedSolver, with_entries
from .._lowering.nonlinear import in_units
from .._methods.base import Iterate, Task, run_loop
from .._plan.nonlinear import added, bent_solver, jacobians
from .._problem.blocks import Problem, Stack
from .._problem.verdict import optimality, status_of
from .._runtime.arrays import (
    Count,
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
from .arc_search import Arc
from .line_search import line_search
from .model import (
    bend_of,
    face_guess,
    holds,
    nudged,
    random_like,
    row_lengths,
    row_spans,
)
from .newton import FACE_PENALTY, newton_step

_FIRST_PENALTY, _GUESS_PENALTY = 10.0, 100.0  # the second keeps x0 from undoing a guess
_MOST_DAMPING = 1e30  # which only a matrix that is not finite can reach
_PATIENCE = 1000  # the steps that it may take without halving the gap


class _Memory(NamedTuple):
    estimate: Vector  # of the multipliers, as the last steps predict them
    lengths: Vector  # that the rows are divided by; multipliers are stored without
    penalty: Scalar
    damping: Scalar
    enough: Scalar  # the last damping that made the matrix definite
    gap: Scalar  # at the last update of the multipliers
    settled: Vector  # x at that update
    is_fresh: Flag  # whether the last step made it
    idle: Count
    noise: Scalar  # the violation that rounding explains


def _residual(stack: Stack, image: Vector, multipliers: Vector) -> Vector:
    residual, magnitude = optimality(stack, image, multipliers)
    return jnp.abs(residual) - 8 * epsilon(image) * magnitude


def _advance(task: Task, box: Interval, domain: Interval, state: Iterate) -> Iterate:
    given, tolerance, x, old = task.problem, task.tolerance, state.x, state.memory
    rows, penalty, eps = given.stack, old.penalty, precision_of(x).rounding
    least = max(1e-9, 32 * eps)  # a curvature above minus this counts as none
    near, image, pull = nudged(rows, x, box.upper), rows.apply(x), given.pull(x)
    linear, bend = jacobians(rows, near), bend_of(rows, near, old.estimate)
    forces, gaps = pull + linear.adjoint(old.estimate), rows.outside(image)
    frame, scale = tolerance.metric, tolerance.scale.of(tolerance.metric.restore(x))
    size = max_abs(frame.restore(x))
    faint = 4 * eps * (frame.whiten(jnp.full_like(x, size)) + jnp.abs(pull))
    free = (~holds(domain, x, forces) | (jnp.abs(forces) <= faint)).astype(x.dtype)

    # Slopes grow without bound at the domain's edge, but only over a short way.
    room = jnp.minimum(x - domain.lower, domain.upper - x) / nonzero_or_one(max_abs(x))
    counted = jnp.where(near == x, jnp.minimum(100 * room, 1), 0)
    parts = rows.each(gaps, linear.blocks)
    fresh, bends = jnp.hstack([row_lengths(*own, near, counted) for own in parts])
    is_off = (fresh > 2 * old.lengths) | (old.is_fresh & (2 * fresh < old.lengths))
    lengths = jnp.where(is_off, fresh, old.lengths)
    # Between updates the multipliers must not grow, or the merit could fall for ever.
    multipliers = state.multipliers * jnp.where(old.is_fresh, lengths, old.lengths)
    stack, image = in_units(linear, lengths, rows), image / lengths
    estimate, z = old.estimate * lengths, image + multipliers / penalty

    spans, unit = row_spans(stack, frame, x), tolerance.unit(x)
    tie = 8 * epsilon(z) * (jnp.abs(z) + spans * size)
    # The terms of f are about as large as its radius of curvature.
    radii = jnp.where(bends > 0, jnp.minimum(1 / (bends * lengths), spans * scale), 0)
    noise = 8 * eps * (jnp.abs(image) + jnp.maximum(spans * size, radii)) + tie
    # An answer of zero has no size, and rounding moves it as a whole.
    jitter = max_abs(jnp.where(estimate == 0, 0, noise))
    jitter = jnp.minimum(
        jitter + 16 * epsilon(z) * max_abs(free * pull),
        8 * eps * unit + 16 * epsilon(z) * max_abs(free * pull),
    )
    noise += jnp.where(max_abs(x) <= 100 * jitter, jitter, 0)
    pulls = jnp.where(jnp.abs(estimate) > max_abs(free * faint), estimate, 0)
    parts = rows.each(z, stack.blocks, *map(stack.split, (pulls, tie, noise)))
    guess = jnp.concatenate([face_guess(*own) for own in parts])
    solver = bent_solver(rows, with_entries(stack, x), given.curvature, bend, x)
    solver = DampedSolver(solver, jnp.full_like(x, old.damping + least), free)
    x0 = given.x0 if given.curvature else jnp.where(free > 0, given.x0, x)
    problem = Problem(x0, stack, given.curvature, given.slope)
    own = task._replace(problem=problem), state._replace(multipliers=multipliers)
    step = newton_step(*own, penalty, guess, solver, image)
    line, move, is_damped = step.line, step.line.move, old.damping > 0

    length, gap = max_abs(frame.restore(move)), stack.length(step.gap)
    still, imbalance = promise_at(tolerance.relative) / 10, jnp.abs(free * forces)
    # Where many points are equally near, rounding alone makes long moves.
    misses, is_balanced = (
        line.excess - multipliers / penalty,
        jnp.all(imbalance <= faint),
    )
    errors = _residual(stack, image, estimate)
    # A mismatch that is short may still be a large force, at a weak spring's kink.
    mismatch = _residual(stack, image + line.along, step.multipliers) - 2 * gap
    mismatch = jnp.max(jnp.maximum(jnp.abs(step.mismatch), mismatch) - noise)
    errors = jnp.max(jnp.maximum(errors, jnp.abs(misses)) - noise)
    is_flat = is_balanced & (errors <= 0)
    stays, close = is_flat | (length > still * size), frame.shrinkage * size
    is_still = (length <= still * scale) | is_flat
    force = max_abs(free * stack.adjoint(step.gap))
    is_closed = gap**2 <= tolerance.relative / 10 * close * force
    is_quiet = jnp.all(jnp.abs(step.gap) <= noise)
    is_closed |= is_quiet & (penalty >= FACE_PENALTY)
    claims = is_still & is_closed & ~is_damped & jnp.all(2 * fresh >= lengths)
    allowed = still * jnp.maximum(unit, max_abs(free * pull)) + 16 * eps * max_abs(
        estimate
    )
    claims &= jnp.all(imbalance <= allowed + 4 * faint)
    claims &= jnp.where(stays, errors, mismatch) <= tolerance.relative * close
    # Beside a pole, a far root looks near. This is Kantorovich's condition.
    claims &= jnp.all(bends * jnp.abs(misses) * lengths < 0.01)
    hard = step.multipliers - stack.with_hard_scaled(step.multipliers, 0)
    net = stack.adjoint(hard)
    unmet = jnp.sum(jnp.where(holds(domain, x, net), 0, jnp.abs(net)))
    is_stalled = ~is_closed & (gap > 10 * still * unit) & (gap > old.gap / 2)
    is_stalled &= inner(hard, step.gap) >= 1e3 * unmet * unit
    is_resting = length <= 1e-3 * scale
    probes = step.is_solved & (claims | (is_resting & (is_stalled | is_damped)))

    random = when(probes, lambda: step.solve(random_like(x, state.steps + 1)), move)
    is_solved = step.is_solved & jnp.all(jnp.isfinite(random))
    bent = added(given.curvature, bend).apply(move)
    rise = inner(bent, move) + penalty * inner(step.normal(line.along), line.along)
    is_concave = is_damped & (rise < old.damping * inner(move, move))
    is_smooth = mismatch <= 0
    has_kinks = ~probes & ~is_smooth & (inner(line.along, step.mismatch) > 0)
    has_kinks &= ~jnp.any(holds(domain, x, -move) & (move != 0))  # the arc clips it
    soft = stack.at_step(penalty)
    model = line._replace(excess=soft.outside(z), bent=bent + old.damping * move)
    share = jnp.minimum(line_search(soft, model, has_kinks), 1)
    reach = nonzero_or_one(jnp.maximum(max_abs(x), jnp.maximum(unit, gap))) / 10
    random *= reach / nonzero_or_one(max_abs(random))
    random += jnp.where(is_stalled & (net == 0), reach * (1 - free), 0)
    direction = jnp.where(probes, random, share * move)
    sizes = jnp.where(line.excess == 0, 0, jnp.abs(line.excess) + noise)
    gain = least * inner(random, random) - inner(line.gradient, move)
    blur = penalty * inner(sizes, noise) / 2 + jnp.where(probes, gain, 0)
    blur = jnp.where(~probes & (length <= eps**0.5 * scale), jnp.inf, blur)

    def shifted(x: Vector) -> Vector:
        return rows.apply(x) / lengths + multipliers / penalty

    arc = Arc(problem, shifted, domain, x, step._replace(is_solved=is_solved))
    t, new = arc.search(direction, blur, probes, is_concave)
    rests = is_solved & probes & (t == 0)
    # Damped steps magnify a kick along negative curvature that the probe has missed.
    kick = jnp.where(is_flat | (claims & stays), 0, move) + jnp.where(
        is_damped, random / 1e3, 0
    )
    kicked = domain.nearest(x + kick)
    new = jnp.where(rests & jnp.all(jnp.isfinite(shifted(kicked))), kicked, new)
    taken = jnp.where(probes & is_solved, 1, jnp.minimum(t * share, 1))

    is_minimal = (taken > 0.99) & (rests | ~probes) & ~is_damped
    is_minimal &= (
        is_still | is_balanced & is_resting | (max_abs(move) <= 3 * penalty**0.5 * gap)
    )
    is_minimal &= mismatch <= 0.3 * gap
    is_weak = is_quiet | (gap > stack.length(misses) / 100)
    growth = jnp.where(
        is_minimal & ~is_closed & is_weak, jnp.where(is_still, 30, 10), 1
    )
    # A large penalty makes a bend in the face into a narrow valley.
    is_cramped = is_solved & ~probes & (t < 0.1) & (gap < max_abs(move) / 1e3)
    is_cramped |= is_solved & is_still & is_closed & ~is_smooth  # and magnifies noise
    growth = jnp.where(is_cramped, 0.1, growth)
    more = jnp.where(is_damped, 8 * old.damping, old.enough / 4)
    less = jnp.where(is_concave & ~is_resting, old.damping / 2, 0)
    is_empty = rests & is_minimal & is_stalled & (penalty >= FACE_PENALTY)
    is_empty &= max_abs(new - old.settled) <= 1e-3 * jnp.maximum(unit, gap)
    status = status_of(claims & rests, invalid=old.damping > _MOST_DAMPING)
    updated = jnp.where(is_minimal | claims, step.multipliers, multipliers)
    memory = _Memory(
        old.estimate + taken * (step.multipliers / lengths - old.estimate),
        lengths,
        jnp.clip(growth * penalty, _FIRST_PENALTY, max_penalty(epsilon(x))),
        jnp.where(taken == 0, more, less),
        jnp.where(is_solved & is_damped, old.damping, old.enough),
        *select(is_minimal, (gap, new), (old.gap, old.settled)),
        is_minimal,
        jnp.where(is_minimal & (gap < old.gap / 2) & ~is_closed, 0, old.idle + 1),
        max_abs(
            jnp.where(step.multipliers == 0, jnp.minimum(noise, jitter), noise)
            / nonzero_or_one(spans)
        ),
    )
    return Iterate(
        new,
        jnp.where(claims & stays, estimate, updated) / lengths,
        jnp.where(is_empty, int(Status.LOCALLY_INFEASIBLE), status),
        state.steps + 1,
        memory,
    )


def local_steps(
    task: Task,
    start: Iterate,
    box: Interval,
    domain: Interval,
    is_guess: bool,
    max_steps: int,
) -> tuple[Iterate, Vector, Scalar]:
    """The end, the rows' lengths, and their noise. x never leaves the `domain`."""
    zero, none = jnp.zeros((), start.x.dtype), jnp.zeros_like(start.multipliers)
    penalty = zero + (_GUESS_PENALTY if is_guess else _FIRST_PENALTY)
    rest = zero, zero + 2, zero + jnp.inf, start.x, jnp.array(True), jnp.int32(0), zero
    end = run_loop(
        partial(_advance, task, box, domain),
        start._replace(memory=_Memory(start.multipliers, none, penalty, *rest)),
        max_steps,
        task.plan,
        goes_on=lambda state: state.memory.idle < _PATIENCE,
    )
    return end, nonzero_or_one(end.memory.lengths), end.memory.noise
