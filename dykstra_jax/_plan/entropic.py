"""How a problem under the Kullback–Leibler divergence is rewritten and solved."""

from typing import NamedTuple

import numpy as np

from .._constants import thresholds
from .._linalg.structured import table_of
from .._linear_solvers.entropic import EntropicSolver
from .._lowering import rules
from .._lowering.lower import Lowering
from .._lowering.rewriting import Rewritten, Rule
from .._problem.blocks import Block
from .._problem.entropic import is_plain
from .._runtime.groups import Grouping
from .grouping import can_run_one_kernel, plan_grouping
from .rewrites import Needs

# Like sets are not handled as one, since each one's rows must be seen.
ENTROPIC_LOWERING = Lowering(takes_polar=False, clips=0, min_copies=None)
MERGING_RULES = (rules.entries_to_box, rules.merge_boxes, rules.merge_disjoint_sums)


def listing_rules(needs: Needs) -> tuple[Rule, ...]:
    """Those that turn the user's sets into rows, without changing their order."""
    listing = rules.list_rows, rules.scale_exactly
    if needs.keeps_sets_apart:
        return listing
    return rules.stack_rows(thresholds.FEW_ROWS, thresholds.MIN_COPIES), *listing


class EntropicPlan(NamedTuple):
    """How the multipliers of the blocks that are not kept exact are found.

    Attributes:
        box: The index of the box that is kept, if any.
        sums: The same for a block of plain sums.
        tangent_solver: That of the derivative, which is the same for every method.
        balances: Whether it starts with Sinkhorn's rounds.
        lanes: The examples that a CPU takes at a time in one kernel, or zero for none.
    """

    box: int | None
    sums: int | None
    solver: EntropicSolver
    tangent_solver: EntropicSolver
    balances: bool
    lanes: int
    grouping: Grouping


def _are_crossed(sums: Block, rest: list[Block]) -> bool:
    if len(rest) != 1 or not is_plain(rest[0]) or rest[0].is_diagonal:
        return False
    rows, columns = table_of(sums.operator), table_of(rest[0].operator)
    return not rows.is_padded and np.array_equal(rows.indices.T, columns.indices)


def plan_entropic(merged: Rewritten, size: int, needs: Needs) -> EntropicPlan:
    blocks = merged.stack.blocks
    both = merged.original.blocks + blocks
    box = next((i for i, block in enumerate(blocks) if block.is_box), None)
    candidates = [
        i for i, b in enumerate(blocks) if b.is_linear and is_plain(b) and i != box
    ]
    # The block that removes most multipliers.
    sums = max(candidates, key=lambda i: blocks[i].rows, default=None)
    rest = [block for i, block in enumerate(blocks) if i not in (box, sums)]
    rows = sum(block.rows for block in rest)
    # Sums form a network, on which conjugate gradients are quick.
    factorises = (
        not all(map(is_plain, rest))
        and rows <= thresholds.WIDE
        and rows * size <= thresholds.MAX_HESSIAN_ROWS
    )
    is_crossed = sums is not None and _are_crossed(blocks[sums], rest)
    lanes = 0
    if (
        is_crossed
        and size <= thresholds.SMALL_PLAN
        and not needs.keeps_sets_apart
        and all(is_plain(b) and table_of(b.operator).is_sliced for b in both)
        and can_run_one_kernel()
    ):
        links = size * (rows if rows <= thresholds.FEW_ENTRIES else 1)
        longest_sum = 2 * max(links, merged.original.rows)
        lanes = min(thresholds.MAX_KERNEL_SUM // longest_sum, thresholds.VECTOR_LANES)
    solver = EntropicSolver(is_crossed, factorises and needs.has_core)
    workspace = rows * (size + rows) if solver.factorises else None
    group = min(thresholds.CACHE // (workspace or 8 * size), 256)
    grouping = plan_grouping(group, workspace)
    if lanes:  # which are a group already
        grouping = grouping._replace(cpu=None)
    balances = is_crossed and all(block.is_equalities for block in blocks)
    tangent_solver = EntropicSolver(is_crossed, factorises)
    return EntropicPlan(box, sums, solver, tangent_solver, balances, lanes, grouping)
