"""One interior-point step on rows that are hard or soft.

Each side of a row has a slack s and a pull z, whose product is driven to zero. A soft
side may be exceeded by t, so that s − t is the row's distance from it. At power 2, t is
z / penalty. At power 1, t is a second slack, whose pull is penalty − z.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._atoms.interval import joined, own_rounding
from .._constants.precision import DOUBLE, max_penalty, precision_of
from .._linear_solvers.base import AbstractSolver, Inverse
from .._problem.blocks import Problem
from .._problem.stiffness import Stiffness
from .._runtime.arrays import (
    Scalar,
    Vector,
    concatenate,
    epsilon,
    max_abs,
    nonzero_or_one,
    split,
    strict_max,
)
from .._runtime.float64 import coarsest_epsilon
from .._runtime.loops import repeat

_TO_BOUNDARY = 0.995

# For the lower and the upper bounds, in the blocks that are not equalities.
BySide = Float[Array, "2 rows"]
Pairwise = Float[Array, "_ rows"]  # those, and then the excesses of any sides with caps


class InnerPoint(NamedTuple):
    """In units of the problem's size. Sides that do not exist have a pull of zero."""

    x: Vector
    multipliers: Vector
    slacks: Pairwise
    pulls: Pairwise

    def moved(self, step: "InnerPoint", length: Scalar) -> "InnerPoint":
        return jax.tree.map(lambda old, change: old + length * change, self, step)

    def room(self, step: "InnerPoint") -> Scalar:
        """How far it can go before a slack or a pull is zero."""
        rates = jnp.maximum(
            -step.slacks / self.slacks, -step.pulls / nonzero_or_one(self.pulls)
        )
        rates = jax.lax.optimization_barrier(rates)  # a CPU fuses them at a loss
        return 1 / jnp.maximum(jnp.max(rates, initial=0), 1e-3)


class _Newton(NamedTuple):
    """What the predictor and the corrector share."""

    dual: Vector
    primal: Vector
    firmness: BySide  # the rise in a side's pull, as the row nears it
    weights: Vector
    solve: Inverse


class Barrier:
    """Lengths are in a `unit`, and a linear term makes forces `strength` times it."""

    def __init__(self, problem: Problem, solver: AbstractSolver, unit: Scalar):
        self.stack, self.solver = problem.stack, solver
        self.unit, slope = nonzero_or_one(unit), problem.slope
        self.strength = jnp.maximum(problem.size / self.unit, 1)
        self.problem = dataclasses.replace(
            problem,
            x0=problem.x0 / self.unit,
            slope=None if slope is None else slope / self.unit,
        )
        bounds = joined([block.bounds for block in self.stack.blocks])
        bounds = bounds.mapped(1 / self.unit)
        firmest = max_penalty(coarsest_epsilon(self.stack, self.unit))
        damping = precision_of(self.unit).damping / self.strength
        self.max_penalty = 1 / jnp.maximum(1 / firmest, damping)
        self.lower = bounds.lower
        self.is_fixed = bounds.upper - bounds.lower <= DOUBLE.rank
        self.limits = jnp.stack([self._sided(bounds.lower), self._sided(bounds.upper)])
        self.signs = jnp.array([[-1], [1]], self.unit.dtype)
        caps = self._stacked([block.caps for block in self.stack.blocks])
        springs = self._stacked([block.springs for block in self.stack.blocks])
        self.caps = None if caps is None else self._sided(caps / self.unit)[None]
        self.compliance = None if springs is None else self._sided(1 / springs)[None]
        is_felt = True
        for penalties in (
            self.caps,
            springs if springs is None else self._sided(springs)[None],
        ):
            if penalties is not None:
                self.is_fixed &= self._on_all_rows(1 / penalties[0]) == 0
                is_felt &= penalties > epsilon(penalties) ** 2
        self.exists = (
            jnp.isfinite(self.limits) & ~self._sided(self.is_fixed)[None] & is_felt
        )
        self.is_paired = self.exists
        if self.caps is not None:
            self.is_paired = jnp.vstack(
                [self.exists, self.exists & (self.caps < jnp.inf)]
            )

    def _stacked(self, penalties: list[Vector | None]) -> Vector | None:
        """The blocks' penalties, if there are any. A hard row's is infinite."""
        if all(own is None for own in penalties):
            return None
        parts = self.stack.each(jnp.full_like(self.lower, jnp.inf), penalties)
        return jnp.concatenate([hard if own is None else own for _, hard, own in parts])

    def _sided(self, stacked: Array) -> Array:
        parts = [own for b, own in self.stack.each(stacked) if not b.is_equalities]
        return concatenate(parts, stacked)

    def _on_all_rows(self, sided: Vector) -> Vector:
        blocks = self.stack.blocks
        parts = iter(split(sided, (b.rows for b in blocks if not b.is_equalities)))
        return jnp.concatenate(
            [
                jnp.zeros(b.rows, sided.dtype) if b.is_equalities else next(parts)
                for b in blocks
            ]
        )

    def _gap(self, point: InnerPoint) -> Scalar:
        count = jnp.maximum(jnp.sum(self.is_paired, dtype=jnp.int32), 1)
        return jnp.sum(point.slacks * point.pulls) / count.astype(point.x.dtype)

    def _excesses(self, slacks: Pairwise, pulls: Pairwise) -> BySide | int:
        excesses = (
            0 if self.caps is None else jnp.where(self.is_paired[2:], slacks[2:], 0)
        )
        if self.compliance is None:
            return excesses
        return excesses + jnp.where(self.exists, self.compliance * pulls[:2], 0)

    def first_point(self) -> InnerPoint:
        """Every product of a slack and its pull is near `strength`."""
        (lower, upper), x0 = self.limits, self.problem.x0
        margin = jnp.minimum((upper - lower) / 2, 1)
        inside = jnp.clip(
            self._sided(self.stack.apply(x0)), lower + margin, upper - margin
        )
        slacks = jnp.maximum(self.signs * (self.limits - inside[None]), margin[None])
        give = 0 if self.caps is None else 2 / self.caps
        give += (
            0 if self.compliance is None else jnp.sqrt(self.compliance / self.strength)
        )
        pulls = jnp.where(self.exists, 1 / (slacks / self.strength + give), 0)
        if self.caps is not None:
            spare = jnp.where(self.is_paired[2:], self.caps - pulls, 0)
            slacks, pulls = (
                jnp.vstack([slacks, self.strength / spare]),
                jnp.vstack([pulls, spare]),
            )
        slacks = slacks.at[:2].add(self._excesses(slacks, pulls))
        slacks = jnp.where(self.is_paired, slacks, 1)
        return InnerPoint(x0, self._on_all_rows(pulls[1] - pulls[0]), slacks, pulls)

    def _residuals(self, point: InnerPoint) -> tuple[Vector, Vector]:
        """Of stationarity, and of L x against where the nearer slack puts it."""
        distances = point.slacks[:2] - self._excesses(point.slacks, point.pulls)
        places = self.limits - self.signs * distances
        slacks = jnp.where(self.exists, point.slacks[:2], jnp.inf)
        image = self.stack.apply(point.x)
        place = jnp.where(
            slacks[0] < slacks[1],
            places[0],
            jnp.where(self.exists[1], places[1], self._sided(image)),
        )
        gaps = jnp.where(self.is_fixed, self.lower, self._on_all_rows(place)) - image
        # The slack of a distant bound cannot tell where the row is.
        nearest = jnp.min(slacks, axis=0)
        noise = self._on_all_rows(
            own_rounding(jnp.where(nearest < jnp.inf, nearest, 0))
        )
        gaps = jnp.where(jnp.abs(gaps) < noise, 0, gaps)
        return -self.problem.imbalance(point.x, point.multipliers), gaps

    def error(self, point: InnerPoint) -> Scalar:
        dual, primal = (strict_max(jnp.abs(own)) for own in self._residuals(point))
        # A step that broke down shows in the residuals. To look here too costs memory.
        undecided = max_abs(jnp.minimum(point.slacks, point.pulls / self.strength))
        return jnp.maximum(jnp.maximum(dual / self.strength, primal), undecided)

    def _firmness(self, point: InnerPoint) -> BySide:
        slacks, pulls = point.slacks[:2], point.pulls[:2]
        rates = point.slacks / nonzero_or_one(point.pulls)
        return pulls / (slacks + pulls * self._excesses(rates, jnp.ones_like(pulls)))

    def _step(self, point: InnerPoint, newton: _Newton, target: Pairwise) -> InnerPoint:
        """Newton's, towards slacks and pulls whose products are `target`."""
        dual, primal, firmness, weights, solve = newton
        divisors, stiffness = nonzero_or_one(point.pulls), jnp.sum(firmness, axis=0)
        lacks = jnp.where(self.is_paired, target / divisors - point.slacks, 0)
        wanted = firmness * (lacks if self.caps is None else lacks[:2] - lacks[2:])
        push = wanted[1] - wanted[0]
        pulls = weights * (primal - self._on_all_rows(push / nonzero_or_one(stiffness)))
        move = solve(dual + self.stack.adjoint(pulls), pulls)
        along = self.stack.apply(move)
        change = weights * along - pulls
        # Of two formulas for the same thing, each is exact where the other cancels.
        shift = jnp.where(
            stiffness > 1,
            (self._sided(change) - push) / nonzero_or_one(stiffness),
            self._sided(along - primal - change / self.max_penalty),
        )
        distances = jnp.where(self.exists, -self.signs * shift[None], 0)
        pulls = wanted - firmness * distances
        slacks = distances
        if self.caps is not None:
            pulls = jnp.vstack([pulls, jnp.where(self.is_paired[2:], -pulls, 0)])
            own = lacks - point.slacks / divisors * pulls
            is_nearly_capped = point.pulls[2:] < point.pulls[:2]
            excesses = jnp.where(is_nearly_capped, own[:2] - distances, own[2:])
            slacks = jnp.vstack([slacks, jnp.where(self.is_paired[2:], excesses, 0)])
        if self.stack.is_soft:
            slacks = slacks.at[:2].add(self._excesses(slacks, pulls))
        return InnerPoint(move, change, slacks, pulls)

    def advance(self, point: InnerPoint) -> InnerPoint:
        firmness, largest = self._firmness(point), self.max_penalty
        stiffness, gap = jnp.sum(firmness, axis=0), self._gap(point)
        weights = self._on_all_rows(stiffness / (1 + stiffness / largest))
        weights = jnp.where(self.is_fixed, largest, weights)
        solve = self.solver.factor(Stiffness.of_rows(self.stack, weights))
        newton = _Newton(*self._residuals(point), firmness, weights, solve)

        def predict_then_correct(
            carry: tuple[Pairwise, InnerPoint],
        ) -> tuple[Pairwise, InnerPoint]:
            step = self._step(point, newton, carry[0])
            reached = self._gap(point.moved(step, jnp.minimum(point.room(step), 1)))
            centre = jnp.minimum(reached / nonzero_or_one(gap), 1) ** 3 * gap
            return centre - step.slacks * step.pulls, step

        _, step = repeat(2, predict_then_correct, (jnp.zeros_like(point.slacks), point))
        return point.moved(step, jnp.minimum(_TO_BOUNDARY * point.room(step), 1))
