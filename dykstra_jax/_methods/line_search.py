"""The finish's line searches, along a step in x and along one in the multipliers."""

from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.interval import joined
from .._problem.blocks import Stack
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    epsilon,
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
    along: Vector  # the step's change in z
    gradient: Vector
    penalty: Scalar
    bent: Vector  # the step's change in the objective's gradient


def line_search(
    stack: Stack, line: Line, step: Vector, size: Scalar, needed: Flag
) -> Scalar:
    """Finds the share of `step` at which the slope vanishes, by Newton steps.

    Slopes and curvatures are divided by `size`², so that no product overflows.
    """
    z, excess, along, gradient, penalty, bent = line
    direction, step = along / size, step / size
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


def dual_search(
    stack: Stack, old: Vector, new: Vector, penalty: Scalar
) -> tuple[Scalar, Flag]:
    """How many more such updates Δ would pay, and whether a row then leaves the face.

    Where rows nearly cancel, the multipliers creep along a line. The dual objective has
    the slope ‖Δ‖² / σ along it, and the curvature ‖LᵀΔ‖².
    """
    if not stack.is_linear:
        return jnp.zeros_like(penalty), jnp.array(False)
    unit = nonzero_or_one(max_abs(new - old))
    direction = (new - old) / unit
    shift = stack.adjoint(direction)
    best = inner(direction, direction) / (
        penalty * inner(shift, shift) + epsilon(new) ** 2
    )
    bounds = joined([block.bounds for block in stack.blocks])
    shrinks = (bounds.lower < bounds.upper) & (direction * jnp.sign(new) < -1e-3)
    room = jnp.min(jnp.where(shrinks, new / nonzero_or_one(old - new), jnp.inf))
    leap = jnp.minimum(best, room)
    is_sane = leap * unit <= 10 * max_abs(new)  # or else it chases rounding errors
    return jnp.where(is_sane, leap, 0), is_sane & (room < best)
