"""The layouts of the linear solvers, and what each costs."""

import itertools
import math

from .._constants import thresholds
from .._linalg.block_tridiagonal import pieces_of
from .._linalg.elimination import eliminate
from .._linalg.operators import Dense
from .._linalg.pattern import Analysis, Pattern, analyse
from .._linear_solvers.band import AbstractBandSolver
from .._linear_solvers.base import AbstractSolver
from .._linear_solvers.bordered import BorderedSolver
from .._linear_solvers.chain import Chain, ChainSolver
from .._linear_solvers.dense import DenseSolver
from .._linear_solvers.matrix_free import MatrixFreeSolver
from .._linear_solvers.tiled import TiledSolver
from .._problem.blocks import Stack
from .._runtime.arrays import Matrix


def can_hold_chain(size: int, width: int) -> bool:
    return width <= thresholds.MAX_DENSE and size * width <= thresholds.MAX_HELD // 4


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
    width = max(width, thresholds.LEAST_BLOCK)
    width = size if size <= 2 * width else width
    length = math.ceil(size / width)
    if not can_hold_chain(size, width):
        return None
    pieces = pieces_of(length, width)
    length = pieces * math.ceil(length / pieces)
    pattern, lone = analysis.pattern, tuple(analysis.lone.tolist())
    return Chain(pattern, lone, ordered, rounds, by_rows, width, length, pieces)


def _arithmetic(chain: Chain | None) -> float:
    """Of one factorisation. The rows' side needs more products, and is less exact."""
    if chain is None:
        return math.inf
    share = 1 if chain.length == 1 else 7 if chain.pieces == 1 else 20
    cubes = share * chain.length * chain.width**3 / 6
    gathers = chain.elimination.updates.size if chain.elimination else 0
    return (cubes + thresholds.GATHER * gathers) * (2 if chain.by_rows else 1)


def _cheapest_chain(analysis: Analysis) -> Chain | None:
    chains = [_chain_of(analysis, by_rows) for by_rows in (False, True)]
    if min(map(_arithmetic, chains)) > thresholds.DEAR_BAND:
        chains += [_chain_of(analysis, by_rows, True) for by_rows in (False, True)]
    return min(chains, key=_arithmetic)


def band_patterns(stack: Stack) -> list[Pattern | None]:
    return [
        b.operator.pattern if b.is_rowwise and not b.is_diagonal else None
        for b in stack.blocks
    ]


def chain_solver(stack: Stack) -> ChainSolver:
    """The cheapest factorisation of the blocks whose patterns are known."""
    patterns, chain, is_whole = band_patterns(stack), None, False
    if known := [pattern for pattern in patterns if pattern is not None]:
        analysis = analyse(
            Pattern.on_top(known), thresholds.MAX_PAIRS, thresholds.FEW_ROWS
        )
        chain, is_whole = _cheapest_chain(analysis), analysis.is_whole
    members = tuple(chain is not None and p is not None for p in patterns)
    is_exact = chain is not None and is_whole and not rows_outside(stack, members)
    return ChainSolver(members, is_exact, None, chain)


def rows_outside(stack: Stack, members: tuple[bool, ...]) -> int:
    pairs = zip(stack.blocks, members, strict=True)
    return sum(b.rows for b, m in pairs if not (m or (b.is_rowwise and b.is_diagonal)))


def _can_form_densely(stack: Stack, size: int) -> bool:
    return stack.rows * size <= max(2 * thresholds.MAX_DENSE**2, stack.cost)


def dense_solver(
    stack: Stack,
    size: int,
    curvature: Matrix | None = None,
) -> DenseSolver:
    gathers = [
        isinstance(b.operator, Dense) and b.rows >= thresholds.TALL * size
        for b in stack.blocks
    ]
    return DenseSolver(tuple(gathers), curvature)


def band_or_other(stack: Stack, size: int, chain: AbstractBandSolver) -> AbstractSolver:
    """The band if it is exact, or else a dense matrix, or else conjugate gradients."""
    if chain.is_exact and size > thresholds.SHORT_CHAIN:
        return chain
    is_nearly_chain = rows_outside(stack, chain.members) <= thresholds.FEW_ROWS
    if size > thresholds.WIDE and is_nearly_chain and not stack.is_costly:
        return MatrixFreeSolver(chain)
    curved_rows = max((b.rows for b in stack.blocks if not b.is_rowwise), default=0)
    if (
        _can_form_densely(stack, size)
        and max(size, 2 * curved_rows) <= thresholds.MAX_DENSE
    ):
        return dense_solver(stack, size)
    return MatrixFreeSolver(chain)


def cost_in_steps(solver: AbstractSolver, stack: Stack, size: int) -> float:
    """Roughly how many of Dykstra's steps one Newton step costs."""
    step = 2 * stack.cost + 30 * stack.rows + 1000
    if isinstance(solver, ChainSolver) and solver.chain:
        return 10 + _arithmetic(solver.chain) / step
    if not isinstance(solver, DenseSolver):
        return 60
    rows = 2 * size if stack.rows >= thresholds.TALL * size else stack.rows
    return (size**2 * (size + rows) + 25_000 + 30 * stack.rows) / step


def _chain_workspace(solver: AbstractSolver) -> int:
    own = solver.preconditioner if isinstance(solver, MatrixFreeSolver) else solver
    if isinstance(own, BorderedSolver):
        own = own.band
    if isinstance(own, TiledSolver):
        return 2 * own.tiling.entries
    if not isinstance(own, ChainSolver) or (chain := own.chain) is None:
        return 0
    fill = chain.elimination.updates.size if chain.elimination else 0
    return 6 * chain.length * chain.width**2 + 3 * chain.ordered.pairs[0].size + fill


def _border_rows(solver: AbstractSolver, stack: Stack) -> int:
    own = solver.preconditioner if isinstance(solver, MatrixFreeSolver) else None
    if not isinstance(own, BorderedSolver):
        return 0
    rows = sum(block.rows for block in itertools.compress(stack.blocks, own.border))
    return rows if own.factors is None else rows + own.factors.shape[1]


def patience_with(solver: AbstractSolver) -> float:
    chain = solver.chain if isinstance(solver, ChainSolver) else None
    steps = thresholds.IDLE_ARITHMETIC / _arithmetic(chain) if chain else math.inf
    return min(max(steps, 15), 500)


def workspace_of(solver: AbstractSolver, stack: Stack, size: int) -> int:
    """The floats that one example holds during a solve."""
    if isinstance(solver, DenseSolver):
        own = size * (3 * size + min(stack.rows, thresholds.TALL * size))
    else:
        own = (24 + 3 * _border_rows(solver, stack)) * size + _chain_workspace(solver)
    return own + 24 * stack.rows
