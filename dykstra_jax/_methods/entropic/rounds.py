"""Dykstra's cycles with Bregman projections. On two marginals they are Sinkhorn's."""

import math

import jax
import jax.numpy as jnp

from ..._atoms.exponential import (
    TwoPart,
    is_live,
    largest_exponent,
    mask_logit,
    masked,
    safe_exp,
    safe_log,
)
from ..._constants.precision import promise_at
from ..._linalg.roots import find_roots
from ..._linalg.structured import table_of
from ..._problem.blocks import Block
from ..._problem.entropic import is_plain, limits_of, stepped
from ..._problem.entropic_verdict import proves_support_empty
from ..._problem.row_limits import RowLimits
from ..._problem.verdict import status_of
from ..._runtime.arrays import (
    Count,
    Flag,
    Matrix,
    Vector,
    epsilon,
    max_abs,
    tiny,
    vanishes,
)
from ..._runtime.loops import when
from ..base import MAX_SWEEPS, Iterate, run_loop
from ..order import CERTIFICATE_PERIOD, KeyData, Order, witnessed
from .task import NEAR_START, EntropicEnd, EntropicTask

_Cycle = tuple[TwoPart, Vector]  # the multipliers, and their last change
_RUNAWAY = 64.0  # on an empty set, steps may grow so fast that a proof cannot wait


def _scalings(logs: Matrix, old: Vector, limits: RowLimits) -> Vector:
    """The changes in the multipliers of plain sums, whose entries have these `logs`."""
    mass = jax.nn.logsumexp(logs, axis=1)
    # Only an empty set asks for an endless change, which a finite one proves as well.
    mass = jnp.where(is_live(mass), mass, safe_log(limits.lower) - 1)
    most = jnp.where(limits.lower > tiny(old), mass - safe_log(limits.lower), jnp.inf)
    least = jnp.where(limits.upper > tiny(old), mass - safe_log(limits.upper), 1 - old)
    least = jnp.where(vanishes(limits.upper), -jnp.inf, least)
    return jnp.minimum(jnp.maximum(-old, least), most)


def _changes(logs: Matrix, rows: Matrix, old: Vector, limits: RowLimits) -> Vector:
    """The same for any `rows` that share no entry, hard or soft."""
    lower, upper, caps, compliance = limits
    eps = epsilon(old)
    reach = max_abs(jnp.where(is_live(logs), logs, 0)) + 1 / eps**0.5

    # Without its own multiplier, a row lies on the side that the new one pushes from.
    alone = jnp.sum(rows * safe_exp(logs + old[:, None] * rows), axis=1)
    bound = jnp.clip(alone, lower, upper)
    is_held = (bound != alone) | (lower == upper)

    def imbalance(change: Vector) -> Vector:
        """The log of the positive terms over the negative ones, nearly linear."""
        exponents = logs - change[:, None] * rows
        top = jnp.max(exponents, axis=1)
        terms = rows * jnp.exp(exponents - top[:, None])
        offset = -bound - compliance * (old + change)

        def side(sign: int) -> Vector:
            total = jnp.sum(jnp.maximum(sign * terms, 0), axis=1)
            # Adding a spring's compliance to both keeps its term away from log 0.
            others = jnp.maximum(sign * offset, 0) + compliance
            both = jnp.logaddexp(top + safe_log(total), safe_log(others))
            return jnp.maximum(both, math.log(tiny(old)))

        is_sought = is_held & (jnp.abs(change) < 64 * reach)
        return jnp.where(is_sought, side(1) - side(-1), 0)

    # An exponential has the relative error of its exponent's absolute one.
    rounding = jnp.clip(jnp.abs(jnp.max(logs, axis=1)), 1, largest_exponent(logs))
    first = imbalance(jnp.zeros_like(old))
    change = find_roots(imbalance, first, lambda _: 4 * eps * (rounding + jnp.abs(old)))
    least = jnp.where(is_held & (bound == lower), -caps, 0)
    most = jnp.where(is_held & (bound == upper), caps, 0)
    return jnp.clip(change, least - old, most - old)


def _visit(
    block: Block, logs: Vector, old: Vector, order: Order
) -> tuple[Vector, tuple[Vector]]:
    """Projects onto a block, or its rows in turn: the new logs, and the changes."""
    operator, limits = block.operator, limits_of(block)
    if is_plain(block):
        groups = table_of(operator).take(logs, mask_logit(logs))
        if block.atom.is_soft:
            change = _changes(groups, jnp.ones_like(groups), old, limits)
        else:
            change = _scalings(groups, old, limits)
        return logs - operator.adjoint(change), (change,)

    def visit_row(logs: Vector, row: tuple[Count, Vector, RowLimits]):
        normal = operator.row(row[0][0], logs)
        change = _changes(masked(logs, normal == 0)[None], normal[None], *row[1:])[0]
        return logs - change * normal, (change,)

    rows = jnp.arange(block.rows), old, limits
    return order.over_rows(
        visit_row, logs, jax.tree.map(lambda own: own[:, None], rows)
    )


def entropic_cycles(
    task: EntropicTask, max_steps: int | None, key: KeyData | None
) -> EntropicEnd:
    problem, one = task.problem, jnp.ones_like(task.tol)
    stack, least_scale = problem.stack, problem.least_scale

    def cycle(last: _Cycle, order: Order) -> _Cycle:
        # Restarting from the multipliers keeps rounding from piling up in x.
        logs, old = problem.shifted(last[0]).total, last[0].total
        (change,) = order.over_blocks(_visit, stack, logs, old, outputs=1)[1]
        return stepped(last[0], change), change

    def advance(state: Iterate) -> Iterate:
        (last, last_error, witness), steps = state.memory, state.steps + 1
        multipliers, change = cycle((last, last.fine), Order.of_cycle(key, steps))
        x = problem.respond(multipliers, one).x
        scale = jnp.maximum(max_abs(x), least_scale)
        error = problem.residuals(multipliers.total, x).error_at(scale)
        # A residual that took many steps to fall hides as many times its size.
        safe = promise_at(task.tol) / (24 + steps.astype(x.dtype) / 4)
        tol = jnp.minimum(task.strict_tol, safe)

        # The derivative magnifies the error again, so a little more is worth having.
        is_ample = (error <= safe / 16) | (error >= last_error) | task.is_loose
        is_long = max_abs(change) > _RUNAWAY

        def look() -> tuple[Flag, _Cycle | None]:
            later = witness and witnessed(cycle, witness)[1]
            direction = jnp.where(is_long, change, later[1]) if later else change
            return proves_support_empty(problem, direction, x), later

        is_due = is_long | (steps % CERTIFICATE_PERIOD == 0)
        empty, witness = when(is_due, look, (jnp.array(False), witness))
        status = status_of((error <= tol) & is_ample, empty)
        return Iterate(
            x, state.multipliers, status, steps, (multipliers, error, witness)
        )

    first = task.start(NEAR_START)[0]
    x = problem.respond(first, one).x
    memory = first, one, None if key is None else (first, first.fine)
    end = run_loop(
        advance,
        Iterate(x, x[:0], task.status, jnp.int32(0), memory),
        MAX_SWEEPS if max_steps is None else max_steps,
        task.plan.grouping,
    )
    return EntropicEnd(end.x, end.memory[0].total, end.status, end.steps)
