"""The range of each row's multiplier, and Newton steps that stay within it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._linalg.krylov import LinearMap
from .._runtime.arrays import Flag, Mask, Vector, inner, nonzero_or_one, vanishes
from .._runtime.loops import while_loop
from .blocks import Block

_MAX_BLOCKED = 24  # the solves in one step, as multipliers reach their limits


class Slope(NamedTuple):
    """The dual gradient, and how far each multiplier may fall and rise under it."""

    gradient: Vector
    least: Vector
    most: Vector

    @property
    def projected(self) -> Vector:
        return jnp.clip(self.gradient, self.least, self.most)

    def room(self, start: Vector | float, step: Vector) -> Vector:
        """The share of its `step` that each multiplier can take."""
        limits = jnp.where(step > 0, self.most, self.least) - start
        return jnp.where(vanishes(step), jnp.inf, limits / nonzero_or_one(step))

    def ascent(
        self,
        bent: LinearMap,
        solve: Callable[[Mask, Vector], Vector],
        overshoots: tuple[float, ...] = (),
    ) -> Vector:
        """Newton's step. Where it would take a multiplier out of range, that one stops.

        Args:
            bent: The product with the Hessian.
            solve: Its inverse on the free rows.
            overshoots: Shares of a step to try as well, so that many may stop at once.
        """

        def gain(step: Vector) -> Vector:
            return inner(step, self.gradient - bent(step) / 2)

        def extend(carry: tuple[Vector, Mask, Flag]) -> tuple[Vector, Mask, Flag]:
            step, is_free, _ = carry
            further = solve(is_free, jnp.where(is_free, self.gradient - bent(step), 0))
            room = self.room(step, further)
            limits = jnp.where(further > 0, self.most, self.least)

            def moved(share: Vector) -> Vector:
                stops = is_free & (room <= share)
                return jnp.where(stops, limits, step + share * further)

            share = jnp.clip(jnp.min(room), 0, 1)
            if overshoots:
                shares = jnp.maximum(jnp.array([*overshoots, 0], share.dtype), share)
                gains = jax.vmap(lambda s: gain(moved(s)))(shares)
                share = jnp.max(jnp.where(gains == jnp.max(gains), shares, share))
            stops = is_free & (room <= share)
            return moved(share), is_free & ~stops, jnp.any(stops)

        is_pinned = (self.projected == 0) & ((self.least == 0) | (self.most == 0))
        start = jnp.zeros_like(self.gradient), ~is_pinned, jnp.array(True)
        return while_loop(lambda carry: carry[2], extend, start, _MAX_BLOCKED)[0]


class RowLimits(NamedTuple):
    """Each row's bounds, the cap on its multiplier, and 1 / a spring's penalty."""

    lower: Vector
    upper: Vector
    caps: Vector
    compliance: Vector

    @staticmethod
    def of(block: Block, faintest: float) -> "RowLimits":
        """A spring whose penalty is below `faintest` is left out."""
        bounds, springs = block.bounds, block.springs
        compliance = jnp.zeros_like(bounds.lower)
        caps = compliance + jnp.inf if block.caps is None else block.caps
        if springs is not None:
            caps = jnp.where(springs > faintest, caps, 0)
            compliance = 1 / jnp.where(springs > faintest, springs, 1)
        return RowLimits(bounds.lower, bounds.upper, caps, compliance)

    @staticmethod
    def joined(limits: list["RowLimits"]) -> "RowLimits":
        return RowLimits(*map(jnp.concatenate, zip(*limits, strict=True)))

    def slope(self, multipliers: Vector, image: Vector) -> Slope:
        lower, upper, caps, compliance = self
        rises = jnp.where(multipliers == 0, image > upper, multipliers > 0)
        falls = jnp.where(multipliers == 0, image < lower, multipliers < 0)
        bounds = jnp.where(
            rises, upper, jnp.where(falls, lower, jnp.clip(image, lower, upper))
        )
        return Slope(
            image - bounds - compliance * multipliers,
            jnp.where(falls | (lower == upper), -caps, 0) - multipliers,
            jnp.where(rises | (lower == upper), caps, 0) - multipliers,
        )

    def admissible(self, multipliers: Vector) -> Vector:
        lower, upper, caps, _ = self
        least, most = (jnp.where(jnp.isinf(own), 0, caps) for own in (lower, upper))
        return jnp.clip(multipliers, -least, most)
