"""Turning a set into a cost."""

import builtins
import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._atoms.costs import Softened, SoftInterval
from .._atoms.repeated import Repeated
from .._inputs import as_tree, require
from .._problem.blocks import Block
from .._runtime.arrays import Vector, split
from .._space.matching import Labels
from .._space.slices import aligned_to_slices
from .._space.space import BATCH_HINT, Space
from .base import AbstractEntrywiseSet, AbstractSet, Constraint, Intersection, members
from .building import Preimage
from .labelled import AbstractLabelledSet, LabelsByField, labels_by_field, labels_field


def _is_penalty(value: Any) -> Any:
    return (value >= 0) & (value < math.inf)


def _require_excess(constraint: AbstractSet) -> None:
    for member in members(constraint):
        if isinstance(member, Preimage):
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
    return Block(block.operator, atom, block.orthonormal)


class Soft(AbstractLabelledSet):
    """A cost in place of a constraint, so that conflicting ones still give an answer.

    It adds Σ penalty · excessᵖ / p to the objective ½ (x − x0)ᵀ M (x − x0). For rows
    and bounds, the excess is each one's own, in your units. For a ball or a cone it is
    the distance to the set.

    Args:
        set: Rows, bounds, shapes, balls or cones, or any `Preimage` or list of them.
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
    _labels: LabelsByField = labels_field()
    _holds_set: ClassVar = True

    def __init__(self, set: Constraint, penalty: Any, power: int = 1):
        self.set = set if isinstance(set, AbstractSet) else Intersection(set)
        _require_excess(self.set)
        if isinstance(power, bool | jax.Array) or power not in (1, 2):
            raise ValueError(f"`power` must be 1 or 2, but got {power!r}.")
        self.power, self._labels = int(power), labels_by_field(penalty=penalty)
        self.penalty = require(
            as_tree(penalty, "penalty"),
            "penalty",
            "finite and not negative",
            _is_penalty,
        )

    def _pieces(self) -> list[AbstractSet] | None:
        is_scalar = eqx.is_array(self.penalty) and jnp.ndim(self.penalty) == 0
        if not (is_scalar and isinstance(self.set, Intersection)):
            return None
        return [eqx.tree_at(lambda s: s.set, self, own) for own in self.set.sets]

    def _reads(self, space: Space) -> builtins.set[int]:
        return self.set._reads(space)

    def _align(
        self, name: str, value: PyTree, labels: Labels | None, space: Space
    ) -> PyTree:
        if name == "set":
            return value._aligned(space)
        if isinstance(self.set, AbstractEntrywiseSet):
            return space.aligned(value, labels, name)
        if labels is None:
            return value
        if (axis := getattr(self.set, "axis", None)) is not None:
            return aligned_to_slices(value, labels, axis, space, name)
        matrix = dict(getattr(self.set, "_labels", ())).get("A")
        rows = matrix.leaves[0][0] if matrix else None
        return space.matcher.along(value, 0, labels.leaves[0][0], rows, name)

    def _penalties(self, count: int, space: Space) -> Vector:
        penalty = self.penalty
        if isinstance(self.set, AbstractEntrywiseSet):
            penalty = space.like_point(penalty, "penalty")
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(penalty)])
        if flat.size not in (1, count):
            raise ValueError(
                f"`penalty` must be a scalar, or have one entry for each of the "
                f"{count} rows, bounds, balls or cones, but got {flat.size}. "
                f"{BATCH_HINT}"
            )
        return jnp.broadcast_to(space.checked(flat, _is_penalty, 1), (count,))

    def _lower(self, space: Space) -> list[Block]:
        blocks = self.set._lower(dataclasses.replace(space, keeps_units=True))
        counts = [_excesses(block) for block in blocks]
        penalties = split(self._penalties(sum(counts), space), counts)
        return [
            _softened(block, penalty, self.power)
            for block, penalty in zip(blocks, penalties, strict=True)
        ]
