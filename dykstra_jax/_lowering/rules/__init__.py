"""Rules that rewrite blocks towards one normal form. Each stands alone."""

from .balls import drop_implied_rows
from .boxes import cut_box, entries_to_box, merge_boxes
from .convexity import fit_convex
from .entropic import has_rows, list_rows, scale_exactly
from .equalities import merge_equalities, orthonormalise_again, orthonormalise_each
from .monotone import clip_monotone, pool_monotone
from .stacking import (
    copies_to_unit_norm,
    join_copies,
    list_entries,
    stack_copies,
    stack_rows,
)
from .sums import merge_disjoint_sums, sums_to_marginals, unfold_simplex

__all__ = [
    "clip_monotone",
    "copies_to_unit_norm",
    "cut_box",
    "drop_implied_rows",
    "entries_to_box",
    "fit_convex",
    "has_rows",
    "join_copies",
    "list_entries",
    "list_rows",
    "merge_boxes",
    "merge_disjoint_sums",
    "merge_equalities",
    "orthonormalise_again",
    "orthonormalise_each",
    "pool_monotone",
    "scale_exactly",
    "stack_copies",
    "stack_rows",
    "sums_to_marginals",
    "unfold_simplex",
]
