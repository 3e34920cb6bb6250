"""The problem as the active set sees it: dense rows, and a metric."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._atoms.interval import own_rounding
from ..._problem.scale import Scale
from ..._runtime.arrays import epsilon, tiny
from .algebra import Codes, Matrices, Scalars, Vectors, combined, positions, times

# What is known of a row. A multiplier at its cap has its sign, 1 or −1, for a code.
FREE, ACTIVE, EXCUSED = 0, 2, 3


class Rows(NamedTuple):
    """lower ≤ matrix x ≤ upper, with multipliers of at most any `caps`."""

    matrix: Matrices
    lower: Vectors
    upper: Vectors
    caps: Vectors | None

    def capped(self, codes: Codes) -> Vectors:
        """The multipliers that are at their caps, and zero for the others."""
        assert self.caps is not None
        return jnp.where(codes == 1, self.caps, jnp.where(codes == -1, -self.caps, 0))

    def violations(self, image: Vectors, codes: Codes) -> Vectors:
        """Less each row's own rounding. A capped row is violated if it holds."""
        above, below = image - self.upper, self.lower - image
        others = -1
        if self.caps is not None:
            others = jnp.where(codes == 1, -above, jnp.where(codes == -1, -below, -1))
        plain = jnp.where(codes == FREE, jnp.maximum(above, below), others)
        return plain - own_rounding(image)


def least_penalty(like: Vectors) -> float:
    """It stands in for zero: a cap must have a sign, and a weight an inverse."""
    return tiny(like) / epsilon(like)


class Geometry(NamedTuple):
    """The metric M: the identity, `weights`, or a `matrix`.

    Attributes:
        frame: With a matrix, rows that are orthonormal under it.
    """

    weights: Vectors | None = None
    matrix: Matrices | None = None
    frame: Matrices | None = None

    def force(self, displacement: Vectors) -> Vectors:
        if self.matrix is not None:
            return times(self.matrix, displacement)
        return displacement if self.weights is None else self.weights * displacement

    def axes(self, like: Vectors) -> Matrices:
        """An orthonormal basis."""
        if self.frame is not None:
            return self.frame
        index = positions(len(like))
        identity = (index[:, None] == index[None]).astype(like.dtype)
        return (
            identity
            if self.weights is None
            else identity / jnp.sqrt(self.weights)[None]
        )

    def softness(self, like: Vectors) -> Vectors:
        """The diagonal of M⁻¹."""
        if self.frame is not None:
            return combined(self.frame**2, jnp.ones_like(like[:, :1]))
        return jnp.ones_like(like[:, :1]) if self.weights is None else 1 / self.weights


class Polytope(NamedTuple):
    """The nearest point to `x0` within the rows, with any `linear` term.

    Attributes:
        softness: That of the geometry.
    """

    x0: Vectors
    scale: Scale
    rows: Rows
    geometry: Geometry
    softness: Vectors
    tol: Scalars
    linear: Vectors | None

    def least_violation(self, x: Vectors) -> Scalars:
        """The point's own rounding is no excuse, since a review takes it out."""
        return 16 * epsilon(x) * self.scale.of(x)
