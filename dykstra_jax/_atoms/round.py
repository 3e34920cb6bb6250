"""The Euclidean ball and the second-order cone."""

import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.arrays import Flag, Scalar, Vector, direction_of, norm
from .base import AbstractAtom, Margin


class EuclideanBall(AbstractAtom):
    radius: Scalar
    center: Vector

    def offsets(self) -> list[Array]:
        return [self.center]

    def face(self, z: Vector, margin: Margin) -> Flag:
        return norm(z - self.center) >= self.radius - margin

    def on_face(self, face: Flag, z: Vector) -> Vector:
        direction = direction_of(z - self.center)
        radius = jnp.where(face, self.radius, 0)  # it may be infinite
        return jnp.where(face, self.center + radius * direction, z)


class LorentzCone(AbstractAtom):
    def face(self, z: Vector, margin: Margin) -> tuple[Flag, Flag]:
        """Whether `z` is inside the cone, and whether it projects to the apex."""
        length = norm(z[:-1])
        return length < z[-1] - margin, length + z[-1] <= 2 * margin

    def on_face(self, face: tuple[Flag, Flag], z: Vector) -> Vector:
        inside, apex = face
        length = jnp.where(inside | apex, 1, norm(z[:-1]))
        height = (length + z[-1]) / 2
        surface = jnp.append(direction_of(z[:-1]) * height, height)
        return jnp.where(inside, z, jnp.where(apex, 0, surface))
