"""Which eager calls first run a draft, whose code is not optimised."""

from .._constants import thresholds
from .._lowering.part_kinds import BoxPart, Part


def may_draft(size: int, is_default_method: bool, max_steps: int | None) -> bool:
    """Other methods take many steps, and a limit on them foretells an open problem."""
    return is_default_method and max_steps is None and size <= thresholds.DRAFT_SIZE


def is_light(part: Part) -> bool:
    return isinstance(part, BoxPart) or part.stack.cost <= thresholds.DRAFT_COST
