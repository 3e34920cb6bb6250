"""When an iterate counts as the answer, and when the set counts as empty."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._linalg.metric import AbstractMetric, Euclidean
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    epsilon,
    max_abs,
    nonzero_or_one,
    plain_norm,
)
from .._runtime.precision import precision_of
from .._solution import Status
from .blocks import Problem, Stack

Code = Int[Array, ""]  # a `Status`, where MAX_STEPS also stands for "still open"


class Tolerance(eqx.Module):
    """Turns a relative tolerance into lengths in the problem's weighted coordinates.

    Attributes:
        x0_size: The size of the point, as it counts towards the scale.
        start_size: Its largest entry, which sets the level of rounding errors.
        metric: What took the user's coordinates to the problem's.
        origin: Where the user's result is measured from, if not from zero.
    """

    relative: Scalar
    x0_size: Scalar
    start_size: Scalar
    metric: AbstractMetric = eqx.field(default_factory=Euclidean)
    origin: Vector | None = None

    def scale(self, x: Vector) -> Scalar:
        """The scale s of the promises; from the first entries of x, a lower bound."""
        x = x if self.origin is None else self.origin[: x.size] - x
        size = max_abs(self.metric.restore(x))
        return self.metric.shrinkage * jnp.maximum(size, self.x0_size / 100)

    def rounding(self, x: Vector, magnitude: Scalar) -> Scalar:
        """The residual that rounding explains, in sums of terms of `magnitude`."""
        level = (
            4
            * epsilon(x)
            * jnp.maximum(magnitude, self.metric.shrinkage * self.start_size)
        )
        return jnp.minimum(level, precision_of(x).rounding_cap * self.scale(x))

    def threshold(self, x: Vector, magnitude: Scalar) -> Scalar:
        return jnp.maximum(self.relative * self.scale(x), self.rounding(x, magnitude))

    def with_relative(self, relative: Scalar) -> "Tolerance":
        return eqx.tree_at(lambda tolerance: tolerance.relative, self, relative)


def default_tolerance(problem: Problem, tolerance: Tolerance) -> Tolerance:
    """Tightens the default where a small residual is known to hide a large error."""
    stack, x0 = problem.stack, problem.x0
    # A point that starts almost feasible may be far from the set, if rows nearly
    # cancel. Only a residual that falls shows otherwise.
    start = stack.linear_part().violation(x0) / nonzero_or_one(tolerance.scale(x0))
    relative = jnp.where(start > 0, 1e-4 * start, tolerance.relative)
    least = min(block.operator.cancellation for block in stack.blocks)
    cancellation = precision_of(x0).promise * least
    return tolerance.with_relative(
        jnp.minimum(jnp.minimum(relative, cancellation), tolerance.relative)
    )


def tight_margin(tolerance: Tolerance, x: Vector, multipliers: Vector) -> Scalar:
    """The slack below which a constraint cannot be told from a tight one."""
    precision, magnitude = precision_of(x), max_abs(multipliers)
    strict = tolerance.with_relative(jnp.minimum(tolerance.relative, precision.tol))
    margin = precision.tight * strict.threshold(x, magnitude)
    return jnp.minimum(margin, precision.rounding_cap * tolerance.scale(x))


def lifting_slack(tol: Scalar, scale: Scalar) -> Scalar:
    """The distance from its bound at which an entry clearly does not rest on it."""
    return jnp.maximum(precision_of(scale).promise / 10, 10 * tol) * scale


def optimality_residual(
    stack: Stack, image: Vector, multipliers: Vector
) -> tuple[Scalar, Scalar]:
    """The change that a unit step would make to the increments, at `image` = L x.

    It vanishes only at the projection, whereas the change in x also does in a stall.

    Returns:
        Its length, and the magnitude of the terms that it was computed from.
    """
    residual = stack.residual(image, multipliers)
    return stack.length(residual), stack.length(jnp.abs(image) + jnp.abs(multipliers))


def blurred(stack: Stack, residual: Scalar, multipliers: Vector) -> Scalar:
    """Soft constraints can show no residual at an x0 − Lᵀλ that rounding has spoilt."""
    if not stack.is_soft:
        return residual
    return jnp.maximum(residual, epsilon(multipliers) * max_abs(multipliers))


def proves_empty(
    problem: Problem, x: Vector, anchors: Vector, change: Vector, threshold: Scalar
) -> Flag:
    """Whether the `change` in the multipliers yields a Farkas certificate.

    If v is a normal of K at p, every feasible x has ⟨Lᵀv, x⟩ ≤ ⟨v, p⟩. So if Lᵀv
    all but vanishes while ⟨v, p⟩ is negative, no point within their ratio is
    feasible. Going far from the `anchors` along `change`, and projecting back, gives
    such a pair for any atom.
    """
    stack, precision = problem.stack.hard_part(), precision_of(x)
    if not stack.blocks:
        return jnp.array(False)
    anchors, change = map(problem.stack.of_hard_part, (anchors, change))
    size = max_abs(jnp.concatenate([x, problem.x0, anchors]))
    reach = nonzero_or_one(size) / epsilon(x) ** 0.5
    normal, anchors = stack.normal_at(
        anchors + change / nonzero_or_one(max_abs(change)) * reach
    )
    normal = normal / reach
    length, imbalance = plain_norm(normal), plain_norm(stack.adjoint(normal))
    terms = normal * anchors
    gap = -jnp.sum(terms + 16 * epsilon(x) * jnp.abs(terms))  # less its rounding error
    return (
        (imbalance <= precision.farkas * length)
        & (gap > precision.empty_radius * size * imbalance)
        & (gap > threshold * length)
    )


def status_of(
    converged: Flag | bool, empty: Flag | bool = False, invalid: Flag | bool = False
) -> Code:
    status = jnp.where(empty, int(Status.INFEASIBLE), int(Status.MAX_STEPS))
    status = jnp.where(converged, int(Status.CONVERGED), status)
    return jnp.where(invalid, int(Status.INVALID_INPUT), status).astype(jnp.int32)


def has_status(code: Code, status: Status) -> Flag:
    return code == int(status)


def has_answer(code: Code) -> Flag:
    """Whether the last iterate is the projection, or on its way there."""
    return has_status(code, Status.CONVERGED) | has_status(code, Status.MAX_STEPS)
