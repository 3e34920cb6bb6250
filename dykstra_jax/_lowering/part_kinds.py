"""The kinds of part, each with its point and its share of the objective."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.base import Transformed
from .._atoms.interval import Interval, at_most
from .._constants import thresholds
from .._linalg.metric import AbstractMetric, Euclidean, Weights
from .._linalg.operators import AbstractOperator, Diagonal, Identity
from .._linalg.structured_metrics import StructuredMetric
from .._problem.blocks import Block, Stack
from .._runtime.arrays import Flag, Mask, Scalar, Vector, constant, with_value


def _offset(x0: Array, shift: Array, force: Array) -> Scalar:
    """With force = M shift: ‖x − x0‖² + 2 force·x, less ‖x − (x0 − shift)‖²."""
    return constant(jnp.sum(force * (2 * x0 - shift)))


class Hints(NamedTuple):
    """What may hold, unless the host has seen in concrete arrays that it does not."""

    has_lone_rows: bool = True  # rows of a matrix with a single entry
    has_offsets: bool = True  # a ball's center, or a negative floor on eigenvalues
    has_zero_weights: bool | None = False  # `None` if they are traced


class FlatPart(eqx.Module):
    """Linked leaves as one vector.

    Attributes:
        is_polar: Whether the blocks describe the polar of the user's cone, so that the
            answer is `x0` minus their projection.
        linear: What is left of the linear term, since `x0` has not taken it in.
        absorbed: The point as given and the linear term, if `x0` has taken that in.
        offset: What twice the objective has lost, as `x0` took it in.
        keeps_metric: Whether methods work with M itself, and not in y = R x.
        guess: Where the search starts, if rows are nonlinear. Those come first.
    """

    x0: Vector
    metric: AbstractMetric
    stack: Stack
    is_valid: Flag
    zero: Scalar
    is_polar: bool = eqx.field(static=True)
    linear: Vector | None = None
    absorbed: tuple[Vector, Vector] | None = None
    offset: Scalar | None = None
    hints: Hints = eqx.field(static=True, default=Hints())
    keeps_metric: bool = eqx.field(static=True, default=False)
    guess: Vector | None = None

    @property
    def has_curvature(self) -> bool:
        return self.keeps_metric or not isinstance(self.metric, Euclidean | Weights)

    @property
    def frame(self) -> AbstractMetric:
        """The diagonal metric that the core and the derivative fold into the blocks."""
        if self.has_curvature:
            return self.metric.scaling()
        metric = self.metric
        return Weights(metric.root) if isinstance(metric, Weights) else metric

    @property
    def curvature(self) -> AbstractOperator | None:
        """What the frame leaves of the metric."""
        if not self.has_curvature:
            share = self.metric.share if isinstance(self.metric, Weights) else None
            return None if share is None else Diagonal(share)
        factors = self.frame.restore(jnp.ones_like(self.x0))
        return self.metric.operator.scale_rows(factors).scale_columns(factors)

    def with_some_rows(self) -> "FlatPart":
        """A metric that couples entries needs a solver, even where no set does."""
        if self.stack.blocks or self.curvature is None:
            return self
        free = Block(Identity(self.x0.size), at_most(jnp.full_like(self.x0, jnp.inf)))
        return dataclasses.replace(self, stack=Stack((free,)))

    @property
    def is_long_plan(self) -> bool:
        """Whether it has dynamics and costs, and is too large for a dense matrix."""
        has_dynamics = any(block.period for block in self.stack.blocks)
        has_costs = not isinstance(self.metric, Euclidean)
        return has_dynamics and has_costs and self.x0.size > thresholds.SMALL

    @property
    def is_tilted(self) -> bool:
        """Whether rows may cancel a linear term, and leave only its rounding."""
        return self.linear is not None and not self.is_polar and bool(self.stack.blocks)

    @property
    def has_offsets(self) -> bool:
        """Whether a set adds numbers of its own to x, which may be far larger."""
        if self.hints.has_offsets:
            return any(block.atom.offsets() for block in self.stack.blocks)
        nodes = jax.tree.leaves(self.stack, lambda node: isinstance(node, Transformed))
        return any(isinstance(node, Transformed) for node in nodes)

    @property
    def may_lose_digits(self) -> bool:
        return self.absorbed is not None or self.has_offsets

    def demanding_costs(self) -> "FlatPart":
        """For a way to the answer that needs a definite metric."""
        if (is_singular := self.metric.is_singular) is None:
            return self
        return dataclasses.replace(self, is_valid=self.is_valid & ~is_singular)

    def absorbing(self) -> "FlatPart":
        """The same problem, as the projection of x0 − M⁻¹ `linear`."""
        if self.linear is None:
            return self
        shift = self.metric.displacement(self.linear)
        x0, is_finite = self.x0 - shift, jnp.isfinite(self.x0 - shift)
        return dataclasses.replace(
            self,
            x0=jnp.where(is_finite, x0, 0),
            is_valid=self.is_valid & jnp.all(is_finite),
            linear=None,
            absorbed=constant((self.x0, self.linear)) if self.is_tilted else None,
            offset=_offset(self.x0, shift, self.linear),
        )

    def absorbing_anew(self) -> "FlatPart":
        """In a wider type, `x0` regains the digits that the linear term cost it."""
        if self.absorbed is None:
            return self
        x0, linear = self.absorbed
        return dataclasses.replace(self, x0=x0, linear=linear).absorbing()

    def keeping(self) -> "FlatPart":
        """M⁻¹ would lose digits to a nearly singular M, and R⁻¹ would spread rows."""
        is_kept = self.is_tilted and not isinstance(self.metric, Euclidean)
        is_kept |= bool(self.hints.has_zero_weights) and not self.is_polar
        part = self if is_kept else self.absorbing()
        is_structured = isinstance(self.metric, StructuredMetric)
        return dataclasses.replace(part, keeps_metric=is_kept or is_structured)

    def absorbing_at(self, alone: Mask) -> "FlatPart":
        """The same problem, with no linear term on entries that M leaves `alone`."""
        assert self.linear is not None
        shift = constant(jnp.where(alone, self.linear / self.metric.stiffness, 0))
        force = self.metric.force(shift)
        linear = with_value(jnp.where(alone, 0, self.linear), self.linear - force)
        offset = _offset(self.x0, shift, force)
        return dataclasses.replace(
            self, x0=self.x0 - shift, linear=linear, offset=offset
        )


class EntropicPart(eqx.Module):
    """Linked leaves as one vector, under the Kullback–Leibler divergence.

    Attributes:
        logits: log x0 less the linear term. They are finite, even where masked.
        mass: The sum of x0, which the objective holds as a constant.
    """

    logits: Vector
    stack: Stack
    is_valid: Flag
    zero: Scalar
    mass: Scalar


class BoxPart(eqx.Module):
    """A leaf with nothing but bounds. It keeps its shape, and so its sharding."""

    x0: Array
    metric: AbstractMetric
    boxes: list[Interval]
    is_valid: Flag
    offset: Scalar | None = None

    def absorbing(self, linear: Array) -> "BoxPart":
        shift = linear / self.metric.stiffness
        offset = _offset(self.x0, shift, linear)
        return dataclasses.replace(self, x0=self.x0 - shift, offset=offset)


Part = FlatPart | EntropicPart | BoxPart
