"""Calls outside every transformation, whose time goes mostly on compiling.

On a CPU, a small one first runs a draft: the program's first attempt alone,
compiled with no optimisation. The same judge checks it. The whole program
is compiled only when a draft leaves its problem open.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._paths.base import Wanted
from .._plan.drafts import is_light, may_draft
from .._problem.verdict import has_status
from .._runtime.arrays import Flag
from .._runtime.compiling import QUICK_COMPILE, is_eager_on_cpu
from .._runtime.platforms import choosing_for, known_platform
from .._solution import Status
from .entry import Leaves, project_leaves, solve_leaves
from .whole import Call, solve_lowered

_WHOLE: dict[Wanted, Callable[[Call], tuple[Leaves, Any]]] = {
    Wanted.REPORT: solve_leaves,
    Wanted.VALUE: project_leaves,
}


_Static = tuple[Any, tuple[Any, ...]]  # a structure, and its leaves other than arrays


def _partition(call: Call) -> tuple[list[Array | None], _Static]:
    """The split that `eqx.filter_jit` makes, which has no public compiler options."""
    leaves, structure = jax.tree.flatten(call)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return arrays, (structure, others)


@functools.partial(jax.jit, static_argnums=(1, 2), compiler_options=QUICK_COMPILE)
def _draft(
    arrays: list[Array | None], static: _Static, wanted: Wanted
) -> tuple[tuple[Leaves, Any], Flag] | None:
    """The result, and whether any part is open. It is `None` if no draft would pay."""
    structure, others = static
    call: Call = jax.tree.unflatten(structure, eqx.combine(arrays, list(others)))
    space = call.space()
    request = call.request(space, wanted)._replace(is_draft=True)
    lowered = call.lower(space, request)
    if not all(is_light(placed.part) for placed in lowered.parts):
        return None
    solved = solve_lowered(call, space, request, lowered)
    rest = solved.solution(space.zero) if wanted == Wanted.REPORT else solved.status
    are_open = [has_status(own.status, Status.MAX_STEPS) for own in solved.answers]
    return (solved.values, rest), jnp.any(jnp.array(are_open))


def run_call(call: Call, wanted: Wanted) -> tuple[Leaves, Any]:
    """What `solve_leaves` or `project_leaves` returns."""
    if not is_eager_on_cpu(call):
        return _WHOLE[wanted](call)
    size = sum(leaf.size for leaf in jax.tree.leaves(call.x0))
    with choosing_for(known_platform() or "cpu"):
        if may_draft(size, call.method._has_core, call.max_steps):
            draft = _draft(*_partition(call), wanted)
            if draft is not None and not jax.device_get(draft[1]):
                return draft[0]
        return _WHOLE[wanted](call)
