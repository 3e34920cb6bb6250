"""Any number of bounds on each entry, hard or soft, as one exact proximal map.

Each bound is a side with a kink k. The map T(x) = x + (the sides' forces at x) rises,
so comparing z with T at each kink tells where x = T⁻¹(z) lies. Kinks that coincide are
met in the order of the sides, and those that nearly do cost nothing.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import Vector

ByKink = Float[Array, "sides n"]


class Pieces(NamedTuple):
    """Whether x rests on each kink, which it does on one at most, or lies beyond it."""

    holds: Bool[Array, "sides n"]
    is_beyond: Bool[Array, "sides n"]


class Separable(eqx.Module):
    """The sides come in pairs, of a lower and an upper bound.

    Attributes:
        penalties: Infinite for a hard side.
        are_springs: For each side, whether its cost has power 2.
    """

    kinks: ByKink
    penalties: ByKink
    are_springs: tuple[bool, ...] = eqx.field(static=True)

    @property
    def _signs(self) -> Float[np.ndarray, "sides 1"]:
        return np.resize([-1, 1], (len(self.kinks), 1)).astype(self.kinks.dtype)

    @property
    def _is_spring(self) -> Bool[np.ndarray, "sides 1"]:
        return np.array(self.are_springs)[:, None]

    def onsets(self) -> ByKink:
        """The z at which x reaches each kink from within."""
        signs, onsets = self._signs, self.kinks
        finite = jnp.where(jnp.isfinite(self.kinks), self.kinks, 0)
        for i, is_spring in enumerate(self.are_springs):
            excess, penalty = (
                signs[i, 0] * (finite - self.kinks[i][None]),
                self.penalties[i],
            )
            is_later = (signs == signs[i, 0]) & (np.arange(len(signs))[:, None] > i)
            acts = (excess > 0) | ((excess == 0) & is_later)
            force = penalty[None] * excess if is_spring else penalty[None]
            onsets += signs[i, 0] * jnp.where(acts & jnp.isfinite(self.kinks), force, 0)
        return onsets

    def pieces(self, z: Vector, onsets: ByKink) -> Pieces:
        excess = self._signs * (z[None] - onsets)
        widths = jnp.where(self._is_spring, 0, self.penalties)
        holds = (excess >= 0) & (excess <= widths) & (widths > 0)
        # Where ranges touch, the last side holds, which is the hard one.
        order = np.arange(1, len(onsets) + 1, dtype=np.int32)[:, None]
        holds = order == jnp.max(jnp.where(holds, order, 0), axis=0)[None]
        return Pieces(holds, (excess > widths) & ~holds)

    def _stiffness(self, face: Pieces) -> ByKink:
        return jnp.where(face.is_beyond & self._is_spring, self.penalties, 0)

    def slopes(self, face: Pieces) -> Vector:
        """The diagonal of the Jacobian."""
        free = 1 / (1 + jnp.sum(self._stiffness(face), axis=0))
        return jnp.where(jnp.any(face.holds, axis=0), 0, free)

    def on_face(self, face: Pieces, z: Vector) -> Vector:
        kinks = jnp.where(face.holds | face.is_beyond, self.kinks, 0)
        capped = jnp.where(face.is_beyond & ~self._is_spring, self.penalties, 0)
        pushes = jnp.sum(self._stiffness(face) * kinks - self._signs * capped, axis=0)
        held = jnp.sum(jnp.where(face.holds, kinks, 0), axis=0)
        return held + self.slopes(face) * (z + pushes)

    def forces(self, z: Vector, x: Vector) -> Float[Array, "pairs n"]:
        """Those of each pair of sides, where `x` is the image of `z`."""
        signs = self._signs
        capped = jnp.clip(signs * (z[None] - self.onsets()), 0, self.penalties)
        excess = jnp.maximum(signs * (x[None] - self.kinks), 0)
        sizes = jnp.where(self._is_spring, self.penalties, 0) * excess
        sizes = jnp.where(self._is_spring, sizes, capped)
        return sizes[1::2] - sizes[::2]
