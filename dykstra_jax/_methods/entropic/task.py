"""What a method is given under the Kullback–Leibler divergence, and what it finds."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._atoms.exponential import TwoPart
from ..._constants.precision import precision_of
from ..._plan.entropic import EntropicPlan
from ..._problem.entropic import EntropicProblem, in_two_parts
from ..._problem.entropic_verdict import drowns
from ..._problem.verdict import Code
from ..._runtime.arrays import Count, Flag, Scalar, Vector, epsilon, select

NEAR_START = 0.5  # the error up to which a warm start is better than none


class EntropicTask(NamedTuple):
    """`warm` holds multipliers to start from, and `status` what is known already."""

    problem: EntropicProblem
    plan: EntropicPlan
    tol: Scalar
    warm: Vector | None
    status: Code

    @property
    def is_loose(self) -> Flag:
        """Whether the user has asked for less than the default."""
        return self.tol > precision_of(self.tol).tol

    @property
    def strict_tol(self) -> Scalar:
        return self.tightened(jnp.maximum(self.tol, 4 * epsilon(self.tol)))

    def tightened(self, tol: Scalar) -> Scalar:
        """Where rows nearly cancel, a small residual hides a large error."""
        least = min(block.operator.cancellation for block in self.problem.rest.blocks)
        safe = jnp.minimum(tol, precision_of(tol).promise * least)
        return jnp.where(self.is_loose, tol, safe)

    def start(self, largest_error: Scalar | float) -> tuple[TwoPart, Flag]:
        """Zeros, or the warm start if it is near enough, and whether it is."""
        problem, one = self.problem, jnp.ones_like(self.tol)
        cold = in_two_parts(jnp.zeros(problem.rest.rows, one.dtype))
        if self.warm is None:
            return cold, jnp.array(False)
        warm = problem.restrict(self.warm)
        is_moderate = jnp.all(jnp.abs(warm) < epsilon(warm) ** -0.75)
        warm = in_two_parts(problem.limits.admissible(jnp.where(is_moderate, warm, 0)))
        x = problem.respond(warm, one).x
        is_near = problem.residuals(warm.total, x).error < largest_error
        allowed = precision_of(x).promise / 4 * jnp.max(x)
        is_near &= ~drowns(problem.rest, warm.total, problem.logits, x, allowed)
        return select(is_near, warm, cold), is_near


class EntropicEnd(NamedTuple):
    """A method's claim, with the multipliers of every block."""

    x: Vector
    multipliers: Vector
    status: Code
    steps: Count
