"""From a part to the problem that a method sees, and from its answer back."""

from typing import NamedTuple

import jax.numpy as jnp

from .._constants.precision import DOUBLE, precision_of
from .._linalg.metric import AbstractCoupledMetric, AbstractMetric, Euclidean
from .._linalg.structured import is_selection
from .._linalg.structured_metrics import StructuredMetric
from .._problem.blocks import Stack
from .._problem.verdict import Code, status_of
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    any_of,
    concatenate,
    constant,
    nonzero_or_one,
    with_value,
)
from .bystanders import Bystanders, tied_entries
from .lower import Lowering
from .part_kinds import FlatPart
from .rewriting import Rewritten, Setting
from .scaling import fold_metric, whitened, with_unit_rows


class NormalForm(NamedTuple):
    """A part's blocks at each stage of their simplification.

    Attributes:
        stacked: With like ones on top of each other.
        units: From the part's to those with unit rows, which are called `given`. They
            define violations and the `state`.
        plain: From `given` to a normal form, still in the user's coordinates.
        scaled: From there to the part's `frame`.
    """

    stacked: Rewritten
    units: Rewritten
    plain: Rewritten
    scaled: Rewritten
    has_empty_row: Flag


def normal_form(part: FlatPart, lowering: Lowering) -> NormalForm:
    setting = Setting(part.x0, part.frame, part.zero, part.zero)
    stacked = Rewritten.of(part.stack).after(lowering.stacking_rules, setting)
    units, has_empty_row = with_unit_rows(stacked, part.zero)
    plain = Rewritten.of(units.stack).after(lowering.plain_rules, setting)
    scaled = Rewritten.of(plain.stack).after([fold_metric], setting)
    return NormalForm(stacked, units, plain, scaled, has_empty_row)


class Simplified(NamedTuple):
    """A part with its `NormalForm`.

    Attributes:
        final: From the `plain` blocks to those of closed forms and first-order steps.
        status: What is known before any step.
    """

    part: FlatPart
    stacked: Rewritten
    units: Rewritten
    plain: Rewritten
    scaled: Rewritten
    final: Rewritten
    bystanders: Bystanders
    status: Code

    @property
    def given(self) -> Stack:
        return self.units.stack

    @property
    def final_status(self) -> Code:
        is_empty = any_of(rewrite.is_empty for rewrite in self.final.rewrites)
        return jnp.maximum(self.status, status_of(False, is_empty))

    @property
    def is_lone_set(self) -> bool:
        """Whether at most one set is given, and its own projection needs no rewrite."""
        blocks = self.given.blocks
        is_plain = len(blocks) == 1 and is_selection(blocks[0].operator)
        return not blocks or (
            is_plain
            and not (self.plain.rewrites or self.scaled.rewrites or self.final.rewrites)
        )

    @property
    def is_searched(self) -> bool:
        """Whether `final` is a box with rows, whose closed form takes a search."""
        return any(rewrite.needs_face for rewrite in self.final.rewrites)

    @property
    def judged(self) -> Rewritten:
        """From the blocks that the judge reads to the `plain` ones.

        A search ends exactly on its rows. Projecting on a simplex would only repeat it.
        """
        return Rewritten.of(self.plain.stack) if self.is_searched else self.plain

    @property
    def doubts(self) -> list[Flag]:
        """Those of the steps to `final` that may be too ill-conditioned."""
        flags = [own.is_unreliable for own in (self.part.metric, *self.final.rewrites)]
        return [flag for flag in flags if not isinstance(flag, bool)]

    def doubted(self, status: Code) -> Code:
        """Withholds a claim on `final`, if it cannot keep the accuracy."""
        return jnp.maximum(status, status_of(~any_of(self.doubts)))

    @property
    def offset(self) -> Scalar:
        """The largest number that a set adds to x."""
        return constant(self.given.largest_offset(self.part.x0))

    def resolved(self, size: Scalar, times: float = 1) -> Scalar:
        """At least `times` the size that float64 knows to the promise, beside that."""
        if not self.part.has_offsets:
            return size
        least = 160 * DOUBLE.rounding / precision_of(size).promise * self.offset
        return jnp.maximum(size, times * least)

    @property
    def held(self) -> Stack:
        """The `scaled` blocks, with no bounds on entries that are free."""
        bystanders = self.bystanders
        is_held = None if bystanders.tied is None else ~bystanders.is_free()
        return bystanders.bounding(self.scaled.stack, is_held)

    def moving(
        self, reach: Scalar | None, takes_force: bool = False
    ) -> tuple[Vector, Vector | None]:
        """The pulled point, and any linear term that makes up for what was `saved`.

        The force M · saved is left out, since bounds bear it along their own rows.
        Whatever the metric or those rows turn aside is zero, but has derivatives. It
        goes back into the point, unless the caller `takes_force`.
        """
        x0, metric, bystanders = self.part.x0, self.part.metric, self.bystanders
        start, force = bystanders.pulled(reach), None
        if (saved := bystanders.saved(reach)) is None:
            return x0 if bystanders.tied is None else with_value(start, x0), None
        start = with_value(start, jnp.where(saved == 0, x0, 0))
        saved = with_value(saved, jnp.where(saved == 0, 0, x0))
        if any(bystanders.lone_rows):
            force = bystanders.drag(self.given, metric.stiffness * saved)
        if isinstance(metric, AbstractCoupledMetric):
            force = (0 if force is None else force) - metric.coupling(saved)
        if force is None or takes_force:
            return start, force
        return start - metric.displacement(force), None

    def restored(
        self, frame: AbstractMetric, y: Vector, y0: Vector, start: Vector
    ) -> Vector:
        """R⁻¹ y, where a free entry owes nothing to the rounding of its weight."""
        x = frame.restore(y)
        if self.bystanders.tied is None or isinstance(frame, Euclidean):
            return x
        return jnp.where(self.bystanders.is_free(), start + frame.restore(y - y0), x)

    def _state_factors(self) -> Vector | float:
        """The `state` is stored for rows that have unit length under the metric.

        A structured one lends only its diagonal, which leaves sparse rows sparse.
        """
        metric, x0 = self.part.metric, self.part.x0
        metric = metric.scaling() if isinstance(metric, StructuredMetric) else metric
        if isinstance(metric, Euclidean):
            return 1.0
        factors = [whitened(block, metric)[1] for block in self.given.blocks]
        return constant(nonzero_or_one(concatenate(factors, x0)))

    def from_state(self, state: Vector) -> Vector:
        """The multipliers of `given`."""
        return self.stacked.forward(state) * self._state_factors()

    def to_state(self, multipliers: Vector) -> Vector:
        return self.stacked.backward(multipliers / self._state_factors())


def simplify(part: FlatPart, lowering: Lowering, tol: Scalar) -> Simplified:
    form = normal_form(part, lowering)
    tied = tied_entries(form.units.stack, part.x0, part.metric)
    if part.linear is not None and tied is not None:
        part = part.absorbing_at(~tied)
    bystanders = Bystanders.of(form.units.stack, part, tied)
    is_empty = any_of([form.has_empty_row, bystanders.is_empty])
    status = status_of(False, is_empty, ~part.is_valid)
    setting = Setting(part.x0, part.metric, bystanders.least_size, tol)
    final = Rewritten.of(form.plain.stack).after(lowering.final_rules, setting)
    return Simplified(part, *form[:4], final, bystanders, status)
