"""A set known only through a user's projection."""

import jax

from .._linalg.krylov import LinearMap
from .._runtime.arrays import Vector
from .._runtime.float64 import UserFunction
from .._runtime.sharding import OnCallersMesh, vary_together
from .base import AbstractAtom, Margin


class UserProjection(AbstractAtom):
    function: UserFunction  # a pytree of the arrays that it closes over

    def face(self, z: Vector, margin: Margin) -> None:
        return None

    def on_face(self, face: None, z: Vector) -> Vector:
        return self.function(vary_together(z, self))

    def jacobian(self, face: None, z: Vector) -> LinearMap:
        if not isinstance(self.function.function, OnCallersMesh):
            return super().jacobian(face, z)
        # A stored linearisation would carry arrays of that mesh into our loops.
        return lambda tangent: jax.jvp(self.function, (z,), (tangent,))[1]

    @property
    def is_costly(self) -> bool:
        return True
