"""Costs in place of sets: penalty · excessᵖ / p, for a power p of 1 or 2.

Their proximal maps stand in for projections. Power 1 caps a multiplier at the penalty,
and power 2 shrinks it.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._runtime.arrays import Flag, Mask, Scalar, Vector, epsilon, nonzero_or_one, norm
from .base import AbstractAtom, AbstractRowwise, Face, Margin
from .interval import Interval, Sides, joined


class SoftSides(NamedTuple):
    sides: Sides
    capped: Vector  # the sign of each multiplier that has reached its penalty, or zero


def _is_capped(size: Vector, pull: Vector, penalty: Vector, margin: Margin) -> Mask:
    """For an excess of this `size`, and a multiplier that would round it away."""
    spare = jnp.maximum(penalty * (1 - 8 * epsilon(pull)) - pull, 0)
    return (size > margin + spare) | ((penalty == 0) & (size >= -margin))


class SoftInterval(AbstractRowwise):
    """Each entry pays for its own excess over `bounds`."""

    bounds: Interval
    penalty: Vector
    power: int = eqx.field(static=True)

    def _multipliers(self, excess: Vector) -> Vector:
        if self.power == 1:
            return jnp.clip(excess, -self.penalty, self.penalty)
        return excess * (self.penalty / (1 + self.penalty))

    def face(self, z: Vector, margin: Margin) -> SoftSides:
        excess = self.bounds.outside(z)
        is_capped = jnp.abs(excess) > self.penalty + margin
        return SoftSides(
            self.bounds.face(z, margin), jnp.sign(excess) * is_capped.astype(z.dtype)
        )

    def face_at(self, image: Vector, multipliers: Vector, margin: Margin) -> SoftSides:
        sides, excess = (
            self.bounds.face(image + multipliers, margin),
            self.bounds.outside(image),
        )
        is_capped = _is_capped(
            jnp.abs(excess), jnp.abs(multipliers), self.penalty, margin
        )
        sign = jnp.where(sides[1], 1, jnp.where(sides[0], -1, 0)).astype(image.dtype)
        return SoftSides(sides, jnp.where(is_capped, sign, 0))

    def outside(self, z: Vector) -> Vector:
        return self._multipliers(self.bounds.outside(z))

    def outside_on_face(self, face: SoftSides, z: Vector) -> Vector:
        excess = self.bounds.outside_on_face(face.sides, z)
        if self.power == 2:
            return self._multipliers(excess)
        return jnp.where(face.capped == 0, excess, face.capped * self.penalty)

    def on_face(self, face: SoftSides, z: Vector) -> Vector:
        anchor = self.bounds.on_face(face.sides, z)
        if self.power == 2:
            return anchor + (z - anchor) / (1 + self.penalty)
        return jnp.where(face.capped == 0, anchor, z - face.capped * self.penalty)

    def residual(self, image: Vector, multipliers: Vector) -> Vector:
        # Written so that a huge multiplier does not round `image` away.
        hard, penalty = self.bounds.residual(image, multipliers), self.penalty
        if self.power == 1:
            return jnp.clip(hard, -penalty - multipliers, penalty - multipliers)
        return (penalty * hard - multipliers) / (1 + penalty)

    def active(self, face: SoftSides) -> Vector:
        active = self.bounds.active(face.sides)
        if self.power == 2:
            return self._multipliers(active)
        return jnp.where(face.capped == 0, active, 0)

    def at_step(self, length: Scalar | float) -> "SoftInterval":
        return dataclasses.replace(self, penalty=self.penalty / length)

    def soft_cost(self, z: Vector) -> Scalar:
        excess = jnp.abs(self.bounds.outside(z))
        return jnp.sum(self.penalty * excess**self.power) / self.power

    def mapped(
        self, scale: Vector | float = 1, shift: Vector | float = 0
    ) -> "SoftInterval":
        penalty = (
            self.penalty / scale if self.power == 1 else self.penalty / scale / scale
        )
        return SoftInterval(self.bounds.mapped(scale, shift), penalty, self.power)

    @property
    def is_polyhedral(self) -> bool:
        return self.power == 1

    @property
    def is_soft(self) -> bool:
        return True


def joined_rows(atoms: list) -> AbstractRowwise:
    """Intervals, or soft ones of one power, one after another."""
    if not atoms[0].is_soft:
        return joined(atoms)
    penalty = jnp.concatenate([atom.penalty for atom in atoms])
    return SoftInterval(
        joined([atom.bounds for atom in atoms]), penalty, atoms[0].power
    )


class Softened(AbstractAtom):
    """The excess is the distance to `atom`."""

    atom: AbstractAtom
    penalty: Scalar
    power: int = eqx.field(static=True)

    def face(self, z: Vector, margin: Margin) -> tuple[Face, Flag]:
        face = self.atom.face(z, margin)
        return face, norm(self.atom.outside_on_face(face, z)) > self.penalty + margin

    def face_at(
        self, image: Vector, multipliers: Vector, margin: Margin
    ) -> tuple[Face, Flag]:
        size, pull = norm(self.atom.outside(image)), norm(multipliers)
        face = self.atom.face(image + multipliers, margin)
        return face, _is_capped(size, pull, self.penalty, margin) & (size > 0)

    def _share(self, is_capped: Flag, excess: Vector) -> Scalar:
        """How much of the way to the set a point is moved."""
        if self.power == 2:
            return self.penalty / (1 + self.penalty)
        return jnp.where(is_capped, self.penalty / nonzero_or_one(norm(excess)), 1)

    def outside(self, z: Vector) -> Vector:
        return self.outside_on_face(self.face(z, 0.0), z)

    def outside_on_face(self, face: tuple[Face, Flag], z: Vector) -> Vector:
        excess = self.atom.outside_on_face(face[0], z)
        return self._share(face[1], excess) * excess

    def on_face(self, face: tuple[Face, Flag], z: Vector) -> Vector:
        anchor = self.atom.on_face(face[0], z)
        share = self._share(face[1], z - anchor)
        return jnp.where(
            share > 0.5, anchor + (1 - share) * (z - anchor), z - share * (z - anchor)
        )

    def at_step(self, length: Scalar | float) -> "Softened":
        return dataclasses.replace(self, penalty=self.penalty / length)

    def soft_cost(self, z: Vector) -> Scalar:
        return self.penalty * norm(self.atom.outside(z)) ** self.power / self.power

    def transformed(self, scale: Scalar, offset: Vector) -> "Softened":
        atom = self.atom.transformed(scale, offset)
        return Softened(atom, self.penalty * scale**self.power, self.power)

    @property
    def is_costly(self) -> bool:
        return self.atom.is_costly

    @property
    def is_soft(self) -> bool:
        return True
