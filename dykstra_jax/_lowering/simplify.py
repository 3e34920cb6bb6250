"""From a part to the problem that a method sees, and from its answer back."""

from typing import NamedTuple

import jax.numpy as jnp

from .._linalg.metric import Euclidean
from .._linalg.structured import is_selection
from .._linalg.structured_metrics import StructuredMetric
from .._problem.blocks import Stack
from .._problem.verdict import Code, status_of
from .._runtime.arrays import (
    Scalar,
    Vector,
    any_of,
    concatenate,
    constant,
    nonzero_or_one,
)
from .bystanders import Bystanders, tied_entries
from .lower import Lowering
from .part_kinds import FlatPart
from .rewriting import Rewritten, Setting
from .scaling import whitened, with_unit_rows


class Simplified(NamedTuple):
    """A part at each stage of its simplification.

    Attributes:
        stacked: The part's blocks, with like ones on top of each other.
        given: Those blocks with unit rows. They define violations and the `state`.
        plain: From `given` to a normal form, still in the user's coordinates.
        final: From `given` to the blocks that the method sees.
        plain_status: What is known from the stages up to `plain`.
    """

    part: FlatPart
    stacked: Rewritten
    given: Stack
    plain: Rewritten
    final: Rewritten
    bystanders: Bystanders
    plain_status: Code

    @property
    def status(self) -> Code:
        """What is known before any step."""
        is_empty = any_of(rewrite.is_empty for rewrite in self.final.rewrites)
        return jnp.maximum(self.plain_status, status_of(False, is_empty))

    @property
    def is_lone_set(self) -> bool:
        """Whether at most one set is given, and its own projection needs no rewrite."""
        blocks = self.given.blocks
        is_plain = len(blocks) == 1 and is_selection(blocks[0].operator)
        return not blocks or (is_plain and not self.final.rewrites)

    def doubted(self, status: Code) -> Code:
        """Withholds a claim on `final`, if its rewrites cannot keep the accuracy."""
        flags = [rewrite.is_unreliable for rewrite in self.final.rewrites]
        is_unreliable = any_of([self.part.frame.is_unreliable, *flags])
        return jnp.maximum(status, status_of(~is_unreliable))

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
    setting = Setting(part.x0, part.frame, part.zero, tol)
    stacked = Rewritten.of(part.stack).after(lowering.stacking_rules, setting)
    given, has_empty_row = with_unit_rows(stacked.stack, part.zero)
    tied = tied_entries(given, part.x0, part.metric)
    if part.linear is not None and tied is not None:
        part = part.absorbing_at(~tied)
    bystanders = Bystanders.of(given, part, tied)
    setting = setting._replace(x0_size=bystanders.least_size)
    plain = Rewritten.of(given).after(lowering.plain_rules, setting)
    final = plain.after(lowering.final_rules, setting)
    is_empty = [has_empty_row, bystanders.is_empty]
    status = status_of(False, any_of(is_empty), ~part.is_valid)
    return Simplified(part, stacked, given, plain, final, bystanders, status)
