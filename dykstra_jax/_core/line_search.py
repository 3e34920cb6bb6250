"""The length of a Newton step that leaves its face."""

from typing import NamedTuple

import jax.numpy as jnp

from .._linalg.roots import find_roots
from .._problem.blocks import Stack
from .._runtime.arrays import Flag, Scalar, Vector, inner, max_abs, nonzero_or_one

_FLAT = 0.1  # the share of the slope at which a search may end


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
    """Finds the share of the move at which the slope vanishes."""
    z, excess, move, along, gradient, penalty, bent = line
    size = nonzero_or_one(max_abs(move))  # so that no product overflows
    direction, step = along / size, move / size
    slope, curvature = inner(gradient / size, step), inner(bent / size, step)

    def slope_left(shares: Vector) -> Vector:
        change = stack.outside(z + shares[0] * along) - excess
        rise = shares * curvature + penalty * inner(direction, change) / size
        return 1 + rise / nonzero_or_one(slope)

    first = (needed & (slope < 0)).astype(z.dtype)[None]
    return jnp.where(
        first > 0, find_roots(slope_left, first, lambda _: _FLAT * first), 1
    )[0]
