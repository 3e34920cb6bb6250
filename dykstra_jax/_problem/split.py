"""Keeping one block out of L, to project onto it exactly: x = P(x0 − Lᵀλ)."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.base import Face
from .._linalg.factor import materialise
from .._linalg.krylov import LinearMap
from .._runtime.arrays import Matrix, Vector, concatenate
from .._runtime.sharding import vary_together
from .blocks import Block, Problem, Stack

_MAX_GRAM = 1024


class Split(eqx.Module):
    """A problem's kept block, if it has one, and the `rest` that have multipliers."""

    problem: Problem
    index: int | None = eqx.field(static=True)

    @property
    def kept(self) -> Block | None:
        return None if self.index is None else self.problem.stack.blocks[self.index]

    @property
    def rest(self) -> Stack:
        return Stack(tuple(self.without_kept(list(self.problem.stack.blocks))))

    @property
    def lanes(self) -> int:
        """How many examples a CPU should iterate on at once; see `queued_loop`."""
        stack = self.problem.stack
        if stack.is_costly:
            return 16
        if stack.cost > 2**18:  # a matrix beyond the cache: share each pass over it
            return 128
        return min(max(2**13 // self.rest.rows, 16), 256)  # vectors within the cache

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

    def gram(self) -> Matrix | None:
        """L J Lᵀ, if it is constant and cheaper to apply than its factors."""
        rest, kept = self.rest, self.kept
        if kept is not None and (kept.is_box or not kept.atom.is_affine):
            return None
        factored = 2 * (rest.cost + (0 if kept is None else kept.operator.cost))
        if (
            rest.rows > _MAX_GRAM
            or rest.rows**2 > factored
            or rest.rows * self.problem.x0.size > _MAX_GRAM**2
        ):
            return None
        return jax.vmap(rest.apply)(self.lift())

    def lift(self) -> Matrix:
        """L J for a constant J: row i is how multiplier i moves the point."""
        rest, jacobian = self.rest, self.constant_jacobian()
        zero = vary_together(jnp.zeros((), self.problem.x0.dtype), self.problem)
        return materialise(lambda v: jacobian(rest.adjoint(v)), rest.rows, zero).T


def split_problem(problem: Problem) -> Split:
    """Keeps the costliest block, or else the one that removes most multipliers."""
    blocks = problem.stack.blocks
    candidates = [i for i, block in enumerate(blocks) if block.is_direct]
    if len(blocks) == 1 or not candidates:
        return Split(problem, None)

    def merit(i: int) -> tuple[bool, int, bool, bool]:
        block = blocks[i]
        return (
            block.atom.is_costly,
            block.rows,
            not block.atom.is_affine,
            not block.is_box,
        )

    return Split(problem, max(candidates, key=merit))
