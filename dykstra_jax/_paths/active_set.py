"""A small or tall polyhedron, in the user's coordinates."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from .._atoms.costs import SoftInterval
from .._derivative.on_face import Program, on_face
from .._linalg.metric import Euclidean, FullMetric
from .._lowering.simplify import Simplified
from .._lowering.slack import excesses, with_slacks
from .._methods.active_set.passes import find_face
from .._methods.active_set.polytope import Geometry, Rows, least_penalty
from .._methods.active_set.start import Inputs
from .._plan.path import ActiveSetPlan
from .._problem.blocks import Block
from .._problem.scale import Scale
from .._problem.verdict import has_answer, has_status
from .._runtime.arrays import Scalar, Vector, constant, select
from .._runtime.lanes import over_lanes
from .._solution import Status
from .base import AbstractPath, Attempt, Found, Request


def _rows(block: Block, has_caps: bool, like: Vector) -> Rows:
    atom, bounds = block.atom, block.bounds
    caps = jnp.full(block.rows, jnp.inf, like.dtype) if has_caps else None
    if isinstance(atom, SoftInterval):
        caps = atom.penalty
    return Rows(block.operator.dense(like), bounds.lower, bounds.upper, caps)


def _geometry(program: Program) -> Geometry:
    metric, springs = program.metric, program.springs
    springs = jnp.maximum(springs, least_penalty(springs))
    if isinstance(metric, FullMetric):
        matrix = block_diag(jnp.diag(springs), metric.matrix)
        frame = block_diag(jnp.diag(springs**-0.5), metric.inverse_root.T)
        return Geometry(matrix=matrix, frame=frame)
    if isinstance(metric, Euclidean) and not springs.size:
        return Geometry()
    own = jnp.broadcast_to(metric.stiffness, program.x0.size - springs.size)
    return Geometry(jnp.concatenate([springs, own.astype(springs.dtype)]))


class ActiveSet(AbstractPath):
    def __init__(
        self,
        simplified: Simplified,
        request: Request,
        warm: Vector | None,
        plan: ActiveSetPlan,
    ):
        super().__init__(simplified, request, warm)
        x0, self.plan = constant(simplified.part.x0), plan
        is_held = None if self.bystanders.tied is None else ~self.bystanders.is_free()
        self.stack, self.springs = with_slacks(
            self.bystanders.bounding(simplified.plain.stack, is_held), x0
        )

    def _program(self, start: Vector, linear: Vector | None) -> Program:
        x0, linear = jax.tree.map(
            lambda own: jnp.pad(own, (self.springs.size, 0)), (start, linear)
        )
        return Program(x0, self.metric, self.stack, self.springs, linear)

    def find(self, attempt: Attempt) -> Found:
        plain, status = self.simplified.plain, self.simplified.plain_status
        start = self.bystanders.only_tied(attempt.start, self.bystanders.edge)
        program = self._program(start, attempt.linear)
        scale, slacks = attempt.scale, self.springs.size
        is_open = has_status(status, Status.MAX_STEPS)
        if slacks:
            counted = self.bystanders.only_tied(jnp.ones(start.shape, bool), False)
            scale = scale._replace(counted=jnp.pad(counted, (slacks, 0)))
        inputs = Inputs(
            program.x0,
            scale,
            [_rows(block, self.stack.is_soft, start) for block in program.stack.blocks],
            _geometry(program),
            None if self.warm is None else plain.forward(self.warm),
            self.request.tol,
            is_open,
            program.linear,
        )
        search = partial(find_face, max_steps=self.plan.max_steps)
        end = over_lanes(search, inputs, self.plan.lanes)
        return Found(
            end.x[slacks:],
            plain.backward(program.with_capped(end, end.by_row)),
            jnp.where(is_open, end.status, status),
            attempt.steps + end.steps,
            end._replace(by_row=None, status=None, steps=None),
        )

    def differentiable(
        self, found: Found, reach: Scalar | None, stretch: Scalar
    ) -> Vector:
        program = self._program(self.moving(reach), self.simplified.part.linear)
        plain = self.simplified.plain.stack
        # Whatever a failed example left behind must not reach a shared gradient.
        end = found.details
        is_finite = jnp.all(jnp.isfinite(end.x) & jnp.isfinite(end.multipliers))
        x, directions, multipliers = select(
            has_answer(found.status) & is_finite,
            (end.x, end.directions, end.multipliers),
            (program.x0, 0, 0),
        )
        end = end._replace(x=x, directions=directions, multipliers=multipliers)
        if self.springs.size:
            # A spring with no force to speak of stays active when it goes slack.
            slacks, own = jnp.split(constant(x), [self.springs.size])
            gaps = jnp.abs(slacks) - 2 * jnp.abs(excesses(constant(plain), own))
            is_slack = gaps > Scale(0 * stretch).margin(own)
            springs = jnp.where(is_slack, constant(self.springs), self.springs)
            program = program._replace(springs=springs)
        if plain.is_soft:
            factors = plain.with_hard_scaled(jnp.ones(plain.rows, x.dtype), stretch)
            stretch = factors[jnp.maximum(end.rows, 0)]
        end = end._replace(multipliers=stretch * multipliers)
        return on_face(program, end)[self.springs.size :]
