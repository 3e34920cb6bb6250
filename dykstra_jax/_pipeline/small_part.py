"""Solving a small or tall polyhedron by the active set, and differentiating there."""

from functools import partial

import jax.numpy as jnp

from .._atoms.soft import SoftInterval
from .._derivative.on_face import Program, on_face
from .._linalg.metric import AbstractMetric, FullMetric, Weights
from .._lowering.slack import with_slacks
from .._methods.active_set.problem import Geometry, Rows
from .._methods.active_set.rounds import Face, find_face
from .._methods.active_set.start import Inputs
from .._methods.base import Iterate
from .._plan import ActiveSetPlan
from .._problem.blocks import Block
from .._problem.verdict import Code, has_answer, has_status
from .._runtime.arrays import Scalar, Vector, constant, select
from .._runtime.lanes import over_lanes
from .._solution import Status


def _rows(block: Block, has_caps: bool, like: Vector) -> Rows:
    atom, bounds = block.atom, block.bounds
    caps = jnp.full(block.rows, jnp.inf, like.dtype) if has_caps else None
    if isinstance(atom, SoftInterval):
        caps = atom.penalty
    return Rows(block.operator.dense(like), bounds.lower, bounds.upper, caps)


def _geometry(metric: AbstractMetric) -> Geometry:
    if isinstance(metric, FullMetric):
        return Geometry(matrix=metric.matrix, frame=metric.inverse_root.T)
    return Geometry(metric.root**2 if isinstance(metric, Weights) else None)


def _harmless(face: Face, x0: Vector) -> Face:
    """Whatever a failed example left behind must not reach a shared gradient."""
    is_finite = jnp.all(jnp.isfinite(face.x) & jnp.isfinite(face.multipliers))
    found = face.x, face.inverse, face.multipliers
    x, inverse, multipliers = select(
        has_answer(face.status) & is_finite, found, (x0, 0, 0)
    )
    return face._replace(x=x, inverse=inverse, multipliers=multipliers)


def solve_small(
    program: Program,
    plan: ActiveSetPlan,
    status: Code,
    tol: Scalar,
    warm: Vector | None,
) -> Iterate:
    """`status` is what is known before any step. Only the x has derivatives."""
    size = program.x0.size
    program = Program(*with_slacks(*program))
    x0, metric, stack = constant(program)
    is_open = has_status(status, Status.MAX_STEPS)
    blocks = [_rows(block, stack.is_soft, x0) for block in stack.blocks]
    inputs = Inputs(x0, blocks, _geometry(metric), constant(warm), tol, is_open)
    face = over_lanes(partial(find_face, max_steps=plan.max_steps), inputs, plan.lanes)
    face = _harmless(face._replace(status=jnp.where(is_open, face.status, status)), x0)
    multipliers = constant(program).multipliers(face, face.multipliers)
    return Iterate(on_face(program, face)[:size], multipliers, face.status, face.steps)
