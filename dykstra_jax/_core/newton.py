"""Semismooth Newton steps on the augmented Lagrangian.

Each step descends on the objective plus (σ/2) dist²(L x + λ/σ, K). At a minimum,
the multipliers λ change by σ d, for the gap d between L x and the face, and σ grows.

The error in x is about ‖d‖² / ‖Lᵀd‖, so a small gap is not enough. It must vanish, or
else exert no force. Then the rows depend on each other: they conflict if the gap is
large, and agree if the rounding of the data explains it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._constants.precision import max_penalty, precision_of, promise_at
from .._constants.thresholds import CACHE
from .._linear_solvers.base import AbstractSolver, Inverse
from .._methods.base import Iterate, Task, run_loop
from .._problem.blocks import Stack
from .._problem.stiffness import Stiffness
from .._problem.verdict import optimality, proves_empty, status_of
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    inner,
    max_abs,
    nonzero_or_one,
    select,
)
from .._runtime.float64 import coarsest_epsilon
from .._runtime.loops import when
from .line_search import Line, line_search

_FIRST_PENALTY, FACE_PENALTY = 100.0, 1e6  # the second, from a start near the end
_GROWTH, _GENTLE_GROWTH = 30.0, 3.0  # the second, while the face is still changing
_MAX_IDLE_UPDATES = 30
_MAX_IDLE_FAILURES = 10  # of the linear solver, to reach its tolerance
_SOLVE_TOL = 1e-5


class _Memory(NamedTuple):
    penalty: Scalar
    settled: Vector  # x at the last update of the multipliers
    has_searched: Flag  # since then
    least_gap: Scalar  # at any such update
    least_error: Scalar  # to within a factor of two
    idle: Scalar  # the share of the patience that has been spent since that


class NewtonStep(NamedTuple):
    """A full Newton step, and the multipliers that the linear model predicts there."""

    line: Line
    x: Vector
    multipliers: Vector
    gap: Vector
    mismatch: Vector  # between that model and the projection
    anchors: Vector
    normal: Stiffness
    solve: Inverse
    is_solved: Flag


def newton_step(
    task: Task,
    state: Iterate,
    penalty: Scalar,
    guess: Vector | None = None,
    solver: AbstractSolver | None = None,
    image: Vector | None = None,
) -> NewtonStep:
    """It stays on the face of the `guess`, or else on that of L x + λ/σ.

    Nonlinear rows bring their own `solver`, and their `image` in place of L x.
    """
    problem = task.problem
    stack = problem.stack.at_step(penalty)
    z = (stack.apply(state.x) if image is None else image) + state.multipliers / penalty
    faces = stack.faces(z if guess is None else guess)
    normal, excess = Stiffness.at(stack, z, faces), stack.outside_on_faces(faces, z)
    if not stack.hard_part().is_linear:  # the penalty magnifies rounding along a face
        parts = stack.each(excess, stack.split(normal(excess)))
        excess = jnp.concatenate([a if b.atom.is_soft else n for b, a, n in parts])
    gradient = problem.imbalance(state.x, penalty * excess)
    solve = (solver or task.plan.solver).factor(normal.times(penalty), _SOLVE_TOL)
    move = solve(-gradient, state.multipliers - penalty * excess)
    move = jnp.where(is_solved := jnp.all(jnp.isfinite(move)), move, 0)
    along = stack.apply(move)
    # A new projection's rounding error would be multiplied by the penalty.
    predicted = excess + normal(along)
    actual, anchors = stack.normal_at(z + along)
    return NewtonStep(
        Line(z, excess, move, along, gradient, penalty, problem.bent(move)),
        state.x + move,
        penalty * predicted,
        predicted - state.multipliers / penalty,
        actual - predicted,
        anchors,
        normal,
        solve,
        is_solved,
    )


def _rounding_in(stack: Stack, step: NewtonStep) -> Scalar:
    """The gap that the rounding of the data could open in the rows that have it."""
    sizes = jnp.concatenate([b.operator.term_sizes(step.x) for b in stack.blocks])
    shares = jnp.abs(step.gap) / nonzero_or_one(jnp.sum(jnp.abs(step.gap)))
    return 8 * precision_of(sizes).rounding * inner(shares, sizes)


def _stretch(stack: Stack, gap: Vector, rounding: Scalar) -> Scalar | float:
    """The gap that costs will close. No cap is worth climbing for the `rounding`."""
    gaps = [
        max_abs(own) - (rounding if block.atom.can_give_way else 0)
        for block, own in stack.each(gap)
        if block.atom.is_soft
    ]
    return jnp.max(jnp.stack(gaps)) if gaps else 0.0


def _measured(
    measure: Callable[[Vector], Scalar], vectors: list[Vector]
) -> list[Scalar]:
    """Short ones are stacked, since each kernel takes time to compile."""
    if vectors[0].size > CACHE // 8:
        return [*map(measure, vectors)]
    return [*jax.vmap(measure)(jnp.stack(vectors))]


def _advance(task: Task, state: Iterate) -> Iterate:
    problem, tolerance, stack = task.problem, task.tolerance, task.problem.stack
    memory: _Memory = state.memory
    step, precision = newton_step(task, state, memory.penalty), precision_of(state.x)
    eps, unit = coarsest_epsilon(stack, state.x), tolerance.unit(step.x)
    line, image = step.line, stack.apply(step.x)
    by_row = [
        step.gap,
        step.mismatch,
        line.z,
        *optimality(stack, image, step.multipliers),
    ]
    gap, mismatch, extent, residual, magnitude = _measured(stack.length, by_row)
    imbalance, force = (
        problem.imbalance(step.x, step.multipliers),
        stack.adjoint(step.gap),
    )
    by_entry = [imbalance, force, line.gradient, line.move, step.x, problem.x0]
    imbalance, force, slope, length, size, far = _measured(max_abs, by_entry)
    if not stack.is_rowwise:  # an offset rounds a projection even where x vanishes
        far = jnp.maximum(far, offset := stack.largest_offset(step.x))
        extent = jnp.maximum(extent, jnp.maximum(offset, problem.size))
    extent = jnp.maximum(extent, size)
    rounding, noise = 16 * eps * extent, 64 * eps * jnp.maximum(magnitude, far)
    error = jnp.maximum(residual, imbalance)
    is_solved = imbalance <= slope / 100 + noise
    is_sharp = imbalance <= 10 * _SOLVE_TOL * slope + noise
    allowed = tolerance.relative * unit + noise + 2 * gap
    is_balanced = error <= allowed
    # Far from the end, rough minima will do. They could blur a certificate.
    is_early = (gap > 1e-5 * unit) & (force > 1e-5 * gap)
    is_near = (mismatch <= gap / 10) & (is_balanced | is_early)
    if not stack.is_rowwise:
        # Eigenvectors may round far worse than sums do. At worst, x is off by the root.
        is_near |= is_balanced & (mismatch <= (precision.promise / 4) ** 2 * unit)
    # They cycle across the narrow kink of a weak soft row, which only a search finds.
    may_cycle = (residual > allowed) & ~memory.has_searched
    may_cycle &= ~is_near | (memory.idle > 0.1)
    is_minimal = is_solved & (is_near | (mismatch <= rounding)) & ~may_cycle

    # The rounding of the data owes nothing to a far point, whose own may blur more.
    near = tolerance._replace(scale=tolerance.scale._replace(x0_size=0 * unit))
    of_data = _rounding_in(stack, step)
    excusable = jnp.maximum(precision.rounding_cap * near.unit(step.x), of_data)
    blur = jnp.maximum(precision.rounding_cap * unit, excusable)
    is_closed = gap <= jnp.minimum(tolerance.relative**2 * unit + rounding, blur)
    is_noise = (force <= noise / max_penalty(eps) / 4) & (
        length <= tolerance.relative * unit
    )
    stretch = _stretch(stack, step.gap, of_data)
    is_dependent = is_noise | (jnp.maximum(force, stretch) <= precision.rank * gap)
    if not stack.is_rowwise:
        # Curvature takes up the force of sets that only touch. Then x drifts, but only
        # as fast as the multipliers grow.
        drift = max_abs(step.x - memory.settled)
        has_grown = 10 * memory.penalty * gap >= max_abs(state.multipliers)
        is_dependent &= (drift <= precision.promise / 50 * unit) & (
            has_grown | is_noise
        )
    is_feasible = is_closed | (is_dependent & (gap <= excusable))
    conflicts = when(
        is_minimal & ~is_feasible & (force <= gap / 1e3),
        lambda: proves_empty(
            problem, tolerance.metric, step.x, step.anchors, step.gap, excusable
        ),
        jnp.array(False),
    )
    is_feasible |= (is_noise | conflicts) & (gap <= blur)
    is_still = length <= promise_at(tolerance.relative) / 10 * unit
    converged = is_minimal & is_feasible & is_balanced & is_still

    share = line_search(stack.at_step(memory.penalty), step.line, ~is_minimal)
    # A larger penalty closes the gap, but magnifies rounding errors.
    is_stuck = ~is_solved | (share * length <= 4 * eps * size)
    growth = jnp.where(memory.has_searched, _GENTLE_GROWTH, _GROWTH)
    growth = jnp.where(is_balanced & ~is_feasible, growth, 1)
    growth = jnp.where(is_feasible & ~is_balanced, 1 / 3, growth)
    growth = jnp.where(is_minimal, growth, jnp.where(is_stuck, 1 / 3, 1))
    penalty = jnp.clip(growth * memory.penalty, 1, max_penalty(eps))
    is_closing = is_minimal & (gap < 0.95 * memory.least_gap)
    is_idle = (is_minimal | is_stuck) & (penalty <= memory.penalty) & ~is_closing
    idle = jnp.where(is_idle, 1 / _MAX_IDLE_UPDATES, 1 / task.plan.patience)
    idle = memory.idle + jnp.where(is_sharp, idle, 1 / _MAX_IDLE_FAILURES)
    has_halved = is_solved & (error < memory.least_error / 2)
    least_error, idle = select(has_halved, (error, 0), (memory.least_error, idle))
    is_empty = conflicts & ~is_feasible  # then the gap is what proves it
    multipliers = jnp.where(is_minimal, step.multipliers, state.multipliers)
    return Iterate(
        jnp.where(is_minimal, step.x, state.x + share * step.line.move),
        jnp.where(is_empty, step.gap, multipliers),
        status_of(converged, is_empty),
        state.steps + 1,
        _Memory(
            penalty,
            jnp.where(is_minimal, step.x, memory.settled),
            ~is_minimal,
            jnp.where(is_closing, gap, memory.least_gap),
            least_error,
            idle,
        ),
    )


def newton_steps(
    task: Task, start: Iterate, max_steps: int, is_near: Flag | bool = False
) -> Iterate:
    zero = jnp.zeros((), start.x.dtype)
    none = zero + jnp.inf
    penalty = jnp.where(is_near, FACE_PENALTY, zero + _FIRST_PENALTY)
    memory = _Memory(penalty, start.x, jnp.array(False), none, none, zero)
    return run_loop(
        partial(_advance, task),
        start._replace(memory=memory),
        max_steps,
        task.plan.grouping,
        goes_on=lambda state: state.memory.idle < 1,
    )._replace(memory=None)
