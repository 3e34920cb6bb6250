"""The one place that grants CONVERGED, on the sets as the user wrote them.

A path's claim stands if, to within the promise,

    L x ∈ K for the hard sets,    M (x − x0) + q + Lᵀλ = 0,    λ is a normal at L x,

where q is the linear term, and a soft set's normal is the gradient of its cost. The
first is held to the size of x alone, so that a far point cannot loosen it. The others
are held to the scale s. Under the Kullback–Leibler divergence, log(x / x0) takes the
place of M (x − x0).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.exponential import is_live, overflows, safe_exp
from .._atoms.interval import own_rounding
from .._constants.precision import precision_of, promise_at
from .._lowering.part_kinds import FlatPart
from .._lowering.rewriting import Rewritten
from .._lowering.scaling import with_unit_rows
from .._lowering.simplify import Simplified
from .._methods.entropic.task import EntropicEnd
from .._paths.base import Attempt, Found, Request
from .._problem.blocks import Stack
from .._problem.entropic import EntropicProblem
from .._problem.entropic_verdict import drowns
from .._problem.verdict import Code, has_status, optimality, status_of
from .._runtime.arrays import Flag, Scalar, Vector, epsilon, max_abs, strict_max
from .._runtime.float64 import coarsest_epsilon
from .._runtime.loops import when
from .._solution import Status
from .answer import Answer


class Verdict(NamedTuple):
    """The judge's word, and what the next round needs to know.

    Attributes:
        x: The claim, with its bounds made exact.
        size: That of x, or its violation if that is larger.
        is_loose: Whether the violation nears the promise, or the point's rounding does.
    """

    x: Vector
    status: Code
    size: Scalar
    is_loose: Flag


def _apex_radius(stack: Stack, like: Vector) -> Scalar:
    """Within this, the hard sets look like cones around the origin."""
    sizes = stack.hard_sizes(like)
    least = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), initial=jnp.inf)
    atoms = [block.atom for block in stack.hard_part().blocks]
    if all(map(eqx.is_array, jax.tree.leaves(atoms))):
        return least
    # A user's function may hide its sizes, so it must be seen to hold the origin.
    holds_origin = stack.violation(0 * like) <= own_rounding(max_abs(sizes))
    return jnp.where(holds_origin, least, 0)


def _firmest(part: FlatPart, like: Vector) -> Scalar:
    return jnp.max(jnp.asarray(part.metric.stiffness, like.dtype))


def _misses(
    stack: Stack, x: Vector, multipliers: Vector, firmest: Scalar
) -> tuple[Scalar, Vector]:
    """The violation, and how far the multipliers are from normals."""
    image = stack.apply(x)
    residual, _ = optimality(stack.at_step(firmest), image, multipliers / firmest)
    violation = jnp.zeros((), x.dtype)
    # The residual bounds it, as far as rounding lets it see, and saves a projection.
    bounds = jnp.abs(residual) + epsilon(x) * jnp.abs(multipliers) / firmest
    for block, own, bound in stack.each(image, stack.split(bounds)):
        if not block.atom.is_soft:
            outside = bound if block.atom.is_costly else block.atom.outside(own)
            violation = jnp.maximum(violation, block.atom.length(outside))
    return violation, residual


def _measure(
    part: FlatPart,
    stack: Stack,
    attempt: Attempt,
    x: Vector,
    multipliers: Vector,
    eps: float,
) -> tuple[Scalar, Scalar]:
    """The violation, and the error in the other conditions beyond their rounding."""
    metric, firmest = part.metric, _firmest(part, x)
    violation, residual = _misses(stack, x, multipliers, firmest)
    imbalance = metric.force(x - attempt.start) + stack.adjoint(multipliers)
    # Sums of differences magnify rounding by as much as their rows cancel.
    cancellation = min(block.operator.cancellation for block in stack.blocks)
    moves = max_abs(attempt.start) + max_abs(x) / cancellation
    noise = 64 * eps * (max_abs(multipliers) + firmest * moves)
    if attempt.linear is not None:
        imbalance += attempt.linear
        noise += 64 * epsilon(x) * max_abs(attempt.linear)
    errors = (jnp.abs(imbalance) - noise) / part.frame.stiffness
    mismatch = stack.length(residual) - noise / firmest
    return violation, jnp.maximum(strict_max(errors), mismatch)


def _keeps_digits(simplified: Simplified, x: Vector, allowed: Scalar) -> Flag:
    """Whether x is known to that, beside the larger numbers that it was added to."""
    part, bystanders = simplified.part, simplified.bystanders
    added = simplified.offset
    if part.absorbed is not None:  # a linear term does no harm where a bound bears it
        is_borne = (bystanders.overshoot != 0) & (bystanders.lifts(x) <= allowed / 10)
        shift = bystanders.only_tied(part.x0 - part.absorbed[0])
        added = jnp.maximum(added, max_abs(jnp.where(is_borne, 0, shift)))
    return epsilon(x) * added <= allowed / 8


def judge(
    simplified: Simplified, request: Request, attempt: Attempt, found: Found
) -> Verdict:
    bystanders, scale = simplified.bystanders, attempt.scale
    promise = promise_at(request.tol)
    is_claimed, x = has_status(found.status, Status.CONVERGED), found.x
    if bystanders.box is not None:
        x = jnp.where(is_claimed, bystanders.box.nearest(x), x)
    x = bystanders.only_tied(x)
    status = jnp.where(
        jnp.all(jnp.isfinite(x)), found.status, status_of(False, invalid=True)
    )
    if simplified.part.may_lose_digits:
        keeps_digits = _keeps_digits(simplified, x, promise * scale.of(x))
        status = jnp.maximum(status, status_of(keeps_digits))
    if simplified.is_lone_set:  # the check would repeat the very same projection
        return Verdict(x, status, scale.size(x), jnp.array(False))

    stack = bystanders.bounding(simplified.judged.original, bystanders.tied)
    multipliers = simplified.judged.backward(found.multipliers)
    tied, eps = bystanders.of_tied_rows(stack, multipliers), coarsest_epsilon(stack, x)
    violation, error = _measure(simplified.part, stack, attempt, x, tied, eps)
    size = scale.of(x) if simplified.part.is_polar else scale.size(x)
    size = simplified.resolved(size)
    is_loose = ~(violation <= promise / 10 * size)
    is_far = eps * scale.x0_size > promise * size
    # The apex of a cone has no size to be measured by, but it can be hit exactly.
    blur = jnp.maximum(max_abs(x), violation) * 10 / promise
    is_tiny = when(
        (is_loose | is_far) & (blur <= scale.of(x)),
        lambda: blur <= _apex_radius(stack, x),
        jnp.array(False),
    )
    is_apex = is_claimed & is_loose & is_tiny
    # Forces that drown the scale and still leave a violation are a conflict's.
    forces = max_abs(multipliers) / _firmest(simplified.part, x)
    is_strained = is_loose & (100 * precision_of(x).rounding * forces > scale.of(x))
    holds = is_apex | ((violation <= promise * size) & ~is_strained)
    if request.method._finds_nearest:
        holds &= error <= promise * scale.of(x)
    return Verdict(
        jnp.where(is_apex, 0, x),
        jnp.maximum(status, status_of(holds)),
        jnp.maximum(size, violation),
        (is_loose | is_far) & ~is_tiny,
    )


def judge_nonlinear(
    part: FlatPart,
    tangent: Stack,
    attempt: Attempt,
    x: Vector,
    multipliers: Vector,
    tol: Scalar,
    noise: Scalar,
) -> tuple[Scalar, Flag]:
    """The violation of the rows' `tangent` at x, and whether x projects onto that.

    Args:
        noise: The violation that rounding in the rows' function explains.
    """
    units, is_empty = with_unit_rows(Rewritten.of(tangent), x)
    own, eps = units.forward(multipliers), precision_of(x).rounding
    violation, error = _measure(part, units.stack, attempt, x, own, eps)
    violation, promise = jnp.where(is_empty, jnp.inf, violation), promise_at(tol)
    holds = jnp.maximum(violation, error) <= promise * attempt.scale.of(x)
    return violation, holds & (violation <= promise * max_abs(x) + 8 * noise)


def judge_value(answer: Answer) -> Answer:
    """The formula that carries the derivatives can overflow, after x has passed."""
    is_finite = jnp.all(jnp.isfinite(answer.x))
    return answer._replace(status=jnp.maximum(answer.status, status_of(is_finite)))


def judge_entropic(
    problem: EntropicProblem, given: Rewritten, request: Request, end: EntropicEnd
) -> tuple[Vector, Code]:
    """The claim with its bounds made exact, and its status.

    Args:
        given: From the rows that `end` has multipliers for, to unit ones.
    """
    x, logits, eps = end.x, problem.logits, epsilon(end.x)
    is_claimed, promise = (
        has_status(end.status, Status.CONVERGED),
        promise_at(request.tol),
    )
    if (box := problem.kept.box) is not None:
        x = jnp.where(is_claimed, box.nearest(x), x)
    x = jnp.where(is_live(logits), x, 0)
    scale = jnp.maximum(max_abs(x), problem.least_scale)
    holds = jnp.array(True)
    if given.stack.blocks:
        multipliers = given.forward(end.multipliers)
        violation, residual = _misses(given.stack, x, multipliers, 1 / scale)
        noise = 64 * eps * max_abs(multipliers)
        ideal = safe_exp(logits - given.original.adjoint(end.multipliers))
        blur = (noise + 8 * eps * jnp.abs(logits)) * jnp.maximum(x, ideal)
        error = jnp.maximum(
            strict_max(jnp.abs(x - ideal) - blur), max_abs(residual) - noise * scale
        )
        holds = (violation <= promise * scale) & (error <= promise * scale)
        holds &= ~drowns(given.original, end.multipliers, logits, x, promise * scale)
    return x, jnp.maximum(
        end.status, status_of(holds, invalid=is_claimed & overflows(x))
    )
