"""Every choice of algorithm, made from shapes and structure alone.

Methods, the derivative and the loops obey the plan, and hold no size thresholds.
"""

import math
import os
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax

from ._linalg.chain import TINY_BLOCK
from ._linalg.elimination import eliminate
from ._linalg.metric import AbstractMetric, Euclidean
from ._linalg.operators import Dense
from ._linalg.pattern import Analysis, Pattern, analyse
from ._linalg.roots import USUAL_PASSES
from ._lowering import rules
from ._lowering.lower import BoxPart, FlatPart, Lowering
from ._lowering.rewriting import Rule
from ._lowering.slack import count_slacks
from ._problem.blocks import Stack
from ._runtime.arrays import batches_of, signature
from ._runtime.lanes import Lanes, can_make_one_kernel
from ._runtime.queue import Grouping
from ._runtime.sharding import is_in_shard_map
from ._solvers.base import AbstractSolver
from ._solvers.chain import Chain, ChainSolver
from ._solvers.dense import DenseSolver
from ._solvers.matrix_free import MatrixFreeSolver

_MAX_DENSE = 2048  # the largest order of a matrix that is factorised for one example
_MAX_GRAM = 1024  # the same for a Gram matrix, which every step multiplies by
_MAX_HELD = 2**26  # the most entries of a matrix that a method holds as a whole
_MAX_UNASKED_BOUND = 2**18  # the same for Perkins's bound, where nobody asked for it
_TINY = 12  # up to this many variables, the active set takes every polyhedron
_SMALL = 70  # the same, with weights, a metric or soft rows
_MAX_ACTIVE = 256  # beyond this many, its matrices leave a CPU's cache
_BREAK_EVEN = 55  # with as many rows as variables, the paths tie at this many
_TALL = 8  # with this many rows for each column, few of the rows can be active
_SHORT_CHAIN = 32  # up to this length, a dense factorisation beats a scan
_LEAST_BLOCK = 8  # a library's call on a narrower block costs as much
_MAX_PAIRS = 2**23  # the most products that a sparse Gram matrix is summed from
_DEAR_BAND = 1e9  # multiply-adds, beyond which eliminating first may pay to compile
_GATHER = 30  # the multiply-adds that a gathered entry costs as much as
_IDLE_ARITHMETIC = 1e11  # multiply-adds; seconds on a CPU
_IDLE_PASSES = 30_000
_SHORT_CONVEX = 12  # beyond this length, float32 cannot trust second differences
_LONG_MONOTONE = 256  # beyond this length, differences are too ill-conditioned
_FEW_ROWS = 16  # conjugate gradients need a step for each that a preconditioner lacks
_WIDE = 512  # beyond this many variables, those few steps beat a factorisation
_MIN_COPIES = 3  # of two like sets, one is better kept and projected onto exactly
_MAX_KERNEL_SUM = 4096  # XLA gives longer sums to a library, which no kernel can hold
_CACHE = 2**21  # the floats that a group should hold, to stay in a CPU's cache
_MEMORY = 2**25  # the floats that a group may hold, on any device


class Needs(NamedTuple):
    """What a call allows."""

    keeps_sets_apart: bool = False  # the method is defined by the sets as given
    takes_closed_forms: bool = True
    finds_nearest: bool = True
    max_steps: int | None = None
    takes_active_set: bool = False


class ActiveSetPlan(NamedTuple):
    max_steps: int
    lanes: Lanes


class Patience(NamedTuple):
    """The work that the finish may do without halving its error."""

    steps: float
    passes: float  # of conjugate gradients


class Solving(eqx.Module):
    solver: AbstractSolver
    grouping: Grouping = eqx.field(static=True)


class Plan(eqx.Module):
    """How one simplified problem is iterated on and differentiated.

    Attributes:
        kept: The block that is projected onto exactly, if any.
        uses_gram: Whether steps work on the Gram matrix of the other blocks.
        stride: The first-order steps between tests.
        pace: Spectral steps go on while the residual falls by e in this many.
        quick_stride: The steps between tests of the derivative's plain conjugate
            gradients, or `None` if factorising at once is cheaper.
        bounds_error: Whether Perkins's bound is cheap enough to report unasked.
        steps: The grouping of first-order and conjugate-gradient steps.
        sweeps: The grouping of the papers' methods.
        interior: The solver for interior-point steps before the finish, if any.
    """

    kept: int | None = eqx.field(static=True)
    uses_gram: bool = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    pace: float = eqx.field(static=True)
    quick_stride: int | None = eqx.field(static=True)
    bounds_error: bool = eqx.field(static=True)
    steps: Grouping = eqx.field(static=True)
    sweeps: Grouping = eqx.field(static=True)
    interior: ChainSolver | None
    patience: Patience = eqx.field(static=True)
    finish: Solving
    derivative: Solving


def plan_lowering(needs: Needs) -> Lowering:
    """The rules that a call's problems go through."""
    if needs.keeps_sets_apart:
        return Lowering(
            takes_polar=needs.finds_nearest,
            clips=1 if needs.takes_closed_forms else 0,
            weighted_rules=(rules.orthonormalise_each, rules.copies_to_unit_norm),
        )
    closed_forms: list[Rule] = []
    if needs.takes_closed_forms:
        closed_forms.append(rules.clip_monotone)
        if needs.max_steps is None or needs.max_steps >= USUAL_PASSES:
            closed_forms.append(rules.cut_box)
    return Lowering(
        takes_polar=True,
        clips=None if needs.takes_closed_forms else 0,
        min_copies=_MIN_COPIES,
        stacking_rules=(
            rules.stack_rows(_FEW_ROWS, _MIN_COPIES),
            rules.stack_copies(_MIN_COPIES),
        ),
        plain_rules=(
            rules.unfold_simplex,
            rules.entries_to_box,
            rules.merge_boxes,
            rules.merge_disjoint_sums,
            rules.sums_to_marginals,
        ),
        weighted_rules=(
            rules.merge_equalities,
            *closed_forms,
            rules.pool_monotone(_LONG_MONOTONE),
            rules.fit_convex(_SHORT_CONVEX),
        ),
    )


def plan_batches(parts: list[FlatPart | BoxPart]) -> list[list[int]]:
    """The parts, with like ones that may iterate gathered to be solved under `vmap`."""

    def key(part: FlatPart | BoxPart) -> Hashable:
        if isinstance(part, BoxPart) or is_closed_form(part.stack, Needs()):
            return object()
        return signature(part)

    return batches_of(map(key, parts), _MIN_COPIES)


def is_closed_form(stack: Stack, needs: Needs) -> bool:
    is_direct = len(stack.blocks) == 1 and stack.blocks[0].is_direct
    return not stack.blocks or (is_direct and needs.takes_closed_forms)


def can_hold_densely(rows: int, columns: int) -> bool:
    return rows * columns <= _MAX_HELD


def plan_active_set(
    stack: Stack, size: int, metric: AbstractMetric, needs: Needs
) -> ActiveSetPlan | None:
    """How the active set takes this stack, unless iterating is the better choice."""
    if not (needs.takes_active_set and stack.is_rowwise):
        return None
    size += count_slacks(stack)
    soft_rows = stack.rows - stack.hard_part().rows
    usual_steps = 4 * (min(size, stack.rows) + soft_rows) + 8
    if needs.max_steps is not None and needs.max_steps < usual_steps:
        return None
    is_stiff = stack.is_soft or not isinstance(metric, Euclidean)
    if not _active_set_pays(stack, size, is_stiff):
        return None
    max_steps = needs.max_steps or max(10 * usual_steps, 2000)
    return ActiveSetPlan(max_steps, _active_set_lanes(stack.rows, size))


def _active_set_pays(stack: Stack, size: int, is_stiff: bool) -> bool:
    """Each of its steps costs size², whereas iteration slows with every added row.

    Args:
        is_stiff: Whether weights or penalties may differ by orders of magnitude, which
            slows iteration alone.
    """
    if size <= (_SMALL if is_stiff else _TINY):
        return True
    # Iteration gets bounds and equalities almost free, but they take steps here.
    hard = [b for b in stack.blocks if not (b.is_diagonal or b.atom.is_affine)]
    bounds = sum(b.rows for b in stack.blocks if b.is_diagonal)
    dense_rows = sum(b.operator.cost for b in hard) / size
    return (
        size <= _MAX_ACTIVE
        and can_hold_densely(stack.rows, size)
        and dense_rows >= size**2 / _BREAK_EVEN + bounds / 2
    )


def _active_set_lanes(rows: int, size: int) -> Lanes:
    """A CPU is fastest on one example at a time, if all its steps are one kernel."""
    workspace = size * (4 * size + rows)
    fits = max(_MEMORY // workspace, 1)
    if _is_spread_over_cpus():
        return Lanes(Grouping(fits, fits))
    is_one_kernel = rows < _MAX_KERNEL_SUM and can_make_one_kernel()
    lanes = 1 if is_one_kernel or workspace > _MAX_KERNEL_SUM else 32
    return Lanes(Grouping(lanes, fits), is_one_kernel)


def plan_iteration(stack: Stack, size: int) -> Plan:
    kept = _kept_block(stack)
    rest = stack.without(kept)
    finish = _finish_solver(stack, size, _chain_solver(stack))
    derivative = _derivative_solver(stack, kept, size)
    is_chain = isinstance(derivative, ChainSolver)
    factorises_at_once = (
        is_chain and _cost_in_steps(derivative, rest, size) < 100
    ) or (
        isinstance(derivative, DenseSolver)
        and not derivative.factorises_rows
        and rest.rows >= _TALL * size
    )
    is_kept_costly = kept is not None and stack.blocks[kept].atom.is_costly
    return Plan(
        kept=kept,
        uses_gram=_gram_pays(stack, kept, size),
        # Tests are rare if one costs more than a step.
        stride=1 if is_kept_costly else 3 if rest.is_costly else 8,
        # The dearer the finish, the slower the progress that is worth keeping.
        pace=min(max(_cost_in_steps(finish, stack, size) / 2, 2), 40),
        quick_stride=None if factorises_at_once else 2 if stack.is_costly else 6,
        bounds_error=stack.rows * size <= _MAX_UNASKED_BOUND,
        steps=_grouping(_step_lanes(stack, rest)),
        sweeps=_grouping(64),
        interior=finish
        if isinstance(finish, ChainSolver) and stack.is_linear
        else None,
        patience=_patience(finish),
        finish=_solving(finish, _finish_workspace(finish, stack.rows, size)),
        derivative=_solving(
            derivative, _derivative_workspace(derivative, rest.rows, size)
        ),
    )


def _kept_block(stack: Stack) -> int | None:
    """The costliest block, or else the one that removes most multipliers."""
    blocks = stack.blocks
    candidates = [i for i, block in enumerate(blocks) if block.is_direct]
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
        rows <= _MAX_GRAM and rows**2 <= 2 * stack.cost and rows * size <= _MAX_GRAM**2
    )


def _chain_of(
    analysis: Analysis, by_rows: bool, eliminates: bool = False
) -> Chain | None:
    ordered = analysis.by_rows if by_rows else analysis.by_columns
    if ordered is None:
        return None
    size, width, rounds = ordered.members.size, ordered.bandwidth, None
    if eliminates:
        if (rounds := eliminate(ordered)) is None:
            return None
        size, width = rounds.core.size, rounds.bandwidth
    width = max(width, 1 if width <= TINY_BLOCK else _LEAST_BLOCK)
    width = size if size <= 2 * width else width
    length = math.ceil(size / width)
    if width > _MAX_DENSE or size * width > _MAX_HELD // 4:
        return None
    # Pieces triple the arithmetic, which pays only where the chain is long.
    pieces = math.isqrt(length) if length > max(_SHORT_CHAIN, 2 * width) else 1
    length = pieces * math.ceil(length / pieces)
    pattern, lone = analysis.pattern, tuple(analysis.lone.tolist())
    return Chain(pattern, lone, ordered, rounds, by_rows, width, length, pieces)


def _arithmetic(chain: Chain | None) -> float:
    """Of one factorisation. The rows' side needs more products, and is less exact."""
    if chain is None:
        return math.inf
    share = 1 if chain.length == 1 else 7 if chain.pieces == 1 else 20
    cubes = share * chain.length * max(chain.width, _LEAST_BLOCK) ** 2 * chain.width / 6
    gathers = chain.elimination.updates.size if chain.elimination else 0
    return (cubes + _GATHER * gathers) * (2 if chain.by_rows else 1)


def _cheapest_chain(analysis: Analysis) -> Chain | None:
    chains = [_chain_of(analysis, by_rows) for by_rows in (False, True)]
    if min(map(_arithmetic, chains)) > _DEAR_BAND:
        chains += [_chain_of(analysis, by_rows, True) for by_rows in (False, True)]
    return min(chains, key=_arithmetic)


def _chain_solver(stack: Stack) -> ChainSolver:
    """The cheapest factorisation of the blocks whose patterns are known."""
    patterns = [
        b.operator.pattern if b.is_rowwise and not b.is_diagonal else None
        for b in stack.blocks
    ]
    chain, is_whole = None, False
    if known := [pattern for pattern in patterns if pattern is not None]:
        analysis = analyse(Pattern.on_top(known), _MAX_PAIRS, _FEW_ROWS)
        chain, is_whole = _cheapest_chain(analysis), analysis.is_whole
    members = tuple(chain is not None and p is not None for p in patterns)
    is_exact = chain is not None and is_whole and not _rows_outside(stack, members)
    return ChainSolver(members, chain, is_exact)


def _rows_outside(stack: Stack, members: tuple[bool, ...]) -> int:
    pairs = zip(stack.blocks, members, strict=True)
    return sum(b.rows for b, m in pairs if not (m or (b.is_rowwise and b.is_diagonal)))


def _can_form_densely(stack: Stack, size: int) -> bool:
    return stack.rows * size <= max(2 * _MAX_DENSE**2, stack.cost)


def _dense_solver(
    stack: Stack, size: int, factorises_rows: bool = False
) -> DenseSolver:
    gathers = [
        isinstance(b.operator, Dense) and b.rows >= _TALL * size for b in stack.blocks
    ]
    return DenseSolver(tuple(gathers), factorises_rows)


def _finish_solver(stack: Stack, size: int, chain: ChainSolver) -> AbstractSolver:
    if chain.is_exact and size > _SHORT_CHAIN:
        return chain
    is_nearly_chain = _rows_outside(stack, chain.members) <= _FEW_ROWS
    if size > _WIDE and is_nearly_chain and not stack.is_costly:
        return MatrixFreeSolver(chain)
    curved_rows = max((b.rows for b in stack.blocks if not b.is_rowwise), default=0)
    if _can_form_densely(stack, size) and max(size, 2 * curved_rows) <= _MAX_DENSE:
        return _dense_solver(stack, size)
    return MatrixFreeSolver(chain)


def _derivative_solver(stack: Stack, kept: int | None, size: int) -> AbstractSolver:
    rest = stack.without(kept)
    chain = _chain_solver(rest)
    is_kept_box = kept is None or stack.blocks[kept].is_box
    if chain.is_exact and is_kept_box and size > _SHORT_CHAIN:
        return chain
    if _can_form_densely(rest, size):
        if stack.is_polyhedral and size < rest.rows and size <= _MAX_DENSE:
            return _dense_solver(rest, size)
        if rest.rows <= _MAX_DENSE and (size <= _MAX_DENSE or not stack.is_costly):
            return _dense_solver(rest, size, factorises_rows=True)
    if (
        chain.chain
        and rest.is_rowwise
        and _rows_outside(rest, chain.members) <= _FEW_ROWS
    ):
        return chain
    return MatrixFreeSolver()


def _cost_in_steps(solver: AbstractSolver, stack: Stack, size: int) -> float:
    """Roughly how many of Dykstra's steps one Newton step costs."""
    step = 2 * stack.cost + 30 * stack.rows + 1000
    if isinstance(solver, ChainSolver) and solver.chain:
        return 10 + _arithmetic(solver.chain) / step
    if not isinstance(solver, DenseSolver):
        return 60
    rows = 2 * size if stack.rows >= _TALL * size else stack.rows
    return (size**2 * (size + rows) + 25_000 + 30 * stack.rows) / step


def _patience(solver: AbstractSolver) -> Patience:
    chain = solver.chain if isinstance(solver, ChainSolver) else None
    steps = _IDLE_ARITHMETIC / _arithmetic(chain) if chain else math.inf
    return Patience(min(max(steps, 15), 500), _IDLE_PASSES)


def _chain_workspace(solver: AbstractSolver) -> int:
    own = solver.preconditioner if isinstance(solver, MatrixFreeSolver) else solver
    if not isinstance(own, ChainSolver) or (chain := own.chain) is None:
        return 0
    fill = chain.elimination.updates.size if chain.elimination else 0
    return 6 * chain.length * chain.width**2 + 3 * chain.ordered.pairs[0].size + fill


def _finish_workspace(solver: AbstractSolver, rows: int, size: int) -> int:
    """The floats that one example holds during a Newton step."""
    if isinstance(solver, DenseSolver):
        return size * (3 * size + min(rows, _TALL * size)) + 24 * rows
    return 24 * (size + rows) + _chain_workspace(solver)


def _derivative_workspace(solver: AbstractSolver, rows: int, size: int) -> int:
    matrices = 3 * min(rows, size) * min(rows + size, _TALL * size)
    own = matrices if isinstance(solver, DenseSolver) else _chain_workspace(solver)
    return 24 * (rows + size) + own


def _solving(solver: AbstractSolver, workspace: int) -> Solving:
    return Solving(solver, _grouping(min(16, _CACHE // workspace), workspace))


def _step_lanes(stack: Stack, rest: Stack) -> int:
    if stack.is_costly:
        return 16
    if stack.cost > 2**18:  # a matrix beyond the cache: share each pass over it
        return 128
    return min(max(2**13 // rest.rows, 16), 256)  # vectors within the cache


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _is_spread_over_cpus() -> bool:
    """Whether gathering a group could move data between devices."""
    is_cpu = jax.default_backend() == "cpu"
    return is_cpu and jax.device_count() > 1 and not is_in_shard_map()


def _grouping(lanes: int, workspace: int | None = None) -> Grouping:
    """A CPU serves `lanes` examples at a time, and an accelerator all that fit.

    Args:
        workspace: The floats that one example holds, if it may factorise a matrix.
    """
    fits = workspace and max(_MEMORY // workspace, 1)
    devices = jax.local_devices() if jax.default_backend() == "cpu" else []
    if workspace and len(devices) >= max(_usable_cores(), 2):
        # Batched LAPACK calls deadlock if every core is busy running a device.
        return Grouping(1, fits)
    if _is_spread_over_cpus():
        return Grouping(fits, fits)
    return Grouping(max(lanes, 1), fits)
