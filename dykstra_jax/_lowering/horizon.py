"""Moving a warm start one step along a plan's horizon, as a closed loop needs."""

import jax.numpy as jnp
import numpy as np

from .._linalg.indexing import Indices, on_device, take
from .._linalg.pattern import Pattern
from .._linalg.sparsity import support_of
from .._problem.blocks import Stack
from .._runtime.arrays import Vector, constant, plain_norm
from .simplify import Simplified


def _row_times(support: Pattern | None, rows: int, columns: Indices) -> Indices:
    """The last step that each row reads, or −1."""
    times = np.full(rows, -1)
    if support is not None:
        np.maximum.at(times, support.rows, columns[support.columns])
    return times


def _successors(times: Indices) -> Indices:
    """Each row's like in the next step, if that step has as many rows, or itself."""
    order = np.argsort(times, kind="stable")
    counts = np.bincount(times + 1, minlength=2)
    repeats = np.append(counts[1:] == counts[:-1], False)[times + 1] & (times >= 0)
    return order[np.argsort(order) + repeats * counts[times + 1]]


def _times(stack: Stack) -> list[Indices] | None:
    """Those of each block's rows, if the stack holds dynamics."""
    if not (dynamics := [block for block in stack.blocks if block.period]):
        return None
    never = max(block.rows for block in dynamics)
    columns = np.full(dynamics[0].operator.shape[1], never)
    for block in dynamics:
        if (own := support_of(block.operator)) is not None:
            np.minimum.at(columns, own.columns, own.rows // block.period)
    columns[columns == never] = -1
    return [_row_times(support_of(b.operator), b.rows, columns) for b in stack.blocks]


def on_time(simplified: Simplified, multipliers: Vector) -> Vector:
    """These multipliers of `given`, or else those of each row's next step.

    Either gives a plan. The better one is that whose first step follows from the start.
    """
    if (times := _times(simplified.part.stack)) is None:
        return multipliers
    part, units = constant(simplified.part), simplified.units
    later, is_first = [], []
    for block, own in zip(part.stack.blocks, times, strict=True):
        later += [_successors(own) + sum(map(len, later))]
        is_first += [(own == 0) & bool(block.period)]
    shifted = units.forward(take(units.backward(multipliers), np.concatenate(later)))
    first = units.forward(on_device(np.concatenate(is_first)).astype(shifted.dtype))
    given = constant(simplified.given)

    def miss(own: Vector) -> Vector:
        force = given.adjoint(own) + (0 if part.linear is None else part.linear)
        image = given.apply(part.x0 - part.metric.displacement(force))
        return plain_norm(jnp.where(first != 0, given.outside(image), 0))

    return jnp.where(miss(multipliers) < miss(shifted), multipliers, shifted)
