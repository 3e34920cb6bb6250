"""The quadratic model of a problem with nonlinear rows, and its Newton step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.interval import Interval
from .._constants.precision import precision_of, promise_at
from .._linalg.metric import Euclidean
from .._linalg.nonlinear import is_nonlinear
from .._linear_solvers.damped import DampedSolver, with_entries
from .._lowering.nonlinear import in_units
from .._methods.base import Iterate, Task
from .._plan.nonlinear import added, bent_solver, jacobians
from .._problem.blocks import Block, Problem, Stack
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    epsilon,
    max_abs,
    nonzero_or_one,
)
from .bends import bend_of, holds, nudged, row_lengths
from .newton import NewtonStep, newton_step


class LocalMemory(NamedTuple):
    estimate: Vector  # of the multipliers, as the last steps predict them
    lengths: Vector  # that the rows are divided by; multipliers are stored without
    penalty: Scalar
    damping: Scalar
    enough: Scalar  # the last damping that made the matrix definite
    gap: Scalar  # at the last update of the multipliers
    settled: Vector  # x at that update
    is_fresh: Flag  # whether the last step made it
    idle: Count
    excused: Scalar  # the violation that rounding explains
    tried: Count  # the probes that have found nothing lower since the last that did
    is_confined: Flag  # whether the whole box is the domain


class Model(NamedTuple):
    """Each row is divided by its length, so that its gap is a distance."""

    problem: Problem
    step: NewtonStep
    bent: Vector  # the step's change in the Lagrangian's gradient
    shifted: Callable[[Vector], Vector]  # z = f + λ/σ at any point
    image: Vector
    multipliers: Vector
    estimate: Vector
    lengths: Vector
    is_current: Flag  # whether those are no longer than they should be
    bends: Vector  # of each row: one over its radius of curvature
    free: Vector  # 1 where the domain does not hold an entry
    imbalance: Vector  # with the estimate
    faint: Vector  # the imbalance that rounding explains
    noise: Vector  # and the gap
    excused: Scalar


def least_bend(x: Vector) -> float:
    """A curvature above minus this counts as none."""
    return max(1e-9, 32 * precision_of(x).rounding)


def _rounding(
    task: Task, stack: Stack, x: Vector, image: Vector, bends: Vector, estimate: Vector
) -> tuple[Vector, Vector, Scalar]:
    """The size of x in each row, the noise there, and the violation that it excuses."""
    tolerance, frame = task.tolerance, task.tolerance.metric
    spans = jnp.ones_like(image)  # how far rows move as the user's entries move by 1
    if not isinstance(frame, Euclidean):
        squares = frame.whiten(jnp.ones_like(x)) ** 2
        spans = jnp.hstack([b.operator.weighted_squares(squares) for b in stack.blocks])
        spans = jnp.sqrt(spans)
    size, scale = max_abs(frame.restore(x)), tolerance.scale.of(frame.restore(x))
    # The terms of f are about as large as its radius of curvature.
    radii = jnp.minimum(1 / bends, spans * scale)
    terms = jnp.maximum(spans * size, jnp.where(bends > 0, radii, 0))
    noise = 8 * precision_of(x).rounding * (jnp.abs(image) + terms)
    # An answer of zero has no size, and rounding moves it as a whole.
    jitter = 16 * epsilon(x) * max_abs(estimate)
    jitter += max_abs(jnp.where(estimate == 0, 0, noise))
    most = jnp.minimum(1 / jnp.max(bends), tolerance.unit(x))
    jitter = jnp.minimum(jitter, promise_at(tolerance.relative) / 10 * most)
    noise += jnp.where(max_abs(x) <= 10 * jitter, jitter, 0)
    counted = jnp.where(estimate == 0, jnp.minimum(noise, jitter), noise)
    return spans * size, noise, max_abs(counted / nonzero_or_one(spans))


def _face_guess(
    given: Block, z: Vector, block: Block, pulls: Vector, tie: Vector, noise: Vector
) -> Vector:
    """Noise must free no row that `pulls`. One that does not could hide a saddle."""
    if not block.is_rowwise:
        return z
    lower, upper = block.bounds.lower, block.bounds.upper
    room = jnp.minimum(tie, (upper - lower) / 2)
    inward = jnp.clip(z, lower + room, upper - room)
    inward = jnp.where(jnp.abs(inward - z) <= 2 * tie, inward, z)
    margin = noise / 4 if is_nonlinear(given.operator) else tie
    return jnp.where(pulls == 0, inward, z + margin * jnp.sign(pulls))


def model_at(task: Task, box: Interval, domain: Interval, state: Iterate) -> Model:
    given, frame, x, old = task.problem, task.tolerance.metric, state.x, state.memory
    rows, penalty, eps = given.stack, old.penalty, precision_of(x).rounding
    near, image, pull = nudged(rows, x, box.upper), rows.apply(x), given.pull(x)
    linear, bend = jacobians(rows, near), bend_of(rows, near, old.estimate)
    forces = pull + linear.adjoint(old.estimate)
    sizes = frame.whiten(jnp.full_like(x, max_abs(frame.restore(x))))
    faint = 4 * eps * (sizes + jnp.abs(pull))
    free = (~holds(domain, x, forces) | (jnp.abs(forces) <= faint)).astype(x.dtype)

    # Slopes grow without bound at the domain's edge, but only over a short way.
    room = jnp.minimum(x - domain.lower, domain.upper - x) / nonzero_or_one(max_abs(x))
    counted = jnp.where(near == x, jnp.minimum(100 * room, 1), 0)
    parts = rows.each(rows.outside(image), linear.blocks)
    fresh, bends = jnp.hstack([row_lengths(near, counted, *own) for own in parts])
    is_off = (fresh > 2 * old.lengths) | (old.is_fresh & (2 * fresh < old.lengths))
    lengths = jnp.where(is_off, fresh, old.lengths)
    # Between updates the multipliers must not grow, or the merit could fall for ever.
    multipliers = state.multipliers * jnp.where(old.is_fresh, lengths, old.lengths)
    stack, image = in_units(linear, lengths, rows), image / lengths
    estimate, bends = old.estimate * lengths, bends * lengths

    z = image + multipliers / penalty
    sizes, noise, excused = _rounding(task, stack, x, image, bends, estimate)
    noise += (tie := 8 * epsilon(z) * (jnp.abs(z) + sizes))
    pulls = jnp.where(jnp.abs(estimate) > max_abs(free * faint), estimate, 0)
    parts = rows.each(z, stack.blocks, *map(stack.split, (pulls, tie, noise)))
    guess = jnp.concatenate([_face_guess(*own) for own in parts])
    solver = bent_solver(rows, with_entries(stack, x), given.curvature, bend, x)
    solver = DampedSolver(solver, jnp.full_like(x, old.damping + least_bend(x)), free)
    x0 = given.x0 if given.curvature else jnp.where(free > 0, given.x0, x)  # no masks
    problem = Problem(x0, stack, given.curvature, given.slope)
    own = task._replace(problem=problem), state._replace(multipliers=multipliers)
    step = newton_step(*own, penalty, guess, solver, image)
    return Model(
        problem,
        step,
        added(given.curvature, bend).apply(step.line.move),
        lambda x: rows.apply(x) / lengths + multipliers / penalty,
        image,
        multipliers,
        estimate,
        lengths,
        jnp.all(2 * fresh >= lengths),
        bends,
        free,
        jnp.abs(free * forces),
        free * faint,
        noise,
        excused,
    )
