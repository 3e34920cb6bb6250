"""From a part to the problem that a method sees, and from its answer back."""

from typing import NamedTuple

import jax.numpy as jnp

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
)
from .bystanders import Bystanders
from .lower import FlatPart, Lowering
from .rewriting import Rewritten, Setting
from .scaling import fold_weights, weighted, with_unit_rows


class Simplified(NamedTuple):
    """A part at each stage of its simplification.

    Attributes:
        stacked: The part's blocks, with like ones on top of each other.
        given: Those blocks with unit rows. They define violations and the `state`.
        plain: Their normal form, still in the user's coordinates.
        final: From `given` to the blocks that the method sees.
        status: What is known before any step.
    """

    part: FlatPart
    stacked: Rewritten
    given: Stack
    plain: Stack
    final: Rewritten
    bystanders: Bystanders
    status: Code

    @property
    def is_unreliable(self) -> Flag:
        return any_of(rewrite.is_unreliable for rewrite in self.final.rewrites)

    def _state_factors(self) -> Vector | float:
        """The `state` is stored for rows that have unit length under the weights."""
        if (root := self.part.root_weights) is None:
            return 1.0
        factors = [weighted(block, root)[1] for block in self.given.blocks]
        return constant(nonzero_or_one(concatenate(factors, root)))

    def from_state(self, state: Vector) -> Vector:
        """The multipliers of `given`."""
        return self.stacked.forward(state) * self._state_factors()

    def to_state(self, multipliers: Vector) -> Vector:
        return self.stacked.backward(multipliers / self._state_factors())


def weigh(x: Vector, factors: Vector | None) -> Vector:
    """Their product, short of overflow: a masked score may be the lowest float."""
    if factors is None:
        return x
    product, largest = factors * x, float(jnp.finfo(x.dtype).max)
    return jnp.where(jnp.isinf(product), jnp.sign(constant(product)) * largest, product)


def simplify(part: FlatPart, lowering: Lowering, tol: Scalar) -> Simplified:
    setting = Setting(part.x0, part.root_weights, part.zero, tol)
    stacked = Rewritten.of(part.stack).after(lowering.stacking_rules, setting)
    given, has_empty_row = with_unit_rows(stacked.stack, part.zero)
    bystanders = Bystanders.of(given, part.x0, has_bounds=not part.is_polar)
    plain = Rewritten.of(given).after(lowering.plain_rules, setting)

    edge = weigh(bystanders.only_tied(bystanders.edge), constant(part.root_weights))
    setting = setting._replace(
        x0=weigh(part.x0, part.root_weights), x0_size=jnp.max(jnp.abs(edge), initial=0)
    )
    final = plain.after([fold_weights, *lowering.weighted_rules], setting)
    is_empty = [has_empty_row, *(rewrite.is_empty for rewrite in final.rewrites)]
    if (box := bystanders.box) is not None:
        is_empty.append(jnp.any(box.lower > box.upper))
    status = status_of(False, any_of(is_empty), ~part.is_valid)
    return Simplified(part, stacked, given, plain.stack, final, bystanders, status)
