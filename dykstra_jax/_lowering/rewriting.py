"""Applying rules to a stack, while keeping track of its multipliers."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from .._atoms.base import Face
from .._linalg.metric import AbstractMetric
from .._problem.blocks import Block, Stack
from .._runtime.arrays import Flag, Scalar, Vector, concatenate

Translation = Callable[[list[Vector]], list[Vector]]


class Setting(NamedTuple):
    """What a rule may know besides the blocks.

    Attributes:
        like: An array with the shape and dtype of the point.
        x0_size: The point's size, as it counts towards the scale.
    """

    like: Vector
    metric: AbstractMetric
    x0_size: Scalar
    tol: Scalar


class Rewrite(NamedTuple):
    """New `blocks`, in place of those at `indices`, for the same set.

    `forward` takes the old blocks' multipliers to the new ones', and `backward` back.
    If it `needs_face`, it also gets the face and the point of a closed form.
    """

    indices: list[int]
    blocks: list[Block]
    forward: Translation
    backward: Callable[..., list[Vector]]
    is_empty: Flag | bool = False
    is_unreliable: Flag | bool = False  # it cannot keep the promised accuracy
    needs_face: bool = False


# A rule's rewrites must not overlap.
Rule = Callable[[tuple[Block, ...], Setting], Iterable[Rewrite]]


class Rewritten(NamedTuple):
    """A stack, and the rewrites that led to it from `original`."""

    original: Stack
    stack: Stack
    steps: tuple[list[Rewrite], ...] = ()

    @staticmethod
    def of(stack: Stack) -> "Rewritten":
        return Rewritten(stack, stack)

    def then(self, rewrites: list[Rewrite]) -> "Rewritten":
        if not rewrites:
            return self
        blocks = _replace([*self.stack.blocks], rewrites, lambda own, _: own.blocks)
        return Rewritten(self.original, Stack(tuple(blocks)), (*self.steps, rewrites))

    def after(self, rules: Iterable[Rule], setting: Setting) -> "Rewritten":
        done = self
        for rule in rules:
            done = done.then([*rule(done.stack.blocks, setting)])
        return done

    @property
    def rewrites(self) -> list[Rewrite]:
        return [rewrite for step in self.steps for rewrite in step]

    def forward(self, multipliers: Vector) -> Vector:
        parts = self.original.split(multipliers)
        for step in self.steps:
            parts = _replace(parts, step, lambda rewrite, old: rewrite.forward(old))
        return concatenate(parts, multipliers)

    def backward(self, multipliers: Vector, *at: Face | Vector) -> Vector:
        parts = self.stack.split(multipliers)
        for step in reversed(self.steps):
            parts = _restore(parts, step, at)
        return concatenate(parts, multipliers)


def _replace(
    items: list, step: list[Rewrite], new: Callable[[Rewrite, list], list]
) -> list:
    """Each rewrite's new items take the place of its first old one."""
    groups = [[item] for item in items]
    for rewrite in step:
        for i in rewrite.indices:
            groups[i] = []
        groups[min(rewrite.indices)] = new(rewrite, [items[i] for i in rewrite.indices])
    return [item for group in groups for item in group]


def _restore(parts: list[Vector], step: list[Rewrite], at: tuple) -> list[Vector]:
    """The inverse of `_replace`, for multipliers."""
    starting_at = {min(rewrite.indices): rewrite for rewrite in step}
    count = len(parts) + sum(len(r.indices) - len(r.blocks) for r in step)
    remaining, old = iter(parts), {}
    for i in range(count):
        if rewrite := starting_at.get(i):
            own = [next(remaining) for _ in rewrite.blocks]
            own = (
                rewrite.backward(own, *at)
                if rewrite.needs_face
                else rewrite.backward(own)
            )
            old.update(zip(rewrite.indices, own, strict=True))
        elif i not in old:
            old[i] = next(remaining)
    return [old[i] for i in range(count)]
