"""Temperatures. At T, log x is (logits − Lᵀλ − level) / T + level.

Sharp logits make the dual function all but piecewise linear, and Newton's steps would
cross its kinks one by one. So they are first softened, and then cooled in stages.
"""

import jax.numpy as jnp

from ..._problem.entropic import EntropicProblem
from ..._runtime.arrays import Scalar

COOLING = 4  # from one stage to the next. Dividing by a power of two rounds nothing
SETTLED = 0.1  # the error at which a stage ends
_SHARP = 128.0  # a range of logits that needs no higher temperature
_SOFT = 16.0  # the range that a higher one leaves
_FAR = 1e7  # a logit below minus this is meant as a mask


def first_temperature(problem: EntropicProblem) -> Scalar:
    """A power of `COOLING`."""
    logits = problem.logits
    top, bottom = jnp.max(logits), jnp.min(jnp.where(logits > -_FAR, logits, jnp.inf))
    sharp, soft = _SHARP, _SOFT
    if (level := problem.level) is not None:
        # Where no sum holds x, a step takes off one factor of e at most.
        top, bottom = jnp.maximum(top, level), jnp.minimum(bottom, level)
        sharp, soft = _SHARP / 4, _SOFT / 4
    spread = jnp.maximum(top - jnp.minimum(bottom, top), 1)
    stages = (jnp.frexp(spread / soft)[1] + 1) // 2
    return jnp.where(spread > sharp, jnp.ldexp(jnp.ones_like(top), 2 * stages), 1)
