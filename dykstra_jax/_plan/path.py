"""Which path a part takes."""

import enum
from collections.abc import Hashable
from typing import NamedTuple

import jax

from .._constants import thresholds
from .._linalg.banded import Banded
from .._linalg.blockwise import AbstractBlockwise
from .._linalg.metric import (
    AbstractMetric,
    Euclidean,
)
from .._linalg.operators import Dense, Identity, Sparse
from .._linalg.structured_metrics import StructuredMetric
from .._linear_solvers.tiled import curved_groups
from .._lowering.part_kinds import BoxPart, Part
from .._lowering.simplify import Simplified
from .._lowering.slack import count_slacks
from .._problem.blocks import Stack
from .._runtime.arrays import batches_of, signature
from .._runtime.lanes import Lanes
from .grouping import plan_lanes
from .linear_solvers import chain_solver, cost_in_steps
from .rewrites import Needs
from .solver import is_separable


class ActiveSetPlan(NamedTuple):
    max_steps: int
    lanes: Lanes


class Route(enum.Enum):
    """The fast attempts that need no plan of their own."""

    CLOSED_FORM = enum.auto()
    FIRST_ORDER = enum.auto()


# Without it, a small problem goes the way of a large one. It is in JAX's cache keys.
may_take_active_set = jax.make_user_context(default_value=True)


def plan_route(simplified: Simplified, needs: Needs) -> Route | ActiveSetPlan | None:
    """The fast attempt, if there is one."""
    part, plain, final = simplified.part, simplified.plain.stack, simplified.final.stack
    if is_closed_form(final, needs) and not part.keeps_metric:
        return Route.CLOSED_FORM
    if needs.keeps_sets_apart or part.hints.has_zero_weights:
        return None
    if plan := plan_active_set(plain, part.x0.size, part.metric, needs):
        return plan
    if needs.has_core and (part.keeps_metric or _is_structured(simplified)):
        return None
    return Route.FIRST_ORDER


def _is_structured(simplified: Simplified) -> bool:
    """Whether first-order steps could only delay a factorisation."""
    part, stack = simplified.part, simplified.scaled.stack
    if part.has_curvature:
        return False
    size = part.x0.size
    if part.is_long_plan or is_separable(stack, None, size):
        return True
    operators = [block.operator for block in stack.blocks]
    if any(isinstance(own, AbstractBlockwise) for own in operators):
        return all(block.is_rowwise or curved_groups(block) for block in stack.blocks)
    if not any(isinstance(own, Sparse | Banded) for own in operators):
        return False
    chain = chain_solver(stack)
    is_cheap = cost_in_steps(chain, stack, size) <= thresholds.CHEAP_BAND
    return chain.is_exact and (is_cheap or stack.is_equalities)


def plan_batches(parts: list[Part]) -> list[list[int]]:
    """The parts, with like ones that may iterate gathered to be solved under `vmap`."""

    def key(part: Part) -> Hashable:
        if isinstance(part, BoxPart) or is_closed_form(part.stack, Needs()):
            return object()
        return signature(part)

    return batches_of(map(key, parts), thresholds.MIN_COPIES)


def is_closed_form(stack: Stack, needs: Needs) -> bool:
    is_direct = len(stack.blocks) == 1 and stack.blocks[0].is_direct
    return not stack.blocks or (is_direct and needs.takes_closed_forms)


def can_hold_densely(rows: int, columns: int) -> bool:
    return rows * columns <= thresholds.MAX_HELD


def plan_active_set(
    stack: Stack, size: int, metric: AbstractMetric, needs: Needs
) -> ActiveSetPlan | None:
    """How the active set takes this stack, unless iterating is the better choice."""
    is_structured = isinstance(metric, StructuredMetric)
    if is_structured or not (needs.has_core and stack.is_rowwise):
        return None
    size += count_slacks(stack)
    soft_rows = stack.rows - stack.hard_part().rows
    usual_steps = 4 * (min(size, stack.rows) + soft_rows) + 8
    if needs.max_steps is not None and needs.max_steps < usual_steps:
        return None
    if not (may_take_active_set.value and _active_set_pays(stack, size, metric)):
        return None
    max_steps = needs.max_steps or max(10 * usual_steps, 2000)
    return ActiveSetPlan(max_steps, plan_lanes(stack.rows, size))


def fits_one_kernel(given: Stack, plan: ActiveSetPlan) -> bool:
    """Whether the judge can join the active set's kernel, which holds no scatter."""
    size = given.blocks[0].operator.shape[1] + count_slacks(given)
    return (
        plan.lanes.is_one_kernel
        and given.is_rowwise
        and all(isinstance(block.operator, Dense | Identity) for block in given.blocks)
        and max(2 * given.rows, size) * size < thresholds.MAX_KERNEL_SUM
    )


def _active_set_pays(stack: Stack, size: int, metric: AbstractMetric) -> bool:
    """Each of its steps costs size², whereas iteration slows with every added row."""
    # Weights or penalties that differ by orders of magnitude slow only iteration.
    is_stiff = stack.is_soft or not isinstance(metric, Euclidean)
    if size <= (thresholds.SMALL if is_stiff else thresholds.TINY):
        return True
    # Iteration gets bounds and equalities almost free, but they take steps here.
    hard = [b for b in stack.blocks if not (b.is_diagonal or b.atom.is_affine)]
    bounds = sum(b.rows for b in stack.blocks if b.is_diagonal)
    dense_rows = sum(b.operator.cost for b in hard) / size
    return (
        size <= thresholds.MAX_ACTIVE
        and can_hold_densely(stack.rows, size)
        and dense_rows >= size**2 / thresholds.BREAK_EVEN + bounds / 2
    )
