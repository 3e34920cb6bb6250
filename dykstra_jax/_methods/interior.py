"""Interior-point steps, which bring a long polyhedral problem near its face.

Newton steps may change that face one row at a time. These take a few dozen, whatever
the length. They are those of Mehrotra ("On the implementation of a primal-dual interior
point method"), with a proximal term on the multipliers, so that rows may be dependent.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._atoms.interval import joined
from .._linear_solvers.base import AbstractSolver, Inverse
from .._plan.precision import precision_of
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    concatenate,
    max_abs,
    nonzero_or_one,
    select,
    split,
)
from .._runtime.loops import repeat
from .._runtime.queue import queued_loop
from .base import Iterate, Task

_MAX_STEPS = 80
_MAX_IDLE = 12
_TO_BOUNDARY = 0.995

# For the lower bounds and for the upper ones, in the blocks that are not equalities.
BySide = Float[Array, "2 rows"]


class _Point(NamedTuple):
    """In units of the problem's size. Sides that do not exist have a pull of zero."""

    x: Vector
    multipliers: Vector
    slacks: BySide
    pulls: BySide

    def moved(self, step: "_Point", length: Scalar) -> "_Point":
        return jax.tree.map(lambda old, change: old + length * change, self, step)

    def room(self, step: "_Point") -> Scalar:
        """How far it can go before a slack or a pull is zero."""
        rates = jnp.maximum(
            -step.slacks / self.slacks, -step.pulls / nonzero_or_one(self.pulls)
        )
        return 1 / jnp.maximum(jnp.max(rates, initial=0), 1e-3)


class _Progress(NamedTuple):
    point: _Point
    best: tuple[Vector, Vector, Scalar]  # x, the multipliers, and their error
    idle: Count
    steps: Count


class _Barrier:
    def __init__(self, task: Task, solver: AbstractSolver, start: Iterate):
        self.stack, self.solver = task.problem.stack, solver
        self.unit = nonzero_or_one(task.problem.size)
        self.x0, slope = task.problem.x0 / self.unit, task.problem.slope
        self.problem = dataclasses.replace(
            task.problem, x0=self.x0, slope=None if slope is None else slope / self.unit
        )
        bounds = joined([block.bounds for block in self.stack.blocks])
        bounds, self.precision = bounds.mapped(1 / self.unit), precision_of(start.x)
        self.lower = bounds.lower
        self.is_fixed = bounds.upper - bounds.lower <= self.precision.rank
        self.limits = jnp.stack([self._sided(bounds.lower), self._sided(bounds.upper)])
        self.exists: Bool[Array, "2 rows"] = (
            jnp.isfinite(self.limits) & ~self._sided(self.is_fixed)[None]
        )
        self.signs = jnp.array([[-1], [1]], start.x.dtype)

    def _sided(self, stacked: Array) -> Array:
        parts = [own for b, own in self.stack.each(stacked) if not b.is_equalities]
        return concatenate(parts, stacked)

    def _on_all_rows(self, sided: Vector) -> Vector:
        blocks = self.stack.blocks
        parts = iter(split(sided, (b.rows for b in blocks if not b.is_equalities)))
        return jnp.concatenate(
            [
                jnp.zeros(b.rows, sided.dtype) if b.is_equalities else next(parts)
                for b in blocks
            ]
        )

    def _gap(self, point: _Point) -> Scalar:
        count = jnp.maximum(jnp.sum(self.exists), 1).astype(point.x.dtype)
        return jnp.sum(point.slacks * point.pulls) / count

    def first_point(self) -> _Point:
        lower, upper = self.limits
        margin = jnp.minimum((upper - lower) / 2, 1)
        inside = jnp.clip(
            self._sided(self.stack.apply(self.x0)), lower + margin, upper - margin
        )
        slacks = jnp.where(self.exists, self.signs * (self.limits - inside[None]), 1)
        slacks = jnp.where(self.exists, jnp.maximum(slacks, margin[None]), 1)
        pulls = jnp.where(self.exists, 1 / slacks, 0)
        return _Point(self.x0, self._on_all_rows(pulls[1] - pulls[0]), slacks, pulls)

    def _residuals(self, point: _Point) -> tuple[Vector, Vector]:
        """Of stationarity, and of L x against where the nearer slack puts it."""
        places = self.limits - self.signs * point.slacks
        slacks = jnp.where(self.exists, point.slacks, jnp.inf)
        image = self.stack.apply(point.x)
        place = jnp.where(
            slacks[0] < slacks[1],
            places[0],
            jnp.where(self.exists[1], places[1], self._sided(image)),
        )
        place = jnp.where(self.is_fixed, self.lower, self._on_all_rows(place))
        return -self.problem.imbalance(point.x, point.multipliers), place - image

    def error(self, point: _Point) -> Scalar:
        dual, primal = self._residuals(point)
        undecided = max_abs(jnp.minimum(point.slacks, point.pulls))
        return jnp.maximum(jnp.maximum(max_abs(dual), max_abs(primal)), undecided)

    def _step(
        self,
        point: _Point,
        residuals: tuple[Vector, Vector],
        solve: Inverse,
        stiffness: Vector,
        weights: Vector,
        target: BySide,
    ) -> _Point:
        """Newton's, towards slacks and pulls whose products are `target`."""
        dual, primal = residuals
        wanted = jnp.where(self.exists, target / point.slacks - point.pulls, 0)
        push = wanted[1] - wanted[0]
        pulls = weights * (primal - self._on_all_rows(push / nonzero_or_one(stiffness)))
        move = solve(dual + self.stack.adjoint(pulls), pulls)
        along = self.stack.apply(move)
        change = weights * along - pulls
        # Of two formulas for the same thing, each is exact where the other cancels.
        shift = jnp.where(
            stiffness > 1,
            (self._sided(change) - push) / nonzero_or_one(stiffness),
            self._sided(along - primal - change / self.precision.max_penalty),
        )
        slacks = jnp.where(self.exists, -self.signs * shift[None], 0)
        return _Point(
            move, change, slacks, wanted - point.pulls / point.slacks * slacks
        )

    def advance(self, point: _Point) -> _Point:
        stiffness, largest = (
            jnp.sum(point.pulls / point.slacks, 0),
            self.precision.max_penalty,
        )
        weights = self._on_all_rows(stiffness / (1 + stiffness / largest))
        weights = jnp.where(self.is_fixed, largest, weights)
        solve, gap = self.solver.weighted_inverse(self.stack, weights), self._gap(point)
        residuals = self._residuals(point)

        def predict_then_correct(carry: tuple[BySide, _Point]) -> tuple[BySide, _Point]:
            step = self._step(point, residuals, solve, stiffness, weights, carry[0])
            reached = self._gap(point.moved(step, jnp.minimum(point.room(step), 1)))
            centre = jnp.minimum(reached / nonzero_or_one(gap), 1) ** 3 * gap
            return centre - step.slacks * step.pulls, step

        _, step = repeat(2, predict_then_correct, (jnp.zeros_like(point.slacks), point))
        return point.moved(step, jnp.minimum(_TO_BOUNDARY * point.room(step), 1))


def interior_steps(
    task: Task, solver: AbstractSolver, start: Iterate, is_due: Flag, max_steps: int
) -> Iterate:
    """A start for the finish, if one `is_due`. It passes no verdict."""
    barrier = _Barrier(task, solver, start)
    limit = jnp.minimum(_MAX_STEPS, (max_steps - start.steps) // 2)

    def advance(old: _Progress) -> _Progress:
        point = barrier.advance(old.point)
        error = barrier.error(point)
        best = select(
            error < old.best[2], (point.x, point.multipliers, error), old.best
        )
        # Far from the end, many short steps are needed just to grow the multipliers.
        is_near = old.best[2] < barrier.precision.tol**0.5
        idle = jnp.where(
            error < 0.9 * old.best[2], 0, old.idle + jnp.where(is_near, 4, 0)
        )
        idle = jnp.where(jnp.isfinite(error), idle, _MAX_IDLE).astype(jnp.int32)
        return _Progress(point, best, idle, old.steps + 1)

    def goes_on(old: _Progress) -> Flag:
        is_near_enough = old.best[2] <= 10 * barrier.precision.tol
        return is_due & ~is_near_enough & (old.idle < _MAX_IDLE) & (old.steps < limit)

    point, none = barrier.first_point(), jnp.int32(0)
    first = _Progress(
        point, (point.x, point.multipliers, jnp.inf + barrier.unit), none, none
    )
    end = queued_loop(goes_on, advance, first, task.plan.finish.grouping)
    x, multipliers = select(
        end.best[2] < barrier.precision.tol**0.25,
        (barrier.unit * end.best[0], barrier.unit * end.best[1]),
        (start.x, start.multipliers),
    )
    return start._replace(x=x, multipliers=multipliers, steps=start.steps + end.steps)
