"""The one place that grants CONVERGED, on the sets as the user wrote them.

A path's claim stands if, to within the promise,

    L x ∈ K for the hard sets,    M (x − x0) + Lᵀλ = 0,    λ is a normal at L x,

where a soft set's normal is the gradient of its cost. The first is held to the size of
x alone, so that a far point cannot loosen it. The others are held to the scale s.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.interval import own_rounding
from .._lowering.simplify import Simplified
from .._paths.base import Attempt, Found, Request
from .._plan.precision import precision_of, promise_at
from .._problem.blocks import Stack
from .._problem.verdict import Code, has_status, status_of
from .._runtime.arrays import Flag, Scalar, Vector, concatenate, epsilon, max_abs
from .._solution import Status


class Verdict(NamedTuple):
    """The judge's word, and what the next round needs to know.

    Attributes:
        x: The claim, with its bounds made exact.
        size: That of x, or its violation if that is larger.
        is_loose: Whether the violation nears the promise, or the point's rounding does.
        extent: The greatest size in the hard sets' arrays.
    """

    x: Vector
    status: Code
    size: Scalar
    is_loose: Flag
    extent: Scalar


def _lengths(stack: Stack, like: Vector) -> tuple[Scalar, Scalar]:
    """The least and the greatest size in the hard sets' arrays.

    Below the least, the sets look like cones around the origin.
    """
    leaves = jax.tree.leaves([block.atom for block in stack.hard_part().blocks])
    arrays = [
        leaf.ravel().astype(like.dtype) for leaf in leaves if eqx.is_inexact_array(leaf)
    ]
    sizes = jnp.abs(concatenate(arrays, like))
    least = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), initial=jnp.inf)
    greatest = max_abs(jnp.where(sizes < jnp.inf, sizes, 0))
    if not all(map(eqx.is_array, leaves)):
        # A user's function may hide its sizes, so it must be seen to hold the origin.
        least = jnp.where(stack.violation(0 * like) <= own_rounding(greatest), least, 0)
    return least, greatest


def _measure(
    simplified: Simplified,
    stack: Stack,
    attempt: Attempt,
    x: Vector,
    multipliers: Vector,
) -> tuple[Scalar, Scalar]:
    """The violation, and the error in the other conditions beyond their rounding."""
    metric, image = simplified.part.metric, stack.apply(x)
    multipliers = simplified.bystanders.of_tied_rows(multipliers)
    firmest = jnp.max(jnp.asarray(metric.stiffness, x.dtype))
    residual = stack.at_step(firmest).residual(image, multipliers / firmest)
    violation = jnp.zeros((), x.dtype)
    for block, own, left in stack.each(image, stack.split(residual)):
        if not block.atom.is_soft:  # the residual bounds it, and saves a projection
            outside = left if block.atom.is_costly else block.atom.outside(own)
            violation = jnp.maximum(violation, block.atom.length(outside))

    imbalance = metric.force(x - attempt.start) + stack.adjoint(multipliers)
    # Sums of differences magnify rounding by as much as their rows cancel.
    cancellation = min(block.operator.cancellation for block in stack.blocks)
    moves = max_abs(attempt.start) + max_abs(x) / cancellation
    noise = 64 * epsilon(x) * (max_abs(multipliers) + firmest * moves)
    errors = (jnp.abs(imbalance) - noise) / metric.stiffness
    mismatch = stack.length(residual) - noise / firmest
    return violation, jnp.maximum(jnp.max(errors), mismatch)


def judge(
    simplified: Simplified, request: Request, attempt: Attempt, found: Found
) -> Verdict:
    bystanders, scale = simplified.bystanders, attempt.scale
    is_claimed, x = has_status(found.status, Status.CONVERGED), found.x
    if bystanders.box is not None:
        x = jnp.where(is_claimed, bystanders.box.nearest(x), x)
    x = bystanders.only_tied(x)
    status = jnp.where(
        jnp.all(jnp.isfinite(x)), found.status, status_of(False, invalid=True)
    )
    if simplified.is_lone_set:  # the check would repeat the very same projection
        return Verdict(x, status, scale.size(x), jnp.array(False), scale.size(x))

    stack = bystanders.bounding(simplified.given, bystanders.tied)
    violation, error = _measure(simplified, stack, attempt, x, found.multipliers)
    promise = promise_at(request.tol)
    size = scale.of(x) if simplified.part.is_polar else scale.size(x)
    is_loose = ~(violation <= promise / 10 * size)
    # The apex of a cone has no size to be measured by, but it can be hit exactly.
    least, greatest = _lengths(stack, x)
    blur = promise / 10 * jnp.minimum(scale.of(x), least)
    is_tiny = jnp.maximum(max_abs(x), violation) <= blur
    is_apex = is_claimed & is_loose & is_tiny
    # Forces that drown the scale and still leave a violation are a conflict's.
    forces = max_abs(found.multipliers) / jnp.max(
        jnp.asarray(simplified.part.metric.stiffness, x.dtype)
    )
    is_strained = is_loose & (100 * epsilon(x) * forces > scale.of(x))
    is_loose |= epsilon(x) * scale.x0_size > promise * size
    holds = is_apex | ((violation <= promise * size) & ~is_strained)
    if request.method._finds_nearest:
        dual_cap = jnp.maximum(promise, 2 * precision_of(x).dual_cap)
        holds &= error <= dual_cap * scale.of(x)
    return Verdict(
        jnp.where(is_apex, 0, x),
        jnp.maximum(status, status_of(holds)),
        jnp.maximum(size, violation),
        is_loose & ~is_tiny,
        greatest,
    )
