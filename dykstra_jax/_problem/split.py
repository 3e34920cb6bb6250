"""Keeping one block out of L, to project onto it exactly: x = P(x0 − Lᵀλ)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.base import Face
from .._linalg.factor import materialise
from .._linalg.krylov import LinearMap
from .._runtime.arrays import Matrix, Vector, concatenate
from .._runtime.sharding import vary_together
from .blocks import Block, Problem, Stack


class Gram(NamedTuple):
    matrix: Matrix  # L J Lᵀ
    lift: Matrix  # L J: row i is how multiplier i moves the point


class Split(eqx.Module):
    """A problem's kept block, if it has one, and the `rest` that have multipliers."""

    problem: Problem
    index: int | None = eqx.field(static=True)

    @property
    def kept(self) -> Block | None:
        return None if self.index is None else self.problem.stack.blocks[self.index]

    @property
    def rest(self) -> Stack:
        return self.problem.stack.without(self.index)

    def without_kept(self, items: list) -> list:
        return [item for i, item in enumerate(items) if i != self.index]

    def restrict(self, stacked: Vector) -> Vector:
        return concatenate(
            self.without_kept(self.problem.stack.split(stacked)), stacked
        )

    def shifted(self, multipliers: Vector) -> Vector:
        return self.problem.x0 - self.rest.adjoint(multipliers)

    def point(self, multipliers: Vector) -> Vector:
        shifted, kept = self.shifted(multipliers), self.kept
        return shifted if kept is None else kept.through(kept.atom.nearest, shifted)

    def extend(self, multipliers: Vector, x: Vector) -> Vector:
        """The multipliers of all blocks, given those of the rest and their `point`."""
        if self.index is None or self.kept is None:
            return multipliers
        parts = self.rest.split(multipliers)
        parts.insert(
            self.index, self.kept.operator.apply(self.shifted(multipliers) - x)
        )
        return jnp.concatenate(parts)

    def kept_jacobian(self, face: Face, z: Vector) -> LinearMap:
        """The Jacobian J of the projection onto the kept block."""
        if (kept := self.kept) is None:
            return lambda tangent: tangent
        jacobian = kept.atom.jacobian(face, z)
        return lambda tangent: kept.through(jacobian, tangent)

    def constant_jacobian(self) -> LinearMap:
        """J if the kept block is affine, and otherwise its bound, the identity."""
        if (kept := self.kept) is None or not kept.atom.is_affine:
            return lambda tangent: tangent
        origin = jnp.zeros(kept.rows, self.problem.x0.dtype)
        return self.kept_jacobian(kept.atom.face(origin, 0.0), origin)

    def gram(self) -> Gram:
        """For a constant J only."""
        rest, jacobian = self.rest, self.constant_jacobian()
        zero = vary_together(jnp.zeros((), self.problem.x0.dtype), self.problem)
        lift = materialise(lambda v: jacobian(rest.adjoint(v)), rest.rows, zero).T
        return Gram(jax.vmap(rest.apply)(lift), lift)
