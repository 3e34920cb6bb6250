"""The finish: semismooth Newton steps on the augmented Lagrangian.

Each step descends on ½‖x − x0‖² + (σ/2) dist²(L x + λ/σ, K). Once that is minimal, the
multipliers λ are updated and the penalty σ adapts. At a firm penalty these updates are
iterative refinement on the face, so the last of them estimates the error in x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._constants.precision import precision_of, promise_at
from .._linear_solvers.linearised import Linearised
from .._plan.linear_solvers import Patience
from .._problem.blocks import Problem, Stack
from .._problem.scale import Tolerance
from .._problem.verdict import proves_empty, status_of
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    epsilon,
    max_abs,
    nonzero_or_one,
    select,
)
from .._runtime.loops import when
from .base import Iterate, Task, run_loop
from .line_search import Line, dual_search, line_search

_FIRST_PENALTY = 100.0
_MAX_STALLS = 30
_RESTS = 4


class _Memory(NamedTuple):
    penalty: Scalar
    settled_x: Vector  # x at the last update of the multipliers
    best_errors: Vector  # the dual and the primal one
    stalls: Count  # updates since either last halved
    rests: Count  # firm updates since one last moved x
    has_searched: Flag  # whether the face has had to change since the last update
    least_error: Scalar  # at the end of any step, to within a factor of two
    idle: Scalar  # the share of the plan's patience that has been spent since then


class _Errors(NamedTuple):
    """How far the end of a full Newton step is from optimal.

    Ill-conditioning magnifies a `primal` error, but not a `dual` one, which amounts to
    moving x0. So the two are judged apart.
    """

    infeasibility: Scalar  # how far L x is from the face that the multipliers press on
    mismatch: Scalar  # how far the linear model is from the projection
    dual: Scalar  # the whole optimality residual
    drift: Scalar  # how far x has moved since the multipliers were last updated
    step_size: Scalar
    anchors: Vector
    primal_magnitude: Scalar
    dual_magnitude: Scalar

    @property
    def primal(self) -> Scalar:
        return jnp.maximum(self.infeasibility, self.mismatch)


def _are_small(
    tolerance: Tolerance, x: Vector, errors: _Errors, memory: _Memory, is_soft: bool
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
    if is_soft:  # x creeps between kinks that lie closer than any promise can tell
        gap = precision.rounding_cap / 100 * tolerance.unit(x)
        rounding = jnp.maximum(
            rounding, jnp.where(has_settled & (memory.stalls > 1), gap, 0)
        )
    is_primal_small = errors.primal <= jnp.where(
        has_settled & is_firm, jnp.maximum(threshold, rounding), rounding
    )
    dual_limit = patience * jnp.maximum(
        tolerance.threshold(x, errors.dual_magnitude),
        8 * epsilon(x) * errors.dual_magnitude,
    )
    dual_cap = jnp.maximum(precision.dual_cap, tolerance.relative) * tolerance.unit(x)
    return is_primal_small, errors.dual <= jnp.minimum(dual_limit, dual_cap)


def _adapt(memory: _Memory, x: Vector, errors: _Errors, needs_more: Flag) -> _Memory:
    """A larger penalty cuts the primal error, but magnifies rounding errors."""
    growth = jnp.where(memory.has_searched, 3, 30)  # gently while the face changes
    penalty = memory.penalty * jnp.where(needs_more, growth, 0.3).astype(x.dtype)
    penalty = jnp.clip(penalty, 1, precision_of(x).max_penalty)
    latest = jnp.stack([errors.dual, errors.primal])
    has_halved = latest < memory.best_errors / 2
    stalls = memory.stalls + (penalty <= memory.penalty).astype(jnp.int32)
    return memory._replace(
        penalty=penalty,
        settled_x=x,
        best_errors=jnp.where(has_halved, latest, memory.best_errors),
        stalls=jnp.where(jnp.any(has_halved), 0, stalls),
        has_searched=jnp.array(False),
    )


class _Step(NamedTuple):
    """A full Newton step, and what the linear model predicts at its end."""

    line: Line
    move: Vector
    image: Vector  # L x at the end
    excess: Vector  # how far z lies outside K at the end
    is_broken: Flag  # rounding defeated the factorisation
    solve_error: Scalar | float
    passes: Scalar | float  # of conjugate gradients


def _newton_step(task: Task, state: Iterate) -> _Step:
    penalty = state.memory.penalty
    stack = task.problem.stack.at_step(penalty)
    image = stack.apply(state.x)
    z = image + state.multipliers / penalty
    face = Linearised.at(stack, z, stack.faces(z))
    excess = stack.outside_on_faces(face.faces, z)
    if not stack.hard_part().is_linear:  # the penalty magnifies rounding along a face
        parts = stack.each(excess, stack.split(face.normal(excess)))
        excess = jnp.concatenate([a if b.atom.is_soft else n for b, a, n in parts])
    gradient = task.problem.imbalance(state.x, penalty * excess)
    pulls = state.multipliers - penalty * excess
    move, *effort = task.plan.finish.solver.solve(face, penalty, -gradient, pulls)
    is_broken = ~jnp.all(jnp.isfinite(move))
    move = jnp.where(is_broken, 0, move)
    along = stack.apply(move)
    # Taking the new excess from the linear model, and not from a new projection,
    # keeps its rounding error from being multiplied by the penalty.
    predicted = excess + face.normal(along)
    line = Line(z, excess, along, gradient, penalty, task.problem.bent(move))
    return _Step(line, move, image + along, predicted, is_broken, *effort)


def _measure(problem: Problem, state: Iterate, step: _Step, end: Iterate) -> _Errors:
    stack, z = problem.stack, step.line.z + step.line.along
    if stack.is_soft:
        excess, anchors = stack.at_step(step.line.penalty).normal_at(z)
        plain_residual = stack.residual(step.image, end.multipliers)
    else:  # stacking like computations keeps the compiled program small
        anchors, plain_anchors = jax.vmap(stack.nearest)(
            jnp.stack([z, step.image + end.multipliers])
        )
        excess, plain_residual = z - anchors, step.image - plain_anchors
    by_row = [
        step.excess - state.multipliers / step.line.penalty,
        excess - step.excess,
        plain_residual,
        z,
        jnp.abs(step.image) + jnp.abs(end.multipliers),
    ]
    by_entry = [
        problem.imbalance(end.x, end.multipliers),
        end.x - state.memory.settled_x,
        step.move,
    ]
    infeasibility, mismatch, residual, *magnitudes = jax.vmap(stack.length)(
        jnp.stack(by_row)
    )
    stationarity, drift, step_size = jax.vmap(max_abs)(jnp.stack(by_entry))
    dual = jnp.maximum(residual, stationarity)
    return _Errors(
        infeasibility, mismatch, dual, drift, step_size, anchors, *magnitudes
    )


def _is_minimal(errors: _Errors) -> Flag:
    """Whether the step ends near enough to the minimum to update the multipliers."""
    is_exact = errors.mismatch <= 16 * epsilon(errors.dual) * errors.primal_magnitude
    return is_exact | (
        (errors.mismatch <= 0.1 * errors.infeasibility)
        & (errors.dual <= 2 * errors.infeasibility)
    )


def _refine(
    task: Task, state: Iterate, end: Iterate, errors: _Errors
) -> tuple[Flag, Count, Scalar]:
    """Whether x is known to be right, its count of rests, and the leap to take.

    Few digits cannot tell a small residual from one that ill-conditioning magnifies.
    Only an x that rests under a firm penalty shows the difference.
    """
    precision, memory = precision_of(end.x), state.memory
    if precision.firm_penalty is None:
        return jnp.array(True), memory.rests, jnp.zeros_like(memory.penalty)
    leap, is_blocked = dual_search(
        task.problem.stack, state.multipliers, end.multipliers, memory.penalty
    )
    is_firm = memory.penalty >= precision.firm_penalty
    allowed = promise_at(task.tolerance.relative) * task.tolerance.unit(end.x)
    is_still = errors.drift * (1 + jnp.where(is_blocked, 0, leap)) <= allowed / 200
    # A row that is about to leave may yet set x moving, so such a rest counts for less.
    gain = jnp.where(is_firm, jnp.where(is_blocked, 1, _RESTS), 0).astype(jnp.int32)
    rests = jnp.where(is_still, memory.rests + gain, 0)
    is_right = (rests >= _RESTS) | (errors.infeasibility <= allowed / 5000)
    return is_right, rests, jnp.where(is_firm & (leap > 2), leap, 0)


def _finds_empty(
    task: Task, state: Iterate, end: Iterate, errors: _Errors, is_due: Flag
) -> Flag:
    # The multipliers move, and x does not.
    is_running_away = errors.drift < 1e-3 * state.memory.penalty * errors.infeasibility
    change = end.multipliers - state.multipliers
    threshold = task.tolerance.threshold(end.x, errors.dual_magnitude)
    return when(
        is_due & is_running_away,
        lambda: proves_empty(
            task.problem,
            task.tolerance.metric,
            end.x,
            errors.anchors,
            change,
            threshold,
        ),
        jnp.array(False),
    )


def _search(
    stack: Stack, state: Iterate, step: _Step, end: Iterate, size: Scalar, needed: Flag
) -> Iterate:
    """Goes part of the way, and leaves the multipliers as they are."""
    length = line_search(
        stack.at_step(step.line.penalty),
        step.line,
        step.move,
        nonzero_or_one(size),
        needed,
    )
    # Rounding can defeat the factorisation, or hold x at a kink. Less penalty frees it.
    is_stuck = step.is_broken | (length * size <= 4 * epsilon(size) * max_abs(end.x))
    penalty = state.memory.penalty
    memory = state.memory._replace(
        penalty=jnp.where(is_stuck, jnp.maximum(penalty / 3, 1), penalty),
        stalls=state.memory.stalls + is_stuck.astype(jnp.int32),
        has_searched=jnp.array(True),
    )
    return state._replace(x=state.x + length * step.move, memory=memory)


def _account(
    patience: Patience, memory: _Memory, error: Scalar, passes: Scalar | float
) -> _Memory:
    """Adds up the work that has gone by without progress."""
    has_halved = error < memory.least_error / 2
    idle = memory.idle + 1 / patience.steps + passes / patience.passes
    return memory._replace(
        least_error=jnp.where(has_halved, error, memory.least_error),
        idle=jnp.where(has_halved, 0, idle),
    )


def _advance(task: Task, state: Iterate) -> Iterate:
    step = _newton_step(task, state)
    end = state._replace(
        x=state.x + step.move, multipliers=step.line.penalty * step.excess
    )
    errors = _measure(task.problem, state, step, end)
    is_primal_small, is_dual_small = _are_small(
        task.tolerance, end.x, errors, state.memory, task.problem.stack.is_soft
    )
    is_minimal = ~step.is_broken & _is_minimal(errors)
    empty = _finds_empty(task, state, end, errors, is_minimal & ~is_primal_small)

    is_right, rests, leap = _refine(task, state, end, errors)
    is_primal_small &= is_right
    converged = is_primal_small & is_dual_small
    if task.problem.curvature is not None:  # a flat direction hides from the residual
        allowed = promise_at(task.tolerance.relative) * task.tolerance.unit(end.x)
        converged &= errors.step_size <= allowed / 4

    # Less penalty cuts the dual error only down to the rounding of the multipliers.
    floor = jnp.maximum(
        10 * errors.infeasibility, 4 * epsilon(leap) * errors.dual_magnitude
    )
    needs_more = ~is_primal_small & (step.solve_error < 0.1)
    needs_more &= is_dual_small | (errors.dual < floor)
    further = jnp.where(is_primal_small, 0, leap) * (
        end.multipliers - state.multipliers
    )
    updated = end._replace(
        multipliers=end.multipliers + further,
        memory=_adapt(state.memory._replace(rests=rests), end.x, errors, needs_more),
    )
    is_taken = is_minimal | converged
    searched = _search(
        task.problem.stack, state, step, end, errors.step_size, ~is_taken
    )
    new = select(is_taken, updated, searched)
    return new._replace(
        status=status_of(converged, empty),
        steps=state.steps + 1,
        memory=_account(task.plan.patience, new.memory, errors.dual, step.passes),
    )


def newton_finish(task: Task, start: Iterate, max_steps: Count | int) -> Iterate:
    zero = jnp.zeros((), start.x.dtype)
    memory = _Memory(
        zero + _FIRST_PENALTY,
        start.x,
        jnp.full(2, zero + jnp.inf),
        jnp.int32(0),
        jnp.int32(0),
        jnp.array(False),
        zero + jnp.inf,
        zero,
    )
    return run_loop(
        lambda state: _advance(task, state),
        start._replace(memory=memory),
        max_steps,
        task.plan.finish.grouping,
        goes_on=lambda state: (
            (state.memory.stalls < _MAX_STALLS) & (state.memory.idle < 1)
        ),
    )._replace(memory=None)
