"""Newton's method on the multipliers of a few rows, with each entry's costs kept exact.

The dual function is concave and piecewise quadratic, with the gradient L x − bounds at
x = prox(x0 − Lᵀλ). A step keeps each multiplier within its range, and then searches
along its line. It costs one product of the rows with themselves.
"""

import jax.numpy as jnp

from .._atoms.separable import Pieces, Separable
from .._constants.precision import DOUBLE, precision_of, promise_at
from .._linalg.lapack import cholesky
from .._linalg.roots import find_roots
from .._methods.base import Iterate, Task, run_loop
from .._problem.row_limits import RowLimits, Slope
from .._problem.separation import Separation
from .._problem.verdict import status_of
from .._runtime.arrays import (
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
    strict_max,
    tiny,
)

_MAX_STEPS = 150
_DAMPING = 1e-2
_FLAT = 0.1  # the share of its first slope at which a search ends


def _ascent(hessian: Matrix, slope: Slope) -> Vector:
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)

    def solve(is_free: Mask, rhs: Vector) -> Vector:
        matrix = jnp.where(is_free[:, None] & is_free[None], hessian, identity)
        return cholesky(matrix)(rhs)

    return slope.ascent(lambda step: matmul(step, hessian), solve)


class _Dual:
    def __init__(self, task: Task, separation: Separation):
        self.tolerance, self.separation = task.tolerance, separation
        self.x0, self.size = task.problem.x0, task.problem.size
        blocks, zeros = separation.rows.blocks, jnp.zeros(1, self.x0.dtype)
        none = jnp.zeros((0, self.x0.size), self.x0.dtype)
        self.matrix = jnp.concatenate(
            [none, *(b.operator.dense(zeros) for b in blocks)]
        )
        limits = [RowLimits.of(block, epsilon(zeros) ** 2) for block in blocks] + [
            RowLimits(zeros - jnp.inf, ball.radius[None], zeros + jnp.inf, zeros)
            for ball in separation.balls
        ]
        self.limits = RowLimits.joined(limits)
        self.onsets = None if separation.balls else separation.atom(zeros).onsets()

    def adjoint(self, multipliers: Vector) -> Vector:
        return matmul(multipliers[: len(self.matrix)], self.matrix)

    def respond(
        self, multipliers: Vector, z: Vector
    ) -> tuple[Separable, Pieces, Vector]:
        atom = self.separation.atom(multipliers)
        face = atom.pieces(z, atom.onsets() if self.onsets is None else self.onsets)
        return atom, face, atom.on_face(face, z)

    def _search(
        self,
        multipliers: Vector,
        z: Vector,
        x: Vector,
        slope: Slope,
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
        first = (rise > tiny(rise)).astype(x.dtype)[None]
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
        slope, slopes = self.limits.slope(multipliers, image), atom.slopes(face)
        residual = max_abs(slope.projected)
        extent = jnp.maximum(self.size, max_abs(multipliers))
        # With no free entry the function is linear, and a step has no natural length.
        precision = precision_of(x)
        damping = (
            _DAMPING * residual / nonzero_or_one(extent) + 16 * eps + precision.damping
        )
        rows = jnp.vstack([self.matrix, *self.separation.ball_rows(face)])
        hessian = matmul(rows * slopes[None], rows.T)
        step = _ascent(hessian + jnp.diag(self.limits.compliance + damping), slope)

        magnitude = jnp.maximum(norm(x), max_abs(slopes * z) + max_abs(multipliers))
        safe = promise_at(tolerance.relative) / 50 * tolerance.unit(x)
        converged = residual <= tolerance.threshold(
            x, magnitude
        ) + 2 * precision.rounding * tolerance.unit(x)
        # A firm spring lets the force on its entry change, and x barely move.
        push = jnp.where(slopes > 0, matmul(step, rows), 0)
        converged &= max_abs(slopes * push) <= safe
        converged &= max_abs(push) <= safe + precision.promise * extent
        step = jnp.where(converged, 0, step)
        length = self._search(multipliers, z, x, slope, step, eps * magnitude)
        moved = jnp.clip(length * step, slope.least, slope.most)
        is_at_limit = slope.room(0, step) <= length
        moved = jnp.where(
            is_at_limit, jnp.where(step > 0, slope.most, slope.least), moved
        )
        # On an empty set the multipliers run away, and in rounding errors they stall.
        goes_on = strict_max(jnp.abs(multipliers + moved)) <= self.size / eps**0.75
        goes_on &= max_abs(moved) > eps * max_abs(multipliers)
        return Iterate(
            state.x,
            jnp.where(goes_on, multipliers + moved, multipliers),
            status_of(converged),
            state.steps + 1,
            goes_on,
        )


def dual_newton(task: Task, start: Iterate, max_steps: int) -> Iterate:
    """It passes no verdict on a set that is empty."""
    separation = Separation(task.problem.stack, task.problem.x0)
    dual = _Dual(task, separation)
    first = dual.limits.admissible(separation.restrict(start.multipliers)[0])
    limit = start.steps + _MAX_STEPS
    end = run_loop(
        dual.advance,
        Iterate(start.x[:0], first, start.status, start.steps, jnp.array(True)),
        jnp.minimum(limit, max_steps),
        task.plan.grouping,
        goes_on=lambda state: state.memory,
    )
    z = dual.x0 - dual.adjoint(end.multipliers)
    x = dual.respond(end.multipliers, z)[2]
    found = Iterate(x, separation.extend(end.multipliers, z, x), end.status, end.steps)
    is_moderate = max_abs(end.multipliers) <= DOUBLE.max_warm_start * dual.size
    return select(~end.is_open | is_moderate, found, start._replace(steps=end.steps))
