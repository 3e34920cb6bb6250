"""How a problem is iterated on and differentiated."""

import equinox as eqx

from .._constants import thresholds
from .._constants.platforms import NOWHERE, TAKES_QUASI_NEWTON_STEPS, ByPlatform
from .._linear_solvers.dense import DenseSolver
from .._problem.blocks import Block, Stack
from .._runtime.groups import Grouping
from .grouping import plan_grouping
from .linear_solvers import band_or_other, chain_solver, cost_in_steps


class Plan(eqx.Module):
    """How one simplified problem is iterated on and differentiated.

    Attributes:
        kept: The block that is projected onto exactly, if any.
        uses_gram: Whether steps work on the Gram matrix of the other blocks.
        stride: The first-order steps between tests.
        is_light: Whether a step holds no loop, so that a stride may be written out.
        quasi_newton: Where the steps of a fast attempt are such, and not spectral.
        pace: Spectral steps go on while the residual falls by e in this many.
        quick_stride: The steps between tests of the derivative's plain conjugate
            gradients, or `None` if factorising at once is cheaper.
        bounds_error: Whether Perkins's bound is cheap enough to report unasked.
        steps: The grouping of first-order and conjugate-gradient steps.
        sweeps: The grouping of the papers' methods.
    """

    kept: int | None = eqx.field(static=True)
    uses_gram: bool = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    is_light: bool = eqx.field(static=True)
    quasi_newton: ByPlatform[bool] = eqx.field(static=True)
    pace: float = eqx.field(static=True)
    quick_stride: int | None = eqx.field(static=True)
    bounds_error: bool = eqx.field(static=True)
    steps: Grouping = eqx.field(static=True)
    sweeps: Grouping = eqx.field(static=True)


def plan_iteration(stack: Stack, size: int) -> Plan:
    kept = _kept_block(stack)
    rest, solver = stack.without(kept), band_or_other(stack, size, chain_solver(stack))
    is_tall = isinstance(solver, DenseSolver) and rest.rows >= thresholds.TALL * size
    is_kept_costly = kept is not None and stack.blocks[kept].atom.is_costly
    return Plan(
        kept=kept,
        uses_gram=_gram_pays(stack, kept, size),
        # Tests are rare if one costs more than a step.
        stride=1 if is_kept_costly else 3 if rest.is_costly else 8,
        is_light=stack.is_rowwise,
        quasi_newton=TAKES_QUASI_NEWTON_STEPS if rest.is_linear else NOWHERE,
        # The dearer the core, the slower the progress that is worth keeping.
        pace=min(max(cost_in_steps(solver, stack, size) / 2, 2), 40),
        quick_stride=None if is_tall else 2 if stack.is_costly else 6,
        bounds_error=stack.rows * size <= thresholds.MAX_UNASKED_BOUND,
        steps=plan_grouping(_step_lanes(stack, rest)),
        sweeps=plan_grouping(64),
    )


def _can_keep(block: Block) -> bool:
    return block.is_direct and not (block.orthonormal and block.atom.is_soft)


def _kept_block(stack: Stack) -> int | None:
    """The costliest block, or else the one that removes most multipliers."""
    blocks = stack.blocks
    candidates = [i for i, block in enumerate(blocks) if _can_keep(block)]
    if len(blocks) == 1 or not candidates:
        return None

    def merit(i: int) -> tuple[bool, int, bool, bool]:
        block = blocks[i]
        return (
            block.atom.is_costly,
            block.rows,
            not block.atom.is_affine,
            not block.is_box,
        )

    return max(candidates, key=merit)


def _gram_pays(stack: Stack, kept: int | None, size: int) -> bool:
    """Whether L J Lᵀ is constant, and cheaper to apply than its factors."""
    if kept is not None and (
        stack.blocks[kept].is_box or not stack.blocks[kept].atom.is_affine
    ):
        return False
    rows = stack.without(kept).rows
    return (
        rows <= thresholds.MAX_GRAM
        and rows**2 <= 2 * stack.cost
        and rows * size <= thresholds.MAX_GRAM**2
    )


def _step_lanes(stack: Stack, rest: Stack) -> int:
    if stack.is_costly:
        return 16
    if stack.cost > 2**18:  # a matrix beyond the cache: share each pass over it
        return 128
    return min(max(2**13 // rest.rows, 16), 256)  # vectors within the cache
