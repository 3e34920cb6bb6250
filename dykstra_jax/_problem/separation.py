"""Telling the costs of single entries apart from the few rows that link them.

A ball of the 1-norm is both: at its multiplier μ, it is the cost μ |x − centre| on each
entry, and μ is set by one row, whose entries are the signs of x − centre.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.base import Transformed
from .._atoms.separable import Pieces, Separable
from .._atoms.thresholded import CrossPolytope
from .._linalg.operators import Diagonal, Identity
from .._runtime.arrays import (
    Matrix,
    Scalar,
    Vector,
    concatenate,
    constant,
    max_abs,
    nonzero_or_one,
    norm,
)
from .blocks import Block, Stack


def is_entry_cost(block: Block) -> bool:
    return block.is_rowwise and block.is_diagonal


def is_norm_ball(block: Block) -> bool:
    atom = block.atom
    while isinstance(atom, Transformed):
        atom = atom.atom
    is_diagonal = isinstance(block.operator, Identity | Diagonal)
    return is_diagonal and isinstance(atom, CrossPolytope)


def linking_part(stack: Stack) -> Stack:
    return Stack(
        tuple(b for b in stack.blocks if not (is_entry_cost(b) or is_norm_ball(b)))
    )


class NormBall(NamedTuple):
    """Σ weights · |x − centre| ≤ radius, with weights of unit length."""

    weights: Vector
    centre: Vector
    radius: Scalar

    @staticmethod
    def of(block: Block, like: Vector) -> "NormBall":
        atom, shift = block.atom, jnp.zeros_like(like)
        weights = block.operator.apply(jnp.ones_like(like))
        while isinstance(atom, Transformed):
            weights, shift = atom.scale * weights, atom.scale * shift + atom.offset
            atom = atom.atom
        assert isinstance(atom, CrossPolytope)
        length = norm(constant(weights))
        centre = (atom.center - shift) / weights
        return NormBall(weights / length, centre, atom.radius / length)


def _coefficients(block: Block, like: Vector) -> Vector:
    """The one entry of each row."""
    return block.operator.apply(jnp.ones_like(like))


def _sides(block: Block, like: Vector) -> tuple[Matrix, Vector, bool]:
    """The kinks, the penalties, and whether they are springs."""
    box, spread = block.as_box(), block.operator.adjoint
    kinks, entries = jnp.stack([box.lower, box.upper]), _coefficients(block, like)
    if block.springs is not None:
        return kinks, spread(block.springs * entries), True
    if block.caps is not None:
        return kinks, spread(block.caps * jnp.sign(entries)), False
    # Bounds that cross by rounding meet.
    return jnp.maximum(kinks, box.lower[None]), jnp.full_like(like, jnp.inf), False


class Separation:
    """A stack, as the `atom` of its entries' costs, its `balls` and its `rows`.

    Its multipliers are those of the rows, and then each ball's μ.
    """

    def __init__(self, stack: Stack, like: Vector):
        self.stack, self.like, self.rows = stack, like, linking_part(stack)
        blocks = list(enumerate(stack.blocks))
        self._balls = [i for i, block in blocks if is_norm_ball(block)]
        costs = [i for i, block in blocks if is_entry_cost(block)]
        self._costs = sorted(costs, key=lambda i: not stack.blocks[i].atom.is_soft)
        self.balls = [NormBall.of(stack.blocks[i], like) for i in self._balls]
        self._sides = [_sides(stack.blocks[i], like) for i in self._costs]

    def atom(self, multipliers: Vector) -> Separable:
        levels = multipliers[self.rows.rows :]
        sides = [
            (jnp.stack([ball.centre] * 2), levels[k] * ball.weights, False)
            for k, ball in enumerate(self.balls)
        ]
        if not (sides := sides + self._sides):
            kinks = jnp.stack([self.like * 0 - jnp.inf, self.like * 0 + jnp.inf])
            sides = [(kinks, jnp.zeros_like(self.like), False)]
        kinks, penalties, are_springs = zip(*sides, strict=True)
        return Separable(
            jnp.concatenate(kinks),
            jnp.repeat(jnp.stack(penalties), 2, axis=0),
            tuple(own for own in are_springs for _ in range(2)),
        )

    def norms(self, x: Vector) -> Vector:
        sums = [jnp.sum(ball.weights * jnp.abs(x - ball.centre)) for ball in self.balls]
        return concatenate([own[None] for own in sums], x)

    def ball_rows(self, face: Pieces) -> list[Vector]:
        """The gradient of each ball's norm on the face."""
        is_beyond = face.is_beyond.astype(self.like.dtype)
        return [
            ball.weights * (is_beyond[2 * k + 1] - is_beyond[2 * k])
            for k, ball in enumerate(self.balls)
        ]

    def restrict(self, stacked: Vector) -> tuple[Vector, Vector]:
        """From the stack's multipliers, its own, and the force of the atom."""
        parts, blocks = self.stack.split(stacked), self.stack.blocks
        forces = {
            i: blocks[i].operator.adjoint(parts[i]) for i in self._balls + self._costs
        }
        rows = [own for i, own in enumerate(parts) if i not in forces]
        levels = [
            max_abs(forces[i] / ball.weights)[None]
            for i, ball in zip(self._balls, self.balls, strict=True)
        ]
        return jnp.concatenate(rows + levels), sum(forces.values(), 0 * self.like)

    def extend(self, multipliers: Vector, z: Vector, x: Vector) -> Vector:
        """The stack's multipliers, where the atom takes `z` to `x`."""
        forces = self.atom(multipliers).forces(z, x)
        found = {}
        for i, force in zip(self._balls + self._costs, forces, strict=False):
            block = self.stack.blocks[i]
            squares = nonzero_or_one(_coefficients(block, x) ** 2)
            found[i] = block.operator.apply(force) / squares
        rows = iter(self.rows.split(multipliers))
        indices = range(len(self.stack.blocks))
        return jnp.concatenate(
            [found[i] if i in found else next(rows) for i in indices]
        )
