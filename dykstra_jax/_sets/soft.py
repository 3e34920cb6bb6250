"""Turning a set into a cost."""

import builtins
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._atoms.costs import Softened, SoftInterval
from .._atoms.repeated import Repeated
from .._inputs import as_tree, require_not_negative
from .._problem.blocks import Block
from .._runtime.arrays import Vector, concatenate, split
from .._space.arguments import Spelling, spelling_field
from .._space.forms import SCALAR, Fit, Form
from .._space.space import Space
from .base import (
    AbstractBuiltInSet,
    AbstractSet,
    Constraint,
    Intersection,
    members,
)
from .building import AbstractPreimage


def _require_excess(constraint: AbstractSet) -> None:
    for member in members(constraint):
        if isinstance(member, AbstractPreimage):
            _require_excess(member.set)
        elif not member._has_excess:
            raise ValueError(
                "`Soft` takes rows, bounds, shapes, balls and cones, whose excess has "
                f"a meaning, but got {type(member).__name__}. Write it in those terms, "
                "or leave it hard."
            )


def _excesses(block: Block) -> int:
    if block.is_linear:
        return block.rows
    return block.atom.count if isinstance(block.atom, Repeated) else 1


def _softened(block: Block, penalty: Vector, power: int) -> Block:
    atom = block.atom
    if block.is_linear:
        atom = SoftInterval(block.bounds, penalty, power)
    elif isinstance(atom, Repeated):
        atom = Repeated(Softened(atom.copies, penalty, power), atom.count)
    else:
        atom = Softened(atom, penalty[0], power)
    return Block(block.operator, atom, block.orthonormal, period=block.period)


class Soft(AbstractBuiltInSet):
    """A cost in place of a constraint, so that conflicting ones still give an answer.

    It adds Σ penalty · excessᵖ / p to the objective ½ (x − x0)ᵀ M (x − x0). For rows
    and bounds, the excess is each one's own, in your units. For a ball or a cone it is
    the distance to the set.

    Args:
        set: Rows, bounds, shapes, balls or cones, a list of them, or a `Preimage` or
            a `Nonlinear` of them.
        penalty: Finite and not negative: a scalar, or one entry for each excess.
        power: p. With 1, a constraint holds exactly unless that takes a force above its
            penalty. With 2, it gives way like a spring.

    Example:
        >>> left, right = dj.Soft(dj.Box(upper=0), 1), dj.Soft(dj.Box(lower=1), 3)
        >>> dj.project([0.0], left & right)
        Array([1.], dtype=float32)
        >>> dj.project([3.0], dj.Soft(dj.Box(upper=0), 2, power=2))
        Array([1.], dtype=float32)
    """

    set: AbstractSet
    penalty: PyTree[Float[Array, "..."]]
    power: int = eqx.field(static=True)
    _labels: Spelling = spelling_field()
    _pytrees: ClassVar = ("penalty",)

    def __init__(self, set: Constraint, penalty: Any, power: int = 1):
        self.set = set if isinstance(set, AbstractSet) else Intersection(set)
        _require_excess(self.set)
        if isinstance(power, bool | jax.Array) or power not in (1, 2):
            raise ValueError(f"`power` must be 1 or 2, but got {power!r}.")
        self.power = int(power)
        self.penalty = require_not_negative(as_tree(penalty, "penalty"), "penalty")
        self._note(penalty=penalty)

    def _pieces(self) -> list[AbstractSet]:
        is_scalar = eqx.is_array(self.penalty) and jnp.ndim(self.penalty) == 0
        if not (is_scalar and isinstance(self.set, Intersection)):
            return [self]
        return [eqx.tree_at(lambda s: s.set, self, own) for own in self.set.sets]

    def _reads(self, space: Space) -> builtins.set[int]:
        return self.set._reads(space)

    def _wants(self, space: Space) -> dict[str, Fit]:
        if eqx.is_array(self.penalty) and self.penalty.ndim == 0:
            return {"penalty": SCALAR}
        forms = self.set._excess_forms(space)
        leaves = jax.tree.leaves(forms)

        def finish(arrays: list[Array]) -> Vector:
            pairs = zip(arrays, leaves, strict=True)
            runs = [jnp.broadcast_to(x, form.shape).ravel() for x, form in pairs]
            return concatenate([run.astype(space.dtype) for run in runs], space.origin)

        demand = (
            "be a scalar, or have one entry for each of the "
            f"{sum(form.size for form in leaves)} rows, bounds, balls or cones, which "
            f"have shape {jax.tree.map(lambda form: form.shape, forms)}"
        )
        # Pieces could pass for a table of penalties that is merely transposed.
        is_table = isinstance(forms, Form) and sum(n > 1 for n in forms.shape) > 1
        return {"penalty": Fit(forms, demand, finish, takes_pieces=not is_table)}

    def _lower(self, space: Space) -> list[Block]:
        blocks = self.set._lowered(dataclasses.replace(space, keeps_units=True))
        counts = [_excesses(block) for block in blocks]
        penalty = space.not_negative(self.penalty, "penalty")
        penalties = split(jnp.broadcast_to(penalty, (sum(counts),)), counts)
        return [
            _softened(block, penalty, self.power)
            for block, penalty in zip(blocks, penalties, strict=True)
        ]
