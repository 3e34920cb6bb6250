"""Dykstra's step with spectral step lengths, and then with momentum.

Dykstra's step is a proximal gradient step on the dual problem. Stretching it to the
length of Barzilai and Borwein ("Two-point step size gradient methods") is fastest on
most problems, but may stall. An example that falls behind therefore returns to its
best point and goes on with Nesterov's momentum, restarted as by O'Donoghue and
Candès ("Adaptive restart for accelerated gradient schemes").
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._linalg.krylov import largest_eigenvalue
from .._problem.blocks import Stack
from .._problem.split import Split
from .._problem.verdict import blurred, optimality_residual, proves_empty, status_of
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    inner,
    matmul,
    nonzero_or_one,
    norm,
    select,
)
from .._runtime.loops import repeat, when
from .base import Iterate, Task

_MAX_STRETCH = 1e4
_GRACE = 4  # how many factors of e an example may lag behind the pace
_CERTIFICATE_PERIOD = 32
_SAMPLE = 16
_MAX_SPREAD = 100


class _Position(NamedTuple):
    multipliers: Vector
    image: Vector  # L x at these multipliers
    length: Scalar  # of the next step
    momentum: tuple[Vector, Scalar] | None  # the last plain step's end; steps in a row


class Memory(NamedTuple):
    """The iterate itself is the best point so far; `position` is the current one."""

    position: _Position
    residual: Scalar
    first_residual: Scalar
    is_spectral: Flag


def _spread(stack: Stack, like: Vector) -> Scalar | float:
    """How unlike the lengths of rows are, where a set keeps them from being scaled."""
    spread = 1
    for block in stack.blocks:
        if not (block.is_rowwise or block.is_direct or block.operator.has_unit_rows):
            lengths = block.operator.row_norms(like)
            shares = jnp.max(lengths) / jnp.where(lengths > 0, lengths, jnp.inf)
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
        # Only a finish can take over where these steps cannot see.
        self.spread = 1 if with_momentum else _spread(split.rest, split.problem.x0)
        self.plain_length = 1 / self._lipschitz_constant()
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
        estimate = largest_eigenvalue(
            lambda v: rest.apply(jacobian(rest.adjoint(v))),
            rest.rows,
            self.split.problem.x0,
        )
        return 1.1 * jnp.maximum(estimate, 0.1)

    def _evaluate(self, multipliers: Vector) -> tuple[Vector, Vector]:
        if self.gram is None:
            x = self.split.point(multipliers)
            return x, self.rest.apply(x)
        x = self.sample_at_zero - matmul(multipliers, self.lift)
        return x, self.image_at_zero - matmul(multipliers, self.gram.matrix)

    def _measure(
        self, x: Vector, position: _Position, steps: Count
    ) -> tuple[Scalar, Scalar]:
        residual, magnitude = optimality_residual(
            self.rest, position.image, position.multipliers
        )
        residual = blurred(self.split.problem.stack, residual, position.multipliers)
        if self.carries_x:  # a costly projection mixes all entries' rounding errors
            magnitude = jnp.maximum(magnitude, norm(x) / 2)
        return residual, self.tolerance.threshold_after(
            steps, x, magnitude, self.spread
        )

    def _at_rest(self, multipliers: Vector, image: Vector) -> _Position:
        zero = jnp.zeros((), image.dtype)
        momentum = (multipliers, zero) if self.with_momentum else None
        return _Position(multipliers, image, zero + self.plain_length, momentum)

    def _carried(self, x: Vector) -> Vector:
        return x if self.carries_x else x[:0]

    def start(self, iterate: Iterate) -> Iterate:
        multipliers = self.split.restrict(iterate.multipliers)
        x, image = self._evaluate(multipliers)
        position = self._at_rest(multipliers, image)
        residual, threshold = self._measure(x, position, iterate.steps)
        status = status_of(residual <= threshold, invalid=jnp.isnan(residual))
        return Iterate(
            self._carried(x),
            multipliers,
            jnp.where(iterate.is_open, status, iterate.status),
            iterate.steps,
            Memory(position, residual, residual, jnp.array(True)),
        )

    def _step(
        self, old: _Position, is_spectral: Flag, unit: Scalar
    ) -> tuple[Vector, _Position]:
        """`unit` is a typical length, which keeps products from overflowing."""
        z = old.multipliers * (1 / old.length) + old.image
        multipliers = old.length * self.rest.at_step(old.length).outside(z)
        move = (multipliers - old.multipliers) * (1 / unit)
        momentum = None
        if old.momentum is not None:
            previous, count = old.momentum
            drift = multipliers - previous
            count = jnp.where(is_spectral | (inner(move, drift) < 0), 0, count + 1)
            momentum = multipliers, count
            multipliers = multipliers + count / (count + 3) * drift
        x, image = self._evaluate(multipliers)
        curvature = inner(move, old.image - image) / unit
        length = jnp.where(
            curvature > 0,
            inner(move, move) / nonzero_or_one(curvature),
            10 * old.length,
        )
        longest = jnp.where(is_spectral, _MAX_STRETCH, 1) * self.plain_length
        length = jnp.clip(length, self.plain_length, longest).astype(z.dtype)
        return x, _Position(multipliers, image, length, momentum)

    def _is_on_course(self, memory: Memory, best: Scalar, steps: Count) -> Flag:
        due = jnp.exp(_GRACE - (steps - self.earlier).astype(best.dtype) / self.pace)
        return best <= memory.first_residual * due

    def advance(self, state: Iterate) -> Iterate:
        memory: Memory = state.memory
        unit = nonzero_or_one(memory.first_residual)
        if self.stride == 1:
            x, position = self._step(memory.position, memory.is_spectral, unit)
        else:
            position = repeat(
                self.stride,
                lambda old: self._step(old, memory.is_spectral, unit)[1],
                memory.position,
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
                lambda: self._at_rest(multipliers, self._evaluate(multipliers)[1]),
                position,
            )
            empty = when(
                ~is_spectral & (steps % _CERTIFICATE_PERIOD < self.stride),
                lambda: self._proves_empty(
                    state, state._replace(x=x, multipliers=multipliers), threshold
                ),
                jnp.array(False),
            )
        memory = Memory(position, best, memory.first_residual, is_spectral)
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
