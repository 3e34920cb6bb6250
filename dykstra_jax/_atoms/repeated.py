"""Many sets of one kind, handled as one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.krylov import LinearMap
from .._runtime.arrays import Scalar, Vector
from .base import AbstractAtom, Face, Margin


class Repeated(AbstractAtom):
    """Each of `count` equal slices lies in its own copy of an atom.

    The arrays of `copies` have a leading axis of that length.
    """

    copies: AbstractAtom
    count: int = eqx.field(static=True)

    def _map(self, function: Callable, z: Vector, *others: Any) -> Any:
        slices = z.reshape(self.count, -1)
        return eqx.filter_vmap(function)(self.copies, slices, *others)

    def face(self, z: Vector, margin: Margin) -> Face:
        return self._map(lambda atom, z: atom.face(z, margin), z)

    def on_face(self, face: Face, z: Vector) -> Vector:
        return self._map(lambda atom, z, face: atom.on_face(face, z), z, face).ravel()

    def nearest(self, z: Vector) -> Vector:
        return self._map(lambda atom, z: atom.nearest(z), z).ravel()

    def outside(self, z: Vector) -> Vector:
        return self._map(lambda atom, z: atom.outside(z), z).ravel()

    def outside_on_face(self, face: Face, z: Vector) -> Vector:
        return self._map(lambda a, z, face: a.outside_on_face(face, z), z, face).ravel()

    def face_at(self, image: Vector, multipliers: Vector, margin: Margin) -> Face:
        return self._map(
            lambda atom, image, own: atom.face_at(image, own, margin),
            image,
            multipliers.reshape(self.count, -1),
        )

    def lengths(self) -> list[Array]:
        return self._map(lambda atom, _: atom.lengths(), jnp.zeros(self.count))

    def offsets(self) -> list[Array]:
        return self._map(lambda atom, _: atom.offsets(), jnp.zeros(self.count))

    def at_step(self, length: Scalar | float) -> "Repeated":
        return Repeated(self.copies.at_step(length), self.count)

    def soft_cost(self, z: Vector) -> Scalar | float:
        if not self.is_soft:
            return 0.0
        return jnp.sum(self._map(lambda atom, z: atom.soft_cost(z), z))

    def transformed(self, scale: Scalar | Vector, offset: Vector) -> "Repeated":
        """`scale` may have one entry for each copy."""
        copies = self._map(
            lambda atom, offset, scale: atom.transformed(scale, offset),
            offset,
            jnp.broadcast_to(scale, (self.count,)),
        )
        return Repeated(copies, self.count)

    def jacobian(self, face: Face, z: Vector) -> LinearMap:
        def along(atom: AbstractAtom, z: Vector, face: Face, tangent: Vector) -> Vector:
            return atom.jacobian(face, z)(tangent)

        return lambda t: self._map(along, z, face, t.reshape(self.count, -1)).ravel()

    def length(self, residual: Vector) -> Scalar:
        return jnp.max(self._map(lambda atom, own: atom.length(own), residual))

    @property
    def is_polyhedral(self) -> bool:
        return self.copies.is_polyhedral

    @property
    def is_affine(self) -> bool:
        return self.copies.is_affine

    @property
    def is_costly(self) -> bool:
        return self.copies.is_costly

    @property
    def is_soft(self) -> bool:
        return self.copies.is_soft
