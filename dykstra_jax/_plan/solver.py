"""Which linear solver serves the core and the derivative."""

import dataclasses
import itertools

from .._constants import thresholds
from .._constants.platforms import NOWHERE
from .._linalg.block_tridiagonal import pieces_of
from .._linalg.operators import (
    AbstractOperator,
    Dense,
    Diagonal,
    Sparse,
    UpdatedDiagonal,
)
from .._linalg.pattern import Pattern
from .._linalg.sparse_metric import thin_band
from .._linalg.structured import Disjoint
from .._linalg.tiling import Tiling, tile
from .._linear_solvers.band import AbstractBandSolver
from .._linear_solvers.base import AbstractSolver
from .._linear_solvers.bordered import BorderedSolver
from .._linear_solvers.chain import ChainSolver
from .._linear_solvers.dense import DenseSolver
from .._linear_solvers.matrix_free import MatrixFreeSolver
from .._linear_solvers.tiled import TiledSolver, curved_groups
from .._problem.blocks import Stack
from .._problem.separation import is_entry_cost, is_norm_ball, linking_part
from .._runtime.arrays import Flag, Vector
from .grouping import can_run_one_kernel
from .linear_solvers import (
    band_or_other,
    band_patterns,
    can_hold_chain,
    chain_solver,
    dense_solver,
    rows_outside,
)


def tiled_solver(
    stack: Stack, curvature: AbstractOperator | None, like: Vector
) -> TiledSolver:
    """Rows whose band is too wide to hold stay out of it."""

    def tiled(patterns: list[Pattern | None]) -> Tiling:
        return tile(
            tuple(filter(None, patterns)),
            curvature and curvature.pattern,
            like.size,
            thresholds.LEAST_TILE,
            thresholds.LONGEST_TILED,
            thresholds.FEW_ROWS,
        )

    patterns = [
        Disjoint(groups).pattern if (groups := curved_groups(block)) else own
        for block, own in zip(stack.blocks, band_patterns(stack), strict=True)
    ]
    tiling = tiled(patterns)
    is_held = can_hold_chain(like.size, tiling.width)
    if not is_held or tiling.entries > thresholds.MAX_HELD:
        tiling = tiled(patterns := [None] * len(patterns))
    members = tuple(pattern is not None for pattern in patterns)
    is_narrow = tiling.width <= thresholds.NARROW_BLOCK and can_run_one_kernel()
    return TiledSolver.of(
        stack,
        curvature,
        like,
        tiling,
        members=members,
        is_exact=tiling.is_whole and not rows_outside(stack, members),
        pieces=pieces_of(tiling.length, tiling.width),
        is_narrow=NOWHERE._replace(cpu=is_narrow),
    )


def _band_solver(
    stack: Stack, curvature: AbstractOperator | None, like: Vector
) -> AbstractBandSolver:
    """A chain needs a diagonal curvature, but may take the rows' side or eliminate."""
    if curvature is not None and not isinstance(curvature, Diagonal):
        return tiled_solver(stack, curvature, like)
    if any(band_patterns(stack)):
        tiled = tiled_solver(stack, curvature, like)
        is_thin = tiled.tiling.width <= 2 * thresholds.NARROW_BLOCK
        if any(tiled.members) and tiled.tiling.is_whole and is_thin:
            return tiled
    return dataclasses.replace(chain_solver(stack), curvature=curvature)


def _bordered(
    stack: Stack, band: AbstractBandSolver, curvature: AbstractOperator | None
) -> MatrixFreeSolver:
    """Conjugate gradients make up for curved sets, and for the border's rounding."""
    pairs = zip(stack.blocks, band.members, strict=True)
    border = tuple(b.is_rowwise and not (b.is_diagonal or m) for b, m in pairs)
    if (
        sum(b.rows for b in itertools.compress(stack.blocks, border))
        > thresholds.MAX_BORDER
    ):
        border = (False,) * len(border)
    factors = curvature.left if isinstance(curvature, UpdatedDiagonal) else None
    if factors is None and not any(border):
        return MatrixFreeSolver(band, curvature)
    return MatrixFreeSolver(BorderedSolver(band, border, factors), curvature)


def _in_band(curvature: AbstractOperator | None) -> AbstractOperator | None:
    """What a band can hold of it."""
    if isinstance(curvature, UpdatedDiagonal) or (
        isinstance(curvature, Sparse) and not thin_band(curvature.pattern)
    ):
        return Diagonal(curvature.diagonal)
    return curvature


def is_separable(stack: Stack, curvature: AbstractOperator | None, size: int) -> bool:
    """Whether few rows link entries whose costs have kinks, or that factors couple."""
    if not (rows := linking_part(stack)).is_rowwise:
        return False
    if isinstance(curvature, UpdatedDiagonal):
        return rows.rows <= min(size, thresholds.FEW_LINKS)
    if curvature is not None and not isinstance(curvature, Diagonal):
        return False
    is_linked = bool(rows.blocks) or any(map(is_norm_ball, stack.blocks))
    has_costs = curvature is not None or any(
        is_entry_cost(b) and b.atom.is_soft for b in stack.blocks
    )
    return is_linked and has_costs and rows.rows <= min(size / 4, thresholds.FEW_LINKS)


def core_solver(
    stack: Stack,
    curvature: AbstractOperator | None,
    like: Vector,
    is_singular: Flag | None = None,
) -> AbstractSolver:
    size, has_factors = like.size, isinstance(curvature, UpdatedDiagonal)
    if isinstance(curvature, Dense):
        return dense_solver(stack, size, curvature.matrix)
    if is_separable(stack, curvature, size):
        members = (False,) * len(stack.blocks)
        own = _in_band(curvature)
        chain = ChainSolver(members, False, own, None, is_singular=is_singular)
        return _bordered(stack, chain, curvature)
    band = _band_solver(stack, _in_band(curvature), like)
    is_whole = band.is_exact and band.curvature is curvature
    if not (is_whole and isinstance(band, TiledSolver)):
        band = dataclasses.replace(band, is_singular=is_singular)
    solver = band_or_other(stack, size, band)
    if solver is band and band.curvature is curvature:
        return solver
    rows = sum(b.rows for b in stack.blocks if b.is_rowwise and not b.is_diagonal)
    if isinstance(solver, DenseSolver) and not (has_factors and 2 * rows < size):
        return dataclasses.replace(
            solver, curvature=curvature and curvature.dense(like)
        )
    return _bordered(stack, band, curvature)
