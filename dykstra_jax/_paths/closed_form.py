"""At most one block is left, and it has a direct projection."""

from functools import partial

import jax.numpy as jnp

from .._atoms.base import Face
from .._atoms.costs import SoftInterval
from .._atoms.interval import own_rounding
from .._linalg.structured import is_selection
from .._problem.blocks import Block
from .._problem.verdict import has_status, status_of
from .._runtime.arrays import Scalar, Vector, max_abs
from .._runtime.loops import repeat, when
from .._solution import Status
from .base import AbstractPath, Attempt, Found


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
    @property
    def _mixes_rows(self) -> bool:
        blocks = self.simplified.final.stack.blocks
        return any(block.is_linear and not block.is_entrywise for block in blocks)

    @property
    def repeats(self) -> bool:
        """A set's own projection takes any point. A box with other sets does not."""
        return any(rewrite.needs_face for rewrite in self.simplified.final.rewrites)

    @property
    def pulls(self) -> bool:
        # An equality on a single entry holds it from any distance.
        return super().pulls and (self.repeats or self._mixes_rows)

    def find(self, attempt: Attempt) -> Found:
        final, metric = self.simplified.final, self.metric
        y = y0 = metric.whiten(
            self.bystanders.only_tied(attempt.start, self.bystanders.edge)
        )
        face, multipliers, x = None, y0[:0], metric.restore(y0)
        for block in final.stack.blocks:
            image = block.operator.apply(y0)
            face = block.atom.face(image, 0.0)
            y = _project(block, face, y0)
            if self._mixes_rows:
                is_far = max_abs(attempt.start) > 5 * attempt.scale.size(
                    metric.restore(y)
                )
                y = when(is_far, partial(repeat, 3, partial(_again, block, face), y), y)
            x, own = metric.restore(y), block.operator.apply(y0 - y)
            if isinstance(block.atom, SoftInterval):
                own = block.atom.pull_of_rows(image, block.operator.row_squares(y0))
            multipliers = final.backward(own, face, y0)
            margin = metric.shrinkage * attempt.scale.margin(x)
            face = block.atom.tightened(face, image, margin)
        status = self.simplified.status
        status = jnp.where(
            has_status(status, Status.MAX_STEPS), status_of(True), status
        )
        return Found(
            x, multipliers, self.simplified.doubted(status), attempt.steps, face
        )

    def differentiable(self, start: Vector, found: Found, stretch: Scalar) -> Vector:
        y = y0 = self.metric.whiten(start)
        for block in self.simplified.final.stack.blocks:
            y = _project(block, found.details, y0)
        return self.restored(y, y0, start)
