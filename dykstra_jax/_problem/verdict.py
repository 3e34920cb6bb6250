"""When a method may claim an answer, or that the set is empty."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._constants.precision import precision_of
from .._linalg.metric import AbstractMetric, Euclidean
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    epsilon,
    max_abs,
    nonzero_or_one,
    norm,
    plain_norm,
    tiny,
)
from .._solution import Status
from .blocks import Problem, Stack
from .scale import Tolerance

Code = Int[Array, ""]  # a `Status`, where MAX_STEPS also stands for "still open"


def default_tolerance(problem: Problem, tolerance: Tolerance) -> Tolerance:
    """Tightens the default where a small residual is known to hide a large error."""
    stack, x0 = problem.stack, problem.x0
    # A point that starts almost feasible may be far from the set, if rows nearly
    # cancel. Only a residual that falls shows otherwise.
    start = stack.linear_part().violation(x0) / nonzero_or_one(tolerance.unit(x0))
    relative = jnp.where(start > tiny(start), 1e-4 * start, tolerance.relative)
    least = min(block.operator.cancellation for block in stack.blocks)
    cancellation = precision_of(x0).promise * least
    return tolerance._replace(
        relative=jnp.minimum(jnp.minimum(relative, cancellation), tolerance.relative)
    )


def optimality(
    stack: Stack, image: Vector, multipliers: Vector
) -> tuple[Vector, Vector]:
    """The one measure: how a unit step would change the multipliers, at `image` = L x.

    With the forces in balance it vanishes only at the solution, whereas the change in x
    also does in a stall.

    Returns:
        That residual, and the size of the terms that it was computed from.
    """
    return stack.residual(image, multipliers), jnp.abs(image) + jnp.abs(multipliers)


def blurred(stack: Stack, residual: Scalar, multipliers: Vector) -> Scalar:
    """Soft constraints can show no residual at an x0 − Lᵀλ that rounding has spoilt."""
    if not stack.is_soft:
        return residual
    return jnp.maximum(residual, epsilon(multipliers) * max_abs(multipliers))


def is_certificate(imbalance: Array, length: Array, gap: Array, size: Array) -> Array:
    """Farkas's test, for a normal v of K at p: ‖Lᵀv‖, ‖v‖, −⟨v, p⟩ and the data's size.

    Every feasible x has ⟨Lᵀv, x⟩ ≤ ⟨v, p⟩, so none lies within `gap / imbalance`.
    """
    precision = precision_of(gap)
    return (imbalance <= precision.farkas * length) & (
        gap > precision.empty_radius * size * imbalance
    )


def normal_along(
    stack: Stack, anchors: Vector, change: Vector, size: Scalar
) -> tuple[Vector, Vector]:
    """Going far from the `anchors`, and projecting back, gives a normal of any atom."""
    reach = nonzero_or_one(size) / epsilon(size) ** 0.5
    far = anchors + change / nonzero_or_one(max_abs(change)) * reach
    normal, anchors = stack.normal_at(far)
    return normal / reach, anchors


def proves_empty(
    problem: Problem,
    metric: AbstractMetric,
    x: Vector,
    anchors: Vector,
    change: Vector,
    threshold: Scalar,
) -> Flag:
    """Whether the `change` in the multipliers yields a Farkas certificate."""
    stack = problem.stack.hard_part()
    if not stack.blocks:
        return jnp.array(False)
    anchors, change = map(problem.stack.of_hard_part, (anchors, change))
    size = max_abs(jnp.concatenate([x, problem.x0, anchors]))
    normal, anchors = normal_along(stack, anchors, change, size)
    length, force = plain_norm(normal), stack.adjoint(normal)
    terms = normal * anchors
    gap = -jnp.sum(terms + 16 * epsilon(x) * jnp.abs(terms))  # less its rounding error
    imbalance = plain_norm(force)
    holds = imbalance <= precision_of(x).farkas * length
    if not isinstance(metric, Euclidean):  # which can make unlike rows all but parallel
        size = max_abs(jnp.stack([metric.restore(x), metric.restore(problem.x0)]))
        size = jnp.maximum(size, max_abs(anchors) / jnp.sqrt(jnp.max(metric.stiffness)))
        imbalance = norm(metric.force(metric.restore(force)))
    holds &= gap > precision_of(x).empty_radius * size * imbalance
    # A normal that is only rounding error proves nothing, and its squares underflow.
    return holds & (gap > threshold * length) & (length > epsilon(x))


def status_of(
    converged: Flag | bool, empty: Flag | bool = False, invalid: Flag | bool = False
) -> Code:
    status = jnp.where(empty, int(Status.INFEASIBLE), int(Status.MAX_STEPS))
    status = jnp.where(converged, int(Status.CONVERGED), status)
    return jnp.where(invalid, int(Status.INVALID_INPUT), status).astype(jnp.int32)


def worst(a: Code, b: Code) -> Code:
    """They are numbered from best to worst, but a local verdict yields to a proof."""
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    is_outranked = has_status(high, Status.LOCALLY_INFEASIBLE) & ~has_answer(low)
    return jnp.where(is_outranked, low, high)


def has_status(code: Code, status: Status) -> Flag:
    return code == int(status)


def has_answer(code: Code) -> Flag:
    """Whether the last iterate is the projection, or on its way there."""
    return has_status(code, Status.CONVERGED) | has_status(code, Status.MAX_STEPS)
