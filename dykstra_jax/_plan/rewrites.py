"""Which rules simplify a problem."""

from typing import NamedTuple

from .._constants import thresholds
from .._linalg.structured_metrics import BlockMetric
from .._lowering import rules
from .._lowering.lower import Lowering
from .._lowering.part_kinds import FlatPart
from .._lowering.rewriting import Rule
from .._lowering.scaling import fold_metric


class Needs(NamedTuple):
    """What a call allows."""

    keeps_sets_apart: bool = False  # the method is defined by the sets as given
    takes_closed_forms: bool = True
    finds_nearest: bool = True
    max_steps: int | None = None
    has_core: bool = False


def plan_lowering(needs: Needs, part: FlatPart | None = None) -> Lowering:
    """The rules that a call's problems go through, or one `part` of them."""
    if needs.keeps_sets_apart:
        return Lowering(
            takes_polar=needs.finds_nearest,
            clips=1 if needs.takes_closed_forms else 0,
            final_rules=(
                rules.orthonormalise_each,
                fold_metric,
                rules.orthonormalise_again,
                rules.copies_to_unit_norm,
            ),
        )
    closed_forms: list[Rule] = []
    if needs.takes_closed_forms:
        closed_forms.append(rules.clip_monotone)
        if needs.max_steps is None or needs.max_steps >= thresholds.USUAL_PASSES:
            closed_forms.append(rules.cut_box)
    final_rules = (
        rules.merge_equalities,
        fold_metric,
        rules.orthonormalise_again,
        *closed_forms,
        rules.pool_monotone,
        rules.fit_convex,
    )
    # Interior steps pay for every row, bounded or not. A box has them all anyway.
    adds_no_box = False
    if part and needs.has_core and not any(b.is_box for b in part.stack.blocks):
        adds_no_box = isinstance(part.metric, BlockMetric) or part.is_long_plan
    return Lowering(
        takes_polar=True,
        clips=None if needs.takes_closed_forms else 0,
        min_copies=thresholds.MIN_COPIES,
        stacking_rules=(
            rules.list_entries,
            rules.stack_rows(thresholds.FEW_ROWS, thresholds.MIN_COPIES),
            rules.stack_copies(thresholds.MIN_COPIES),
        ),
        plain_rules=(
            rules.unfold_simplex,
            *(() if adds_no_box else (rules.entries_to_box,)),
            rules.merge_boxes,
            rules.drop_implied_rows,
            rules.merge_disjoint_sums,
            rules.sums_to_marginals,
        ),
        final_rules=() if part and part.keeps_metric else final_rules,
    )
