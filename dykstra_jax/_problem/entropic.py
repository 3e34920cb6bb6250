"""The dual form under the Kullback–Leibler divergence: x = exp(logits − Lᵀλ).

See Bauschke and Lewis, "Dykstra's algorithm with Bregman projections: a convergence
proof". A box and one block of sums may be kept exact, and the rest have multipliers.

Multipliers grow as large as the logits, whose differences must still be exact. So each
has a coarse part, on a grid in which plain sums make no rounding error.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._atoms.exponential import (
    Exponential,
    Response,
    TwoPart,
    is_live,
    largest_exponent,
    masked,
    safe_exp,
)
from .._linalg.operators import Identity
from .._linalg.structured import Disjoint, table_of
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    concatenate,
    epsilon,
    max_abs,
    tiny,
)
from .blocks import Block, Stack
from .row_limits import RowLimits, Slope

GRID = 2.0**-4
_LARGEST_FINE = 30.0  # beyond this, no digit is left, and its exponential may overflow


def is_plain(block: Block) -> bool:
    """Whether its rows pick or add up entries, each at most once."""
    operator = block.operator
    is_sums = isinstance(operator, Disjoint) and operator.coefficients is None
    return is_sums or isinstance(operator, Identity)


def negligible(like: Vector) -> float:
    """Sizes have no unit here, so only what all but underflows counts as nothing."""
    return tiny(like) ** 0.9


def limits_of(*blocks: Block) -> RowLimits:
    faintest = negligible(blocks[0].bounds.lower)
    return RowLimits.joined([RowLimits.of(block, faintest) for block in blocks])


def in_two_parts(multipliers: Vector) -> TwoPart:
    zeros = jnp.zeros_like(multipliers)
    return stepped(TwoPart(zeros, zeros), multipliers)


def stepped(multipliers: TwoPart, step: Vector) -> TwoPart:
    coarse, fine = multipliers.coarse, multipliers.fine + step
    # Other rows do round it, so it stays put while the last digits are found.
    nearest = jnp.round((coarse + fine) / GRID) * GRID
    moved = jnp.where(jnp.abs(fine) > GRID, nearest, coarse)
    return TwoPart(moved, fine - (moved - coarse))


def stepped_within(
    multipliers: TwoPart, step: Vector, limits: RowLimits, slope: Slope
) -> TwoPart:
    """A multiplier that reaches zero or its cap ends exactly there."""
    stops = (step <= slope.least) | (step >= slope.most)
    end = multipliers.total + jnp.clip(step, slope.least, slope.most)
    end = jnp.where(jnp.abs(end) > limits.caps / 2, jnp.sign(end) * limits.caps, 0)
    stops &= (step != 0) | (multipliers.total == 0)
    pairs = zip(in_two_parts(end), stepped(multipliers, step), strict=True)
    return TwoPart(*(jnp.where(stops, *pair) for pair in pairs))


def entry_ceilings(stack: Stack, like: Vector) -> Vector:
    """No entry is negative, so none exceeds a bound on a sum that it is in."""
    ceilings = jnp.full_like(like, jnp.inf)
    for block in filter(is_plain, stack.hard_part().blocks):
        own = table_of(block.operator).put(block.bounds.upper[:, None], jnp.inf)
        ceilings = jnp.minimum(ceilings, own)
    return ceilings


class Residuals(NamedTuple):
    """How far each row is from its optimality condition.

    Attributes:
        squares: Σⱼ Lᵢⱼ² xⱼ, which bounds the dual function's curvature.
        sizes: Those of the terms in each row.
        errors: Relative to `sizes`.
    """

    image: Vector
    slope: Slope
    squares: Vector
    sizes: Vector
    errors: Vector

    @property
    def error(self) -> Scalar:
        return max_abs(self.errors)

    def error_at(self, scale: Scalar) -> Scalar:
        """With small rows held only to the `scale`."""
        return max_abs(self.errors * (self.sizes / jnp.maximum(self.sizes, scale)))


class EntropicProblem(eqx.Module):
    """`box` and `sums` are the indices of the blocks that are kept exact."""

    logits: Vector
    stack: Stack
    box: int | None = eqx.field(static=True, default=None)
    sums: int | None = eqx.field(static=True, default=None)

    @staticmethod
    def of(
        logits: Vector, stack: Stack, box: int | None, sums: int | None
    ) -> "EntropicProblem":
        """It masks what a bound of zero holds down, as no multiplier could."""
        logits = masked(logits, entry_ceilings(stack, logits) <= 0)
        return EntropicProblem(logits, stack, box, sums)

    def _of_rest(self, items: list) -> list:
        return [own for i, own in enumerate(items) if i not in (self.box, self.sums)]

    @property
    def rest(self) -> Stack:
        return Stack(tuple(self._of_rest(list(self.stack.blocks))))

    @property
    def has_plain_rows(self) -> bool:
        """Whether it has no others."""
        return all(map(is_plain, self.rest.blocks))

    @property
    def limits(self) -> RowLimits:
        return limits_of(*self.rest.blocks)

    @property
    def kept(self) -> Exponential:
        blocks = self.stack.blocks
        box = None if self.box is None else blocks[self.box].bounds
        if self.sums is None:
            return Exponential(box)
        sums = blocks[self.sums]
        return Exponential(box, table_of(sums.operator), sums.bounds)

    @property
    def is_empty(self) -> Flag:
        return self.kept.is_empty(self.logits)

    @property
    def least_scale(self) -> Scalar:
        """An answer of zero has no size, so it is measured by the data's rounding."""
        sizes = self.stack.hard_sizes(self.logits)
        least = jnp.min(jnp.where(sizes > 0, sizes, 1), initial=1)
        least = jnp.minimum(least, safe_exp(jnp.max(self.logits)))
        return jnp.maximum(epsilon(least) * least, negligible(least))

    @property
    def level(self) -> Scalar | None:
        """The log x that heat draws towards, unless sums set the size of every entry.

        It is that of the bounds, so that no step depends on the unit of x.
        """
        table = self.kept.table
        if table is not None and table.covers_all:
            return None
        sizes, top = self.stack.hard_sizes(self.logits), jnp.max(self.logits)
        counts = sizes > tiny(sizes)
        total = jnp.sum(jnp.log(jnp.where(counts, sizes, 1)))
        mean = total / jnp.maximum(jnp.sum(counts), 1).astype(top.dtype)
        top = jnp.clip(top, -largest_exponent(top), largest_exponent(top))
        return jnp.where(jnp.any(counts), mean, top)

    def restrict(self, stacked: Vector) -> Vector:
        return concatenate(self._of_rest(self.stack.split(stacked)), stacked)

    def extend(self, multipliers: Vector, response: Response) -> Vector:
        """The multipliers of all blocks, given those of the rest."""
        rest, exponents = iter(self.rest.split(multipliers)), response.exponents
        clipped = exponents - self.kept.logs(exponents)
        kept = {
            self.box: jnp.where(is_live(self.logits), clipped, 0),
            self.sums: response.levels,
        }
        indices = range(len(self.stack.blocks))
        parts = [kept[i] if i in kept else next(rest) for i in indices]
        return concatenate(parts, multipliers)

    def shifted(self, multipliers: TwoPart | None) -> TwoPart:
        """logits − Lᵀλ. The subtraction's own error is recovered as Knuth does."""
        logits, rest = self.logits, self.rest
        if multipliers is None:
            return TwoPart(logits, jnp.zeros_like(logits))
        force = rest.adjoint(multipliers.coarse)
        coarse = logits - force
        taken = logits - coarse
        lost = (logits - (coarse + taken)) + (taken - force)
        fine = lost - rest.adjoint(multipliers.fine)
        return TwoPart(coarse, jnp.clip(fine, -_LARGEST_FINE, _LARGEST_FINE))

    def respond(self, multipliers: TwoPart | None, temperature: Scalar) -> Response:
        coarse, fine = self.shifted(multipliers)
        if (level := self.level) is not None:
            coarse += (temperature - 1) * level
        return self.kept.respond(TwoPart(coarse, fine), temperature)

    def sizes(self, x: Vector, image: Vector) -> tuple[Vector, Vector]:
        """The `squares` and the `sizes` of `Residuals`."""
        squares, sizes = [], []
        for block, own in self.rest.each(image):
            square = size = own
            if not is_plain(block):
                square = block.operator.weighted_squares(x)
                terms = block.operator.term_sizes(x)
                size = jnp.maximum(jnp.maximum(square, terms), jnp.abs(own))
            squares.append(square)
            sizes.append(size)
        return concatenate(squares, x), concatenate(sizes, x)

    def residuals(self, multipliers: Vector, x: Vector) -> Residuals:
        limits, image = self.limits, self.rest.apply(x)
        slope, (squares, sizes) = limits.slope(multipliers, image), self.sizes(x, image)
        sizes = jnp.maximum(sizes, jnp.abs(slope.gradient))
        sizes = jnp.maximum(sizes, negligible(x))
        pull = slope.gradient / (sizes + limits.compliance)
        return Residuals(
            image, slope, squares, sizes, slope._replace(gradient=pull).projected
        )
