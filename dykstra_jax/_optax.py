"""Keeping parameters feasible in an optax chain."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from ._failure import OnFailure, check_on_failure, value_of
from ._sets.base import Constraint, members
from ._solve import clean_options, solve


class ConstrainState(NamedTuple):
    """The warm start for the next update, and the `Status` of the last one."""

    state: Float[Array, " rows"]
    status: Int[Array, ""]


def constrain(
    constraint: Constraint, *, on_failure: OnFailure = "nan", **options: Any
) -> optax.GradientTransformation:
    """An optax transform that alters updates so that the new parameters are feasible.

    Put it last in a chain, and pass `params` to `update`. The parameters are one point;
    `Preimage` constrains a part of them. Each projection starts from the previous one.

    Args:
        constraint: A set, or a list of sets to intersect.
        on_failure: As for `project`.
        **options: `method`, `weights`, `tol` and `max_steps`, as for `solve`.

    Example:
        >>> optimiser = optax.chain(optax.sgd(1.0), dj.constrain(dj.NonNegative()))
        >>> params = jnp.array([1.0, 1.0])
        >>> gradient = jnp.array([3.0, -1.0])
        >>> updates, _ = optimiser.update(gradient, optimiser.init(params), params)
        >>> optax.apply_updates(params, updates)
        Array([0., 2.], dtype=float32)
    """
    check_on_failure(on_failure)
    sets, options = members(constraint), clean_options(**options)
    first_state = options.pop("init")

    def init(params: Any) -> ConstrainState:
        like = eqx.filter_eval_shape(
            solve, params, sets, init=first_state, **options
        ).state
        state = (
            jnp.zeros(like.shape, like.dtype) if first_state is None else first_state
        )
        return ConstrainState(state.astype(like.dtype), jnp.zeros((), jnp.int32))

    def update(
        updates: Any, state: Any, params: Any = None
    ) -> tuple[Any, ConstrainState]:
        if params is None:
            raise ValueError("`constrain` needs `params` in `update`, but got None.")
        moved = eqx.apply_updates(params, updates)
        solution = solve(moved, sets, init=state.state, **options)
        updates = jax.tree.map(jnp.subtract, value_of(solution, on_failure), params)
        return updates, ConstrainState(
            solution.state.astype(state.state.dtype), solution.status
        )

    return optax.GradientTransformation(init, update)
