"""The compiled functions that the public ones call.

Each returns `None` for a leaf that no set touches, so that it is neither copied nor
moved.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._explanation import Explanation
from .._paths.base import Wanted
from .._problem.verdict import Code
from .._runtime.arrays import Vector
from .._runtime.closures import opened
from .._runtime.sharding import with_automatic_sharding
from .._solution import Solution
from .explaining import explanation_of
from .leaves import update_towards
from .whole import Call, solve_whole

Leaves = list[Array | None]


def _by_leaf(
    function: Callable[[Any], tuple[Leaves, Any]], arguments: Any, like: list[Array]
) -> tuple[Leaves, Any]:
    """Runs `function`, whose leaves must be sharded as those of `like` are."""
    untouched: list[bool] = []

    def with_every_leaf(arguments: tuple[Any, list[Array]]) -> tuple[list[Array], Any]:
        leaves, rest = function(arguments[0])
        untouched.extend(leaf is None for leaf in leaves)
        pairs = zip(leaves, arguments[1], strict=True)
        return [old if new is None else new for new, old in pairs], rest

    leaves, rest = with_automatic_sharding(with_every_leaf, (arguments, like), like)
    return [
        None if skip else leaf for leaf, skip in zip(leaves, untouched, strict=True)
    ], rest


@eqx.filter_jit
def solve_leaves(call: Call) -> tuple[Leaves, Solution]:
    def run(call: Call) -> tuple[Leaves, Solution]:
        space = call.space()
        solved = solve_whole(call, space, Wanted.REPORT)
        return solved.values, solved.solution(space.zero)

    return _by_leaf(run, call, jax.tree.leaves(call.x0))


@eqx.filter_jit
def explain_leaves(call: Call) -> tuple[Leaves, Explanation]:
    def run(call: Call) -> tuple[Leaves, Explanation]:
        space = call.space()
        solved = solve_whole(call, space, Wanted.REPORT)
        return solved.values, explanation_of(call, solved, solved.solution(space.zero))

    return _by_leaf(run, call, jax.tree.leaves(call.x0))


@eqx.filter_jit
def project_leaves(call: Call) -> tuple[Leaves, Code]:
    def run(call: Call) -> tuple[Leaves, Code]:
        solved = solve_whole(call, call.space(), Wanted.VALUE)
        return solved.values, solved.status

    return _by_leaf(run, call, jax.tree.leaves(call.x0))


def closed_over(call: Call) -> list[Array]:
    """The arrays that the sets' functions use, and that the call does not list."""
    if not any(map(callable, jax.tree.leaves(call.sets))):
        return []
    listed = {*map(id, jax.tree.leaves(call))}
    used = opened(lambda: project_leaves(call)).arrays
    return [array for array in used if id(array) not in listed]


@eqx.filter_jit
def constrain_leaves(
    call: Call, updates: Leaves
) -> tuple[Leaves, tuple[list[Code | None], Code, Vector | None]]:
    """For the parameters `call.x0`, the updates that keep them feasible.

    Returns:
        Those updates; each leaf's status; the worst status; and any new warm start.
    """

    def run(arguments: tuple[Call, Leaves]) -> tuple[Leaves, tuple]:
        call, updates = arguments
        parameters, structure = jax.tree.flatten(call.x0)
        moved = [
            p
            if u is None
            else jnp.add(
                *(a.astype(jnp.promote_types(p.dtype, u.dtype)) for a in (p, u))
            ).astype(p.dtype)
            for p, u in zip(parameters, updates, strict=True)
        ]
        call = call._replace(x0=jax.tree.unflatten(structure, moved))
        solved = solve_whole(call, call.space(), Wanted.WARM_START)
        new = [
            None if leaf is None or u is None else update_towards(leaf, p, u, end)
            for leaf, p, u, end in zip(
                solved.leaves, parameters, updates, moved, strict=True
            )
        ]
        assert call.init is not None
        state = solved.state(call.init)
        statuses = [leaf and leaf.status for leaf in solved.leaves]
        return new, (statuses, solved.status, None if state is call.init else state)

    return _by_leaf(run, (call, updates), jax.tree.leaves(call.x0))


@eqx.filter_jit
def zero_state(call: Call) -> Vector:
    """Zeros, as the `state` of this call."""

    def run(call: Call) -> tuple[None, Vector]:
        space = call.space()
        rows = call.lower(space, call.request(space, Wanted.VALUE)).rows
        return None, jnp.zeros(rows, space.dtype)

    return with_automatic_sharding(run, call, None)[1]
