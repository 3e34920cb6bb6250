"""A search along an arc that follows nonlinear rows to second order."""

import jax
import jax.numpy as jnp

from .._atoms.interval import Interval
from .._runtime.arrays import Flag, Scalar, Vector, inner, max_abs, nonzero_or_one
from .._runtime.loops import when
from .model import Model

_SHARES = 1, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 128, 1 / 1024, 2, 4, 16, 64, 512
_EITHER_WAY = tuple(
    sign / part for sign in (1, -1) for part in (1, 2, 6, 36, 216, 1296)
)


def arc_search(
    model: Model,
    domain: Interval,
    x: Vector,
    direction: Vector,
    blur: Scalar,
    is_probe: Flag,
    may_extend: Flag,
) -> tuple[Scalar, Vector]:
    """The best share of the `direction`, or zero, and the point that it leads to.

    A Newton step gets the benefit of the `blur` in the merit, and a probe must
    beat it. A point at which the rows are not finite is never chosen.
    """
    problem, step, line = model.problem, model.step, model.step.line
    stack, penalty = problem.stack.at_step(line.penalty), line.penalty
    end = domain.nearest(x + direction)
    curl = model.shifted(end) - line.z - stack.apply(end - x)
    back = step.solve(-penalty * stack.adjoint(step.normal(curl)))
    back = jnp.where(jnp.all(jnp.isfinite(back)) & (blur < jnp.inf), back, 0)
    back *= jnp.minimum(1, max_abs(direction) / 2 / nonzero_or_one(max_abs(back)))
    pull, (before, anchor) = problem.pull(x), stack.normal_at(line.z)

    def point(t: Scalar) -> Vector:
        bow = jnp.minimum(t * t, jnp.abs(t))
        return domain.nearest(x + t * direction + bow * back)

    def rise(t: Scalar) -> Scalar:
        """In the augmented Lagrangian. A difference of two would lose its digits."""
        after, moved = stack.normal_at(model.shifted(there := point(t)))
        costs = stack.soft_cost(moved) - stack.soft_cost(anchor)
        costs += inner(after - before, after + before) / 2
        own = inner(pull + problem.bent(there - x) / 2, there - x) + penalty * costs
        return jnp.where(jnp.isfinite(own), own, jnp.inf)

    def best() -> Scalar:
        shares = jnp.where(is_probe, *jnp.array([_EITHER_WAY, _SHARES], x.dtype))
        rises = jax.vmap(rise)(shares) + jnp.where(is_probe, blur, 0)
        rises = jnp.where((shares <= 1) | may_extend, rises, jnp.inf)
        t = jnp.max(jnp.where(rises == jnp.min(rises), shares, -jnp.inf))
        return jnp.where(jnp.min(rises) < 0, t, 0)

    one = jnp.ones_like(penalty)
    will_do = ~is_probe & (rise(one) < blur + inner(line.gradient, direction) / 5)
    t = when(step.is_solved & (~will_do | may_extend), best, 0 * one)
    t = jnp.where((t == 0) & will_do & step.is_solved, 1, t)
    return t, jnp.where(t == 0, x, point(t))
