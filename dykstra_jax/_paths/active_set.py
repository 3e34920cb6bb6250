"""A small or tall polyhedron, in the user's coordinates."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from .._constants.precision import precision_of, promise_at
from .._derivative.by_slots import BySlots
from .._linalg.metric import AbstractMetric, Euclidean, FullMetric, Weights
from .._lowering.simplify import Simplified
from .._lowering.slack import with_slacks
from .._methods.active_set.passes import find_face
from .._methods.active_set.polytope import Geometry, Rows, least_penalty
from .._methods.active_set.start import Inputs
from .._plan.path import ActiveSetPlan
from .._problem.blocks import Block, Stack
from .._problem.scale import Scale
from .._problem.verdict import has_status, status_of
from .._runtime.arrays import Vector, concatenate, constant, epsilon, max_abs
from .._runtime.lanes import over_lanes
from .._solution import Status
from .base import AbstractPath, Attempt, Found, Request


def _rows(block: Block, has_caps: bool, like: Vector) -> Rows:
    bounds, caps = block.bounds, block.caps
    if has_caps and caps is None:
        caps = jnp.full(block.rows, jnp.inf, like.dtype)
    return Rows(block.operator.dense(like), bounds.lower, bounds.upper, caps)


def _geometry(metric: AbstractMetric, springs: Vector, size: int) -> Geometry:
    springs = jnp.maximum(springs, least_penalty(springs))
    if isinstance(metric, FullMetric):
        matrix = block_diag(jnp.diag(springs), metric.matrix)
        frame = block_diag(jnp.diag(springs**-0.5), metric.inverse_root.T)
        return Geometry(matrix=matrix, frame=frame)
    if isinstance(metric, Euclidean) and not springs.size:
        return Geometry()
    own = jnp.broadcast_to(metric.stiffness, size)
    return Geometry(jnp.concatenate([springs, own.astype(springs.dtype)]))


def _with_faint_forces(stack: Stack, x: Vector, multipliers: Vector) -> Vector:
    """The search raises the least penalties, but a tiny row may tilt a great deal."""
    parts = [
        own
        if (penalties := block.penalties()) is None
        else jnp.where(
            penalties < least_penalty(x),
            block.atom.outside(block.operator.apply(x)),
            own,
        )
        for block, own in stack.each(multipliers)
    ]
    return concatenate(parts, x) if stack.is_soft else multipliers


class ActiveSet(AbstractPath):
    reads_only_signs = True

    def __init__(
        self,
        simplified: Simplified,
        request: Request,
        plan: ActiveSetPlan,
    ):
        super().__init__(simplified, request)
        x0, self.plan = constant(simplified.part.x0), plan
        is_held = None if self.bystanders.tied is None else ~self.bystanders.is_free()
        self.stack, self.springs = with_slacks(
            self.bystanders.bounding(simplified.plain.stack, is_held), x0
        )

    @property
    def headroom(self) -> float:
        """It ends in a step of refinement, which takes a far point's rounding out."""
        return super().headroom / epsilon(self.simplified.part.zero) ** 0.25

    def find(self, attempt: Attempt) -> Found:
        plain, status, slacks = (
            self.simplified.plain,
            self.simplified.status,
            self.springs.size,
        )
        start = self.bystanders.only_tied(attempt.start, self.bystanders.edge)
        x0, linear = jax.tree.map(
            lambda own: jnp.pad(own, (slacks, 0)), (start, attempt.linear)
        )
        scale, is_open = attempt.scale, has_status(status, Status.MAX_STEPS)
        if slacks:
            counted = self.bystanders.only_tied(jnp.ones(start.shape, bool), False)
            scale = scale._replace(counted=jnp.pad(counted, (slacks, 0)))
        blocks = [
            _rows(block, self.stack.is_soft, start) for block in self.stack.blocks
        ]
        inputs = Inputs(
            x0,
            scale,
            blocks,
            _geometry(self.metric, self.springs, start.size),
            attempt.warm,
            self.request.tol,
            is_open,
            linear,
        )
        search = partial(find_face, max_steps=self.plan.max_steps)
        end = over_lanes(search, inputs, self.plan.lanes)
        multipliers, x = end.multipliers, end.x[slacks:]
        if end.capped is not None:
            caps = jnp.concatenate(
                [rows.caps for rows in blocks if rows.caps is not None]
            )
            multipliers += end.capped * jnp.where(caps < jnp.inf, caps, 0)
        multipliers = _with_faint_forces(plain.stack, x, multipliers)
        is_sound = ~jnp.asarray(self.metric.is_unreliable)
        if not isinstance(frame := self.simplified.part.frame, Euclidean):
            # Its tolerances are in the user's units, which must not matter.
            y, y0 = (frame.whiten(self.bystanders.only_tied(own)) for own in (x, start))
            allowed = promise_at(self.request.tol) / 10 * Scale(max_abs(y0)).of(y)
            scaled = self.bystanders.bounding(
                self.simplified.scaled.stack, self.bystanders.tied
            )
            is_sound &= scaled.violation(y) <= allowed
        is_claimed = has_status(end.status, Status.CONVERGED)
        found = jnp.where(is_claimed, status_of(is_sound), end.status)
        margin, sides = attempt.scale.margin(x), end.sides
        if slacks:
            # A faint spring's slot says little, so x overrules it where x is clear.
            doubt = precision_of(x).rounding_cap * attempt.scale.of(x)
            doubt = jnp.where(sides != 0, doubt, -doubt)
            by_x = plain.stack.split(self.sides(x, multipliers, doubt))
            parts = plain.stack.each(sides, by_x)
            sides = jnp.concatenate(
                [old if b.springs is None else new for b, old, new in parts]
            )
        return Found(
            x,
            multipliers,
            jnp.where(is_open, found, status),
            attempt.steps + end.steps,
            margin,
            sides,
            details=(end.directions, end.rows),
        )

    def quick_solver(self, found: Found) -> BySlots:
        (directions, slots), simplified = found.details, self.simplified
        directions = jnp.where(jnp.isfinite(directions), directions, 0)
        factors = simplified.scaled.backward(jnp.ones_like(found.multipliers))
        is_free = (
            self.bystanders.is_free() if isinstance(self.metric, Weights) else None
        )
        metrics = self.metric, simplified.part.frame
        return BySlots(
            directions, slots, self.stack, self.springs, *metrics, factors, is_free
        )
