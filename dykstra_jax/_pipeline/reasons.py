"""The multipliers' derivatives and a failure's causes, alike for every path.

Each takes the whole point as one part, and speaks of its rows as the user wrote them.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp

from .._atoms.interval import intersect
from .._constants.precision import DOUBLE, precision_of
from .._core.convexity import flat_direction
from .._derivative.factorised import Factorised
from .._derivative.rule import Optimum, differentiable
from .._linalg.metric import Weights
from .._lowering.part_kinds import FlatPart
from .._lowering.simplify import Simplified, normal_form, simplify
from .._methods.accelerated import Accelerated
from .._paths.base import Attempt, Request, Wanted
from .._paths.newton import Newton
from .._plan.core import plan_handover
from .._plan.grouping import Grouping
from .._plan.rewrites import Needs, plan_lowering
from .._problem.blocks import Problem
from .._problem.scale import Scale
from .._problem.verdict import has_status, normal_along
from .._runtime.arrays import (
    Count,
    Flag,
    Mask,
    Vector,
    constant,
    max_abs,
    nonzero_or_one,
    with_value,
)
from .._runtime.float64 import in_float64
from .._runtime.queue import once_in_groups, queued_loop
from .._solution import Status

_LOWERING = plan_lowering(Needs(has_core=True))._replace(final_rules=())


def with_derivatives(
    part: FlatPart, force: Vector, multipliers: Vector, is_sound: Flag
) -> Vector:
    """The `multipliers` that bear this `force` at the answer `part.x0`.

    The answer is the projection of itself plus that force, under any diagonal metric,
    and with the same multipliers. So the one rule serves every objective.
    """
    form, frame = normal_form(part, _LOWERING), part.metric
    y, stack = frame.whiten(part.x0), form.scaled.stack
    own = form.plain.forward(form.units.forward(multipliers))
    own = constant(form.scaled.forward(own))
    zero = jnp.zeros_like(part.zero)
    optimum = Optimum(y, own, stack.sides_at(stack.apply(y), own, zero), zero)
    grouping = plan_handover(stack, None, y, is_first=True)
    solver = Factorised(part, None, jnp.array(False), is_sound, _LOWERING, grouping)
    _, own = differentiable(Problem(y + frame.restore(force), stack), optimum, solver)
    own = form.plain.backward(form.scaled.backward(own))
    return with_value(multipliers, form.units.backward(own))


def _plain_conflict(simplified: Simplified) -> Vector:
    """That of zero rows that cannot hold, and of bounds that cross."""
    bystanders, units = simplified.bystanders, simplified.units
    stack = simplified.part.stack
    is_zero = units.backward(jnp.ones(stack.rows, bystanders.x0.dtype)) == 0
    conflict = jnp.where(is_zero, stack.outside(stack.apply(bystanders.x0)), 0)
    if not bystanders.has_bounds:
        return conflict
    box = intersect([own for own in bystanders.bounds if own is not None])
    gaps = jnp.maximum(box.lower - box.upper, 0)
    return conflict + units.backward(
        bystanders.multipliers(gaps) + bystanders.multipliers(-gaps)
    )


def _conflict(part: FlatPart) -> Vector:
    """The core finds it, whichever path first saw that the set is empty."""
    precision = precision_of(part.x0)
    request = Request(
        Accelerated(), part.zero + precision.tol, True, None, Wanted.VALUE
    )
    simplified = simplify(part, _LOWERING, request.tol)
    path, start = Newton(simplified, request, is_first=True), simplified.bystanders.edge
    start = simplified.bystanders.only_tied(start)
    found = path.find(Attempt(start, Scale(max_abs(start)), jnp.int32(0), None, None))
    stack, y = path.stack, part.metric.whiten(found.x)
    image = stack.apply(y)
    gaps = jnp.where(
        has_status(found.status, Status.INFEASIBLE),
        simplified.scaled.forward(found.multipliers),
        stack.outside(image),  # of a conflict so slight that the core excuses it
    )
    gaps, _ = normal_along(stack, stack.nearest(image), gaps, max_abs(image))
    gaps -= stack.with_hard_scaled(gaps, 0)
    force, size = max_abs(stack.adjoint(gaps)), max_abs(gaps)
    noise = jnp.clip(100 * force, DOUBLE.farkas, precision.promise / 10)
    gaps = simplified.scaled.backward(jnp.where(jnp.abs(gaps) > noise, gaps, 0))
    conflict = jnp.where(
        force < precision.promise * size,
        simplified.units.backward(simplified.plain.backward(gaps)),
        _plain_conflict(simplified),
    )
    return conflict / nonzero_or_one(max_abs(conflict))


def conflict_of(part: FlatPart, is_empty: Flag) -> Vector:
    """Multipliers with no net force, whose supports add up to less than zero."""
    zeros = jnp.broadcast_to(part.zero, (part.stack.rows,))

    def find(carry: tuple[Vector, Count]) -> tuple[Vector, Count]:
        # Weights blur it, and are needed only where they undo very unlike units.
        roots = jnp.where(carry[1] == 0, 1, part.metric.whiten(jnp.ones_like(part.x0)))
        own = dataclasses.replace(part, metric=Weights(roots))
        return in_float64(_conflict, own, part.x0), carry[1] + 1

    return queued_loop(
        lambda carry: is_empty & jnp.all(carry[0] == 0) & (carry[1] < 2),
        find,
        (zeros, jnp.int32(0)),
        Grouping(1, 1, 1),
    )[0]


def _lack(part: FlatPart) -> tuple[Flag, Mask]:
    stack = normal_form(part, _LOWERING).scaled.stack
    is_semidefinite, is_curved, move = flat_direction(part, stack)
    return is_semidefinite, ~is_curved & (jnp.abs(move) > max_abs(move) / 1e3)


def lack_of_cost(part: FlatPart, is_invalid: Flag) -> tuple[Flag, Mask]:
    """Whether the metric is semidefinite, and the entries that can move at no cost."""
    nothing = jnp.array(True), jnp.zeros(part.x0.shape, bool)
    if (is_singular := part.metric.is_singular) is None:
        return nothing
    part = dataclasses.replace(part, keeps_metric=True)
    find = partial(in_float64, _lack, part, part.x0)
    return once_in_groups(find, nothing, Grouping(1, 1, 1), is_invalid & is_singular)
