"""Perkins's proven bound on the error of an iterate, for polyhedra.

Let C be a set of rows that holds every non-zero increment and whose boundaries meet,
and r their residual. If ρ = 2‖A_C⁺‖‖r‖ is below the slack of all other rows, then no
later iterate leaves a ball of diameter ρ, and so neither does the limit. The proof
asks only that each projection raise the dual function, so it holds in any order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._constants.precision import precision_of
from .._linalg.krylov import conjugate_gradients
from .._linalg.lapack import left_singular
from .._plan.path import can_hold_densely
from .._problem.blocks import Block, Problem, Stack
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    epsilon,
    matmul,
    max_abs,
    nonzero_or_one,
    norm,
)
from .._runtime.loops import when, while_loop
from .sweep import Sweep

Chosen = Bool[Array, " rows"]


def obstacle_to_bound(stack: Stack, like: Array) -> str | None:
    """Why the bound does not apply to these blocks, if it does not."""
    if stack.is_soft:
        return (
            "Perkins's bound holds for a polyhedron, and not for a `Soft` set's cost."
        )
    for block in stack.blocks:
        z = jax.ShapeDtypeStruct((block.rows,), like.dtype)
        if jax.eval_shape(block.atom.inequalities, z) is None:
            return (
                "Perkins's bound needs a polyhedron with listed halfspaces, but one of "
                "the sets is curved, custom, or has exponentially many facets."
            )
        if not can_hold_densely(*block.operator.shape):
            return (
                f"Perkins's bound needs a dense matrix of shape {block.operator.shape}."
            )
    return None


class Certificate(NamedTuple):
    error_bound: Scalar
    chosen: Chosen  # Perkins's C_m
    residual: Vector  # his r_m, and zero on the other rows


class _Rows(NamedTuple):
    """A block as `lower ≤ local @ L x ≤ upper`; `local` is `None` for the identity."""

    local: Array | None
    lower: Vector
    upper: Vector

    def may_push(self, multipliers: Vector, anchors: Vector) -> Chosen:
        """The rows that may have a share in the block's increment."""
        if self.local is None:
            return multipliers != 0
        values = matmul(self.local, anchors)
        slack = jnp.minimum(values - self.lower, self.upper - values)
        return slack <= 8 * epsilon(values) * max_abs(anchors)


def _rows_of(block: Block, like: Array) -> _Rows:
    listed = block.atom.inequalities(jnp.zeros(block.rows, like.dtype))
    assert listed is not None
    return _Rows(None if block.is_linear else listed[0], *listed[1:])


class PerkinsBound:
    def __init__(self, problem: Problem):
        self.stack, x0 = problem.stack, problem.x0
        self.parts = [_rows_of(block, x0) for block in self.stack.blocks]
        matrices = [block.operator.dense(x0) for block in self.stack.blocks]
        matrix = jnp.concatenate(
            [
                matrix if part.local is None else matmul(part.local, matrix)
                for part, matrix in zip(self.parts, matrices, strict=True)
            ]
        )
        lengths = norm(matrix)
        self.is_void = lengths <= precision_of(x0).rank * max_abs(lengths)
        lengths = jnp.where(self.is_void, 1, lengths)
        self.matrix = matrix / lengths[:, None]
        self.lower = jnp.concatenate([part.lower for part in self.parts]) / lengths
        self.upper = jnp.concatenate([part.upper for part in self.parts]) / lengths
        # His (3.1): for independent rows, ‖A⁺‖ bounds every ‖A_C⁺‖ and is found once.
        self.smallest = jnp.zeros((), x0.dtype)
        if len(matrix) <= x0.size:
            self.smallest = left_singular(self.matrix)[1][-1]
        self.are_independent = self.smallest > epsilon(x0) ** 0.25

    def _inverse_norm(self, chosen: Chosen, residual: Vector, noise: Scalar) -> Scalar:
        """‖A_C⁺‖, or infinity if the chosen boundaries have no common point."""

        def from_chosen_rows() -> Scalar:
            matrix = jnp.where(chosen[:, None], self.matrix, 0)
            left, values = left_singular(matrix)
            is_nonzero = values > 16 * epsilon(values) * values[0]
            explained = matmul(left, jnp.where(is_nonzero, matmul(residual, left), 0))
            do_meet = norm(residual - explained) <= 8 * noise
            inverse = jnp.max(jnp.where(is_nonzero, 1 / nonzero_or_one(values), 0))
            return jnp.where(do_meet, inverse, jnp.inf)

        return when(~self.are_independent, from_chosen_rows, 1 / self.smallest)

    def certificate(self, sweep: Sweep) -> Certificate:
        """Grows C from the rows that push, until it satisfies his (2.10)."""
        values = matmul(self.matrix, sweep.x)
        below, above = self.upper - values, values - self.lower  # the two slacks
        parts = self.stack.each(
            sweep.multipliers, self.stack.split(sweep.anchors), self.parts
        )
        pushes, sides = [], []
        for _, multipliers, anchors, part in parts:
            pushes.append(part.may_push(multipliers, anchors))
            sides.append(
                multipliers if part.local is None else jnp.zeros_like(part.lower)
            )
        side = jnp.concatenate(sides)
        uses_upper = jnp.where(side == 0, below <= above, side > 0)
        near, far = (
            jnp.where(uses_upper, below, above),
            jnp.where(uses_upper, above, below),
        )
        far = jnp.where(self.is_void | (self.lower == self.upper), jnp.inf, far)
        near = jnp.where(self.is_void, jnp.inf, near)
        magnitudes = matmul(jnp.abs(self.matrix), jnp.abs(sweep.x))

        def grow(carry: tuple[Certificate, Flag]) -> tuple[Certificate, Flag]:
            chosen = carry[0].chosen
            residual = jnp.where(chosen, jnp.where(uses_upper, near, -near), 0)
            noise = epsilon(near) * norm(
                jnp.where(chosen, magnitudes + jnp.abs(near), 0)
            )
            inverse_norm = self._inverse_norm(chosen, residual, noise)
            bound = 2 * inverse_norm * (norm(residual) + noise)
            bound = jnp.where(bound < jnp.min(far), bound, jnp.inf)
            joins = ~chosen & (near <= bound) & jnp.isfinite(bound)
            return Certificate(bound, chosen | joins, residual), jnp.any(joins)

        chosen = (jnp.concatenate(pushes) | (near <= 0)) & ~self.is_void
        start = Certificate(jnp.zeros((), near.dtype), chosen, jnp.zeros_like(near))
        certificate, _ = while_loop(
            lambda carry: carry[1], grow, (start, jnp.array(True)), chosen.size + 1
        )
        # The iterate itself is x0 − Lᵀλ only up to rounding.
        drift = 2 * epsilon(near) * (norm(sweep.multipliers) + norm(sweep.x))
        return certificate._replace(error_bound=certificate.error_bound + drift)

    def feasible_point(self, x: Vector, certificate: Certificate) -> Vector:
        """His conjugate-gradient step, onto the chosen boundaries."""
        matrix = jnp.where(certificate.chosen[:, None], self.matrix, 0)
        step, *_ = conjugate_gradients(
            lambda v: matmul(matmul(matrix, v), matrix),
            matmul(certificate.residual, matrix),
            tol=100 * epsilon(x),
            max_steps=10 * min(matrix.shape),
            flat=(100 * epsilon(x)) ** 2,
        )
        bound = certificate.error_bound
        return jnp.where(jnp.isfinite(bound) & (norm(step) <= bound), x + step, x)
