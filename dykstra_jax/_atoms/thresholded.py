"""Sets whose projection lowers the largest entries by a common threshold."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._constants.thresholds import FEW_ENTRIES
from .._linalg.table import Table
from .._runtime.arrays import Flag, Matrix, Scalar, Vector, constant, epsilon
from .._runtime.loops import while_loop
from .base import AbstractAtom, Margin
from .interval import Interval

Groups = Float[Array, "*rows k"]
Support = Bool[Array, "*rows k"]
Column = Float[Array, "*rows 1"]


def _threshold(values: Groups, total: Column | Scalar, slope: int = 0) -> Column:
    """The τ with Σ max(values − τ, 0) = total + slope · τ, along the last axis.

    Any set of entries gives a `_level` of at most τ, and those above τ give τ itself.
    """
    values, total = constant((values, total))
    if values.shape[-1] <= FEW_ENTRIES:
        supports = values[..., None, :] >= values[..., :, None]
        totals = jnp.broadcast_to(total, values.shape)[..., None]
        return jnp.max(_level(values[..., None, :], supports, totals, slope), axis=-2)

    # Newton's method, which is Michelot's ("A finite algorithm for finding the
    # projection of a point onto the canonical simplex"), rises to τ in a few passes.
    def rise(levels: tuple[Column, Column]) -> tuple[Column, Column]:
        level = levels[1]
        excess = jnp.sum(jnp.maximum(values - level, 0), axis=-1, keepdims=True)
        count = jnp.sum((values > level).astype(level.dtype), axis=-1, keepdims=True)
        step = (excess - total - slope * level) / jnp.maximum(count + slope, 1)
        return level, jnp.where(
            step > epsilon(step) * jnp.abs(level), level + step, level
        )

    start = (jnp.max(values, axis=-1, keepdims=True) - total) / (1 + slope)
    return while_loop(
        lambda levels: jnp.any(levels[1] > levels[0]),
        rise,
        (start - jnp.inf, start),
        values.shape[-1] + 8,
    )[1]


def _level(
    values: Groups, support: Support, total: Column | Scalar, slope: int = 0
) -> Column:
    """`_threshold` once the entries above it are known."""
    count = jnp.sum(support, axis=-1, keepdims=True).astype(values.dtype) + slope
    kept = jnp.sum(jnp.where(support, values, 0), axis=-1, keepdims=True)
    return (kept - total) / jnp.maximum(count, 1)


def _simplex_support(values: Groups, total: Column | Scalar, margin: Margin) -> Support:
    values = values - jnp.max(values, axis=-1, keepdims=True)
    return (values - _threshold(values, total) > margin) | (values == 0)


def _on_simplex(values: Groups, support: Support, total: Column | Scalar) -> Groups:
    # Without the shift, a large common offset would round `total` away.
    values = values - constant(jnp.max(values, axis=-1, keepdims=True))
    values = jnp.where(total > 0, values, 0)  # a set of one point ignores even a tie
    return jnp.where(support, values - _level(values, support, total), 0)


class Simplices(AbstractAtom):
    """Non-negative vectors in which each row of `table` sums to its total."""

    totals: Float[Array, "rows 1"]
    table: Table = eqx.field(static=True)

    def face(self, z: Vector, margin: Margin) -> Support:
        return _simplex_support(self.table.take(z), self.totals, margin)

    def on_face(self, face: Support, z: Vector) -> Vector:
        return self.table.put(_on_simplex(self.table.take(z), face, self.totals))

    def signs(self, like: Array) -> Interval:
        zeros = jnp.zeros(self.table.size, like.dtype)
        return Interval(zeros, zeros + jnp.inf, is_uniform=True, is_signs=True)

    def inequalities(self, z: Vector) -> tuple[Matrix, Vector, Vector]:
        identity = jnp.eye(z.size, dtype=z.dtype)
        sums = jax.vmap(self.table.take)(identity).sum(axis=-1).T
        return (
            jnp.concatenate([identity, sums]),
            jnp.append(jnp.zeros_like(z), self.totals),
            jnp.append(jnp.full_like(z, jnp.inf), self.totals),
        )

    @property
    def is_polyhedral(self) -> bool:
        return True


class CrossPolytope(AbstractAtom):
    """The ball of the 1-norm."""

    radius: Scalar
    center: Vector

    def offsets(self) -> list[Array]:
        return [self.center]

    def face(self, z: Vector, margin: Margin) -> tuple[Flag, Support, Vector]:
        offset = z - self.center
        outside = jnp.sum(jnp.abs(offset)) >= self.radius - margin
        radius = jnp.where(outside, self.radius, 0)  # it may be infinite
        support = _simplex_support(jnp.abs(offset), radius, margin)
        return outside, support, jnp.where(offset < 0, -1, 1).astype(z.dtype)

    def on_face(self, face: tuple[Flag, Support, Vector], z: Vector) -> Vector:
        outside, support, signs = face
        radius = jnp.where(outside, self.radius, 0)
        sizes = _on_simplex(signs * (z - self.center), support, radius)
        return jnp.where(outside, self.center + signs * sizes, z)

    def held(self, face: tuple[Flag, Support, Vector], z: Vector) -> Vector:
        return (face[0] & ~face[1]).astype(z.dtype)

    @property
    def is_polyhedral(self) -> bool:
        return True


class DominantRows(AbstractAtom):
    """Square matrices whose diagonal bounds the 1-norm of the rest of its row."""

    order: int = eqx.field(static=True)

    def _split(self, z: Vector) -> tuple[Column, Groups]:
        matrix = z.reshape(self.order, self.order)
        is_diagonal = jnp.eye(self.order, dtype=bool)
        return jnp.diagonal(matrix)[:, None], jnp.where(is_diagonal, 0, matrix)

    def face(self, z: Vector, margin: Margin) -> tuple[Support, Support, Groups]:
        diagonal, rest = self._split(z)
        sizes = jnp.abs(rest)
        outside = jnp.sum(sizes, axis=1, keepdims=True) >= diagonal - margin
        level = jnp.maximum(_threshold(sizes, diagonal, slope=1), 0)
        return outside, sizes - level > margin, jnp.sign(rest)

    def on_face(self, face: tuple[Support, Support, Groups], z: Vector) -> Vector:
        outside, support, signs = face
        diagonal, rest = self._split(z)
        level = _level(signs * rest, support, diagonal, slope=1)
        shrunk = jnp.where(support, rest - signs * level, 0)
        rows = jnp.where(jnp.eye(self.order, dtype=bool), diagonal + level, shrunk)
        return jnp.where(outside, rows, z.reshape(rows.shape)).ravel()

    @property
    def is_polyhedral(self) -> bool:
        return True
