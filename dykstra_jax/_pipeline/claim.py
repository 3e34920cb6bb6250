"""What is known of a part once the judge has spoken, in any precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._derivative.rule import (
    AbstractTangentSolver,
    Optimum,
    differentiable,
    without_derivative,
)
from .._lowering.simplify import Simplified
from .._paths.base import AbstractPath, Found, Request
from .._problem.blocks import Problem
from .._problem.verdict import Code, has_answer
from .._runtime.arrays import Count, Scalar, Vector, constant, select
from .rounds import Pull


class Claim(NamedTuple):
    """Its fields are those of `Found`, with the `pull` that it was found at."""

    x: Vector
    multipliers: Vector
    status: Code
    steps: Count
    margin: Scalar
    sides: Int[Array, " rows"]
    bounds: tuple[Scalar, Scalar] | None
    pull: Pull

    @staticmethod
    def of(path: AbstractPath, found: Found, pull: Pull) -> "Claim":
        bystanders = path.bystanders
        alone = constant(path.simplified.part.x0)
        alone = alone if bystanders.box is None else bystanders.box.nearest(alone)
        found = found._replace(x=bystanders.only_tied(found.x, alone))
        x, multipliers, status, steps, margin, _, bounds = found
        claim = Claim(
            x, multipliers, status, steps, margin, path.sides(found), bounds, pull
        )
        return constant(claim)

    def differentiable(
        self, simplified: Simplified, request: Request, solver: AbstractTangentSolver
    ) -> Vector:
        """x, with the derivatives of the projection of the point as it was pulled in."""
        part, start, stack = (
            simplified.part,
            simplified.moving(self.pull.reach),
            simplified.held,
        )
        frame, still = part.frame, constant(simplified.part.frame)
        slope = None if part.linear is None else frame.restore(part.linear)
        problem = Problem(frame.whiten(start), stack, part.curvature, slope)
        y = simplified.bystanders.only_tied(still.whiten(self.x), constant(problem.x0))
        if not (request.method._finds_nearest or stack.is_affine):
            return frame.restore(without_derivative(y, problem))
        multipliers = simplified.scaled.forward(self.multipliers)
        multipliers = stack.with_hard_scaled(multipliers, 1 / self.pull.share)
        optimum = Optimum(y, multipliers, self.sides, still.shrinkage * self.margin)
        # Whatever a failed example left behind must not reach a shared gradient.
        is_sound = has_answer(self.status) & jnp.isfinite(
            self.x.sum() + multipliers.sum()
        )
        blank = jax.tree.map(jnp.zeros_like, optimum)._replace(x=constant(problem.x0))
        y = differentiable(problem, select(is_sound, optimum, blank), solver)
        return simplified.restored(frame, y, problem.x0, start)
