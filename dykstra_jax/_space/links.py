"""Which entries of an operand each entry of a linear operation's result reads.

Each function gives those of the result and of operand `k`, as positions that broadcast
together, or `None` if they are unknown or too many. `values()` lists the constants.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jaxtyping import Int

from .._constants.thresholds import MAX_PAIRS, MAX_SOURCES

Positions = Int[np.ndarray, "..."]  # −1 is none
Links = tuple[Positions, Positions] | None
Values = Callable[[], list[np.ndarray | None]]


def positions_in(var: Any) -> Positions:
    return np.arange(math.prod(var.aval.shape), dtype=np.int32).reshape(var.aval.shape)


def are_too_many(links: int, entries: int) -> bool:
    return links > max(MAX_PAIRS, MAX_SOURCES * entries)


def at_trace_time(function: Callable[..., Any], *values: Any) -> Any:
    if not jax.sharding.get_abstract_mesh().empty or any(v is None for v in values):
        return None
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        return jax.tree.map(np.asarray, function(*values))


def entry_links(equation: Any, k: int, values: Values) -> tuple[Positions, Positions]:
    return positions_in(equation.outvars[0]), positions_in(equation.invars[k])


def sum_links(equation: Any, k: int, values: Values) -> Links:
    outputs, inputs = entry_links(equation, k, values)
    return np.expand_dims(outputs, tuple(equation.params["axes"])), inputs


def product_links(equation: Any, k: int, values: Values) -> Links:
    def by_line(array: np.ndarray, side: int) -> np.ndarray:
        summed, batch = (axes[side] for axes in equation.params["dimension_numbers"])
        free = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
        sizes = [
            math.prod(array.shape[i] for i in own) for own in (batch, free, summed)
        ]
        return array.transpose(*batch, *free, *summed).reshape(sizes)

    outputs, inputs = entry_links(equation, k, values)
    inputs, shape = by_line(inputs, k), equation.invars[1 - k].aval.shape
    entries = by_line(np.broadcast_to(True, shape), 1 - k)
    if entries.shape[1] > 1 and (known := values()[1 - k]) is not None:
        entries = by_line(known != 0, 1 - k)  # a dense array may hold a band
    if are_too_many(np.count_nonzero(entries) * inputs.shape[1], inputs.size):
        return None
    batch, line, term = np.nonzero(entries)
    sizes = inputs.shape[1], entries.shape[1]
    outputs = outputs.reshape(len(inputs), *(sizes[::-1] if k else sizes))
    return outputs.swapaxes(1, 2 - k)[batch, line], inputs[batch, :, term]


def sparse_product_links(equation: Any, k: int, values: Values) -> Links:
    """A plain matrix of `jax.experimental.sparse`, on either side of the operand."""
    (own, other), batches = equation.params["dimension_numbers"]
    indices = values()[1]
    if k != 2 or indices is None or indices.shape[1:] != (2,) or any(batches):
        return None
    indices = indices[np.all(indices < equation.params["lhs_spinfo"].shape, axis=1)]
    outputs, inputs = entry_links(equation, k, values)
    if len(own) != 1:
        return None
    inputs = np.moveaxis(inputs, other[0], 0)
    return outputs[indices[:, 1 - own[0]]], inputs[indices[:, own[0]]]


def window_links(equation: Any, k: int, values: Values) -> Links:
    """Those of a convolution, as if every tap of its kernel counted."""
    params, (outputs, inputs) = equation.params, entry_links(equation, k, values)
    lhs, rhs, out = params["dimension_numbers"]
    _, channels, *taps = (equation.invars[1].aval.shape[i] for i in rhs)
    is_plain = math.prod(params["lhs_dilation"]) == params["batch_group_count"] == 1
    count = outputs.size * channels * math.prod(taps)
    if k or not is_plain or are_too_many(count, inputs.size):
        return None
    outputs, inputs = outputs.transpose(out), inputs.transpose(lhs)
    for i in reversed(range(len(taps))):
        starts = np.arange(outputs.shape[2 + i]) * params["window_strides"][i]
        places = starts[:, None] + np.arange(taps[i]) * params["rhs_dilation"][i]
        places, length = places - params["padding"][i][0], inputs.shape[2 + i]
        beyond = np.full_like(inputs.take([0], 2 + i), -1)
        places = np.where((places >= 0) & (places < length), places, length)
        inputs = np.concatenate([inputs, beyond], 2 + i).take(places, 2 + i)
        outputs = np.expand_dims(outputs, 3 + i)
    groups = len(inputs), params["feature_group_count"]
    return (
        outputs.reshape(*groups, -1, 1, *outputs.shape[2:]),
        inputs.reshape(*groups, 1, -1, *inputs.shape[2:]),
    )


def scatter_links(equation: Any, k: int, values: Values) -> Links:
    outputs, inputs = entry_links(equation, k, values)
    options = {name: equation.params[name] for name in ("dimension_numbers", "mode")}

    def targets(indices: np.ndarray) -> Any:
        def add(updates: Any) -> Any:
            return jax.lax.scatter_add(0 * outputs, indices, updates, **options)

        return jax.linear_transpose(add, inputs)(outputs + 1)[0] - 1

    found = at_trace_time(targets, values()[1]) if k else outputs
    return None if found is None else (found, inputs)
