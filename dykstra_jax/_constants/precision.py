"""Tolerances, which come from the precision of the data, not of the arithmetic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Precision(NamedTuple):
    """Lengths are relative to the problem's scale, and rows have unit norm."""

    rounding: float  # of the data
    largest: float  # the largest number that the data can hold
    tol: float  # default bound on the residual
    promise: float  # what CONVERGED guarantees at the default tolerance
    rounding_cap: float  # the largest residual that rounding may excuse
    tight: float  # a slack below this many thresholds counts as zero
    rank: float  # singular values below this share of the largest are zero
    damping: float  # on multipliers, so that rounding does not pass for a small angle
    dependence: float  # a row that active ones explain to this share depends on them
    max_condition: float  # beyond this, a fast attempt cannot keep the promise
    max_warm_start: float  # larger multipliers would round the answer away
    headroom: float  # how far beyond the others an entry may start, at no cost
    farkas: float  # how nearly a certificate's normals must cancel
    empty_radius: float  # the ball that a certificate must show to be empty
    derivative_tol: float  # relative residual of the derivative's linear system
    flat: float  # curvature below which plain conjugate gradients hand over


DOUBLE = Precision(
    rounding=float(jnp.finfo(jnp.float64).eps),
    largest=float(jnp.finfo(jnp.float64).max),
    tol=1e-10,
    promise=1e-6,
    rounding_cap=1e-7,
    tight=100.0,
    rank=1e-13,
    damping=0.0,
    dependence=1e-11,
    max_condition=1e9,
    max_warm_start=1e6,
    headroom=30.0,
    farkas=1e-11,
    empty_radius=1e7,
    derivative_tol=1e-9,
    flat=1e-7,
)
_SINGLE = Precision(
    rounding=float(jnp.finfo(jnp.float32).eps),
    largest=float(jnp.finfo(jnp.float32).max),
    tol=2e-6,
    promise=1e-4,
    rounding_cap=1e-5,
    tight=4.0,
    rank=2e-6,
    damping=1e-7,
    dependence=1e-5,
    max_condition=3e2,
    max_warm_start=1e2,
    headroom=5.0,
    farkas=2e-6,
    empty_radius=1e3,
    derivative_tol=1e-5,
    flat=3e-4,
)

# Set while float32 data are worked on in float64. It is part of JAX's cache keys.
widening = jax.make_user_context(default_value=False)


def precision_of(x: Float[Array, "..."]) -> Precision:
    """That of the data which `x` was computed from."""
    return DOUBLE if x.dtype == jnp.float64 and not widening.value else _SINGLE


def max_condition(x: Float[Array, "..."]) -> float:
    """The condition number that the arithmetic of `x` can bear."""
    return (DOUBLE if x.dtype == jnp.float64 else _SINGLE).max_condition


def promise_at(tol: Float[Array, ""]) -> Float[Array, ""]:
    """What CONVERGED guarantees, relative to the scale. A loose `tol` weakens it."""
    precision = precision_of(tol)
    weakened = jnp.maximum(precision.promise, 100 * tol)
    return jnp.where(tol > 1.5 * precision.tol, weakened, precision.promise)


def least_curvature(x: Float[Array, "..."]) -> float:
    """What stands in for none, where a solver must divide by it."""
    return max(1e-7, 32 * precision_of(x).rounding)


def max_penalty(epsilon: float) -> float:
    """The largest that a factorisation survives, in arithmetic with this rounding."""
    return epsilon**-0.77
