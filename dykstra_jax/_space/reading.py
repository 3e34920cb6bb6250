"""What a user's function does with a point, as far as its jaxpr shows.

Whatever is not recognised here is taken to mix all of its inputs, which is always safe.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .._linalg.table import IndexTable, are_distinct, on_top
from .._runtime.arrays import concrete
from .._runtime.sharding import on_callers_mesh

Positions = Int[np.ndarray, "..."]


class Reading(NamedTuple):
    """How one array depends on the point.

    Attributes:
        leaves: The leaves of the point that it depends on. A constant has none.
        is_affine: Whether it is sure to be affine.
        whole: The leaf that it is, up to a reshape.
        sources: For each of its entries, the entries of the point that it combines.
            For a constant, its value. Either is found on demand, and may be `None`.
        is_scaled: Whether a coefficient may differ from one.
        is_shifted: Whether it may be non-zero at the origin.
    """

    leaves: frozenset[int]
    is_affine: bool = False
    whole: int | None = None
    sources: Callable[[], Any] = lambda: None
    is_scaled: bool = True
    is_shifted: bool = True


def _constant(value: Any) -> Reading:
    return Reading(frozenset(), True, sources=lambda: concrete(value))


def read(
    function: Callable[[Any, PyTree], PyTree],
    owner: PyTree,
    template: PyTree,
    starts: dict[int, int],
) -> tuple[PyTree[jax.ShapeDtypeStruct], list[Reading]]:
    """The shapes of `function(owner, point)`, and a reading of each of its leaves.

    Args:
        template: The point's shapes and dtypes.
        starts: The index that each leaf's first entry goes by in `sources`. Leaves that
            it leaves out are known not to be read, and cost nothing to trace.
    """
    arrays, static = eqx.partition(owner, eqx.is_array)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arrays)
    forms, structure = jax.tree.flatten(template)
    kept = {i: form for i, form in enumerate(forms) if i in starts}

    def traced(arrays: PyTree, given: dict[int, Any]) -> PyTree:
        zeros = functools.cache(jnp.zeros)
        point = [
            given[i] if i in given else zeros(form.shape, form.dtype)
            for i, form in enumerate(forms)
        ]
        return function(eqx.combine(arrays, static), structure.unflatten(point))

    with on_callers_mesh():
        closed, image = jax.make_jaxpr(traced, return_shape=True)(shapes, kept)

    def of_leaf(i: int, size: int) -> Reading:
        def sources() -> IndexTable:
            return np.arange(starts[i], starts[i] + size)[:, None]

        return Reading(frozenset([i]), True, i, sources, False, False)

    inputs = [Reading(frozenset(), True) for _ in jax.tree.leaves(shapes)]
    inputs += [of_leaf(i, x.size) for i, x in kept.items()]
    return image, _follow(closed, inputs)


def disjoint_sources(readings: list[Reading]) -> IndexTable | None:
    """The sources of all entries, if they are known and no two entries share one."""
    if not readings or not all(reading.leaves for reading in readings):
        return None
    sources = _on_top([reading.sources() for reading in readings])
    return (
        sources
        if sources is not None and sources.size and are_distinct(sources)
        else None
    )


def _on_top(tables: list[IndexTable | None]) -> IndexTable | None:
    known = [table for table in tables if table is not None]
    return on_top(known) if len(known) == len(tables) else None


def _follow(closed: Any, inputs: list[Reading]) -> list[Reading]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(_constant, closed.consts), strict=True))

    def reading_of(var: Any) -> Reading:
        dtype = getattr(var.aval, "dtype", None)
        if isinstance(var, jax.extend.core.Literal):
            return _constant(np.asarray(var.val, dtype))
        return known[var]

    for equation in jaxpr.eqns:
        operands = [reading_of(var) for var in equation.invars]
        if equation.primitive.name in ("jit", "pjit"):
            results = _follow(equation.params["jaxpr"], operands)
        else:
            results = [
                _result(equation, operands, i) for i in range(len(equation.outvars))
            ]
        known.update(zip(equation.outvars, results, strict=True))
    return [reading_of(var) for var in jaxpr.outvars]


def _result(equation: Any, operands: list[Reading], index: int) -> Reading:
    leaves = frozenset().union(*(operand.leaves for operand in operands))
    if not leaves:

        def value() -> np.ndarray | None:
            return _evaluate(
                equation, [operand.sources() for operand in operands], index
            )

        return Reading(leaves, True, sources=functools.cache(value))
    rule = _RULES.get(equation.primitive.name)
    is_affine = all(operand.is_affine for operand in operands)
    reading = rule(equation, operands, index) if rule and is_affine else None
    if reading is None:
        return Reading(leaves)
    return reading._replace(leaves=leaves, sources=functools.cache(reading.sources))


_IN_NUMPY: dict[str, Callable[..., Positions]] = {
    "broadcast_in_dim": lambda x, shape, **_: x.reshape(shape),  # which only adds axes
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "transpose": lambda x, permutation: x.transpose(permutation),
}


def _evaluate(equation: Any, values: Sequence[Any], index: int) -> np.ndarray | None:
    """Runs an operation on indices, at trace time."""
    is_plain = not any(True for _ in jax.extend.core.jaxprs_in_params(equation.params))
    is_possible = is_plain and jax.sharding.get_abstract_mesh().empty
    if not is_possible or any(value is None for value in values):
        return None
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        result = equation.primitive.bind(*values, **equation.params)
        return np.asarray(
            result[index] if equation.primitive.multiple_results else result
        )


def _size(var: Any) -> int:
    return math.prod(var.aval.shape)


def _unchanged(equation: Any, operands: list[Reading], index: int) -> Reading | None:
    before, after = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if not jnp.issubdtype(after, jnp.floating) or after.itemsize < before.itemsize:
        return None
    if equation.params.get("dimensions") and equation.primitive.name == "reshape":
        return _linear(equation, operands, index)  # it transposes first
    return operands[0]


def _linear(equation: Any, operands: list[Reading], index: int) -> Reading:
    return Reading(frozenset(), True)


def _moved(equation: Any, operands: list[Reading], index: int) -> Reading | None:
    """An operation that copies entries of its data, at places that its others give."""
    name = equation.primitive.name
    count = len(operands) if name in ("concatenate", "stack") else 1
    data, variables = operands[:count], equation.invars[:count]
    if any(operand.leaves for operand in operands[count:]):
        return None
    if _size(equation.outvars[index]) > sum(map(_size, variables)):
        return _linear(equation, operands, index)

    def sources() -> IndexTable | None:
        table = _on_top(
            [operand.sources() if operand.leaves else None for operand in data]
        )
        if table is None:
            return None
        flat = np.split(
            np.arange(len(table), dtype=np.int32), np.cumsum([*map(_size, variables)])
        )
        positions = [
            own.reshape(v.aval.shape) for own, v in zip(flat, variables, strict=False)
        ]
        if name in _IN_NUMPY:
            return table[_IN_NUMPY[name](*positions, **equation.params).ravel()]
        filled = equation
        if "fill_value" in equation.params:  # a filled entry must not pass for a source
            filled = equation.replace(params={**equation.params, "fill_value": -1})
        chosen = _evaluate(
            filled, [*positions, *(o.sources() for o in operands[count:])], index
        )
        return (
            None
            if chosen is None or chosen.min(initial=0) < 0
            else table[chosen.ravel()]
        )

    is_scaled, is_shifted = (
        any(flags) for flags in zip(*(o[-2:] for o in data), strict=True)
    )
    if equation.params.get("mode") == jax.lax.GatherScatterMode.FILL_OR_DROP:
        sources = functools.cache(sources)
        is_shifted = is_shifted or sources() is None  # some entries may be filled in
    return Reading(frozenset(), True, None, sources, is_scaled, is_shifted)


def _added(equation: Any, operands: list[Reading], index: int) -> Reading:
    varying = [operand for operand in operands if operand.leaves]
    is_negated = equation.primitive.name == "sub" and bool(operands[1].leaves)

    def sources() -> IndexTable | None:
        tables = [operand.sources() for operand in varying]
        size = _size(equation.outvars[0])
        is_known = all(table is not None and len(table) == size for table in tables)
        return np.concatenate(tables, axis=1) if is_known else None

    is_scaled = is_negated or any(operand.is_scaled for operand in varying)
    return Reading(
        frozenset(), True, None, sources, is_scaled, any(o.is_shifted for o in operands)
    )


def _grouped(operand: Reading, var: Any, order: Sequence[int], count: int) -> Reading:
    """Combines the operand's entries, with its axes in `order`, into `count` runs."""

    def sources() -> IndexTable | None:
        if (table := operand.sources()) is None or not count:
            return None
        positions = np.arange(len(table)).reshape(var.aval.shape).transpose(order)
        return table[positions.ravel()].reshape(count, -1)

    return operand._replace(whole=None, sources=sources)


def _summed(equation: Any, operands: list[Reading], index: int) -> Reading:
    var, axes = equation.invars[0], equation.params["axes"]
    others = [axis for axis in range(var.aval.ndim) if axis not in axes]
    return _grouped(operands[0], var, [*others, *axes], _size(equation.outvars[0]))


def _multiplied(equation: Any, operands: list[Reading], index: int) -> Reading | None:
    name, varying = (
        equation.primitive.name,
        [i for i, o in enumerate(operands) if o.leaves],
    )
    if len(varying) > 1 or (name == "div" and varying != [0]):
        return None
    (side,) = varying
    var, batch, summed = equation.invars[side], (), ()
    if name == "dot_general":
        summed, batch = (axes[side] for axes in equation.params["dimension_numbers"])
    free = [axis for axis in range(var.aval.ndim) if axis not in (*batch, *summed)]
    count = math.prod(var.aval.shape[axis] for axis in (*batch, *free))
    if count != _size(equation.outvars[0]):  # an entry is used more than once
        return _linear(equation, operands, index)
    grouped = _grouped(operands[side], var, [*batch, *free, *summed], count)
    return grouped._replace(is_scaled=True)


_RULES: dict[str, Callable[[Any, list[Reading], int], Reading | None]] = {
    **dict.fromkeys(
        ["convert_element_type", "copy", "pvary", "reshape", "squeeze"], _unchanged
    ),
    **dict.fromkeys(
        [*_IN_NUMPY, "dynamic_slice", "gather", "split", "stack", "unstack"], _moved
    ),
    **dict.fromkeys(["add", "add_any", "sub"], _added),
    **dict.fromkeys(["div", "dot_general", "mul", "neg"], _multiplied),
    **dict.fromkeys(["cumsum", "pad"], _linear),
    "reduce_sum": _summed,
}
