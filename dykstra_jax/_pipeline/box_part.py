"""Solving a leaf that has nothing but bounds."""

import jax.numpy as jnp

from .._atoms.interval import intersect, share_out
from .._lowering.part_kinds import BoxPart
from .._paths.base import Request, Wanted
from .._problem.verdict import status_of
from .._runtime.arrays import constant, max_abs
from .answer import Answer, Report


def solve_box(part: BoxPart, request: Request) -> Answer:
    box = intersect(part.boxes)
    x, is_empty = box.project(part.x0), jnp.any(box.lower > box.upper)
    status = status_of(~is_empty, is_empty, ~part.is_valid)
    if request.wanted != Wanted.REPORT:
        return Answer(x, status, box, None, None)
    part, end = constant((part, x))
    normal = part.metric.whiten(part.x0 - end)
    state, multipliers = (
        jnp.concatenate([share.ravel() for share in share_out(own, part.boxes)])
        for own in (normal, part.metric.whiten(normal))
    )
    violation = max_abs(
        jnp.stack([max_abs(end - own.nearest(end)) for own in part.boxes])
    )
    distance = jnp.sum(normal**2) + (0 if part.offset is None else part.offset)
    report = Report(jnp.int32(0), violation, distance, None)
    return Answer(x, status, box, state, report, multipliers)
