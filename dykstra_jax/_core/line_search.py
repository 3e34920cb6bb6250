"""The length of a Newton step that leaves its face."""

from typing import NamedTuple

import jax.numpy as jnp

from .._problem.blocks import Stack
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    inner,
    max_abs,
    nonzero_or_one,
)
from .._runtime.loops import while_loop

_MAX_SEARCH_STEPS = 30


class _Search(NamedTuple):
    low: Scalar
    high: Scalar
    length: Scalar
    is_open: Flag


class Line(NamedTuple):
    """The augmented Lagrangian where a step starts."""

    z: Vector
    excess: Vector  # how far z lies outside K
    move: Vector
    along: Vector  # the step's change in z
    gradient: Vector
    penalty: Scalar
    bent: Vector  # the step's change in the objective's gradient


def line_search(stack: Stack, line: Line, needed: Flag) -> Scalar:
    """Finds the share of the move at which the slope vanishes, by Newton steps."""
    z, excess, move, along, gradient, penalty, bent = line
    size = nonzero_or_one(max_abs(move))  # so that no product overflows
    direction, step = along / size, move / size
    slope, curvature = inner(gradient / size, step), inner(bent / size, step)

    def refine(search: _Search) -> _Search:
        moved = z + search.length * along
        faces = stack.faces(moved)
        change = stack.outside_on_faces(faces, moved) - excess
        value = (
            slope
            + search.length * curvature
            + penalty * inner(direction, change) / size
        )
        bend = inner(direction, direction - stack.jacobian(faces, moved)(direction))
        low = jnp.where(value < 0, search.length, search.low)
        high = jnp.where(value < 0, search.high, search.length)
        newton = search.length - value / (curvature + penalty * jnp.maximum(bend, 0))
        newton = jnp.minimum(newton, 100 * search.length)
        length = jnp.where((newton > low) & (newton < high), newton, (low + high) / 2)
        is_open = (jnp.abs(value) > 0.1 * jnp.abs(slope)) & jnp.isfinite(length)
        length = jnp.where(is_open, length, search.length)
        return _Search(low, high, length, is_open)

    zero = jnp.zeros_like(slope)
    return while_loop(
        lambda search: search.is_open,
        refine,
        _Search(zero, zero + jnp.inf, zero + 1, needed & (slope < 0)),
        _MAX_SEARCH_STEPS,
    ).length
