"""Which path a part takes."""

from collections.abc import Hashable
from typing import NamedTuple

from .._constants import thresholds
from .._linalg.blockwise import AbstractBlockwise
from .._linalg.metric import (
    AbstractCoupledMetric,
    AbstractMetric,
    Euclidean,
    FullMetric,
)
from .._linalg.operators import Dense, Identity, Sparse
from .._linalg.structured_metrics import LowRankMetric, StructuredMetric
from .._linear_solvers.tiled import curved_groups
from .._lowering.part_kinds import BoxPart, FlatPart, Part
from .._lowering.slack import count_slacks
from .._problem.blocks import Stack
from .._problem.separation import is_entry_cost, is_norm_ball, linking_part
from .._runtime.arrays import batches_of, signature
from .._runtime.lanes import Lanes
from .grouping import plan_lanes
from .linear_solvers import chain_solver
from .rewrites import Needs


class ActiveSetPlan(NamedTuple):
    max_steps: int
    lanes: Lanes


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
    if is_structured or not (needs.takes_active_set and stack.is_rowwise):
        return None
    size += count_slacks(stack)
    soft_rows = stack.rows - stack.hard_part().rows
    usual_steps = 4 * (min(size, stack.rows) + soft_rows) + 8
    if needs.max_steps is not None and needs.max_steps < usual_steps:
        return None
    if not _active_set_pays(stack, size, metric):
        return None
    max_steps = needs.max_steps or max(10 * usual_steps, 2000)
    return ActiveSetPlan(max_steps, plan_lanes(stack.rows, size))


def is_separable(part: FlatPart, stack: Stack, needs: Needs) -> bool:
    """Whether few rows link entries whose costs have kinks, or that factors couple."""
    rows = linking_part(stack)
    if not (needs.takes_active_set and rows.is_rowwise):
        return False
    if isinstance(part.metric, LowRankMetric):
        return rows.rows <= min(part.x0.size, thresholds.FEW_LINKS)
    if isinstance(part.metric, AbstractCoupledMetric):
        return False
    is_linked = bool(rows.blocks) or any(map(is_norm_ball, stack.blocks))
    has_costs = part.keeps_metric or any(
        is_entry_cost(b) and b.atom.is_soft for b in stack.blocks
    )
    return (
        is_linked
        and has_costs
        and rows.rows <= min(part.x0.size / 4, thresholds.FEW_LINKS)
    )


def is_factorised(part: FlatPart, stack: Stack, needs: Needs) -> bool:
    """Whether first-order steps could only delay a factorisation."""
    if part.keeps_metric or not needs.takes_active_set:
        return part.keeps_metric
    if not all(
        (b.is_rowwise and (b.is_diagonal or b.operator.pattern)) or curved_groups(b)
        for b in stack.blocks
    ):
        return False
    operators = [block.operator for block in stack.blocks]
    if any(isinstance(own, AbstractBlockwise) for own in operators):
        return True
    is_sparse = any(isinstance(own, Sparse) for own in operators)
    return is_sparse and stack.is_equalities and chain_solver(stack).is_exact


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
    if isinstance(metric, FullMetric) and metric.matrix.dtype.itemsize < 8:
        # Iteration would lose as many digits as the metric's factor is ill-conditioned.
        return size <= thresholds.MAX_ACTIVE and can_hold_densely(stack.rows, size)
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
