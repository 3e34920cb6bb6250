"""Newton's method on the multipliers of a few rows, with each entry's costs kept exact.

The dual function is concave and piecewise quadratic, with the gradient L x − bounds at
x = prox(x0 − Lᵀλ). A step keeps each multiplier within its range, and then searches
along its line. It costs one product of the rows with themselves.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.costs import SoftInterval
from .._atoms.separable import Pieces, Separable
from .._linalg.lapack import cholesky
from .._linalg.roots import find_roots
from .._plan.precision import precision_of, promise_at
from .._problem.blocks import Block
from .._problem.separation import Separation
from .._problem.verdict import status_of
from .._runtime.arrays import (
    Count,
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    epsilon,
    inner,
    matmul,
    max_abs,
    nonzero_or_one,
    norm,
    select,
)
from .._runtime.loops import while_loop
from .base import Iterate, Task, run_loop

_MAX_STEPS = 150
_MAX_BLOCKED = 24  # the solves in one step, as multipliers reach their limits
_DAMPING = 1e-2
_FLAT = 0.1  # the share of its first slope at which a search ends


class _Limits(NamedTuple):
    """Each row's bounds, the cap on its multiplier, and 1 / a spring's penalty."""

    lower: Vector
    upper: Vector
    caps: Vector
    compliance: Vector

    @staticmethod
    def of(block: Block) -> "_Limits":
        atom, bounds = block.atom, block.bounds
        zeros = jnp.zeros_like(bounds.lower)
        caps, compliance = zeros + jnp.inf, zeros
        if isinstance(atom, SoftInterval) and atom.power == 1:
            caps = atom.penalty
        elif isinstance(atom, SoftInterval):
            is_felt = atom.penalty > epsilon(zeros) ** 2
            caps = jnp.where(is_felt, caps, 0)
            compliance = 1 / jnp.where(is_felt, atom.penalty, 1)
        return _Limits(bounds.lower, bounds.upper, caps, compliance)


class _Slope(NamedTuple):
    """The gradient, and how far each multiplier may fall and rise while it holds."""

    gradient: Vector
    least: Vector
    most: Vector

    @property
    def projected(self) -> Vector:
        return jnp.clip(self.gradient, self.least, self.most)

    def room(self, start: Vector | float, step: Vector) -> Vector:
        """The share of its `step` that each multiplier can take."""
        limits = jnp.where(step > 0, self.most, self.least) - start
        return jnp.where(step == 0, jnp.inf, limits / nonzero_or_one(step))


def _ascent(hessian: Matrix, slope: _Slope) -> Vector:
    """Newton's step. Where it would take a multiplier out of range, that one stops."""
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)

    def extend(carry: tuple[Vector, Mask, Flag]) -> tuple[Vector, Mask, Flag]:
        step, is_free, _ = carry
        left = jnp.where(is_free, slope.gradient - matmul(step, hessian), 0)
        matrix = jnp.where(is_free[:, None] & is_free[None], hessian, identity)
        further = cholesky(matrix)(left)
        room = slope.room(step, further)
        share = jnp.clip(jnp.min(room), 0, 1)
        stops = is_free & (room <= share)
        limits = jnp.where(further > 0, slope.most, slope.least)
        step = jnp.where(stops, limits, step + share * further)
        return step, is_free & ~stops, jnp.any(stops)

    is_pinned = (slope.projected == 0) & ((slope.least == 0) | (slope.most == 0))
    start = jnp.zeros_like(slope.gradient), ~is_pinned, jnp.array(True)
    return while_loop(lambda carry: carry[2], extend, start, _MAX_BLOCKED)[0]


class _Dual:
    def __init__(self, task: Task, separation: Separation):
        self.tolerance, self.separation = task.tolerance, separation
        self.x0, self.size = task.problem.x0, task.problem.size
        blocks, zeros = separation.rows.blocks, jnp.zeros(1, self.x0.dtype)
        none = jnp.zeros((0, self.x0.size), self.x0.dtype)
        self.matrix = jnp.concatenate(
            [none, *(b.operator.dense(zeros) for b in blocks)]
        )
        limits = [_Limits.of(block) for block in blocks] + [
            _Limits(zeros - jnp.inf, ball.radius[None], zeros + jnp.inf, zeros)
            for ball in separation.balls
        ]
        self.limits = _Limits(*map(jnp.concatenate, zip(*limits, strict=True)))
        self.onsets = None if separation.balls else separation.atom(zeros).onsets()

    def adjoint(self, multipliers: Vector) -> Vector:
        return matmul(multipliers[: len(self.matrix)], self.matrix)

    def respond(
        self, multipliers: Vector, z: Vector
    ) -> tuple[Separable, Pieces, Vector]:
        atom = self.separation.atom(multipliers)
        face = atom.pieces(z, atom.onsets() if self.onsets is None else self.onsets)
        return atom, face, atom.on_face(face, z)

    def _slope(self, multipliers: Vector, image: Vector) -> _Slope:
        lower, upper, caps, compliance = self.limits
        rises = jnp.where(multipliers == 0, image > upper, multipliers > 0)
        falls = jnp.where(multipliers == 0, image < lower, multipliers < 0)
        bounds = jnp.where(
            rises, upper, jnp.where(falls, lower, jnp.clip(image, lower, upper))
        )
        return _Slope(
            image - bounds - compliance * multipliers,
            jnp.where(falls | (lower == upper), -caps, 0) - multipliers,
            jnp.where(rises | (lower == upper), caps, 0) - multipliers,
        )

    def _search(
        self,
        multipliers: Vector,
        z: Vector,
        x: Vector,
        slope: _Slope,
        step: Vector,
        noise: Scalar,
    ) -> Scalar:
        """The length at which the dual function stops rising."""
        unit, separation = nonzero_or_one(max_abs(step)), self.separation
        direction, shift = step / unit, self.adjoint(step)
        rise, longest = inner(direction, slope.gradient), jnp.min(slope.room(0, step))
        of_balls, bend = direction[len(self.matrix) :], self.limits.compliance * step

        def share_left(lengths: Vector) -> Vector:
            length = jnp.minimum(lengths[0], longest)
            moved = self.respond(multipliers + length * step, z - length * shift)[2]
            change = inner(shift / unit, moved - x) - length * inner(direction, bend)
            change += inner(of_balls, separation.norms(moved) - separation.norms(x))
            left = 1 + change / nonzero_or_one(rise)
            return jnp.where((length == longest) & (left > 0), 0, left)[None]

        flat = jnp.maximum(
            _FLAT, noise * jnp.sum(jnp.abs(direction)) / nonzero_or_one(rise)
        )
        first = (rise > 0).astype(x.dtype)[None]
        found = find_roots(share_left, first, lambda at: jnp.where(at == 0, 0, flat))[0]
        return jnp.minimum(found, longest)

    def advance(self, state: Iterate) -> Iterate:
        multipliers, tolerance, eps = (
            state.multipliers,
            self.tolerance,
            epsilon(self.x0),
        )
        z = self.x0 - self.adjoint(multipliers)
        atom, face, x = self.respond(multipliers, z)
        image = jnp.concatenate([matmul(x, self.matrix.T), self.separation.norms(x)])
        slope, slopes = self._slope(multipliers, image), atom.slopes(face)
        residual = max_abs(slope.projected)
        extent = jnp.maximum(self.size, max_abs(multipliers))
        # With no free entry the function is linear, and a step has no natural length.
        damping = _DAMPING * residual / nonzero_or_one(extent) + 16 * eps
        rows = jnp.vstack([self.matrix, *self.separation.ball_rows(face)])
        hessian = matmul(rows * slopes[None], rows.T)
        step = _ascent(hessian + jnp.diag(self.limits.compliance + damping), slope)

        magnitude = jnp.maximum(norm(x), max_abs(slopes * z) + max_abs(multipliers))
        safe = promise_at(tolerance.relative) / 50 * tolerance.unit(x)
        converged = residual <= tolerance.threshold(x, magnitude)
        converged &= max_abs(slopes * matmul(step, rows)) <= safe
        step = jnp.where(converged, 0, step)
        length = self._search(multipliers, z, x, slope, step, eps * magnitude)
        moved = jnp.clip(length * step, slope.least, slope.most)
        is_at_limit = slope.room(0, step) <= length
        moved = jnp.where(
            is_at_limit, jnp.where(step > 0, slope.most, slope.least), moved
        )
        # On an empty set the multipliers run away, and in rounding errors they stall.
        goes_on = max_abs(multipliers + moved) <= self.size / eps**0.75
        goes_on &= max_abs(moved) > eps * max_abs(multipliers)
        return Iterate(
            state.x,
            jnp.where(goes_on, multipliers + moved, multipliers),
            status_of(converged),
            state.steps + 1,
            goes_on,
        )

    def start(self, multipliers: Vector) -> Vector:
        lower, upper, caps, _ = self.limits
        least, most = (jnp.where(jnp.isinf(own), 0, caps) for own in (lower, upper))
        return jnp.clip(multipliers, -least, most)


def dual_newton(task: Task, start: Iterate, max_steps: Count | int | None) -> Iterate:
    """It passes no verdict on a set that is empty."""
    separation = Separation(task.problem.stack, task.problem.x0)
    dual = _Dual(task, separation)
    first = dual.start(separation.restrict(start.multipliers)[0])
    limit = start.steps + _MAX_STEPS
    end = run_loop(
        dual.advance,
        Iterate(start.x[:0], first, start.status, start.steps, jnp.array(True)),
        limit if max_steps is None else jnp.minimum(limit, max_steps),
        task.plan.finish.grouping,
        goes_on=lambda state: state.memory,
    )
    z = dual.x0 - dual.adjoint(end.multipliers)
    x = dual.respond(end.multipliers, z)[2]
    found = Iterate(x, separation.extend(end.multipliers, z, x), end.status, end.steps)
    is_moderate = max_abs(end.multipliers) <= precision_of(x).max_warm_start * dual.size
    return select(~end.is_open | is_moderate, found, start._replace(steps=end.steps))
