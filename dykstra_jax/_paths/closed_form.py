"""At most one block is left, and it has a direct projection."""

import dataclasses
from functools import partial

import jax.numpy as jnp

from .._atoms.base import Face
from .._atoms.costs import SoftInterval
from .._atoms.interval import own_rounding
from .._derivative.by_rows import ByRows
from .._linalg.structured import is_selection
from .._lowering.simplify import Simplified
from .._plan.iteration import plan_iteration
from .._problem.blocks import Block
from .._problem.verdict import has_status, status_of
from .._runtime.arrays import Scalar, Vector, constant, epsilon, max_abs
from .._runtime.loops import repeat, when
from .._solution import Status
from .base import AbstractPath, Attempt, Found, Request
from .iterating import by_rows


def _project(block: Block, face: Face, y0: Vector) -> Vector:
    operator, atom = block.operator, block.atom
    if isinstance(atom, SoftInterval) and not is_selection(operator):
        pull = atom.pull_of_rows(operator.apply(y0), operator.row_squares(y0))
        return y0 - operator.adjoint(pull)
    return block.through(lambda z: atom.on_face(face, z), y0)


def _again(block: Block, face: Face, old: Vector) -> Vector:
    """Rows leave the rounding error of a far point, which a repeat takes out."""
    new = _project(block, face, old)
    return jnp.where(jnp.abs(new) < 2 * own_rounding(new - old), 0, new)


class ClosedForm(AbstractPath):
    def __init__(self, simplified: Simplified, request: Request):
        super().__init__(simplified, request)
        # With one attempt, one evaluation serves the value and the derivative.
        self._only = (
            None
            if self.repeats
            else self._solve(self.simplified.moving(self.first_reach)[0])
        )

    @property
    def _mixes_rows(self) -> bool:
        blocks = self.simplified.final.stack.blocks
        return any(block.is_linear and not block.is_entrywise for block in blocks)

    @property
    def _takes_any_point(self) -> bool:
        """A set's own projection does. A box with other sets does not."""
        return not (self.simplified.doubts or self.simplified.is_searched)

    @property
    def repeats(self) -> bool:
        return not self._takes_any_point or self.simplified.part.may_lose_digits

    @property
    def pulls(self) -> bool:
        # An equality on a single entry holds it from any distance.
        return super().pulls and (self._mixes_rows or not self._takes_any_point)

    @property
    def headroom(self) -> float:
        return super().headroom / epsilon(self.simplified.part.zero) ** 0.25

    def _solve(
        self, start: Vector, face: Face | None = None
    ) -> tuple[Face, Vector, Vector]:
        """The face, and the point and its projection in the coordinates y = R x."""
        y = y0 = self.metric.whiten(start)
        for block in self.simplified.final.stack.blocks:
            if face is None:
                face = constant(block).atom.face(
                    constant(block.operator.apply(y0)), 0.0
                )
            y = _project(block, face, y0)
        return face, y0, y

    def find(self, attempt: Attempt) -> Found:
        final, metric = self.simplified.final, self.metric
        start = self.bystanders.only_tied(attempt.start, self.bystanders.edge)
        face, y0, y = self._only or self._solve(start)
        multipliers, margin = y0[:0], attempt.scale.margin(metric.restore(y))
        for block in final.stack.blocks:
            if self._mixes_rows:
                is_far = max_abs(attempt.start) > 5 * attempt.scale.size(
                    metric.restore(y)
                )
                y = when(is_far, partial(repeat, 3, partial(_again, block, face), y), y)
            image, own = block.operator.apply(y0), block.operator.apply(y0 - y)
            if isinstance(block.atom, SoftInterval):
                own = block.atom.pull_of_rows(image, block.operator.row_squares(y0))
            multipliers = final.backward(own, face, y0)
            margin = attempt.scale.margin(metric.restore(y))
            face = block.atom.tightened(face, image, metric.shrinkage * margin)
        status = self.simplified.final_status
        status = jnp.where(
            has_status(status, Status.MAX_STEPS), status_of(True), status
        )
        x, sides = metric.restore(y), None
        if self.simplified.doubts:  # nor can it tell a conflict from a thin wedge
            is_sound = has_status(self.simplified.doubted(status), Status.CONVERGED)
            status = jnp.where(is_sound, status, self.simplified.status)
            sides = self.sides(x, multipliers, margin)
        return Found(x, multipliers, status, attempt.steps, margin, sides, details=face)

    def differentiable(self, found: Found, reach: Scalar | None) -> Vector:
        start, _ = self.simplified.moving(reach)
        _, y0, y = self._only or self._solve(start, found.details)
        return self.simplified.restored(self.metric, y, y0, start)

    def quick_solver(self, found: Found) -> ByRows | None:
        plan = plan_iteration(self.simplified.final.stack, found.x.size)
        return by_rows(self.simplified, dataclasses.replace(plan, kept=0), None)
