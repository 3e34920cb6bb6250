"""Exact isotonic regression, in rounds that each treat all entries at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._linalg.scans import sums_within
from .._linalg.table import Table
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    constant,
    epsilon,
    max_abs,
    nonzero_or_one,
    with_value,
)
from .._runtime.loops import while_loop
from .base import AbstractAtom, Margin
from .interval import Interval, Sides

Pools = Int[Array, " n"]  # for each entry, the index of the run that shares its value


def _pool_means(values: Vector, weights: Vector, pools: Pools) -> Vector:
    def total(terms: Vector) -> Vector:
        return jax.ops.segment_sum(terms, pools, values.size, indices_are_sorted=True)

    mass = nonzero_or_one(total(weights))
    means = (total(weights * values) / mass)[pools]
    return means + (total(weights * (values - means)) / mass)[pools]  # undo rounding


def _find_pools(values: Vector, weights: Vector, width: int) -> Pools:
    """Splits each pool where its running sum lies furthest below its mean's.

    That point is a vertex of the greatest convex minorant of the cumulative sums, so
    the split is final. As in quickhull, the rounds grow with the logarithm of n.
    """
    n = values.size
    positions = jnp.arange(n, dtype=jnp.int32)

    def pools_from(starts: Bool[Array, " n"]) -> Pools:
        return jnp.cumsum(starts, dtype=jnp.int32) - 1

    def split(carry: tuple[Bool[Array, " n"], Flag]) -> tuple[Bool[Array, " n"], Flag]:
        starts, _ = carry
        pools = pools_from(starts)

        def pool_min(terms: Array) -> Array:
            return jax.ops.segment_min(terms, pools, n, indices_are_sorted=True)[pools]

        excess = weights * (values - _pool_means(values, weights, pools))
        terms = jnp.stack([excess, epsilon(values) * weights * jnp.abs(values)])
        before, rounding = jax.vmap(sums_within, (0, None))(terms, starts)
        depth = jnp.where(before < -2 * rounding, before, 0)
        deepest = (depth < 0) & (depth == pool_min(depth))
        cuts = positions == pool_min(jnp.where(deepest, positions, n))
        return starts | cuts, jnp.any(cuts)

    start = (positions % width == 0, jnp.all(jnp.isfinite(values * weights)))
    return pools_from(while_loop(lambda carry: carry[1], split, start, width)[0])


class Isotonic(AbstractAtom):
    """Vectors z for which `sign * z / root_weights` never falls along `lines`."""

    root_weights: Vector
    sign: int = eqx.field(static=True)
    lines: Table = eqx.field(static=True)

    def _unweighted(self, z: Vector) -> tuple[Vector, Vector]:
        root = self.lines.take(self.root_weights).ravel()
        # Weights that sum to less than one keep sums of the lowest float finite.
        largest = constant(jnp.max(root)) * 2.0 ** (root.size.bit_length() // 2 + 2)
        return self.sign * self.lines.take(z).ravel() / root, (root / largest) ** 2

    def face(self, z: Vector, margin: Margin) -> Pools:
        values, weights = constant(self._unweighted(z))
        pools = _find_pools(values, weights, self.lines.width)
        if isinstance(margin, float) and margin == 0:
            return pools
        root = constant(self.lines.take(self.root_weights)).ravel()
        rises = jnp.diff(_pool_means(values, weights, pools)) * root[1:]
        starts = jnp.arange(1, z.size) % self.lines.width == 0
        return jnp.pad(jnp.cumsum(starts | (rises > margin), dtype=jnp.int32), (1, 0))

    def on_face(self, face: Pools, z: Vector) -> Vector:
        means = _pool_means(*self._unweighted(z), face).reshape(self.lines.rows, -1)
        ordered = with_value(jax.lax.cummax(constant(means), axis=1), means)
        return self.sign * self.root_weights * self.lines.put(ordered)

    def length(self, residual: Vector) -> Scalar:
        return max_abs(residual)

    @property
    def is_polyhedral(self) -> bool:
        return True

    @property
    def is_costly(self) -> bool:
        return True


class ClippedIsotonic(AbstractAtom):
    """Those vectors of `isotonic` that lie in a box, whose bounds keep their order.

    If the box is one interval in the user's units, clipping the fit projects onto both.
    """

    isotonic: Isotonic
    box: Interval

    def face(self, z: Vector, margin: Margin) -> tuple[Pools, Sides]:
        pools = self.isotonic.face(z, margin)
        return pools, self.box.face(self.isotonic.on_face(pools, z), margin)

    def on_face(self, face: tuple[Pools, Sides], z: Vector) -> Vector:
        return self.box.on_face(face[1], self.isotonic.on_face(face[0], z))
