"""Morillas's algorithm: Dykstra's cycle over pairs of halfspaces."""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._atoms.interval import Interval
from .._plan.path import can_hold_densely
from .._problem.blocks import Problem, Stack
from .._runtime.arrays import (
    Count,
    Matrix,
    Scalar,
    Vector,
    epsilon,
    matmul,
    nonzero_or_one,
    norm,
)
from .._runtime.loops import largest_in_batch
from .._runtime.sharding import vary_together
from .order import Order
from .sweep import AbstractSweepMethod, Sweep, Sweeper

Two = Float[Array, "2"]
_Carry = tuple[Vector, Float[Array, "pairs 2"], Vector]  # x, increments, move lengths


class _Halfspaces(NamedTuple):
    """Each row's upper side, then each row's lower side, then one that is all space."""

    normals: Matrix
    offsets: Vector  # infinite for a side that has no bound

    @staticmethod
    def of(stack: Stack, like: Array) -> "_Halfspaces":
        matrix = jnp.concatenate([block.operator.dense(like) for block in stack.blocks])
        atoms = [cast(Interval, block.atom) for block in stack.blocks]
        offsets = [atom.upper for atom in atoms] + [-atom.lower for atom in atoms]
        return _Halfspaces(
            jnp.concatenate([matrix, -matrix, jnp.zeros_like(matrix[:1])]),
            jnp.concatenate([*offsets, jnp.full(1, jnp.inf, like.dtype)]),
        )

    def redundant(self, x0: Vector) -> Bool[Array, " sides"]:
        """The halfspaces that Morillas's Theorem 3.5 allows to be discarded."""
        exists = jnp.isfinite(self.offsets)
        is_cone = jnp.all(~exists | (self.offsets == 0))

        def least_product(normal: Vector) -> Scalar:
            return jnp.min(jnp.where(exists, matmul(self.normals, normal), jnp.inf))

        least = jax.lax.map(least_product, self.normals, batch_size=256)
        heights = matmul(self.normals, x0)
        return is_cone & (
            ((heights == 0) & (least > 0)) | ((heights < 0) & (least >= 0))
        )


def _pair_multipliers(gram: Float[Array, "2 2"], excess: Two, old: Two) -> Two:
    """The multipliers of the projection onto two halfspaces: her Theorem 3.7.

    `excess` is by how much x violates each, while the `old` increments are applied.
    """
    lengths, overlap = jnp.diagonal(gram), gram[0, 1]
    restored = excess + lengths * old + overlap * old[::-1]
    alone = jnp.maximum(restored, 0) / nonzero_or_one(lengths)
    suffices = (restored - overlap * alone[::-1] <= 0)[::-1]
    determinant = lengths[0] * lengths[1] - overlap**2
    is_regular = determinant > epsilon(gram) ** 0.5 * lengths[0] * lengths[1]
    together = old + (lengths[::-1] * excess - overlap * excess[::-1]) / jnp.where(
        is_regular, determinant, 1
    )
    # Parallel boundaries have no corner. One projection each is exact there, or makes
    # the increments grow if the two halfspaces are disjoint.
    first = jnp.maximum(old[0] + excess[0] / lengths[0], 0)
    second = old[1] + (excess[1] - overlap * (first - old[0])) / lengths[1]
    both = jnp.maximum(jnp.where(is_regular, together, jnp.stack([first, second])), 0)
    is_first = jnp.array([True, False])
    only = jnp.where(is_first == suffices[0], alone, 0)
    return jnp.where(suffices[0] | suffices[1], only, both)


class Paired(AbstractSweepMethod):
    """Dykstra's cycle over pairs of halfspaces, each pair projected onto exactly.

    It takes linear sets only. The defaults give Algorithm 4.2 of Morillas, "Dykstra's
    algorithm with strategies for projecting onto certain polyhedral cones". One step
    is one cycle.

    Args:
        discard: Skip the halfspaces that her Theorem 3.5 proves to be slack. That needs
            a cone, and a normal with no negative inner product with any other.
        sort: Order the halfspaces by how far `x0` violates them, worst first.
        interleave: Pair each halfspace of the first half with its counterpart in the
            second half, and not with its neighbour.

    Example:
        >>> dj.project([3.0, 1.0, 1.0], dj.CutCone(3), method=dj.Paired())
        Array([2.667, 1.333, 1.333], dtype=float32)
    """

    discard: bool = eqx.field(static=True, default=True)
    sort: bool = eqx.field(static=True, default=True)
    interleave: bool = eqx.field(static=True, default=True)

    def _check(self, stack: Stack, like: Array) -> None:
        if stack.is_soft:
            raise ValueError(
                "`Paired` cannot take a `Soft` set: its formula for a pair needs two "
                "halfspaces that must hold. Use `Cyclic` or the default method."
            )
        if not stack.is_linear:
            raise ValueError(
                "`Paired` needs sets that are given as halfspaces, such as Polyhedron, "
                "Affine and Box, or one Cone alone, but got another kind. Use `Cyclic` "
                "or the default method."
            )
        if not can_hold_densely(stack.rows, like.size):
            raise ValueError(
                f"`Paired` holds all rows densely, but got {stack.rows} rows of "
                f"{like.size} entries. Use the default method."
            )

    def _pairs(
        self, halfspaces: _Halfspaces, x0: Vector
    ) -> tuple[Int[Array, "pairs 2"], Count, Bool[Array, " sides"]]:
        """The pairs in cycle order, their number, and the halfspaces in use."""
        used = jnp.isfinite(halfspaces.offsets)
        if self.discard:
            used &= ~halfspaces.redundant(x0)
        slack = halfspaces.offsets - matmul(halfspaces.normals, x0)
        sides = jnp.arange(used.size, dtype=jnp.int32)
        rank = slack if self.sort else (sides % (used.size // 2)).astype(slack.dtype)
        order = jnp.argsort(jnp.where(used, rank, jnp.inf), stable=True)
        count = jnp.sum(used, dtype=jnp.int32)
        half, odd, pair = count // 2, count % 2, sides[: used.size // 2]
        # With an odd count, the first halfspace has no partner. It keeps its increment.
        first = pair if self.interleave else jnp.maximum(2 * pair - odd, 0)
        second = first + (half if self.interleave else 1)
        is_live = pair < half + odd
        members = [
            jnp.where(is_live, order[first], used.size - 1),
            jnp.where(is_live & (pair >= odd), order[second], used.size - 1),
        ]
        return jnp.stack(members, axis=1), half + odd, used

    def _sweeper(self, problem: Problem) -> Sweeper:
        stack, halfspaces = problem.stack, _Halfspaces.of(problem.stack, problem.x0)
        pairs, count, used = self._pairs(halfspaces, problem.x0)
        count = largest_in_batch(count)

        def visit_pair(i: Count, carry: _Carry) -> _Carry:
            x, increments, moves = carry
            normals, offsets = (
                halfspaces.normals[pairs[i]],
                halfspaces.offsets[pairs[i]],
            )
            gram = jnp.sum(normals[:, None] * normals[None, :], axis=-1)
            excess = jnp.sum(normals * x[None, :], axis=-1) - offsets
            new = _pair_multipliers(gram, excess, increments[i])
            move = jnp.sum((new - increments[i])[:, None] * normals, axis=0)
            return x - move, increments.at[i].set(new), moves.at[i].set(norm(move))

        def by_row(sides: Vector) -> Vector:
            return sides[: stack.rows] - sides[stack.rows : -1]

        def sweeper(old: Sweep, _: Order) -> Sweep:
            signed = jnp.concatenate([old.multipliers, -old.multipliers, old.x[:1]])
            sides = jnp.where(used, jnp.maximum(signed, 0), 0)
            start = (
                problem.point(by_row(sides)),
                sides[pairs],
                jnp.zeros_like(old.anchors),
            )
            x, increments, moves = jax.lax.fori_loop(
                0, count, visit_pair, vary_together(start)
            )
            multipliers = by_row(jnp.zeros_like(sides).at[pairs].add(increments))
            upper, lower = jnp.split(halfspaces.offsets[:-1], 2)
            anchors = jnp.where(
                multipliers > 0, upper, jnp.where(multipliers < 0, -lower, 0)
            )
            # A disjoint pair can leave x in place, so its violation must count too.
            residual = jnp.maximum(norm(moves), stack.violation(x))
            return Sweep(x, multipliers, anchors, norm(moves), residual)

        return sweeper
