"""Exact convex regression, which is well conditioned on any grid.

On a given set of knots the fit is a least-squares problem in hat functions. The knots
are found as by Groeneboom, Jongbloed and Wellner ("The support reduction algorithm for
computing non-parametric function estimates in mixture models"), but many at a time.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._linalg.scans import solve_tridiagonal, sums_within
from .._linalg.table import Table
from .._runtime.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    constant,
    epsilon,
    max_abs,
    nonzero_or_one,
)
from .._runtime.loops import while_loop
from .base import AbstractAtom, Margin


class _Hats(NamedTuple):
    """For each entry, the knot at or before it, and its shares in that and the next."""

    knots: Mask
    segments: Int[Array, " n"]
    places: Vector  # of the knots, in order; the last one repeats
    near: Vector
    far: Vector

    @staticmethod
    def of(knots: Mask, grid: Vector) -> "_Hats":
        n, segments = grid.size, jnp.cumsum(knots, dtype=jnp.int32) - 1
        indices = jnp.full(n + 1, n - 1, jnp.int32)
        indices = indices.at[segments].min(jnp.arange(n, dtype=jnp.int32))
        places = grid[indices]
        left, right = places[segments], places[segments + 1]
        width = nonzero_or_one(right - left)
        near = jnp.where(knots, 1, (right - grid) / width)
        return _Hats(knots, segments, places, near, (grid - left) / width)

    def _totals(self, *terms: Vector) -> Array:
        return jax.ops.segment_sum(
            jnp.stack(terms, 1), self.segments, self.knots.size, indices_are_sorted=True
        ).T

    def heights(self, values: Vector, weights: Vector) -> Vector:
        """The least-squares fit at the knots."""
        near, far = weights * self.near, weights * self.far
        totals = self._totals(
            near * self.near,
            far * self.far,
            near * self.far,
            near * values,
            far * values,
        )
        diagonal = nonzero_or_one(totals[0] + jnp.roll(totals[1], 1))
        rhs = totals[3] + jnp.roll(totals[4], 1)
        return solve_tridiagonal(diagonal, totals[2], rhs, self.segments[-1] + 1)

    def curve(self, heights: Vector) -> Vector:
        following = jnp.roll(heights, -1)
        return self.near * heights[self.segments] + self.far * following[self.segments]

    def kinks(self, heights: Vector) -> Vector:
        """How far each inner knot lies below the chord of its neighbours."""
        after = jnp.diff(self.places)
        before = jnp.roll(after, 1)
        rises = [jnp.roll(heights, k) - heights for k in (1, -1)]
        depth = (after * rises[0] + before * rises[1]) / nonzero_or_one(before + after)
        depth = jnp.where(before * after > 0, depth, 0)
        return jnp.where(self.knots, depth[self.segments], 0)

    def best_new_knots(self, residuals: Vector, weights: Vector, noise: Scalar) -> Mask:
        """In each segment, the entry whose tent function the residuals favour most."""
        ends, forces = jnp.roll(self.knots, -1), weights * residuals
        terms = jnp.stack([forces * self.far, (forces * self.near)[::-1]])
        before, after = jax.vmap(sums_within)(
            terms, jnp.stack([self.knots, ends[::-1]])
        )
        shares = nonzero_or_one(self.near * self.far)
        gains = -(before * self.near + after[::-1] * self.far + forces * shares)
        limit = noise * jnp.sqrt(self._totals(weights**2)[0])[self.segments] * shares
        gains = jnp.where(~self.knots & (gains > limit), gains, 0)
        best = jax.ops.segment_max(gains, self.segments, gains.size, True)
        return (gains > 0) & (gains == best[self.segments])


class _Search(NamedTuple):
    trial: Mask
    knots: Mask  # those of the last fit that was convex
    curve: Vector  # that fit, or a convex one on the way from it
    is_open: Flag
    steps: Count


def _find_knots(values: Vector, weights: Vector, grid: Vector) -> Mask:
    n = values.size
    size = nonzero_or_one(max_abs(values))
    values, hasty_steps = values / size, 8 * n.bit_length()

    def advance(search: _Search) -> _Search:
        hats = _Hats.of(search.trial, grid)
        heights = hats.heights(values, weights)
        curve, kinks = hats.curve(heights), hats.kinks(heights)
        is_convex = ~jnp.any(kinks < 0)
        # Rounding could keep a search going for ever, so ever more is put down to it.
        noise = (
            4 * epsilon(values) * (1 + search.steps.astype(size.dtype) / (n + 100)) ** 4
        )
        new = hats.best_new_knots(values - curve, weights, noise)

        # Dropping every concave knot is fast. Dropping the first to go flat is sure.
        is_careful = search.steps > hasty_steps
        old = hats.kinks(
            jax.ops.segment_sum(
                jnp.where(hats.knots, search.curve, 0), hats.segments, n
            )
        )
        old = jnp.where(search.knots, jnp.maximum(old, 0), 0)
        shares = jnp.where(kinks < 0, old / nonzero_or_one(old - kinks), 1)
        share = jnp.where(is_convex, 1, jnp.where(is_careful, jnp.min(shares), 0))
        drops = (kinks < 0) & (~is_careful | (shares <= share))
        trial = jnp.where(is_convex, search.trial | new, search.trial & ~drops)
        return _Search(
            jnp.where(
                ~is_convex & (search.steps == hasty_steps), search.knots | trial, trial
            ),
            jnp.where(is_convex, search.trial, search.knots),
            search.curve + share * (curve - search.curve),
            ~is_convex | jnp.any(new),
            search.steps + 1,
        )

    ends = jnp.arange(n) % (n - 1) == 0
    start = _Search(ends, ends, 0 * values, jnp.isfinite(size), jnp.int32(0))
    bound = 100 * (n + 100)  # by when `noise` has grown beyond any gain in float32
    return while_loop(
        lambda s: s.is_open, advance, start, bound, lambda s: s.steps
    ).knots


class ConvexSequences(AbstractAtom):
    """Vectors z for which `z / root_weights` is convex along each row of `lines`."""

    root_weights: Vector
    grid: Vector
    lines: Table = eqx.field(static=True)

    def _unweighted(self, z: Vector) -> tuple[Array, Array]:
        root = self.lines.take(self.root_weights)
        return self.lines.take(z) / root, (root / constant(jnp.max(root))) ** 2

    def face(self, z: Vector, margin: Margin) -> Bool[Array, "lines n"]:
        atom, z = constant((self, z))
        return jax.vmap(_find_knots, (0, 0, None))(*atom._unweighted(z), atom.grid)

    def on_face(self, face: Bool[Array, "lines n"], z: Vector) -> Vector:
        def fit(knots: Mask, values: Vector, weights: Vector) -> Vector:
            hats = _Hats.of(knots, self.grid)
            return hats.curve(hats.heights(values, weights))

        curves = jax.vmap(fit)(face, *self._unweighted(z))
        return self.root_weights * self.lines.put(curves)

    def length(self, residual: Vector) -> Scalar:
        return max_abs(residual)

    @property
    def is_polyhedral(self) -> bool:
        return True

    @property
    def is_costly(self) -> bool:
        return True
