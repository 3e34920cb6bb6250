"""Entropic projections that need no iteration: exp, clipped, and scaled within groups.

Logits are finite throughout. A masked one is so low that its exponential is zero.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._constants.precision import precision_of
from .._linalg.table import Table
from .._runtime.arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    any_of,
    epsilon,
    strict_max,
    tiny,
)
from .._runtime.loops import while_loop
from .interval import Interval
from .thresholded import Column


def largest_logit(like: Array) -> float:
    """Sums of a few such logits, or of masked ones, are still finite."""
    return precision_of(like).largest / 16


def mask_logit(like: Array) -> float:
    return -4 * largest_logit(like)


def masked(logits: Array, is_zero: Bool[Array, "..."]) -> Array:
    return jnp.where(is_zero, mask_logit(logits), logits)


def is_live(logits: Array) -> Bool[Array, "..."]:
    return logits > -2 * largest_logit(logits)


def largest_exponent(like: Array) -> float:
    """Sums of thousands of such exponentials are still finite."""
    return math.log(precision_of(like).largest) - 8


def safe_exp(exponents: Array) -> Array:
    return jnp.exp(jnp.minimum(exponents, largest_exponent(exponents)))


def overflows(x: Vector) -> Flag:
    """Whether `safe_exp` may have cut an entry short."""
    return strict_max(x) >= math.exp(largest_exponent(x) - 1)


def safe_log(x: Array) -> Array:
    """Zero gives a masked logit, as does all that its derivative cannot divide by."""
    is_positive = x > tiny(x)
    return masked(jnp.log(jnp.where(is_positive, x, 1)), ~is_positive)


class TwoPart(NamedTuple):
    """A sum that is left open, since its large part would round the small one away."""

    coarse: Array
    fine: Array

    @property
    def total(self) -> Array:
        return self.coarse + self.fine


class Response(NamedTuple):
    """The point that some logits give.

    Attributes:
        exponents: Those of the entries, before they are clipped.
        sums: Those of the groups, exactly on their bounds where these hold.
        levels: What each group's logits were lowered by: its multiplier.
    """

    x: Vector
    exponents: Vector
    sums: Vector
    levels: Vector


class _Fit(NamedTuple):
    """The exponents are (logits − top) / temperature + shift."""

    top: Column
    shift: Column


class Exponential(eqx.Module):
    """Positive vectors in a `box`, whose sums over a `table` lie within `totals`."""

    box: Interval | None = None
    table: Table | None = eqx.field(static=True, default=None)
    totals: Interval | None = None

    @property
    def has_kinks(self) -> bool:
        return self.box is not None or not (
            self.totals is None or self.totals.equalities
        )

    def _clipped(self, x: Vector) -> Vector:
        return x if self.box is None else self.box.nearest(x)

    def logs(self, exponents: Vector) -> Vector:
        """log x."""
        if self.box is None:
            return exponents
        return self.box.map(safe_log).nearest(exponents)

    def respond(self, logits: TwoPart, temperature: Scalar) -> Response:
        """The point that is nearest to exp(`logits` / `temperature`)."""
        exponents = logits.total / temperature
        x = self._clipped(safe_exp(exponents))
        if (table := self.table) is None:
            return Response(x, exponents, x[:0], x[:0])
        coarse = table.take(logits.coarse, mask_logit(x))
        groups = TwoPart(coarse, table.take(logits.fine))
        if self.box is None:
            own, fit, sums = self._softmax(groups, temperature)
        else:
            own, fit, sums = self._softmax_within_box(groups, temperature, x)
        lowered = _lowered(groups, fit.top, temperature) + fit.shift
        return Response(
            table.put(own, x),
            table.put(lowered, exponents),
            sums[:, 0],
            jnp.where(sums > tiny(sums), fit.top - temperature * fit.shift, 0)[:, 0],
        )

    def _nearest_sums(self, sums: Column) -> tuple[Column, Bool[Array, "groups 1"]]:
        """Also whether a bound holds them."""
        assert self.totals is not None
        totals = self.totals.map(lambda bound: bound[:, None])
        nearest = totals.nearest(sums)
        is_held = totals.equalities or (nearest != sums)
        return nearest, (nearest > tiny(nearest)) & is_held

    def _softmax(
        self, groups: TwoPart, temperature: Scalar
    ) -> tuple[Matrix, _Fit, Column]:
        top = jnp.max(groups.coarse, axis=1, keepdims=True)
        terms = jnp.exp(_lowered(groups, top, temperature))
        mass = jnp.sum(terms, axis=1, keepdims=True)
        sums, is_held = self._nearest_sums(safe_exp(top / temperature + jnp.log(mass)))
        factor = jnp.where(is_live(top), sums / mass, 0)
        shift = jnp.where(is_held, safe_log(sums) - jnp.log(mass), top / temperature)
        return terms * factor, _Fit(top, jnp.where(is_live(top), shift, top)), sums

    def _softmax_within_box(
        self, groups: TwoPart, temperature: Scalar, unscaled: Vector
    ) -> tuple[Matrix, _Fit, Column]:
        """Each pass fixes the entries beyond one bound, where the excess is larger.

        See Bitran and Hax, "Disaggregation and resource allocation using convex
        knapsack problems with bounded variables".
        """
        table = self.table
        assert self.box is not None and table is not None
        box = self.box.map(table.take)
        mass = jnp.sum(table.take(unscaled), axis=1, keepdims=True)
        sums, is_held = self._nearest_sums(mass)

        def total(terms: Matrix) -> Column:
            return jnp.sum(terms, axis=1, keepdims=True)

        def fix(carry: tuple) -> tuple[Bool[Array, "groups width"], Column, _Fit]:
            is_free, left, fit = carry
            lowest = masked(groups.coarse, ~is_free)
            top = jnp.max(lowest, axis=1, keepdims=True)
            terms = jnp.exp(_lowered(TwoPart(lowest, groups.fine), top, temperature))
            factor = jnp.maximum(left, epsilon(left) ** 2 * sums) / total(terms)
            trial = terms * factor
            beyond = jnp.where(is_free, box.outside(trial), 0)
            stops = jnp.where(total(beyond) >= 0, beyond > 0, beyond < 0)
            # Summing what is left keeps it exact, however much is fixed.
            left = total(jnp.where(stops, beyond, trial))
            is_open = jnp.any(is_free, axis=1, keepdims=True)
            fit = _Fit(
                jnp.where(is_open, top, fit.top),
                jnp.where(is_open, safe_log(factor), fit.shift),
            )
            return is_free & ~stops & jnp.any(stops, axis=1, keepdims=True), left, fit

        zeros = jnp.zeros_like(sums)
        start = is_live(groups.coarse) & is_held, sums, _Fit(zeros, zeros)
        fit = while_loop(lambda carry: carry[0], fix, start, table.width + 1)[2]
        exponents = _lowered(groups, fit.top, temperature) + fit.shift
        return box.nearest(safe_exp(exponents)), fit, sums

    def is_empty(self, logits: Vector) -> Flag:
        """Whether no point that is zero where `logits` are masked fits, even nearly."""
        slack, table, totals = 1 + 16 * epsilon(logits), self.table, self.totals
        upper = jnp.inf if self.box is None else self.box.upper
        upper = jnp.where(is_live(logits), upper, jnp.minimum(upper, 0))
        lower = None if self.box is None else jnp.maximum(self.box.lower, 0)
        flags = [] if lower is None else [jnp.any(lower > slack * upper)]
        if table is not None and totals is not None:
            least = 0 if lower is None else table.take(lower).sum(axis=1)
            most = table.take(upper.astype(logits.dtype)).sum(axis=1)
            flags.append(jnp.any(least > slack * totals.upper))
            flags.append(jnp.any(slack * most < totals.lower))
        return any_of(flags)


def _lowered(groups: TwoPart, top: Column, temperature: Scalar) -> Matrix:
    return ((groups.coarse - top) + groups.fine) / temperature
