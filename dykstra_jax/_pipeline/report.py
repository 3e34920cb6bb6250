"""What `solve` tells about a part, besides its value and status."""

import jax.numpy as jnp

from .._lowering.simplify import Simplified
from .._methods.base import distance_bound_near
from .._paths.base import Found, Pull, Request
from .._problem.blocks import Problem
from .._problem.scale import Scale
from .._problem.verdict import has_status
from .._runtime.arrays import Scalar, constant, inner
from .._solution import Status
from .answer import Report


def cone_distance_bound(length: Scalar, error: Scalar) -> Scalar:
    """The distance to a cone is the `length` of the projection onto its polar."""
    return jnp.maximum(length - error, 0) ** 2


def report(
    simplified: Simplified, request: Request, pull: Pull, found: Found
) -> Report:
    part, given = constant((simplified.part, simplified.given))
    x, whiten, shrinkage = found.x, part.metric.whiten, part.metric.shrinkage
    converged = has_status(found.status, Status.CONVERGED)
    shift, error = part.x0 - x, jnp.array(jnp.inf, x.dtype)
    distance = inner(shift, part.metric.force(shift)) + 2 * given.soft_cost(
        given.apply(x)
    )
    least = 0
    if part.linear is not None:
        distance += 2 * inner(part.linear, x)
        least = inner(part.linear, 2 * part.x0 - part.metric.displacement(part.linear))
    elif found.bounds is None and not part.has_curvature and given.blocks:
        problem = constant(Problem(whiten(part.x0), simplified.scaled.stack))
        multipliers = constant(simplified.scaled.forward(found.multipliers))
        least = jnp.nan_to_num(
            distance_bound_near(problem, whiten(x), multipliers), posinf=0
        )
    if (is_singular := part.metric.is_singular) is not None:  # those need M⁻¹
        least = jnp.where(is_singular, 0 if part.linear is None else -jnp.inf, least)
    distance = jnp.where(converged & request.method._finds_nearest, distance, least)
    if found.bounds is not None:
        # Pulling an entry in shortens its way to the bound, which every x must go.
        start = simplified.bystanders.pulled(pull.reach)
        saved, left = (
            whiten(part.x0 - start),
            whiten(start - simplified.bystanders.edge),
        )
        own = found.bounds[0] + inner(saved, saved) + 2 * inner(saved, left)
        distance = jnp.where(pull.share < 1, distance, own)
        error = jnp.where(pull.share < 1, error, found.bounds[1])
    if part.is_polar:
        scale = Scale(pull.x0_size).of(part.x0 - x)
        likely = jnp.where(converged, 100 * request.tol * scale, jnp.inf)
        distance = cone_distance_bound(
            part.metric.length(x), shrinkage * jnp.minimum(likely, error)
        )
    if part.offset is not None:
        distance += part.offset
    return Report(found.steps, given.violation(x), distance, error)
