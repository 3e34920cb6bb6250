"""From the user's point and sets to a `Problem`, and from its answer back."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._methods.base import AbstractMethod
from .._problem.blocks import Block, Problem, Stack
from .._problem.verdict import Code, Tolerance, status_of
from .._runtime.arrays import Flag, Vector, constant, max_abs, with_value
from .._sets.base import AbstractSet, Intersection
from .._sets.space import Space
from .rewriting import Merged, any_of, common_box, merge
from .scaling import normalise, weighted


class Lowered(NamedTuple):
    """A call in flat form.

    Attributes:
        stack: The constraints in the user's coordinates, with unit rows.
        merged: The problem that the method sees, in weighted coordinates.
        is_polar: Whether the blocks describe the polar of the user's cone, so that the
            answer is `x0` minus their projection.
        status: What is known before any step.
    """

    space: Space
    x0: Vector
    root_weights: Vector | None
    stack: Stack
    merged: Merged
    is_polar: bool
    status: Code
    tolerance: Tolerance

    def to_user(self, y: Vector) -> Vector:
        x = y if self.root_weights is None else y / self.root_weights
        return self.x0 - x if self.is_polar else x

    def within_bounds(self, x: Vector) -> Vector:
        """Removes the last trace of a violation from the bounds on single entries."""
        boxes = [block for block in self.stack.blocks if block.is_box]
        return with_value(common_box(boxes).nearest(x), x) if boxes else x


def _is_positive(value: Array) -> Array:
    return (value > 0) & (value < jnp.inf)


def lower(
    x0: PyTree[Array],
    sets: tuple[AbstractSet, ...],
    method: AbstractMethod,
    weights: PyTree[Array] | None = None,
    tol: Array | None = None,
    init: Array | None = None,
) -> Lowered:
    # The compiler would otherwise work through constant matrices itself, very slowly.
    sets = jax.tree.map(
        lambda a: jax.lax.optimization_barrier(a) if eqx.is_array(a) and a.ndim else a,
        sets,
    )
    space = Space.of(x0, sets, weights, tol, init)
    x = space.finite(space.flatten(x0)) + space.zero
    root = None
    if weights is not None:
        root = jnp.sqrt(
            space.checked(space.like_point(weights, "weights"), _is_positive, 1)
        )
    if tol is None:
        relative = jnp.asarray(method._default_tol(x), space.dtype)
    else:
        relative = space.checked(space.scalar(tol, "tol"), _is_positive, 1)

    polar = sets[0]._polar(space) if len(sets) == 1 and method._finds_nearest else None
    if polar is None:
        blocks = Intersection(sets)._lower(space)
    elif root is None:
        blocks = [polar]
    else:  # under a weighted inner product, the polar of cone(V) is {V W x ≤ 0}
        blocks = [Block(polar.operator.scale_columns(root**2), polar.atom)]
    scaled = [normalise(block, space.zero) for block in blocks if block.rows]
    stack = Stack(tuple(block for block, _ in scaled))
    method._check(stack, x)

    problem = Problem(x, stack)
    if root is not None:
        problem = Problem(
            root * x, Stack(tuple(weighted(b, root) for b in stack.blocks))
        )
    merged = merge(problem, root, across_sets=not method._keeps_sets_apart)
    is_empty: Flag = any_of([merged.is_empty, *(is_empty for _, is_empty in scaled)])
    status = status_of(False, is_empty, any_of([~check for check in space.checks]))
    tolerance = Tolerance(
        relative, max_abs(x), root, None if polar is None else problem.x0
    )
    return Lowered(
        space,
        x,
        root,
        stack,
        merged,
        polar is not None,
        status,
        constant(tolerance),
    )
