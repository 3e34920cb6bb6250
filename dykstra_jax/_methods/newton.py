"""The finish: semismooth Newton steps on the augmented Lagrangian.

Each step descends on ½‖x − x0‖² + (σ/2) dist²(L x + λ/σ, K). Once that is minimal, the
multipliers λ are updated and the penalty σ adapts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._problem.blocks import Problem
from .._problem.verdict import Tolerance, proves_empty, status_of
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
from .._runtime.precision import precision_of
from .._solvers.dense import solve_hessian, workspace
from .base import Iterate, run_loop
from .line_search import line_search

_FIRST_PENALTY = 100.0
_MAX_STALLS = 30


class _Memory(NamedTuple):
    penalty: Scalar
    settled_x: Vector  # x at the last update of the multipliers
    best_error: Scalar
    stalls: Count  # updates since the residual last halved
    has_searched: Flag  # whether the face has had to change since the last update


class _Errors(NamedTuple):
    """How far the end of a full Newton step is from optimal.

    Ill-conditioning magnifies a `primal` error, but not a `dual` one, which amounts to
    moving x0. So the two are judged apart.
    """

    primal: Scalar  # how far L x is from the face that the multipliers press on
    dual: Scalar  # the whole optimality residual
    drift: Scalar  # how far x has moved since the multipliers were last updated
    primal_magnitude: Scalar
    dual_magnitude: Scalar


def _judge(
    tolerance: Tolerance, x: Vector, errors: _Errors, memory: _Memory
) -> tuple[Flag, Flag]:
    """Whether the primal and the dual error are small enough."""
    precision, threshold = (
        precision_of(x),
        tolerance.threshold(x, errors.primal_magnitude),
    )
    # Where rows nearly cancel, a small residual can hide a large error. A firm penalty
    # would then still be moving x. Once x rests, more is put down to rounding.
    has_settled = errors.drift <= 100 * threshold
    is_firm = memory.penalty >= precision.max_penalty**0.5
    patience = jnp.where(
        has_settled, 2 ** jnp.minimum(memory.stalls, 10).astype(x.dtype), 1
    )
    rounding = tolerance.rounding(x, 2 * patience * errors.primal_magnitude)
    is_primal_small = errors.primal <= jnp.where(
        has_settled & is_firm, jnp.maximum(threshold, rounding), rounding
    )
    dual_limit = patience * jnp.maximum(
        tolerance.threshold(x, errors.dual_magnitude),
        8 * epsilon(x) * errors.dual_magnitude,
    )
    dual_cap = jnp.maximum(precision.dual_cap, tolerance.relative) * tolerance.scale(x)
    return is_primal_small, errors.dual <= jnp.minimum(dual_limit, dual_cap)


def _adapt(memory: _Memory, x: Vector, errors: _Errors, needs_more: Flag) -> _Memory:
    """A larger penalty cuts the primal error, but magnifies rounding errors."""
    growth = jnp.where(memory.has_searched, 3, 30)  # gently while the face changes
    penalty = memory.penalty * jnp.where(needs_more, growth, 0.3).astype(x.dtype)
    penalty = jnp.clip(penalty, 1, precision_of(x).max_penalty)
    has_halved = errors.dual < memory.best_error / 2
    stalls = memory.stalls + (penalty <= memory.penalty).astype(jnp.int32)
    return _Memory(
        penalty,
        x,
        jnp.where(has_halved, errors.dual, memory.best_error),
        jnp.where(has_halved, 0, stalls),
        has_searched=jnp.array(False),
    )


def _advance(problem: Problem, tolerance: Tolerance, state: Iterate) -> Iterate:
    stack, memory = problem.stack, state.memory
    penalty, shift = memory.penalty, state.multipliers / memory.penalty

    image = stack.apply(state.x)
    z = image + shift
    faces = stack.faces(z)
    jacobian, excess = stack.jacobian(faces, z), z - stack.on_faces(faces, z)
    if not stack.is_linear:  # the penalty would magnify rounding along the face
        excess = excess - jacobian(excess)
    gradient = state.x - problem.point(penalty * excess)
    step, solve_error = solve_hessian(stack, z, faces, penalty, -gradient)
    is_broken = ~jnp.all(jnp.isfinite(step))
    step = jnp.where(is_broken, 0, step)
    along = stack.apply(step)

    # Taking the new excess from the linear model, and not from a new projection,
    # keeps its rounding error from being multiplied by the penalty.
    predicted = excess + along - jacobian(along)
    x, multipliers = state.x + step, penalty * predicted
    z_after, image_after = z + along, image + along
    # Stacking like computations keeps the compiled program small.
    anchors, plain_anchors = jax.vmap(stack.nearest)(
        jnp.stack([z_after, image_after + multipliers])
    )
    displacements = [
        predicted - shift,
        z_after - anchors - predicted,
        image_after - plain_anchors,
        z_after,
        jnp.abs(image_after) + jnp.abs(multipliers),
    ]
    infeasibility, mismatch, residual, *magnitudes = jax.vmap(stack.length)(
        jnp.stack(displacements)
    )
    stationarity, drift, step_size = jax.vmap(max_abs)(
        jnp.stack([x - problem.point(multipliers), x - memory.settled_x, step])
    )
    errors = _Errors(
        jnp.maximum(infeasibility, mismatch),
        jnp.maximum(residual, stationarity),
        drift,
        *magnitudes,
    )
    is_primal_small, is_dual_small = _judge(tolerance, x, errors, memory)
    converged = is_primal_small & is_dual_small
    is_minimal = ~is_broken & (
        (mismatch <= 16 * epsilon(x) * errors.primal_magnitude)
        | ((mismatch <= 0.1 * infeasibility) & (errors.dual <= 2 * infeasibility))
    )

    change = multipliers - state.multipliers
    is_running_away = drift < 1e-3 * penalty * infeasibility  # λ moves, and x does not
    threshold = tolerance.threshold(x, errors.dual_magnitude)
    empty = when(
        is_minimal & is_running_away & ~is_primal_small,
        lambda: proves_empty(problem, x, anchors, change, threshold),
        jnp.array(False),
    )

    size = nonzero_or_one(step_size)
    slope, curvature = (
        inner(gradient / size, step / size),
        inner(step / size, step / size),
    )
    length = line_search(
        stack,
        z,
        excess,
        along,
        size,
        slope,
        curvature,
        penalty,
        ~is_minimal & ~converged,
    )
    needs_more = ~is_primal_small & (
        is_dual_small | (infeasibility > 0.1 * errors.dual)
    )
    # Rounding can defeat the factorisation, or hold x at a kink. Less penalty frees it.
    is_stuck = is_broken | (length * step_size <= 4 * epsilon(x) * max_abs(x))
    searching = memory._replace(
        penalty=jnp.where(is_stuck, jnp.maximum(penalty / 3, 1), penalty),
        stalls=memory.stalls + is_stuck.astype(jnp.int32),
        has_searched=jnp.array(True),
    )
    x, multipliers, memory = select(
        is_minimal | converged,
        (x, multipliers, _adapt(memory, x, errors, needs_more & (solve_error < 0.1))),
        (state.x + length * step, state.multipliers, searching),
    )
    return Iterate(x, multipliers, status_of(converged, empty), state.steps + 1, memory)


def newton_finish(
    problem: Problem, tolerance: Tolerance, start: Iterate, max_steps: int
) -> Iterate:
    zero = jnp.zeros((), start.x.dtype)
    memory = _Memory(
        zero + _FIRST_PENALTY, start.x, zero + jnp.inf, jnp.int32(0), jnp.array(False)
    )
    floats = workspace(problem.stack, start.x.size)
    return run_loop(
        lambda state: _advance(problem, tolerance, state),
        start._replace(memory=memory),
        max_steps,
        lanes=min(16, 2**21 // floats),
        workspace=floats,
        goes_on=lambda state: state.memory.stalls < _MAX_STALLS,
    )
