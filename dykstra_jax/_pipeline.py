"""The compiled core of each public function: lower, iterate, differentiate, report."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._derivative.rule import differentiable, without_derivative
from ._derivative.system import Found
from ._lowering.lower import Lowered, lower
from ._methods.base import AbstractMethod, Iterate, Outcome, usable_start
from ._problem.blocks import Problem
from ._problem.verdict import (
    Tolerance,
    default_tolerance,
    has_answer,
    has_status,
    status_of,
    tight_margin,
)
from ._runtime.arrays import Scalar, Vector, constant, inner, norm, select, with_value
from ._runtime.precision import precision_of
from ._runtime.sharding import with_automatic_sharding
from ._sets.base import AbstractSet
from ._solution import History, Solution, Status


def _start(lowered: Lowered) -> Iterate:
    problem = constant(lowered.merged.problem)
    zeros = jnp.broadcast_to(lowered.space.zero, (problem.stack.rows,))
    return Iterate(problem.x0, zeros, lowered.status, jnp.int32(0))


def _solve_directly(lowered: Lowered) -> tuple[Vector, Outcome]:
    y = y0 = lowered.merged.problem.x0
    for block in lowered.merged.problem.stack.blocks:  # there is at most one
        y = block.through(block.atom.project, y0)
    start = _start(lowered)
    status = jnp.where(start.is_open, status_of(True), start.status)
    return y, Outcome(start._replace(status=status), constant(inner(y - y0, y - y0)))


def _solve_by_iterating(
    lowered: Lowered,
    tolerance: Tolerance,
    method: AbstractMethod,
    max_steps: int | None,
    init: Vector | None,
) -> tuple[Vector, Outcome]:
    problem: Problem = constant(lowered.merged.problem)
    start = _start(lowered)
    if init is not None:
        multipliers = constant(lowered.merged.combine(init.astype(problem.x0.dtype)))
        start = start._replace(multipliers=usable_start(problem, multipliers))
    outcome = method._run(problem, tolerance, start, max_steps)

    if not method._finds_nearest and not problem.stack.is_affine:
        return without_derivative(outcome.iterate.x, lowered.merged.problem), outcome

    # Whatever a failed example left behind must not reach a gradient that is shared.
    y, multipliers, status, *_ = outcome.iterate
    is_usable = has_answer(status) & jnp.isfinite(y.sum() + multipliers.sum())
    y, multipliers = select(
        is_usable, (y, multipliers), (start.x, 0 * start.multipliers)
    )
    margin = tight_margin(tolerance, y, multipliers)
    found = Found(y, multipliers, margin, jnp.asarray(outcome.is_ill_conditioned))
    return with_value(
        outcome.iterate.x, differentiable(lowered.merged.problem, found)
    ), outcome


def _cone_distance_bound(polar: Vector, error: Scalar) -> Scalar:
    """The distance to a cone is the norm of the projection onto its polar."""
    return jnp.maximum(norm(polar) - error, 0) ** 2


@eqx.filter_jit
@with_automatic_sharding
def solve_flat(
    x0: PyTree[Array],
    sets: tuple[AbstractSet, ...],
    method: AbstractMethod,
    weights: PyTree[Array] | None,
    tol: Array | None,
    max_steps: int | None,
    init: Array | None,
) -> Solution:
    lowered = lower(x0, sets, method, weights, tol, init)
    stack, tolerance = constant(lowered.stack), lowered.tolerance
    if init is not None and init.shape != (stack.rows,):
        raise ValueError(
            "`init` must be the `state` of a solution for sets of the same shapes, "
            f"which has shape {(stack.rows,)}, but got shape {init.shape}."
        )
    blocks = lowered.merged.problem.stack.blocks
    is_direct = len(blocks) == 1 and blocks[0].is_direct and method._takes_closed_forms
    if is_direct or not blocks:
        y, outcome = _solve_directly(lowered)
    else:
        if tol is None:
            tolerance = default_tolerance(constant(lowered.merged.problem), tolerance)
        y, outcome = _solve_by_iterating(lowered, tolerance, method, max_steps, init)
    return _report(lowered, y, outcome)


def _report(lowered: Lowered, y: Vector, outcome: Outcome) -> Solution:
    stack, tolerance, iterate = (
        constant(lowered.stack),
        lowered.tolerance,
        outcome.iterate,
    )
    x = lowered.to_user(y)
    x = jnp.where(
        has_status(iterate.status, Status.CONVERGED), lowered.within_bounds(x), x
    )
    checked = constant(lowered.x0 - x if lowered.is_polar else x)

    # The last word on CONVERGED belongs to the user's own rows, before any merging.
    scale = tolerance.scale(constant(y))
    allowed = jnp.maximum(precision_of(x).promise, 100 * tolerance.relative) * scale
    is_sound = stack.linear_part().violation(checked) <= allowed / tolerance.shrinkage
    is_false = has_status(iterate.status, Status.CONVERGED) & (
        ~is_sound | lowered.merged.is_unreliable
    )
    status = jnp.where(is_false, status_of(False), iterate.status)
    is_finite = jnp.all(jnp.isfinite(x))
    is_invalid = has_status(status, Status.INVALID_INPUT) | ~is_finite
    status = jnp.where(is_invalid, status_of(False, invalid=True), status)
    converged = has_status(status, Status.CONVERGED)

    violation, distance_bound = stack.violation(checked), outcome.distance_bound
    error_bound = jnp.asarray(outcome.error_bound, x.dtype)
    if lowered.is_polar:
        error = jnp.where(converged, 100 * tolerance.relative * scale, jnp.inf)
        distance_bound = _cone_distance_bound(
            constant(y), jnp.minimum(error, error_bound)
        )
    state = constant(lowered.merged.distribute(iterate.multipliers))
    return Solution(
        value=lowered.space.unflatten(x, True),
        status=status,
        converged=converged,
        num_steps=iterate.steps,
        violation=jnp.where(is_invalid, jnp.inf, violation),
        distance_bound=jnp.where(is_invalid, 0, distance_bound),
        error_bound=jnp.where(
            has_answer(status), error_bound / tolerance.shrinkage, jnp.inf
        ),
        state=jnp.where(has_answer(status), state, 0),
    )


@eqx.filter_jit
@with_automatic_sharding
def history_flat(
    x0: PyTree[Array], sets: tuple[AbstractSet, ...], method: AbstractMethod, steps: int
) -> History:
    lowered = lower(*constant((x0, sets)), method)
    problem = lowered.merged.problem
    if problem.stack.blocks:
        record = method._record(problem, lowered.tolerance, _start(lowered), steps)
    else:
        zeros = jnp.zeros(steps, problem.x0.dtype)
        record = History(jnp.tile(problem.x0, (steps, 1)), zeros, zeros, zeros)
    distance_bound = record.distance_bound
    if lowered.is_polar:
        distance_bound = jax.vmap(_cone_distance_bound)(
            record.value, record.error_bound
        )
    values = jax.vmap(lambda y: lowered.space.unflatten(lowered.to_user(y), True))(
        record.value
    )
    record = History(
        values, record.increment_change, distance_bound, record.error_bound
    )
    # Lowering stands in for what it finds invalid or empty, so those rows mean nothing.
    return jax.tree.map(
        lambda rows: jnp.where(_start(lowered).is_open, rows, jnp.nan), record
    )
