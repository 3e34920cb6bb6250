"""How the first-order iteration chooses each step from the last one.

Dykstra's step is a proximal gradient step on the dual problem, which these rules
stretch. Moves are multiplied by `per_unit`, one over a typical length, so that no
product overflows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._problem.blocks import Stack
from .._runtime.arrays import Flag, Scalar, Vector, inner, max_abs, nonzero_or_one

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
        length = jnp.where(curvature > 0, ratio, 10 * old)
        longest = self.longest(is_spectral)
        return jnp.clip(length, self.plain_length, longest).astype(old.dtype)


class SpectralRule(NamedTuple):
    """The length of Barzilai and Borwein ("Two-point step size gradient methods").

    Where that is given up, Nesterov's momentum may take over, restarted as by
    O'Donoghue and Candès ("Adaptive restart for accelerated gradient schemes"). Its past
    is the last plain step's end, and the count of steps in a row.
    """

    stepping: Stepping
    with_momentum: bool

    def start(self, multipliers: Vector, image: Vector) -> Position:
        past = (multipliers, jnp.zeros((), image.dtype)) if self.with_momentum else ()
        return self.stepping.at_rest(multipliers, image, past)

    def step(
        self, old: Position, is_spectral: Flag, per_unit: Scalar, threshold: Scalar
    ) -> tuple[Vector, Position]:
        z = old.multipliers * (1 / old.length) + old.image
        multipliers = old.length * self.stepping.rest.at_step(old.length).outside(z)
        move, past = (multipliers - old.multipliers) * per_unit, ()
        if self.with_momentum:
            previous, count = old.past
            drift = multipliers - previous
            count = jnp.where(is_spectral | (inner(move, drift) < 0), 0, count + 1)
            past = multipliers, count
            multipliers = multipliers + count / (count + 3) * drift
        x, image = self.stepping.evaluate(multipliers)
        curvature = inner(move, old.image - image) * per_unit
        ratio = inner(move, move) / nonzero_or_one(curvature)
        length = self.stepping.stretched(old.length, ratio, curvature, is_spectral)
        return x, Position(multipliers, image, length, past)


class QuasiNewtonRule(NamedTuple):
    """For equalities, whose dual is smooth: BFGS that remembers one step.

    See Shanno, "Conjugate gradient methods with inexact searches". With the last move
    s, the fall y in the slope g, and t = s·y / y·y, the next move is

        t g + (a + t (a y·y − y·g) / s·y) s − t a y,    a = s·g / s·y.

    Here t falls by half at most, since one kink can make it tiny. The past is s, y and
    their two factors. Residuals do not fall steadily, so a point that would have passed
    the last test waits for the next.
    """

    stepping: Stepping

    def start(self, multipliers: Vector, image: Vector) -> Position:
        zeros, zero = jnp.zeros_like(image), jnp.zeros((), image.dtype)
        return self.stepping.at_rest(multipliers, image, (zeros, zeros, zero, zero))

    def step(
        self, old: Position, is_spectral: Flag, per_unit: Scalar, threshold: Scalar
    ) -> tuple[Vector, Position]:
        stepping, (move, turn, of_move, of_turn) = self.stepping, old.past
        slope = stepping.rest.outside(old.image)
        change = old.length * slope + of_move * move - of_turn * turn
        multipliers = old.multipliers + change
        x, image = stepping.evaluate(multipliers)
        move, turn = multipliers - old.multipliers, old.image - image
        s, y, g = (own * per_unit for own in (move, turn, stepping.rest.outside(image)))
        curvature, squared = inner(s, y), inner(y, y)
        ratio = jnp.maximum(curvature / nonzero_or_one(squared), old.length / 2)
        length = stepping.stretched(old.length, ratio, curvature, True)
        length = jnp.where(max_abs(g) > threshold * per_unit, length, 0)
        is_curved = curvature * _MAX_STRETCH * length > inner(s, s)
        inverse = jnp.where(is_curved, 1 / nonzero_or_one(curvature), 0)
        share = inner(s, g) * inverse
        of_move = share + length * inverse * (share * squared - inner(y, g))
        return x, Position(
            multipliers, image, length, (move, turn, of_move, length * share)
        )
