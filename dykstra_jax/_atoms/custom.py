"""A set known only through a user's projection."""

from collections.abc import Callable

from .._linalg.arrays import Vector
from .._sharding import vary_together
from .base import AbstractAtom, Margin


class UserProjection(AbstractAtom):
    function: Callable[[Vector], Vector]  # a pytree of the arrays that it closes over

    def face(self, z: Vector, margin: Margin) -> None:
        return None

    def on_face(self, face: None, z: Vector) -> Vector:
        return self.function(vary_together(z, self))

    @property
    def is_costly(self) -> bool:
        return True
