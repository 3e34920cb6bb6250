"""How the core starts, and how many examples it serves at once."""

import enum

import equinox as eqx

from .._constants import thresholds
from .._linalg.operators import AbstractOperator
from .._linear_solvers.band import AbstractBandSolver
from .._linear_solvers.base import AbstractSolver
from .._linear_solvers.bordered import BorderedSolver
from .._linear_solvers.matrix_free import MatrixFreeSolver
from .._linear_solvers.tiled import TiledSolver
from .._problem.blocks import Stack
from .._runtime.arrays import Flag, Vector
from .._runtime.groups import Grouping
from .grouping import plan_grouping
from .linear_solvers import patience_with, workspace_of
from .solver import core_solver, is_separable


class Start(enum.Enum):
    """What comes before Newton's steps, if anything does."""

    INTERIOR = enum.auto()
    SEPARATED = enum.auto()
    EQUALITIES = enum.auto()


class CorePlan(eqx.Module):
    """`patience` is the steps that it may take without halving its error."""

    solver: AbstractSolver
    start: Start | None = eqx.field(static=True)
    patience: float = eqx.field(static=True)
    workspace: int = eqx.field(static=True)

    @property
    def grouping(self) -> Grouping:
        # Tiles are factorised one example at a time, so more lanes would only idle.
        most = 4 if isinstance(self.solver, TiledSolver) else 16
        lanes = min(most, thresholds.CACHE // self.workspace)
        return plan_grouping(lanes, self.workspace)


def _start(
    stack: Stack,
    curvature: AbstractOperator | None,
    solver: AbstractSolver,
    size: int,
    is_first: bool,
) -> Start | None:
    """After a fast attempt, only a band gains from interior steps."""
    if is_first and is_separable(stack, curvature, size):
        return Start.SEPARATED
    if is_first and stack.is_equalities:
        return Start.EQUALITIES
    if isinstance(solver, MatrixFreeSolver):
        is_direct = is_first and isinstance(solver.preconditioner, BorderedSolver)
    else:
        is_direct = is_first or isinstance(solver, AbstractBandSolver)
    return Start.INTERIOR if is_direct and stack.is_rowwise else None


def plan_core(
    stack: Stack,
    curvature: AbstractOperator | None,
    like: Vector,
    is_first: bool,
    is_singular: Flag | None = None,
) -> CorePlan:
    """It `is_first` unless a fast attempt has handed over."""
    solver = core_solver(stack, curvature, like, is_singular)
    start = _start(stack, curvature, solver, like.size, is_first)
    return CorePlan(
        solver, start, patience_with(solver), workspace_of(solver, stack, like.size)
    )


def plan_handover(
    stack: Stack, curvature: AbstractOperator | None, like: Vector, is_first: bool
) -> Grouping:
    """A CPU takes the few examples that a fast attempt leaves one at a time."""
    plan = eqx.filter_eval_shape(plan_core, stack, curvature, like, is_first)
    return plan.grouping if is_first else plan_grouping(1, plan.workspace)
