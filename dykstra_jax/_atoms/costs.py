"""Costs in place of sets: penalty · excessᵖ / p, for a power p of 1 or 2.

Their proximal maps stand in for projections. Power 1 caps a multiplier at the penalty,
and power 2 shrinks it.
"""

import abc
import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._runtime.arrays import (
    Mask,
    Scalar,
    Vector,
    direction_of,
    epsilon,
    norm,
    vanishes,
)
from .base import AbstractAtom, AbstractRowwise, Face, Margin
from .interval import Interval, joined

CostFace = tuple[Face, Array]  # that of the set, and where the penalty caps the force


class AbstractCost(AbstractAtom):
    """A cost on the excess over `atom`, which a subclass measures."""

    atom: eqx.AbstractVar[AbstractAtom]
    penalty: eqx.AbstractVar[Array]
    power: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _size(self, excess: Vector) -> Array: ...

    @abc.abstractmethod
    def _direction(self, face: Face, excess: Vector) -> Vector:
        """The excess over its size."""

    def offsets(self) -> list[Array]:
        return self.atom.offsets()

    def face(self, z: Vector, margin: Margin) -> CostFace:
        face = self.atom.face(z, margin)
        size = self._size(self.atom.outside_on_face(face, z))
        return face, size > self.penalty + margin

    def face_at(self, image: Vector, multipliers: Vector, margin: Margin) -> CostFace:
        # A huge multiplier would round the excess away, so the two are kept apart.
        size, pull = self._size(self.atom.outside(image)), self._size(multipliers)
        spare = jnp.maximum(self.penalty * (1 - 8 * epsilon(pull)) - pull, 0)
        is_capped = (size > margin + spare) | (self.penalty == 0)
        return self.atom.face_at(image, multipliers, margin), is_capped

    def _pull(
        self, face: CostFace, excess: Vector, squares: Array | float = 1.0
    ) -> Vector:
        """The multipliers, for rows whose lengths have these `squares`."""
        if self.power == 2:
            return excess * (self.penalty / (1 + self.penalty * squares))
        capped = self.penalty * self._direction(face[0], excess)
        return jnp.where(face[1], capped, excess / jnp.where(face[1], 1, squares))

    def outside(self, z: Vector) -> Vector:
        return self.outside_on_face(self.face(z, 0.0), z)

    def outside_on_face(self, face: CostFace, z: Vector) -> Vector:
        return self._pull(face, self.atom.outside_on_face(face[0], z))

    def on_face(self, face: CostFace, z: Vector) -> Vector:
        # It is found from the nearer end of its way, since the other may be far off.
        anchor = self.atom.on_face(face[0], z)
        shortened = z - self._pull(face, z - anchor)
        if self.power == 1:
            return jnp.where(face[1], shortened, anchor)
        return jnp.where(
            self.penalty > 1, anchor + (z - anchor) / (1 + self.penalty), shortened
        )

    def residual(self, image: Vector, multipliers: Vector) -> Vector:
        if self.power == 1:
            return super().residual(image, multipliers)
        hard = self.atom.residual(image, multipliers)
        return hard * (self.penalty / (1 + self.penalty)) - multipliers / (
            1 + self.penalty
        )

    def at_step(self, length: Scalar | float) -> Self:
        return dataclasses.replace(self, penalty=self.penalty / length)

    def soft_cost(self, z: Vector) -> Scalar:
        size = self._size(self.atom.outside(z))
        return jnp.sum(self.penalty * size * size ** (self.power - 1)) / self.power

    @property
    def is_soft(self) -> bool:
        return True


class SoftInterval(AbstractCost, AbstractRowwise):
    """Each entry pays for its own excess over the bounds."""

    atom: Interval  # pyright: ignore[reportIncompatibleVariableOverride]
    penalty: Vector
    power: int = eqx.field(static=True)

    def _size(self, excess: Vector) -> Vector:
        return jnp.abs(excess)

    def _direction(self, face: Face, excess: Vector) -> Vector:
        return jnp.where(face[1], 1, jnp.where(face[0], -1, 0)).astype(excess.dtype)

    def pull_of_rows(self, image: Vector, squares: Vector) -> Vector:
        """The multipliers of orthogonal rows, whose lengths have these `squares`."""
        sides = self.atom.face(image, 0.0)
        excess = self.atom.outside_on_face(sides, image)
        is_capped = (jnp.abs(excess) > self.penalty * squares) | vanishes(squares)
        return self._pull((sides, is_capped), excess, squares)

    def residual(self, image: Vector, multipliers: Vector) -> Vector:
        if self.power == 2:
            return super().residual(image, multipliers)
        hard, penalty = self.atom.residual(image, multipliers), self.penalty
        return jnp.clip(hard, -penalty - multipliers, penalty - multipliers)

    @property
    def can_give_way(self) -> bool:
        return self.power == 1

    def sides_of(self, face: CostFace) -> Int[Array, " m"]:
        sides = self.atom.sides_of(face[0])
        return jnp.where(face[1], 2 * sides, sides)

    def face_of(self, sides: Int[Array, " m"]) -> CostFace:
        return self.atom.face_of(sides), jnp.abs(sides) == 2

    def firmness(self, face: CostFace) -> Vector:
        return self.penalty * self.active(face)

    def released(self, face: CostFace, rows: Mask) -> CostFace:
        return (face[0][0] & ~rows, face[0][1] & ~rows), face[1] | rows

    def active(self, face: CostFace) -> Vector:
        active = self.atom.active(face[0])
        return (
            self._pull(face, active)
            if self.power == 2
            else jnp.where(face[1], 0, active)
        )

    def mapped(
        self, scale: Vector | float = 1, shift: Vector | float = 0
    ) -> "SoftInterval":
        penalty = (
            self.penalty / scale if self.power == 1 else self.penalty / scale / scale
        )
        return SoftInterval(self.atom.mapped(scale, shift), penalty, self.power)

    @property
    def is_polyhedral(self) -> bool:
        return self.power == 1


def joined_rows(atoms: list) -> AbstractRowwise:
    """Intervals, or soft ones of one power, one after another."""
    if not atoms[0].is_soft:
        return joined(atoms)
    penalty = jnp.concatenate([soft.penalty for soft in atoms])
    return SoftInterval(joined([soft.atom for soft in atoms]), penalty, atoms[0].power)


class Softened(AbstractCost):
    """The excess is the distance to `atom`."""

    atom: AbstractAtom
    penalty: Scalar
    power: int = eqx.field(static=True)

    def _size(self, excess: Vector) -> Scalar:
        return norm(excess)

    def _direction(self, face: Face, excess: Vector) -> Vector:
        return direction_of(excess)

    def transformed(self, scale: Scalar, offset: Vector) -> "Softened":
        atom = self.atom.transformed(scale, offset)
        return Softened(atom, self.penalty * scale**self.power, self.power)

    @property
    def is_costly(self) -> bool:
        return self.atom.is_costly
