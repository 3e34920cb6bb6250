"""How the derivatives of nonlinear rows are held, and which solver takes them."""

import equinox as eqx
import jax.numpy as jnp

from .._constants import thresholds
from .._linalg.nonlinear import is_nonlinear, linearised
from .._linalg.operators import (
    AbstractOperator,
    Dense,
    Diagonal,
    Identity,
    LinearPart,
    Sparse,
)
from .._linalg.pattern import Pattern
from .._linalg.sparsity import entries_of, is_sparse_enough, support_of
from .._linear_solvers.base import AbstractSolver
from .._linear_solvers.dense import DenseSolver
from .._linear_solvers.matrix_free import MatrixFreeSolver
from .._problem.blocks import Block, Problem, Stack
from .._runtime.arrays import Vector
from .._runtime.groups import Grouping
from .._runtime.loops import when
from .grouping import plan_grouping
from .linear_solvers import dense_solver, workspace_of
from .solver import core_solver, tiled_solver

_TRIALS = 12  # the points that a search along an arc compares
_MOST_SHARED = 2000  # floats; a larger example is faster alone on a CPU


def _short_rows(operator: AbstractOperator) -> Pattern | None:
    if operator.shape[1] <= thresholds.SHORT_CHAIN:
        return None
    return own if (own := support_of(operator)) and is_sparse_enough(own) else None


def _worked_out(
    operator: AbstractOperator, support: Pattern | None, x: Vector
) -> Sparse | Dense:
    """In a branch, or a CPU would compute f's sines and powers anew for each entry."""
    shape = support.rows.shape if support else operator.shape
    entries = when(
        ~jnp.isnan(x[0]),
        lambda: entries_of(operator, support, x) if support else operator.dense(x),
        jnp.zeros(shape, x.dtype),
    )
    return Sparse.of(support, entries) if support else Dense(entries)


def _jacobian(block: Block, x: Vector) -> Block:
    if not is_nonlinear(block.operator):
        return block
    operator, support = linearised(block.operator.apply, x), _short_rows(block.operator)
    most = max(thresholds.FEW_ROWS, thresholds.MAX_DENSE**2 // x.size)
    is_held = support or block.rows <= most
    return Block(_worked_out(operator, support, x) if is_held else operator, block.atom)


def jacobians(stack: Stack, x: Vector) -> Stack:
    """As `stack.at(x)`, with their entries worked out wherever that is affordable."""
    return Stack(tuple(_jacobian(block, x) for block in stack.blocks))


def plan_nonlinear(problem: Problem) -> Grouping:
    """How many examples share the steps."""

    def workspace(problem: Problem) -> list[int]:
        x, stack = problem.x0, problem.stack
        linear = jacobians(stack, x)
        solver = bent_solver(stack, linear, problem.curvature, Identity(x.size), x)
        return [workspace_of(solver, linear, x.size) + linear.cost]

    (floats,) = eqx.filter_eval_shape(workspace, problem)
    # A CPU's sums slow down beyond this size, and a search sums for many points.
    lanes = thresholds.MAX_KERNEL_SUM // (
        _TRIALS * max(problem.x0.size, problem.stack.rows)
    )
    return plan_grouping(lanes if floats < _MOST_SHARED else 1, floats)


def _listed(
    stack: Stack, curvature: AbstractOperator | None, bend: AbstractOperator, x: Vector
) -> AbstractOperator | None:
    """C + `bend`, if both are sparse. Only entries that share a row meet in `bend`."""
    rows = [_short_rows(b.operator) for b in stack.blocks if is_nonlinear(b.operator)]
    curvature = curvature or Diagonal(jnp.ones_like(x))
    if not (all(rows) and (own := support_of(curvature))):
        return None
    links = Pattern.on_top([*filter(None, rows)]).incidence()
    support = Pattern.of(links.T @ links + own.incidence())
    if not is_sparse_enough(support):
        return None
    return _worked_out(added(curvature, bend), support, x)


def added(curvature: AbstractOperator | None, bend: AbstractOperator) -> LinearPart:
    def total(v: Vector) -> Vector:
        return (curvature.apply(v) if curvature else v) + bend.apply(v)

    return LinearPart(total, bend.shape)


def bent_solver(
    stack: Stack,
    linear: Stack,
    curvature: AbstractOperator | None,
    bend: AbstractOperator,
    x: Vector,
) -> AbstractSolver:
    """For the `linear` rows of a `stack`, and C + `bend`. Indefinite gives NaN."""
    listed = _listed(stack, curvature, bend, x)
    if listed and (band := tiled_solver(linear, listed, x)).is_exact:
        return band
    total = added(curvature, bend)
    convex = core_solver(linear, curvature, x)
    if isinstance(convex, DenseSolver) or x.size <= thresholds.SMALL:
        return dense_solver(linear, x.size, _worked_out(total, None, x).dense(x))
    if isinstance(convex, MatrixFreeSolver):
        convex = convex.preconditioner
    return MatrixFreeSolver(convex, total, is_strict=True)
