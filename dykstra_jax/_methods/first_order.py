"""The first-order iteration: strides of stretched steps, and the tests between them.

Stretched steps are fastest on most problems, but may stall. An example that falls
behind therefore returns to its best point, and goes on with momentum or the core.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._constants.platforms import NOWHERE
from .._linalg.krylov import largest_eigenvalue
from .._problem.blocks import Stack
from .._problem.split import Split
from .._problem.verdict import blurred, optimality, proves_empty, status_of
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    matmul,
    nonzero_or_one,
    norm,
    select,
    vanishes,
)
from .._runtime.loops import repeat, when
from .._runtime.platforms import on_platform
from .base import Iterate, Task
from .steps import Position, QuasiNewtonRule, SpectralRule, Stepping

_GRACE = 4  # how many factors of e an example may lag behind the pace
_CERTIFICATE_PERIOD = 32
_MARGIN = 1.1  # on the norm that sets the plain step
_SAMPLE = 16
_MAX_SPREAD = 100


class Memory(NamedTuple):
    """The iterate itself is the best point so far; `position` is the current one."""

    position: Position
    residual: Scalar
    first_residual: Scalar
    threshold: Scalar  # at the last test
    is_spectral: Flag


def _spread(stack: Stack, like: Vector) -> Scalar | float:
    """How unlike the lengths of rows are, where a set keeps them from being scaled."""
    spread = 1
    for block in stack.blocks:
        if not (block.is_rowwise or block.is_direct or block.operator.has_unit_rows):
            lengths = block.operator.row_norms(like)
            shares = jnp.max(lengths) / jnp.where(vanishes(lengths), jnp.inf, lengths)
            spread = jnp.maximum(spread, jnp.minimum(jnp.max(shares), _MAX_SPREAD))
    return spread


class FirstOrder:
    """The iteration for one problem. Its iterates hold the multipliers of the rest.

    Args:
        pace: Spectral steps go on while the residual falls by e in this many.
        with_momentum: Whether momentum takes over then. If not, the caller stops.
        stride: The steps between tests.
        earlier: The steps taken before this iteration.
    """

    def __init__(
        self, task: Task, pace: float, with_momentum: bool, stride: int, earlier: Count
    ):
        split = Split(task.problem, task.plan.kept)
        self.split, self.rest, self.tolerance = split, split.rest, task.tolerance
        self.pace, self.with_momentum, self.stride = pace, with_momentum, stride
        self.gram, self.earlier = task.gram, earlier
        self.is_light = task.plan.is_light
        # Only the core can take over where these steps cannot see.
        self.spread = 1 if with_momentum else _spread(split.rest, split.problem.x0)
        stepping = Stepping(self.rest, self._evaluate, 1 / self._lipschitz_constant())
        self.spectral = SpectralRule(stepping, with_momentum)
        self.quasi_newton = QuasiNewtonRule(stepping)
        self.is_quasi_newton = NOWHERE if with_momentum else task.plan.quasi_newton
        if self.gram is not None:
            zeros = jnp.zeros(self.rest.rows, split.problem.x0.dtype)
            x = split.point(zeros)
            self.image_at_zero = self.rest.apply(x)
            # x is now needed only for its scale, which a few entries bound from below.
            self.sample_at_zero, self.lift = x[:_SAMPLE], self.gram.lift[:, :_SAMPLE]
        # Unless x is costly, finding it again is cheaper than carrying it along.
        self.carries_x = split.kept is not None and split.kept.atom.is_costly

    def _lipschitz_constant(self) -> Scalar | float:
        rest, jacobian = self.rest, self.split.constant_jacobian()
        if len(rest.blocks) == 1 and rest.blocks[0].is_direct:
            return 1.0
        if self.gram is not None and not self.with_momentum:
            # Stretched steps need only some bound, and Gershgorin's takes no iterating.
            return jnp.max(jnp.sum(jnp.abs(self.gram.matrix), axis=1), initial=0.1)
        if len(rest.blocks) == 1 and (known := rest.blocks[0].operator.squared_norm):
            return _MARGIN * known
        estimate = largest_eigenvalue(
            lambda v: rest.apply(jacobian(rest.adjoint(v))),
            rest.rows,
            self.split.problem.x0,
        )
        return _MARGIN * jnp.maximum(estimate, 0.1)

    def _evaluate(self, multipliers: Vector) -> tuple[Vector, Vector]:
        if self.gram is None:
            x = self.split.point(multipliers)
            return x, self.rest.apply(x)
        x = self.sample_at_zero - matmul(multipliers, self.lift)
        return x, self.image_at_zero - matmul(multipliers, self.gram.matrix)

    def _measure(
        self, x: Vector, position: Position, steps: Count
    ) -> tuple[Scalar, Scalar]:
        both = optimality(self.rest, position.image, position.multipliers)
        residual, magnitude = map(self.rest.length, both)
        residual = blurred(self.split.problem.stack, residual, position.multipliers)
        if self.carries_x:  # a costly projection mixes all entries' rounding errors
            magnitude = jnp.maximum(magnitude, norm(x) / 2)
        return residual, self.tolerance.threshold_after(
            steps, x, magnitude, self.spread
        )

    def _carried(self, x: Vector) -> Vector:
        return x if self.carries_x else x[:0]

    def start(self, iterate: Iterate) -> Iterate:
        multipliers = self.split.restrict(iterate.multipliers)
        x, image = self._evaluate(multipliers)
        # Every platform carries the same arrays, whichever rule it takes.
        rule = self.quasi_newton if any(self.is_quasi_newton) else self.spectral
        position = rule.start(multipliers, image)
        residual, threshold = self._measure(x, position, iterate.steps)
        status = status_of(residual <= threshold, invalid=jnp.isnan(residual))
        return Iterate(
            self._carried(x),
            multipliers,
            jnp.where(iterate.is_open, status, iterate.status),
            iterate.steps,
            Memory(position, residual, residual, threshold, jnp.array(True)),
        )

    def _is_on_course(self, memory: Memory, best: Scalar, steps: Count) -> Flag:
        due = jnp.exp(_GRACE - (steps - self.earlier).astype(best.dtype) / self.pace)
        return best <= memory.first_residual * due

    def advance(self, state: Iterate) -> Iterate:
        memory: Memory = state.memory
        unit = nonzero_or_one(memory.first_residual)

        def step(old: Position) -> tuple[Vector, Position]:
            def by_rule(is_quasi_newton: bool) -> tuple[Vector, Position]:
                if is_quasi_newton:
                    return self.quasi_newton.step(old, unit, memory.threshold)
                return self.spectral.step(old, unit, memory.is_spectral)

            return on_platform(self.is_quasi_newton, by_rule)

        if self.stride == 1:
            x, position = step(memory.position)
        else:
            position = repeat(
                self.stride, lambda old: step(old)[1], memory.position, self.is_light
            )
            x, _ = self._evaluate(position.multipliers)
        steps = state.steps + self.stride
        residual, threshold = self._measure(x, position, steps)
        converged = residual <= threshold
        x, multipliers, best = select(
            converged | ~memory.is_spectral | (residual < memory.residual),
            (self._carried(x), position.multipliers, residual),
            (state.x, state.multipliers, memory.residual),
        )
        is_spectral = memory.is_spectral & self._is_on_course(memory, best, steps)
        empty = False
        if self.with_momentum:
            position = when(
                memory.is_spectral & ~is_spectral,
                lambda: self.spectral.start(
                    multipliers, self._evaluate(multipliers)[1]
                ),
                position,
            )
            empty = when(
                ~is_spectral & (steps % _CERTIFICATE_PERIOD < self.stride),
                lambda: self._proves_empty(
                    state, state._replace(x=x, multipliers=multipliers), threshold
                ),
                jnp.array(False),
            )
        memory = Memory(position, best, memory.first_residual, threshold, is_spectral)
        return Iterate(x, multipliers, status_of(converged, empty), steps, memory)

    def _proves_empty(self, before: Iterate, after: Iterate, threshold: Scalar) -> Flag:
        x, multipliers, *_ = self.finish(after)
        change = multipliers - self.finish(before).multipliers
        stack = self.split.problem.stack
        anchors = stack.nearest(stack.apply(x) + multipliers)
        return proves_empty(
            self.split.problem, self.tolerance.metric, x, anchors, change, threshold
        )

    def finish(self, state: Iterate) -> Iterate:
        """The iterate in terms of the whole problem."""
        x = state.x if self.carries_x else self.split.point(state.multipliers)
        multipliers = self.split.extend(state.multipliers, x)
        return Iterate(x, multipliers, state.status, state.steps)
