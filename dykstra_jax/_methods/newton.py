"""The finish: semismooth Newton steps on the augmented Lagrangian.

Each step descends on ½‖x − x0‖² + (σ/2) dist²(L x + λ/σ, K). Once that is minimal, the
multipliers λ are updated and the penalty σ adapts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._linalg.arrays import (
    Flag,
    Scalar,
    Vector,
    epsilon,
    inner,
    max_abs,
    nonzero_or_one,
    norm,
    select,
)
from .._loop import when, while_loop
from .._precision import precision_of
from .._problem import Problem, Stack
from .._verdict import Tolerance, optimality_residual, proves_empty, status_of
from .base import Iterate, run_loop
from .._hessian import solve_hessian, workspace

import os
_FIRST_PENALTY = 30.0
_GROWTH = 10.0
_INNER = 0.1
_MAX_SEARCH_STEPS = 30
_MAX_STALLS = 30


class _Memory(NamedTuple):
    penalty: Scalar
    settled_x: Vector  # x at the last update of the multipliers
    best_residual: Scalar
    stalls: Int[Array, ""]  # updates since the residual last halved


class _Search(NamedTuple):
    low: Scalar
    high: Scalar
    length: Scalar
    is_open: Flag
    steps: Int[Array, ""]


def _line_search(
    stack: Stack,
    z: Vector,
    excess: Vector,
    along: Vector,
    slope: Scalar,
    curvature: Scalar,
    penalty: Scalar,
    needed: Flag,
) -> Scalar:
    """Finds where the slope vanishes along a step that changes `z` by `along`.

    `slope` is the one at the start, and `curvature` that of the quadratic term. Both
    are divided by ‖along‖², so that no product overflows.
    """
    size = nonzero_or_one(norm(along))
    direction = along / size

    def refine(search: _Search) -> _Search:
        moved = z + search.length * along
        faces = stack.faces(moved)
        change = moved - stack.on_faces(faces, moved) - excess
        value = slope + search.length * curvature + penalty * inner(direction, change) / size
        bend = inner(direction, direction - stack.jacobian(faces, moved)(direction))
        low = jnp.where(value < 0, search.length, search.low)
        high = jnp.where(value < 0, search.high, search.length)
        newton = search.length - value / (curvature + penalty * jnp.maximum(bend, 0))
        newton = jnp.minimum(newton, 100 * search.length)
        length = jnp.where((newton > low) & (newton < high), newton, (low + high) / 2)
        is_open = (jnp.abs(value) > 1e-2 * jnp.abs(slope)) & jnp.isfinite(length)
        length = jnp.where(is_open, length, search.length)
        return _Search(low, high, length, is_open, search.steps + 1)

    zero = jnp.zeros_like(slope)
    return while_loop(
        lambda search: search.is_open & (search.steps < _MAX_SEARCH_STEPS),
        refine,
        _Search(zero, zero + jnp.inf, zero + 1, needed & (slope < 0), jnp.int32(0)),
    ).length


def _advance(problem: Problem, tolerance: Tolerance, state: Iterate) -> Iterate:
    stack, x0, precision = problem.stack, problem.x0, precision_of(problem.x0)
    memory: _Memory = state.memory
    penalty, shift = memory.penalty, state.multipliers / memory.penalty

    z = stack.apply(state.x) + shift
    faces = stack.faces(z)
    excess = z - stack.on_faces(faces, z)
    gradient = state.x - x0 + penalty * stack.adjoint(excess)
    step, solve_error = solve_hessian(stack, z, faces, penalty, -gradient)
    is_broken = ~jnp.all(jnp.isfinite(step))
    step = jnp.where(is_broken, 0, step)
    along = stack.apply(step)

    # Taking the new excess from the linear model, and not from a new projection,
    # keeps its rounding error from being multiplied by the penalty.
    predicted = excess + along - stack.jacobian(faces, z)(along)
    x, multipliers = state.x + step, penalty * predicted
    image = stack.apply(x)
    complementarity, magnitude = optimality_residual(stack, image, multipliers)
    stationarity = max_abs(x - problem.point(multipliers))
    residual = jnp.maximum(complementarity, stationarity)
    infeasibility = stack.length(predicted - shift)
    mismatch = stack.length(z + along - stack.nearest(z + along) - predicted)
    is_minimal = ~is_broken & (
        (mismatch <= 8 * epsilon(x) * stack.length(z))
        | ((mismatch <= _INNER * infeasibility) & (residual <= 2 * infeasibility))
    )

    # Large multipliers round the stationarity, but not the distance to a bound.
    threshold = tolerance.threshold(x, magnitude)
    own_magnitude = max_abs(image) if stack.is_linear else magnitude

    def is_within(rounding_factor: Scalar | float) -> Flag:
        return (
            complementarity <= tolerance.rounding(x, rounding_factor * own_magnitude)
        ) & (stationarity <= tolerance.rounding(x, 2 * rounding_factor * magnitude))

    # A small residual can hide a large error where rows nearly cancel. A large
    # penalty would then still be moving x, so x must have settled as well.
    has_settled = max_abs(x - memory.settled_x) <= 100 * tolerance.threshold(x, max_abs(x))
    is_firm = penalty >= precision.max_penalty**0.5
    meets_tolerance = (stationarity <= threshold) & (
        complementarity <= tolerance.threshold(x, own_magnitude)
    )
    patience = 2 ** jnp.minimum(memory.stalls, 10).astype(x.dtype)
    converged = is_within(1.0) | (
        has_settled & ((is_firm & meets_tolerance) | is_within(patience))
    )

    change = multipliers - state.multipliers
    is_drifting = norm(stack.adjoint(change)) < 1e-3 * norm(change)
    empty = when(
        is_minimal & is_drifting & ~converged,
        lambda: proves_empty(problem, x, multipliers, change, threshold),
        jnp.array(False),
    )

    size = nonzero_or_one(norm(along))
    length = _line_search(
        stack,
        z,
        excess,
        along,
        inner(gradient / size, step / size),
        inner(step / size, step / size),
        penalty,
        ~is_minimal & ~converged,
    )

    # A larger penalty cuts infeasibility, but magnifies rounding and solver errors.
    wants_more = (infeasibility > 0.1 * residual) | meets_tolerance
    factor = jnp.where(wants_more & (solve_error < 0.1), _GROWTH, 0.3)
    has_halved = residual < memory.best_residual / 2
    new_penalty = jnp.clip(penalty * factor, 1, precision.max_penalty).astype(x.dtype)
    updated = _Memory(
        new_penalty,
        x,
        jnp.where(has_halved, residual, memory.best_residual),
        jnp.where(has_halved, 0, memory.stalls + (new_penalty <= penalty).astype(jnp.int32)),
    )
    memory = memory._replace(penalty=jnp.where(is_broken, penalty / 30, penalty))
    x, multipliers, memory = select(
        is_minimal | converged,
        (x, multipliers, updated),
        (state.x + length * step, state.multipliers, memory),
    )
    if os.environ.get("DBG"):
        import jax
        jax.debug.print("{} pen {:.0e} res {:.1e} inf {:.1e} mis {:.1e} min {} len {:.1e} step {:.1e} lam {:.1e} thr {:.1e} stat {:.1e} cg {:.1e}",state.steps,penalty,residual,infeasibility,mismatch,is_minimal,length,max_abs(step),magnitude,threshold,stationarity,solve_error)
    return Iterate(x, multipliers, status_of(converged, empty), state.steps + 1, memory)


def newton_finish(
    problem: Problem, tolerance: Tolerance, start: Iterate, max_steps: int
) -> Iterate:
    zero = jnp.zeros((), start.x.dtype)
    memory = _Memory(zero + _FIRST_PENALTY, start.x, zero + jnp.inf, jnp.int32(0))
    floats = workspace(problem.stack, start.x.size)
    return run_loop(
        lambda state: _advance(problem, tolerance, state),
        start._replace(memory=memory),
        max_steps,
        lanes=min(16, 2**21 // floats),
        workspace=floats,
        goes_on=lambda state: state.memory.stalls < _MAX_STALLS,
    )
