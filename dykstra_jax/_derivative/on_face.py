"""The derivative where an active set has ended. Its matrix W solves the system.

On the face, with the active rows A and their bounds b,

    M (x − x0) + Aᵀλ + (the capped rows' forces) = 0,    A x = b.

The rule returns λ as a differentiable output, which makes it right to second order.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.soft import SoftInterval
from .._linalg.metric import AbstractMetric
from .._methods.active_set.rounds import Face
from .._problem.blocks import Stack
from .._runtime.arrays import Vector, constant
from .._runtime.sharding import vary_together

Pair = tuple[Vector, Vector]  # for the entries of x, and for the slots


class Program(NamedTuple):
    """Rowwise blocks in the user's coordinates. Soft ones have power 1."""

    x0: Vector
    metric: AbstractMetric
    stack: Stack

    def multipliers(self, face: Face, of_slots: Vector) -> Vector:
        multipliers = _by_row(face, of_slots, self.stack.rows)
        if face.capped is None:
            return multipliers
        parts = [
            own * b.atom.penalty if isinstance(b.atom, SoftInterval) else 0 * own
            for b, own in self.stack.each(face.capped)
        ]
        return multipliers + jnp.concatenate(parts)


def _is_own(face: Face, rows: int) -> jax.Array:
    return face.rows[:, None] == jnp.arange(rows, dtype=jnp.int32)[None]


def _by_row(face: Face, of_slots: Vector, rows: int) -> Vector:
    return jnp.sum(jnp.where(_is_own(face, rows), of_slots[:, None], 0), axis=0)


def _by_slot(face: Face, of_rows: Vector) -> Vector:
    return jnp.sum(jnp.where(_is_own(face, of_rows.size), of_rows[None], 0), axis=1)


def on_face(program: Program, face: Face) -> Vector:
    """Returns `face.x`, with the derivatives of the exact solution of `program`."""
    return _solution_of(program, constant(face))[0]


@eqx.filter_custom_jvp
def _solution_of(program: Program, face: Face) -> Pair:
    return face.x, face.multipliers


@_solution_of.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Pair, Pair]:
    program, face = primals
    x, multipliers = _solution_of(program, face)
    is_active, stack, inverse = face.rows >= 0, program.stack, face.inverse
    on_upper = _by_row(face, face.on_upper.astype(x.dtype), stack.rows) > 0

    def conditions(program: Program) -> Vector:
        stack = program.stack
        forces = stack.adjoint(program.multipliers(face, multipliers))
        bounds = [
            jnp.where(own, block.bounds.upper, block.bounds.lower)
            for block, own in stack.each(on_upper)
        ]
        gaps = _by_slot(face, jnp.concatenate(bounds) - stack.apply(x))
        return jnp.concatenate([program.metric.force(program.x0 - x) - forces, gaps])

    def matvec(change: Vector) -> Vector:
        move, pull = jnp.split(change, 2)
        forces = stack.adjoint(_by_row(face, pull, stack.rows))
        gaps = jnp.where(is_active, _by_slot(face, stack.apply(move)), pull)
        return jnp.concatenate([program.metric.force(move) + forces, gaps])

    def solve(rhs: Vector) -> Vector:
        forces, gaps = jnp.split(rhs, 2)
        shares = jnp.sum(inverse * forces[None], axis=1)
        move = jnp.sum(inverse * jnp.where(is_active, gaps, shares)[:, None], axis=0)
        left = forces - constant(program.metric).force(move)
        pull = jnp.where(is_active, jnp.sum(inverse * left[None], axis=1), gaps)
        return jnp.concatenate([move, pull])

    _, rhs = eqx.filter_jvp(conditions, (program,), (tangents[0],))
    # Without `jit`, `custom_linear_solve` fails under `shard_map` on shared arrays.
    change = jax.lax.custom_linear_solve(
        jax.jit(matvec),
        vary_together(jnp.zeros(2 * x.size, x.dtype) if rhs is None else rhs, x),
        lambda _, rhs: jax.jit(solve)(rhs),
        symmetric=True,
    )
    return (x, multipliers), (change[: x.size], change[x.size :])
