"""What each operation of a jaxpr does with the entries of a point."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from . import links
from .links import Links, Positions, are_too_many, at_trace_time, positions_in

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_INERT: Any = object()  # the sources of what only indices and tests depend on


class Reading(NamedTuple):
    """How one array depends on the point.

    Attributes:
        leaves: The leaves of the point that it depends on. A constant has none.
        is_affine: Whether it is sure to be affine.
        whole: The leaf that it is, up to a reshape.
        sources: A sparse matrix of how often each entry reads each of the point's.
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


def linking(pairs: tuple[Positions, Positions], shape: tuple[int, int]) -> "csr_array":
    from scipy.sparse import csr_array

    rows, columns = (own.ravel() for own in np.broadcast_arrays(*pairs))
    is_in = (rows >= 0) & (columns >= 0) & (columns < shape[1])
    return csr_array((np.ones(is_in.sum()), (rows[is_in], columns[is_in])), shape)


def result_of(equation: Any, operands: list[Reading], index: int) -> Reading:
    leaves = frozenset().union(*(operand.leaves for operand in operands))
    if not leaves:

        def value() -> np.ndarray | None:
            return _evaluate(
                equation, [operand.sources() for operand in operands], index
            )

        return Reading(leaves, True, sources=functools.cache(value))
    name, pairs = equation.primitive.name, zip(operands, equation.invars, strict=True)
    if not any(own.leaves and _is_float(var) for own, var in pairs):
        return Reading(leaves, sources=lambda: _INERT)
    reading = _RULES[name](equation, operands, index) if name in _RULES else None
    if reading is None or not all(operand.is_affine for operand in operands):
        if reading is None and name in _SMOOTH:
            reading = _combined(equation, operands, index, _SMOOTH[name])
        reading = (
            Reading(leaves, sources=reading.sources) if reading else Reading(leaves)
        )
    return reading._replace(leaves=leaves, sources=functools.cache(reading.sources))


_IN_NUMPY: dict[str, Callable[..., Positions]] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [*{*range(len(shape))} - {*broadcast_dimensions}]), shape
    ),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "transpose": lambda x, permutation: x.transpose(permutation),
}


def _evaluate(equation: Any, values: Sequence[Any], index: int) -> np.ndarray | None:
    """Runs an operation on indices, at trace time."""
    if any(True for _ in jax.extend.core.jaxprs_in_params(equation.params)):
        return None
    bind = functools.partial(equation.primitive.bind, **equation.params)
    result = at_trace_time(bind, *values)
    return result[index] if isinstance(result, list | tuple) else result


def entry_count(var: Any) -> int:
    return math.prod(var.aval.shape)


def _is_float(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.inexact)


def _unchanged(equation: Any, operands: list[Reading], index: int) -> Reading | None:
    before, after = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if not jnp.issubdtype(after, jnp.floating) or after.itemsize < before.itemsize:
        return None
    if equation.params.get("dimensions") and equation.primitive.name == "reshape":
        return _linear(equation, operands, index)  # it transposes first
    return operands[0]


def _linear(equation: Any, operands: list[Reading], index: int) -> Reading:
    return Reading(frozenset(), True)


def _combined(
    equation: Any, operands: list[Reading], index: int, find: Callable[..., Links]
) -> Reading:
    """An affine result. `find` is as the functions of `links`."""

    def values() -> list[np.ndarray | None]:
        return [None if own.leaves else own.sources() for own in operands]

    def sources() -> "csr_array | None":
        terms = []
        for k, operand in enumerate(operands):
            if not (operand.leaves and _is_float(equation.invars[k])):
                continue
            if (own := operand.sources()) is None:
                return None
            if own is _INERT:
                continue
            if (pairs := find(equation, k, values)) is None:
                return None
            step = linking(pairs, (entry_count(equation.outvars[index]), own.shape[0]))
            if are_too_many(np.diff(own.indptr)[step.indices].sum(), own.shape[1]):
                return None
            terms.append(step @ own)
        return sum(terms[1:], terms[0]) if terms else _INERT

    return Reading(frozenset(), True, None, functools.cache(sources))


def _moved(equation: Any, operands: list[Reading], index: int) -> Reading | None:
    """An operation that copies entries of its data, at places that its others give."""
    name, params = equation.primitive.name, equation.params
    count = len(operands) if name in ("concatenate", "stack") else 1
    count += name in ("pad", "dynamic_update_slice")
    if any(operand.leaves for operand in operands[count:]):
        return None
    starts = np.cumsum([0, *map(entry_count, equation.invars[:count])]).tolist()

    @functools.cache
    def chosen() -> Positions | None:
        own = [positions_in(equation.invars[k]) + starts[k] for k in range(count)]
        if name in _IN_NUMPY:
            return _IN_NUMPY[name](*own, **params)
        filled = equation
        if "fill_value" in params:  # a filled entry must not pass for a source
            filled = equation.replace(params={**params, "fill_value": -1})
        return _evaluate(
            filled, [*own, *(o.sources() for o in operands[count:])], index
        )

    def find(equation: Any, k: int, values: Any) -> Links:
        if (places := chosen()) is None:
            return None
        return positions_in(equation.outvars[index]), places - starts[k]

    is_shifted = any(own.is_shifted for own in operands[:count])
    if params.get("mode") == jax.lax.GatherScatterMode.FILL_OR_DROP:
        is_shifted |= (places := chosen()) is None or bool(np.any(places < 0))
    return _combined(equation, operands, index, find)._replace(
        is_scaled=any(own.is_scaled for own in operands[:count]), is_shifted=is_shifted
    )


def _added(equation: Any, operands: list[Reading], index: int) -> Reading:
    name = equation.primitive.name
    find = links.sum_links if name == "reduce_sum" else links.entry_links
    is_negated = name == "sub" and bool(operands[1].leaves)
    return _combined(equation, operands, index, find)._replace(
        is_scaled=is_negated or any(own.is_scaled for own in operands if own.leaves),
        is_shifted=any(own.is_shifted for own in operands),
    )


def _multiplied(
    find: Callable[..., Links], equation: Any, operands: list[Reading], index: int
) -> Reading | None:
    varying = [i for i, own in enumerate(operands) if own.leaves]
    if len(varying) > 1 or (equation.primitive.name == "div" and varying != [0]):
        return None
    reading = _combined(equation, operands, index, find)
    return reading._replace(is_shifted=operands[varying[0]].is_shifted)


def _switched(
    find: Callable[..., Links], equation: Any, operands: list[Reading], index: int
) -> Reading | None:
    """One operand, which must be constant, tells where the others' entries go."""
    switch = operands[equation.primitive.name != "select_n"]
    return None if switch.leaves else _combined(equation, operands, index, find)


_PRODUCTS = {
    **dict.fromkeys(["div", "mul", "neg"], links.entry_links),
    "dot_general": links.product_links,
    "bcoo_dot_general": links.sparse_product_links,
    "conv_general_dilated": links.window_links,
}
_MOVES = "dynamic_slice dynamic_update_slice gather pad split stack tile unstack"
_RULES: dict[str, Callable[[Any, list[Reading], int], Reading | None]] = {
    **dict.fromkeys(
        ["convert_element_type", "copy", "pvary", "reshape", "squeeze"], _unchanged
    ),
    **dict.fromkeys([*_IN_NUMPY, *_MOVES.split()], _moved),
    **dict.fromkeys(["add", "add_any", "reduce_sum", "sub"], _added),
    **{name: functools.partial(_multiplied, f) for name, f in _PRODUCTS.items()},
    **dict.fromkeys(
        ["scatter", "scatter-add"], functools.partial(_switched, links.scatter_links)
    ),
    "select_n": functools.partial(_switched, links.entry_links),
    "cumsum": _linear,
}
_BY_ENTRY = (
    "abs acos acosh asin asinh atan atan2 atanh cbrt clamp convert_element_type cos "
    "cosh erf erfc exp exp2 expm1 floor integer_pow lgamma log log1p logistic max min "
    "pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient tan tanh"
)
_SMOOTH = {
    **_PRODUCTS,
    **dict.fromkeys(_BY_ENTRY.split(), links.entry_links),
    **dict.fromkeys(["reduce_max", "reduce_min", "reduce_prod"], links.sum_links),
}
