"""How the first-order iteration chooses each step from the last one.

Dykstra's step is a proximal gradient step on the dual problem, which these rules
stretch. Moves are measured in a typical `unit`, so that no product overflows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.interval import Interval, joined
from .._problem.blocks import Stack
from .._runtime.arrays import Flag, Scalar, Vector, inner, nonzero_or_one, tiny

_MAX_STRETCH = 1e4


class Position(NamedTuple):
    """A point of the dual, and what its rule remembers."""

    multipliers: Vector
    image: Vector  # L x at these multipliers
    length: Scalar  # of the next step
    past: tuple


class Stepping(NamedTuple):
    """What a rule works with. `evaluate` gives x and L x for multipliers."""

    rest: Stack
    evaluate: Callable[[Vector], tuple[Vector, Vector]]
    plain_length: Scalar | float

    def at_rest(self, multipliers: Vector, image: Vector, past: tuple) -> Position:
        length = jnp.zeros((), image.dtype) + self.plain_length
        return Position(multipliers, image, length, past)

    def longest(self, is_spectral: Flag | bool) -> Scalar:
        return jnp.where(is_spectral, _MAX_STRETCH, 1) * self.plain_length

    def stretched(
        self, old: Scalar, ratio: Scalar, curvature: Scalar, is_spectral: Flag | bool
    ) -> Scalar:
        length = jnp.where(curvature > tiny(curvature), ratio, 10 * old)
        longest = self.longest(is_spectral)
        return jnp.clip(length, self.plain_length, longest).astype(old.dtype)


class SpectralRule(NamedTuple):
    """The length of Barzilai and Borwein ("Two-point step size gradient methods").

    Where that is given up, Nesterov's momentum may take over, restarted as by
    O'Donoghue and Candès ("Adaptive restart for accelerated gradient schemes"). Its
    past is the last plain step's end, and the count of steps in a row.
    """

    stepping: Stepping
    with_momentum: bool

    def start(self, multipliers: Vector, image: Vector) -> Position:
        past = (multipliers, jnp.zeros((), image.dtype)) if self.with_momentum else ()
        return self.stepping.at_rest(multipliers, image, past)

    def step(
        self, old: Position, unit: Scalar, is_spectral: Flag
    ) -> tuple[Vector, Position]:
        z = old.multipliers * (1 / old.length) + old.image
        multipliers = old.length * self.stepping.rest.at_step(old.length).outside(z)
        move, past = (multipliers - old.multipliers) * (1 / unit), old.past
        if self.with_momentum:
            previous, count = old.past
            drift = multipliers - previous
            count = jnp.where(is_spectral | (inner(move, drift) < 0), 0, count + 1)
            past = multipliers, count
            multipliers = multipliers + count / (count + 3) * drift
        x, image = self.stepping.evaluate(multipliers)
        curvature = inner(move, old.image - image) / unit
        ratio = inner(move, move) / nonzero_or_one(curvature)
        length = self.stepping.stretched(old.length, ratio, curvature, is_spectral)
        return x, Position(multipliers, image, length, past)


class QuasiNewtonRule(NamedTuple):
    """For linear rows: BFGS that remembers one step, on the rows that have a force.

    See Shanno, "Conjugate gradient methods with inexact searches". With the last move
    s, the fall y in the slope g, and the length t = s·y / y·y, the next move is

        t (g − a y + b s) + a s,    a = s·g / s·y,    b = (a y·y − y·g) / s·y,

    cut off where a multiplier would take the wrong sign. Here t falls by half at most,
    since one kink can make it tiny. The past is the last multipliers and image, a and
    b. Residuals do not fall steadily, so a point that would have passed the last test
    waits for the next.
    """

    stepping: Stepping

    @property
    def bounds(self) -> Interval:
        return joined([block.bounds for block in self.stepping.rest.blocks])

    def start(self, multipliers: Vector, image: Vector) -> Position:
        zero = jnp.zeros((), image.dtype)
        past = multipliers, image, zero, zero
        return self.stepping.at_rest(multipliers, image, past)

    def _on_pressed(self, multipliers: Vector, *vectors: Vector) -> Sequence[Vector]:
        if self.stepping.rest.is_affine:
            return vectors
        return [jnp.where(multipliers != 0, own, 0) for own in vectors]

    def _slope(self, multipliers: Vector, image: Vector) -> Vector:
        """Each row's distance from the bound that it presses on, or its violation."""
        if (bounds := self.bounds).equalities:
            return image - bounds.lower
        held = jnp.where(multipliers > 0, bounds.upper, bounds.lower)
        return image - jnp.where(multipliers == 0, bounds.nearest(image), held)

    def _moved(self, old: Position) -> Vector:
        multipliers, image, a, b = old.past
        s, y = self._on_pressed(
            old.multipliers, old.multipliers - multipliers, image - old.image
        )
        bend = old.length * (b * s - a * y) + a * s

        def towards(bound: Vector) -> Vector:
            moved = old.multipliers + (old.length * (old.image - bound) + bend)
            return jnp.where(jnp.isinf(bound), 0, moved)

        if (bounds := self.bounds).equalities:
            return towards(bounds.lower)
        above, below = towards(bounds.upper), towards(bounds.lower)
        return jnp.maximum(above, 0) + jnp.minimum(below, 0)

    def step(
        self, old: Position, unit: Scalar, threshold: Scalar
    ) -> tuple[Vector, Position]:
        stepping, multipliers = self.stepping, self._moved(old)
        x, image = stepping.evaluate(multipliers)
        slope = self._slope(multipliers, image)
        # As a number, this flag joins the sums below in one kernel.
        moves = jnp.max((jnp.abs(slope) > threshold).astype(slope.dtype))
        changes = multipliers - old.multipliers, old.image - image, slope
        s, y, g = (own * (1 / unit) for own in self._on_pressed(multipliers, *changes))
        curvature, squared = inner(s, y), inner(y, y)
        ratio = jnp.maximum(curvature / nonzero_or_one(squared), old.length / 2)
        length = stepping.stretched(old.length, ratio, curvature, True)
        is_curved = curvature * stepping.longest(True) > inner(s, s)
        divisor = jnp.where(is_curved, curvature, jnp.inf)
        a = inner(s, g) / divisor
        b = (a * squared - inner(y, g)) / divisor
        past = old.multipliers, old.image, moves * a, b
        return x, Position(multipliers, image, moves * length, past)
