"""One damped Newton step on the multipliers: its proposal, and its trial.

A step is held to a radius by a shift of the Hessian, which vanishes with the residual.
It is judged by the slopes at its ends, since the dual function's own rounding would
hide its gain.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._atoms.exponential import Response, TwoPart, overflows
from ..._atoms.tilted import Tilted
from ..._constants.precision import precision_of
from ..._linalg.roots import find_roots
from ..._problem.entropic import Residuals, stepped, stepped_within
from ..._problem.row_limits import Slope
from ..._runtime.arrays import (
    Flag,
    Mask,
    Scalar,
    Vector,
    epsilon,
    inner,
    max_abs,
    nonzero_or_one,
    tiny,
)
from .task import EntropicTask

_FORCING = 0.1  # the share of its residual that an iterated step may leave
_LONG = 8.0  # a step over which the dual function is far from quadratic
_FLAT = 0.4  # the share of its first slope at which a search ends


class Anchor(NamedTuple):
    """The last multipliers that were accepted, and what they gave."""

    multipliers: TwoPart
    image: Vector
    error: Scalar
    overflows: Flag


class Step(NamedTuple):
    """The way from the anchor to its `end`, which is tried next.

    Attributes:
        change: In units of the temperature. It is zero if the end needs no trial.
        rise: The dual function's slope along it, at the anchor.
        noise: What rounding may add to that.
        move: How far it is predicted to move an entry of x.
    """

    end: TwoPart
    change: Vector
    rise: Scalar
    noise: Scalar
    move: Scalar

    @staticmethod
    def untried(end: TwoPart) -> "Step":
        zero = jnp.zeros((), end.fine.dtype)
        unknown = zero + jnp.finfo(zero.dtype).max
        return Step(end, jnp.zeros_like(end.fine), zero, zero, unknown)


class Stepper:
    """The steps at one `temperature`, from one `anchor` along one `step`."""

    def __init__(
        self, task: EntropicTask, anchor: Anchor, step: Step, temperature: Scalar
    ):
        self.task, self.problem, self.rest = task, task.problem, task.problem.rest
        self.anchor, self.step, self.temperature = anchor, step, temperature
        self.limits, self.eps = task.problem.limits, epsilon(temperature)

    def fall(self, x: Vector, image: Vector, share: Scalar | float = 1.0) -> Scalar:
        """How far the slope has fallen at a `share` of the step, where x is."""
        anchor, change = self.anchor, self.step.change
        springs = share * self.temperature * self.limits.compliance * change
        fall = inner(change, anchor.image - image + springs)
        is_void = overflows(x) & ~anchor.overflows & (self.step.rise > 0)
        return jnp.where(is_void, jnp.inf, fall)

    def tried(self, fall: Scalar, radius: Scalar) -> tuple[Flag, Scalar]:
        """Whether the step is taken, and the next radius."""
        _, change, rise, noise, _ = self.step
        length = max_abs(change)
        # Only a slope that is still uphill proves a gain, which a long step needs.
        is_taken = fall <= jnp.where(length > _LONG, rise, 1.5 * rise) + noise
        grown = jnp.where(fall < 0.2 * rise, 4 * radius, 2 * radius)
        grown = jnp.where(fall < 1.1 * rise, grown, radius / 2)
        grown = jnp.where(rise > noise, grown, radius)
        radius = jnp.where(is_taken, grown, jnp.minimum(radius, length) / 4)
        # No radius is small enough for a kink, which a search must find.
        least = 0.5 if self.problem.kept.has_kinks else self.eps
        return is_taken, jnp.clip(radius, least, 1 / self.eps**2)

    def shortened(self, is_needed: Flag) -> Step:
        """At a kink it must end just beyond, for the next step to see the new side."""
        rise, noise, move = self.step[2:]

        def end_at(share: Scalar | float) -> TwoPart:
            change = share * self.temperature * self.step.change
            return stepped(self.anchor.multipliers, change)

        def slope_left(shares: Vector) -> Vector:
            x = self.problem.respond(end_at(shares[0]), self.temperature).x
            fall = self.fall(x, self.rest.apply(x), shares[0])
            return jnp.clip(1 - fall / nonzero_or_one(rise), -1 / self.eps, 1)[None]

        if not self.problem.kept.has_kinks:
            return Step(end_at(0.25), *(own / 4 for own in self.step[1:]))
        first = (is_needed & (rise > tiny(rise))).astype(rise.dtype)[None]
        flat = jnp.clip(noise / nonzero_or_one(rise), _FLAT, 0.9)[None]
        share = jnp.clip(find_roots(slope_left, first, lambda _: flat)[0], 0, 1)
        return Step.untried(end_at(share))._replace(move=share * move)

    def onwards(self, change: Vector, slope: Slope) -> TwoPart:
        """The step's end, moved within the limits of its `slope`."""
        if self.rest.is_equalities:
            return stepped(self.step.end, change)
        return stepped_within(self.step.end, change, self.limits, slope)

    def _radii(self, misses: Vector, radius: Scalar) -> Vector | Scalar:
        """Rows that hold may depend on each other but for the data's rounding.

        A long step would turn that rounding into a force, so theirs must leave x still.
        """
        if self.problem.has_plain_rows:
            return radius
        precision = precision_of(radius)
        safe = jnp.minimum(radius, precision.promise / 4 / precision.rank)
        return jnp.where(misses <= precision.tol, safe, radius)

    def newton(
        self, response: Response, residuals: Residuals, radius: Scalar, is_needed: Flag
    ) -> Step:
        """The next step, from the end of this one."""
        kept = Tilted.at(self.problem.kept, response.x, response.sums)
        curvature = self.task.plan.solver.curvature(kept, self.rest)
        temperature, slope, eps = self.temperature, residuals.slope, self.eps
        misses = jnp.abs(residuals.errors)
        damping = jnp.maximum(misses, eps) / self._radii(misses, radius)
        shift = temperature * self.limits.compliance + damping * residuals.sizes
        shift += 8 * eps * residuals.squares
        gradient = jnp.where(is_needed, slope.gradient, 0)
        error = jnp.maximum(residuals.error, eps)
        enough = self.task.strict_tol / 4 / error
        forcing = jnp.minimum(jnp.maximum(error / 2, enough), _FORCING)

        def bent(change: Vector) -> Vector:
            return curvature.product(change) + shift * change

        def solve(is_free: Mask | None, rhs: Vector) -> Vector:
            return curvature.inverse(shift, is_free, forcing)(rhs)

        if self.rest.is_equalities:
            change = solve(None, gradient)
        else:
            room = slope.least / temperature, slope.most / temperature
            change = Slope(gradient, *room).ascent(bent, solve, (1, 0.25))
        change = jnp.where(jnp.all(jnp.isfinite(change)), change, 0)
        return Step(
            self.onwards(temperature * change, slope),
            change,
            inner(change, gradient),
            2 * eps * inner(residuals.sizes, jnp.abs(change)),
            curvature.move(change),
        )
