"""Keeping parameters feasible in an optax chain."""

import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from ._failure import OnFailure, check_on_failure, value_of, warn_if_known
from ._inputs import as_array
from ._metrics import KL
from ._pipeline.entry import constrain_leaves, zero_state
from ._sets.base import Constraint, members
from ._solve import as_call, clean_options


class ConstrainState(NamedTuple):
    """The warm start for the next update, and the `Status` of the last one."""

    state: Float[Array, " rows"]
    status: Int[Array, ""]


jax.export.register_namedtuple_serialization(
    ConstrainState, serialized_name="dykstra_jax.ConstrainState"
)


def _is_none(node: Any) -> bool:
    return node is None


def _is_number(leaf: Any) -> bool:
    is_key = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return (eqx.is_array(leaf) and not is_key) or isinstance(leaf, numbers.Number)


def _real(leaf: Any, name: str) -> Array:
    """A complex leaf keeps its place, so that a set which touches it can be told."""
    return as_array(leaf.real if jnp.iscomplexobj(leaf) else leaf, name)


def _numbers_of(params: Any) -> Any:
    """The parameters as a point: each leaf an array, and none a key or a function."""
    return jax.tree.map(lambda x: _real(x, "params") if _is_number(x) else None, params)


def _is_empty(point: Any) -> bool:
    """As when optax masks every leaf, or asks for the structure of the state."""
    return not any(leaf.size for leaf in jax.tree.leaves(point))


def _places(steps: list[Any], subtrees: list[Any]) -> list[int | None]:
    """For each leaf of that point, the index of its update, unless it is a constant."""
    return [
        None
        if step is None or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        else i
        for i, (step, subtree) in enumerate(zip(steps, subtrees, strict=True))
        for leaf in jax.tree.leaves(subtree)
        if _is_number(leaf)
    ]


def constrain(
    constraint: Constraint, *, on_failure: OnFailure = "nan", **options: Any
) -> optax.GradientTransformation:
    """An optax transform that alters updates so that the new parameters are feasible.

    Put it last in a chain, and pass `params` to `update`. The parameters are one point;
    `Preimage` constrains a part of them. Each projection starts from the previous one.

    It changes only what it must. After `apply_updates`, bounds on single entries hold
    exactly, in the parameters' own dtype. A leaf that is not floating, or whose update
    is `None`, is a constant: it stays as it is, and bounds on it alone are ignored. A
    complex leaf keeps its update, and no set may touch it.

    Args:
        constraint: A set, or a list of sets to intersect.
        on_failure: As for `project`, but only for the leaves of a part that failed.
        **options: Any keyword argument of `solve`.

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
    if isinstance(metric := options.get("metric"), KL) and metric.logits:
        raise ValueError(
            "`constrain` cannot take `KL(logits=True)`, since its parameters are the "
            "point itself. Use `KL()`, or project the logits in the model."
        )

    def no_state(params: Any) -> Array:
        if _is_empty(point := _numbers_of(params)):
            return jnp.zeros(0)
        return zero_state(as_call(point, sets, options))

    def init(params: Any) -> ConstrainState:
        like = eqx.filter_eval_shape(no_state, params)
        given = 0 if options["init"] is None or not like.size else options["init"]
        state = jnp.full(like.shape, given, like.dtype)
        return ConstrainState(state, jnp.zeros((), jnp.int32))

    def update(
        updates: Any, state: Any, params: Any = None
    ) -> tuple[Any, ConstrainState]:
        if params is None:
            raise ValueError("`constrain` needs `params` in `update`, but got None.")
        if _is_empty(point := _numbers_of(params)):
            return updates, state
        steps, structure = jax.tree.flatten(updates, is_leaf=_is_none)
        places = _places(steps, structure.flatten_up_to(params))
        call = as_call(point, sets, {**options, "init": state.state})
        fixed = tuple(i for i, place in enumerate(places) if place is None)
        given = [None if i is None else _real(steps[i], "updates") for i in places]
        new, (statuses, status, warm_start) = constrain_leaves(
            call._replace(fixed=fixed), given
        )
        if on_failure == "nan":
            warn_if_known(status)
        leaves = zip(jax.tree.leaves(point), given, strict=True)
        for place, step, own, inputs in zip(places, new, statuses, leaves, strict=True):
            if place is not None and own is not None:
                if jnp.iscomplexobj(steps[place]):
                    raise TypeError(
                        "A set touches a complex leaf of `params`, but sets are real. "
                        "Use `Preimage` to choose the other leaves."
                    )
                steps[place] = value_of(step, own, on_failure, inputs)
        warm_start = state.state if warm_start is None else warm_start
        return jax.tree.unflatten(structure, steps), ConstrainState(warm_start, status)

    return optax.GradientTransformation(init, update)
