"""The derivative where an active set has ended. Its matrix W solves the system.

On the face, with the active rows A and their bounds b,

    M (x − x0) + q + Aᵀλ + (the capped rows' forces) = 0,    A x = b.

The rule returns λ as a differentiable output, which makes it right to second order.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._atoms.costs import SoftInterval
from .._constants.platforms import GATHERS
from .._linalg.metric import AbstractMetric
from .._methods.active_set.passes import Ending
from .._problem.blocks import Stack
from .._runtime.arrays import Vector, constant
from .._runtime.platforms import on_platform
from .._runtime.sharding import vary_together
from .._runtime.tangents import symmetric_solve, with_rule

Pair = tuple[Vector, Vector]  # for the entries of x, and for the slots


class Program(NamedTuple):
    """Rowwise blocks in the user's coordinates. Soft ones have power 1.

    The first entries of x are slacks, with the weights `springs`.
    """

    x0: Vector
    metric: AbstractMetric
    stack: Stack
    springs: Vector
    linear: Vector | None

    def force(self, move: Vector) -> Vector:
        slacks, own = jnp.split(move, [self.springs.size])
        return jnp.concatenate([self.springs * slacks, self.metric.force(own)])

    def with_capped(self, face: Ending, multipliers: Vector) -> Vector:
        if face.capped is None:
            return multipliers
        parts = [
            own * b.atom.penalty if isinstance(b.atom, SoftInterval) else 0 * own
            for b, own in self.stack.each(face.capped)
        ]
        return multipliers + jnp.concatenate(parts)


def _moved(
    face: Ending,
    rows: int,
    by_index: Callable[[], Vector],
    by_mask: Callable[[Bool[Array, "slots rows"]], Vector],
) -> Vector:
    def move(gathers: bool) -> Vector:
        if gathers:
            return by_index()
        return by_mask(face.rows[:, None] == jnp.arange(rows, dtype=jnp.int32)[None])

    return on_platform(GATHERS, move)


def _by_row(face: Ending, of_slots: Vector, rows: int) -> Vector:
    places = jnp.zeros(rows, of_slots.dtype).at[face.rows]
    return _moved(
        face,
        rows,
        lambda: places.add(of_slots, mode="drop", wrap_negative_indices=False),
        lambda is_own: jnp.sum(jnp.where(is_own, of_slots[:, None], 0), axis=0),
    )


def _by_slot(face: Ending, of_rows: Vector) -> Vector:
    places = of_rows.at[face.rows]
    return _moved(
        face,
        of_rows.size,
        lambda: places.get(mode="fill", fill_value=0, wrap_negative_indices=False),
        lambda is_own: jnp.sum(jnp.where(is_own, of_rows[None], 0), axis=1),
    )


def on_face(program: Program, face: Ending) -> Vector:
    """Returns `face.x`, with the derivatives of the exact solution of `program`."""
    return _on_face(program, constant(face))[0]


def _on_face_jvp(primals: tuple, tangents: tuple) -> tuple[Pair, Pair]:
    program, face = primals
    x, multipliers = _on_face(program, face)
    is_active, stack, directions = face.rows >= 0, program.stack, face.directions
    on_upper = _by_row(face, face.on_upper.astype(x.dtype), stack.rows) > 0

    def conditions(program: Program) -> Vector:
        stack = program.stack
        forces = stack.adjoint(
            program.with_capped(face, _by_row(face, multipliers, stack.rows))
        )
        if program.linear is not None:
            forces += program.linear
        bounds = [
            jnp.where(own, block.bounds.upper, block.bounds.lower)
            for block, own in stack.each(on_upper)
        ]
        gaps = _by_slot(face, jnp.concatenate(bounds) - stack.apply(x))
        return jnp.concatenate([program.force(program.x0 - x) - forces, gaps])

    def matvec(change: Vector, program: Program = program) -> Vector:
        stack = program.stack
        move, pull = jnp.split(change, 2)
        forces = stack.adjoint(_by_row(face, pull, stack.rows))
        gaps = jnp.where(is_active, _by_slot(face, stack.apply(move)), pull)
        return jnp.concatenate([program.force(move) + forces, gaps])

    still = constant(program)

    def solve(rhs: Vector) -> Vector:
        forces, gaps = jnp.split(rhs, 2)
        shares = jnp.sum(directions * forces[None], axis=1)
        move = jnp.sum(directions * jnp.where(is_active, gaps, shares)[:, None], axis=0)
        left = forces - still.force(move)
        pull = jnp.where(is_active, jnp.sum(directions * left[None], axis=1), gaps)
        return jnp.concatenate([move, pull])

    _, rhs = eqx.filter_jvp(conditions, (program,), (tangents[0],))
    rhs = vary_together(jnp.zeros(2 * x.size, x.dtype) if rhs is None else rhs, x)

    def refined(rhs: Vector) -> Vector:  # springs of unlike stiffness blur W
        first = solve(rhs)
        return first + solve(rhs - matvec(first, still))

    change = symmetric_solve(matvec, rhs, refined if still.springs.size else solve)
    return (x, multipliers), (change[: x.size], change[x.size :])


_on_face = with_rule(lambda program, face: (face.x, face.multipliers), _on_face_jvp)
