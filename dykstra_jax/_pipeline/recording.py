"""The compiled core of `history`, which sees the whole point as one part."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._lowering.lower import Objective, lower
from .._lowering.part_kinds import FlatPart
from .._lowering.simplify import simplify
from .._methods.base import Iterate, Task
from .._paths.base import Request, Wanted
from .._plan.iteration import plan_iteration
from .._plan.rewrites import plan_lowering
from .._problem.blocks import Problem
from .._problem.scale import Scale, Tolerance
from .._runtime.arrays import constant, max_abs, norm
from .._runtime.sharding import with_automatic_sharding
from .._solution import History
from .report import cone_distance_bound
from .whole import Call


def _record(part: FlatPart, request: Request, steps: int) -> History:
    lowering = plan_lowering(request.needs._replace(takes_closed_forms=False))
    simplified = simplify(part, lowering, request.tol)
    request.method._check(simplified.given, part.x0)
    problem, size = Problem(part.x0, simplified.final.stack), max_abs(part.x0)
    multipliers = jnp.broadcast_to(part.zero, (problem.stack.rows,))
    start = Iterate(part.x0, multipliers, simplified.final_status, jnp.int32(0))
    if problem.stack.blocks:
        plan = plan_iteration(problem.stack, part.x0.size)
        tolerance = Tolerance(request.tol, Scale(size), size)
        task = Task(problem, tolerance, plan, Task.gram_of(problem, plan))
        record = request.method._record(task, start, steps)
    else:
        zeros = jnp.zeros(steps, part.x0.dtype)
        record = History(jnp.tile(part.x0, (steps, 1)), zeros, zeros, zeros)
    if part.is_polar:
        bounds = cone_distance_bound(norm(record.value), record.error_bound)
        values = part.x0[None, :] - record.value
        record = History(values, record.increment_change, bounds, record.error_bound)
    # Lowering stands in for what it finds invalid or empty, so those rows mean nothing.
    return jax.tree.map(lambda rows: jnp.where(start.is_open, rows, jnp.nan), record)


@eqx.filter_jit
def record_history(call: Call, steps: int) -> History:
    def run(call: Call) -> tuple[None, History]:
        space = call.space()
        request = call.request(space, Wanted.REPORT)
        lowering = plan_lowering(request.needs._replace(takes_closed_forms=False))
        lowered = lower(call.x0, call.sets, space, lowering, Objective(), apart=False)
        (placed,) = lowered.parts
        assert isinstance(placed.part, FlatPart)
        record = _record(placed.part, request, steps)
        values = jax.vmap(space.unflatten)(record.value)
        values = jax.tree.map(
            lambda rows, leaf: rows.astype(leaf.dtype), values, call.x0
        )
        return None, eqx.tree_at(lambda record: record.value, record, values)

    return with_automatic_sharding(run, constant(call), None)[1]
