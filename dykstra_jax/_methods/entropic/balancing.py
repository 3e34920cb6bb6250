"""A start for two marginals: Sinkhorn's rounds, which cost no exponential."""

import jax.numpy as jnp

from ..._linear_solvers.entropic import marginal
from ..._problem.entropic import EntropicProblem
from ..._runtime.arrays import Scalar, Vector, tiny
from ..._runtime.loops import repeat

_ROUNDS = 6
_WIDEST = 2.0**20  # of a column's factor. Beyond it, Newton's steps are safer


def balancing(problem: EntropicProblem, temperature: Scalar) -> Vector:
    """The columns' multipliers after some rounds. No round lowers the dual function."""
    table, response = problem.kept.table, problem.respond(None, temperature)
    assert table is not None
    plan, totals = table.take(response.x), problem.limits.upper

    def ratio(wanted: Vector, found: Vector) -> Vector:
        is_sound = (found > tiny(found)) & (wanted > tiny(found))
        return jnp.where(is_sound, wanted, 1) / jnp.where(is_sound, found, 1)

    def one_round(factors: Vector) -> Vector:
        rows = ratio(response.sums, marginal(plan, factors, 1))
        return jnp.clip(ratio(totals, marginal(plan, rows, 0)), 1 / _WIDEST, _WIDEST)

    factors = repeat(_ROUNDS, one_round, jnp.ones_like(totals), is_light=True)
    return -temperature * jnp.log(factors)
