"""The tangents where an active set has ended, from its matrix W."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._constants.platforms import GATHERS
from .._linalg.metric import AbstractMetric
from .._problem.blocks import Stack
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Flag, Mask, Matrix, Vector, nonzero_or_one
from .._runtime.platforms import on_platform
from .rule import AbstractQuickSolver, Linearisation, Tangents


def _moved(
    slots: Int[Array, " slots"],
    rows: int,
    by_index: Callable[[], Vector],
    by_mask: Callable[[Bool[Array, "slots rows"]], Vector],
) -> Vector:
    def move(gathers: bool) -> Vector:
        if gathers:
            return by_index()
        return by_mask(slots[:, None] == jnp.arange(rows, dtype=jnp.int32)[None])

    return on_platform(GATHERS, move)


def _by_row(slots: Int[Array, " slots"], of_slots: Vector, rows: int) -> Vector:
    places = jnp.zeros(rows, of_slots.dtype).at[slots]
    return _moved(
        slots,
        rows,
        lambda: places.add(of_slots, mode="drop", wrap_negative_indices=False),
        lambda is_own: jnp.sum(jnp.where(is_own, of_slots[:, None], 0), axis=0),
    )


def _by_slot(slots: Int[Array, " slots"], of_rows: Vector) -> Vector:
    places = of_rows.at[slots]
    return _moved(
        slots,
        of_rows.size,
        lambda: places.get(mode="fill", fill_value=0, wrap_negative_indices=False),
        lambda is_own: jnp.sum(jnp.where(is_own, of_rows[None], 0), axis=1),
    )


class BySlots(AbstractQuickSolver):
    """It works in the user's coordinates, after a slack for each row that is a spring.

    Attributes:
        directions: W.
        slots: For each of its rows, the active row that it holds, or −1.
        springs: The weights of the slacks.
        factors: From the rule's multipliers to those of the `stack`.
        is_free: Any weighted entries that must follow their forces without rounding.
    """

    directions: Matrix
    slots: Int[Array, " slots"]
    stack: Stack
    springs: Vector
    metric: AbstractMetric
    frame: AbstractMetric
    factors: Vector
    is_free: Mask | None

    def _force(self, move: Vector) -> Vector:
        slacks, own = jnp.split(move, [self.springs.size])
        return jnp.concatenate([self.springs * slacks, self.metric.force(own)])

    def _solve(self, forces: Vector, gaps: Vector) -> tuple[Vector, Vector]:
        """M dx + Aᵀ dλ = `forces` and A dx = `gaps`, for the active rows A."""
        directions, is_active = self.directions, self.slots >= 0
        shares = jnp.sum(directions * forces[None], axis=1)
        shares = jnp.where(is_active, _by_slot(self.slots, gaps), shares)
        move = jnp.sum(directions * shares[:, None], axis=0)
        pulls = jnp.sum(directions * (forces - self._force(move))[None], axis=1)
        return move, _by_row(self.slots, pulls, gaps.size)

    def attempt(
        self, at: Linearisation, forces: Vector, pulls: Vector
    ) -> tuple[Tangents, Flag]:
        stack, factors, slacks = self.stack, self.factors, self.springs.size
        gaps, loose = -pulls / nonzero_or_one(factors), factors * pulls
        springs = [
            own for b, own in at.problem.stack.each(-loose) if b.springs is not None
        ]
        given, forces = forces, jnp.concatenate([*springs, self.frame.whiten(forces)])
        if at.problem.stack.is_soft:  # a row without a slot may exert a force too
            is_held = _by_row(self.slots, jnp.ones_like(forces), stack.rows) > 0
            is_tight = Stiffness.at(at.problem.stack, at.z, at.faces).diagonal == 1
            loose = jnp.where(is_held | is_tight, 0, loose)  # others imply a tight one
            forces -= stack.adjoint(loose)
        move, change = self._solve(forces, gaps)
        if slacks:  # springs of unlike stiffness blur W
            left = forces - self._force(move) - stack.adjoint(change)
            more = self._solve(left, gaps - stack.apply(move))
            move, change = move + more[0], change + more[1]
        change = change + loose if at.problem.stack.is_soft else change
        move = self.frame.whiten(move[slacks:])
        move = move if self.is_free is None else jnp.where(self.is_free, given, move)
        return Tangents(move, change / nonzero_or_one(factors)), jnp.array(True)
