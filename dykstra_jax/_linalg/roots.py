"""Roots of many falling functions at once, by secant steps inside a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._runtime.arrays import Vector, epsilon, nonzero_or_one, tiny
from .._runtime.loops import while_loop

# Enough to cross the whole range of a float64, and then halve a bracket to nothing.
_MAX_PASSES = 300


class _Search(NamedTuple):
    point: Vector  # whose value is found next
    step: Vector  # that led there; zero once the root is found
    before: Vector  # the value before that step
    low: Vector
    high: Vector
    growth: Vector  # of the step, while there is neither a bracket nor a slope


def _advance(search: _Search, value: Vector, rounding: Vector) -> _Search:
    point, step, before, low, high, growth = search
    low, high = jnp.where(value > 0, point, low), jnp.where(value < 0, point, high)
    has_bracket = (low > -jnp.inf) & (high < jnp.inf)
    resolution = 2 * epsilon(point) * jnp.abs(point)

    fall = (before - value) * jnp.sign(step)
    # A step of at least the resolution closes the bracket once the root is at hand.
    length = jnp.maximum(
        jnp.abs(value) / nonzero_or_one(fall) * jnp.abs(step), resolution
    )
    secant = point + jnp.sign(value) * length
    is_slow = (jnp.abs(value) > jnp.abs(before) / 2) & (length > jnp.abs(step) / 2)
    is_trusted = (
        (fall > tiny(fall))
        & (secant > low)
        & (secant < high)
        & ~(has_bracket & is_slow)
    )

    largest = float(jnp.finfo(point.dtype).max)
    wider = jnp.clip(
        point + jnp.sign(value) * growth * jnp.abs(step), -largest, largest
    )
    proposal = jnp.where(
        is_trusted, secant, jnp.where(has_bracket, low / 2 + high / 2, wider)
    )
    is_open = (
        (step != 0) & (jnp.abs(value) > rounding) & (high - low > 1.5 * resolution)
    )
    proposal = jnp.where(is_open, proposal, point)
    growth = jnp.where(is_trusted | has_bracket, 4, 2 * growth)
    return _Search(proposal, proposal - point, value, low, high, growth)


def find_roots(
    function: Callable[[Vector], Vector],
    at_zero: Vector,
    rounding: Callable[[Vector], Vector],
) -> Vector:
    """Entry by entry, a root of a function whose slope lies between −1 and 0.

    Args:
        at_zero: The function's value at zero, where the search starts.
        rounding: The values that count as zero, at given points.
    """
    zero = jnp.zeros_like(at_zero)
    # This step cannot overshoot.
    first = jnp.where(jnp.abs(at_zero) > rounding(zero), at_zero, 0)
    low, high = (
        jnp.where(first > 0, zero, -jnp.inf),
        jnp.where(first < 0, zero, jnp.inf),
    )

    # One array in the carry compiles to one kernel.
    def one_pass(carry: Vector) -> Vector:
        search = _Search(*carry)
        return jnp.stack(
            _advance(search, function(search.point), rounding(search.point))
        )

    start = jnp.stack(_Search(first, first, at_zero, low, high, zero + 4))
    end = while_loop(
        lambda carry: jnp.any(_Search(*carry).step != 0), one_pass, start, _MAX_PASSES
    )
    return _Search(*end).point
