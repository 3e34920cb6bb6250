"""The scale s of the promises, and the lengths that follow from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._constants.precision import precision_of
from .._linalg.metric import AbstractMetric, Euclidean
from .._runtime.arrays import Count, Mask, Scalar, Vector, epsilon


class Scale(NamedTuple):
    """s = max(‖x‖∞, ‖x0‖∞ / 100), in the user's coordinates.

    Each array, and each x, may have a further axis of lanes.

    Attributes:
        x0_size: ‖x0‖∞, in which an entry that rests on a bound counts as that bound.
        counted: The entries that count; `None` for all.
        origin: Where the user's result is measured from, if not from zero.
    """

    x0_size: Scalar
    counted: Mask | None = None
    origin: Vector | None = None

    def length(self, move: Array) -> Array:
        """From the first entries of a vector, this and the others give lower bounds."""
        if self.counted is not None:
            move = jnp.where(self.counted[: len(move)], move, 0)
        return jnp.max(jnp.abs(move), axis=0, initial=0)

    def size(self, x: Array) -> Array:
        return self.length(x if self.origin is None else self.origin[: len(x)] - x)

    def of(self, x: Array) -> Array:
        return jnp.maximum(self.size(x), self.x0_size / 100)

    def rounding(self, x: Array) -> Array:
        """The violation that rounding explains, in a solve that is otherwise exact."""
        return 16 * epsilon(x) * jnp.maximum(self.size(x), self.x0_size)

    def margin(self, x: Array, residual: Scalar | float = 0.0) -> Array:
        """The slack below which a constraint cannot be told from a tight one."""
        precision = precision_of(x)
        margin = jnp.maximum(2 * self.rounding(x), precision.tight * residual)
        return jnp.minimum(margin, precision.rounding_cap * self.of(x))


class Tolerance(NamedTuple):
    """Turns a relative tolerance into lengths in the coordinates y = R x of a method.

    Attributes:
        start_size: The point's largest entry, which sets the level of rounding errors.
    """

    relative: Scalar
    scale: Scale
    start_size: Scalar
    metric: AbstractMetric = Euclidean()

    def unit(self, y: Vector) -> Scalar:
        """A length that changes no entry of x by more than s."""
        return self.metric.shrinkage * self.scale.of(self.metric.restore(y))

    def rounding(self, y: Vector, magnitude: Scalar) -> Scalar:
        """The residual that rounding explains, in sums of terms of `magnitude`."""
        magnitude = jnp.maximum(magnitude, self.metric.shrinkage * self.start_size)
        cap = precision_of(y).rounding_cap * self.unit(y)
        return jnp.minimum(4 * epsilon(y) * magnitude, cap)

    def threshold(self, y: Vector, magnitude: Scalar) -> Scalar:
        return jnp.maximum(self.relative * self.unit(y), self.rounding(y, magnitude))

    def threshold_after(
        self, steps: Count, y: Vector, magnitude: Scalar, spread: Scalar | float = 1
    ) -> Scalar:
        """A residual that took many steps to fall hides as many times its size.

        So does that of a row which is `spread` times too short.
        """
        precision, threshold = precision_of(y), self.threshold(y, magnitude)
        hidden = spread * (24 + steps.astype(y.dtype) / 4)
        safe = precision.promise * self.unit(y) / hidden
        return jnp.where(
            self.relative > precision.tol, threshold, jnp.minimum(threshold, safe)
        )

    def margin(self, y: Vector, magnitude: Scalar) -> Scalar:
        """That of `Scale`, in the user's coordinates."""
        strict = self._replace(relative=jnp.minimum(self.relative, precision_of(y).tol))
        residual = strict.threshold(y, magnitude) / self.metric.shrinkage
        return self.scale.margin(self.metric.restore(y), residual)
