"""The thresholds that depend on the floating-point format."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Precision(NamedTuple):
    """Lengths are relative to the problem's scale, and rows have unit norm."""

    tol: float  # default bound on the residual
    promise: float  # what CONVERGED guarantees at the default tolerance
    rounding_cap: float  # the largest residual that rounding may excuse
    dual_cap: float  # the same for an error in the multipliers alone
    tight: float  # a slack below this many thresholds counts as zero
    rank: float  # singular values below this share of the largest are zero
    dependence: float  # a row that active ones explain to this share depends on them
    max_condition: float  # equalities beyond this cannot keep the promise
    max_penalty: float  # the largest penalty that Cholesky survives
    firm_penalty: float | None  # at which the finish must confirm x, if it must
    max_warm_start: float  # larger multipliers would round the answer away
    headroom: float  # how far beyond the others an entry may start, at no cost
    farkas: float  # how nearly a certificate's normals must cancel
    empty_radius: float  # the ball that a certificate must show to be empty
    derivative_tol: float  # relative residual of the derivative's linear system
    shift: float  # makes that system definite, for its preconditioner
    flat: float  # curvature below which plain conjugate gradients hand over


_DOUBLE = Precision(
    tol=1e-10,
    promise=1e-6,
    rounding_cap=1e-7,
    dual_cap=2e-7,
    tight=100.0,
    rank=1e-13,
    dependence=1e-11,
    max_condition=1e10,
    max_penalty=1e12,
    firm_penalty=None,
    max_warm_start=1e6,
    headroom=30.0,
    farkas=1e-11,
    empty_radius=1e7,
    derivative_tol=1e-9,
    shift=3e-11,
    flat=1e-7,
)
_SINGLE = Precision(
    tol=2e-6,
    promise=1e-3,
    rounding_cap=5e-4,
    dual_cap=3e-3,
    tight=4.0,
    rank=2e-6,
    dependence=1e-5,
    max_condition=float("inf"),
    max_penalty=1e6,
    firm_penalty=1e5,
    max_warm_start=1e2,
    headroom=5.0,
    farkas=2e-6,
    empty_radius=1e3,
    derivative_tol=1e-5,
    shift=5e-5,
    flat=3e-4,
)


def precision_of(x: Float[Array, "..."]) -> Precision:
    return _DOUBLE if x.dtype == jnp.float64 else _SINGLE


def promise_at(tol: Float[Array, ""]) -> Float[Array, ""]:
    """What CONVERGED guarantees, relative to the scale. A loose `tol` weakens it."""
    return jnp.maximum(precision_of(tol).promise, 100 * tol)
