"""Boyle and Dykstra's algorithm."""

from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.base import AbstractAtom
from .._constants.precision import precision_of
from .._problem.blocks import Block, Problem, Stack
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    epsilon,
    inner,
    nonzero_or_one,
    norm,
)
from .._runtime.loops import when
from .base import Iterate, Outcome, Task
from .entropic.rounds import entropic_cycles
from .entropic.task import EntropicEnd, EntropicTask
from .order import KeyData, Order, as_key_data
from .perkins import PerkinsBound, obstacle_to_bound
from .sweep import AbstractSweepMethod, ErrorBound, Sweep, Sweeper, last_sweep

_RULES = ("increments", "distance", "certified")


def visit(
    block: Block, x: Vector, multipliers: Vector, order: Order, remembers: bool
) -> tuple[Vector, tuple[Vector, Vector, Vector]]:
    """Projects onto one set, or onto its rows in turn, after restoring its increment.

    If the block has no direct projection, this is a proximal gradient step on its
    multipliers, which has the same limit.

    Returns:
        The new x, and the block's multipliers, anchors and their changes.
    """
    operator, atom = block.operator, block.atom

    def update(
        image: Vector, old: Vector, atom: AbstractAtom, length: Scalar | float = 1.0
    ):
        z = image + old / length if remembers else image
        anchor = atom.at_step(length).nearest(z)
        new = length * (z - anchor) + (0 if remembers else old)
        return new, anchor, length * (image - anchor)

    if block.is_direct or not block.is_rowwise:
        new, anchors, change = update(operator.apply(x), multipliers, atom)
        return x - operator.adjoint(change), (new, anchors, change)

    def visit_row(x: Vector, row: tuple[Count, Scalar, AbstractAtom]):
        index, old, bounds = row
        normal = operator.row(index, x)
        length = 1 / nonzero_or_one(inner(normal, normal))
        new, anchor, change = update(inner(normal, x), old, bounds, length)
        return x - change * normal, (new, anchor, change)

    return order.over_rows(visit_row, x, (jnp.arange(block.rows), multipliers, atom))


def cycle(
    stack: Stack, x: Vector, multipliers: Vector, order: Order, remembers: bool = True
) -> Sweep:
    x, (multipliers, anchors, changes) = order.over_blocks(
        partial(visit, remembers=remembers), stack, x, multipliers, outputs=3
    )
    return Sweep(x, multipliers, anchors, norm(changes), norm(changes))


class Cyclic(AbstractSweepMethod):
    """Dykstra's algorithm as published. One step is one cycle.

    It visits the sets in the order given, and a polyhedron's rows in order, storing
    one scalar for each row as Hildreth does. See Boyle and Dykstra, "A method for
    finding projections onto the intersection of convex sets in Hilbert spaces".

    Args:
        stop: The stopping rule. `"increments"` stops when the increments cease to
            change, and `"distance"` when `distance_bound` ceases to grow (Birgin and
            Raydan, "Robust stopping criteria for Dykstra's algorithm"). `"certified"`
            takes polyhedra only. It stops when the error is proven to be within the
            tolerance, and returns a feasible point (Perkins, "A convergence analysis
            of Dykstra's algorithm for polyhedral sets").
        key: A random key. Each cycle then visits the sets, and the rows of each, in a
            new random order. It changes the iterates, and not their limit.

    Example:
        >>> corner = dj.Halfspace([-1, -1], -10) & dj.Box([3, 0], [10, 4])
        >>> solution = dj.solve([-49.0, 50.0], corner, method=dj.Cyclic("certified"))
        >>> solution.value, bool(solution.error_bound < 0.01)
        (Array([6., 4.], dtype=float32), True)
        >>> dj.project([-49.0, 50.0], corner, method=dj.Cyclic(key=jax.random.key(0)))
        Array([6., 4.], dtype=float32)
    """

    stop: str = eqx.field(static=True)
    key: KeyData | None = None

    def __init__(
        self,
        stop: Literal["increments", "distance", "certified"] = "increments",
        key: Any = None,
    ):
        if stop not in _RULES:
            raise ValueError(f"`stop` must be one of {_RULES}, but got {stop!r}.")
        self.stop, self.key = stop, None if key is None else as_key_data(key)

    @property
    def _key(self) -> KeyData | None:
        return self.key

    @property
    def _takes_closed_forms(self) -> bool:
        return self.stop != "certified"

    def _check(self, stack: Stack, like: Array) -> None:
        if self.stop == "certified" and (obstacle := obstacle_to_bound(stack, like)):
            raise ValueError(f'`Cyclic(stop="certified")` cannot be used: {obstacle}')

    def _check_entropic(self) -> None:
        if self.stop != "increments":
            raise ValueError(
                f"`Cyclic(stop={self.stop!r})` rests on Euclidean distances, and "
                "cannot be used with `KL`. Use `Cyclic()`."
            )

    def _run_entropic(self, task: EntropicTask, max_steps: int | None) -> EntropicEnd:
        return entropic_cycles(task, max_steps, self.key)

    def _default_tol(self, like: Array) -> float:
        # A proven bound needs no margin for ill-conditioning.
        precision = precision_of(like)
        return precision.rounding_cap if self.stop == "certified" else precision.tol

    def _error_bound(self, task: Task) -> ErrorBound:
        problem = task.problem
        is_wanted = task.plan.bounds_error or self.stop == "certified"
        if not is_wanted or obstacle_to_bound(problem.stack, problem.x0):
            return super()._error_bound(task)
        bound = PerkinsBound(problem)
        return lambda sweep: bound.certificate(sweep).error_bound

    def _sweeper(self, problem: Problem) -> Sweeper:
        def sweeper(old: Sweep, order: Order) -> Sweep:
            # Restarting from the multipliers keeps rounding from piling up in x.
            x = problem.point(old.multipliers)
            new = cycle(problem.stack, x, old.multipliers, order)
            if self.stop != "distance":
                return new
            return new._replace(
                residual=_root_of_distance_growth(problem.stack, old, new)
            )

        return sweeper

    def _run(self, task: Task, start: Iterate, max_steps: int | None) -> Outcome:
        if self.stop != "certified":
            return super()._run(task, start, max_steps)
        problem, tolerance = task.problem, task.tolerance
        bound = PerkinsBound(problem)

        def is_done(sweep: Sweep, threshold: Scalar) -> Flag:
            allowed = tolerance.relative * tolerance.unit(sweep.x)
            return when(
                sweep.change <= 4 * threshold,  # or else the bound cannot be small
                lambda: bound.certificate(sweep).error_bound <= allowed,
                jnp.array(False),
            )

        state = self._sweep_until(is_done, task, start, max_steps)
        sweep = last_sweep(state)
        certificate = bound.certificate(sweep)
        return Outcome(
            state._replace(x=bound.feasible_point(sweep.x, certificate)),
            lambda: (
                problem.distance_bound(sweep.multipliers, sweep.anchors),
                certificate.error_bound,
            ),
        )


def _root_of_distance_growth(stack: Stack, old: Sweep, new: Sweep) -> Scalar:
    """The root of cᵏ − cᵏ⁻¹, by Birgin and Raydan's (13), which does not cancel."""
    unit = nonzero_or_one(norm(old.multipliers))
    normals, moves = old.multipliers / unit, old.anchors - new.anchors
    rounding = 8 * epsilon(moves) * inner(jnp.abs(normals), jnp.abs(new.anchors))
    if stack.is_soft:
        before, after = (stack.soft_cost(s.anchors) / unit for s in (old, new))
        rounding += before - after + 8 * epsilon(moves) * after
    cross = 2 * jnp.maximum(inner(normals, moves) - rounding, 0)
    return jnp.hypot(new.change, jnp.sqrt(unit) * jnp.sqrt(cross))
