"""What a user's function does with a point, as far as its jaxpr shows.

Whatever is not recognised here is taken to mix all of its inputs, which is always safe.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._runtime.arrays import concrete
from .._runtime.sharding import on_callers_mesh
from . import links
from .links import Links, Positions, are_too_many, at_trace_time, positions_in

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_LONGEST_LOOP = 32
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

    total = max((starts[i] + form.size for i, form in kept.items()), default=0)

    def of_leaf(i: int, size: int) -> Reading:
        def sources() -> "csr_array":
            own = np.arange(size)
            return _linking((own, starts[i] + own), (size, total))

        return Reading(frozenset([i]), True, i, sources, False, False)

    inputs = [Reading(frozenset(), True) for _ in jax.tree.leaves(shapes)]
    inputs += [of_leaf(i, x.size) for i, x in kept.items()]
    return image, _follow(closed, inputs)


def sources_of(readings: list[Reading]) -> "csr_array | None":
    """Those of all entries, one after another, if they are known."""
    from scipy.sparse import csr_array, issparse, vstack

    own = [reading.sources() if reading.leaves else None for reading in readings]
    return csr_array(vstack(own)) if own and all(map(issparse, own)) else None


def _linking(pairs: tuple[Positions, Positions], shape: tuple[int, int]) -> "csr_array":
    from scipy.sparse import csr_array

    rows, columns = (own.ravel() for own in np.broadcast_arrays(*pairs))
    is_in = (rows >= 0) & (columns >= 0) & (columns < shape[1])
    return csr_array((np.ones(is_in.sum()), (rows[is_in], columns[is_in])), shape)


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
        elif any(own.leaves for own in operands) and equation.primitive.name in _CALLS:
            results = _called(equation, operands)
        else:
            results = [
                _result(equation, operands, i) for i in range(len(equation.outvars))
            ]
        known.update(zip(equation.outvars, results, strict=True))

    @functools.cache
    def in_order() -> None:  # from the far end, a long function would recurse too deep
        for own in known.values():
            own.is_affine or own.sources()

    def ordered(own: Reading) -> Reading:
        return own._replace(sources=lambda: in_order() or own.sources())

    return [
        own if own.is_affine else ordered(own) for own in map(reading_of, jaxpr.outvars)
    ]


def _called(equation: Any, operands: list[Reading]) -> list[Reading]:
    """Each result's sources are found by following the function that it calls."""
    leaves = frozenset().union(*(operand.leaves for operand in operands))
    inner = functools.cache(lambda: _CALLS[equation.primitive.name](equation, operands))

    def sources(i: int) -> "csr_array | None":
        return inner()[i].sources() if inner() and inner()[i].leaves else None

    count = len(equation.outvars)
    return [
        Reading(leaves, sources=functools.partial(sources, i)) for i in range(count)
    ]


def _plain_call(equation: Any, operands: list[Reading]) -> list[Reading]:
    (jaxpr,) = jax.extend.core.jaxprs_in_params(equation.params)
    return _follow(jax.extend.core.ClosedJaxpr(jaxpr, []), operands)


def _short_loop(equation: Any, operands: list[Reading]) -> list[Reading] | None:
    """One that only updates its carry, as the stages of an integrator do."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    count = len(equation.outvars)
    shapes = [
        [var.aval.shape for var in own] for own in (equation.invars, body.jaxpr.invars)
    ]
    if (
        length > _LONGEST_LOOP
        or shapes[0] != shapes[1]
        or any(
            a.aval.shape != b.aval.shape
            for a, b in zip(equation.outvars, body.jaxpr.outvars, strict=True)
        )
    ):
        return None
    for _ in range(length):
        operands = [*operands[:-count], *_follow(body, operands)]
    return operands[-count:]


def _linear_solve(equation: Any, operands: list[Reading]) -> list[Reading] | None:
    """An unknown depends on all that the matrix links it to, however indirectly."""
    from scipy.sparse import csgraph, issparse

    matvec, (result, *others) = equation.params["jaxprs"].matvec, equation.outvars
    if others:
        return None
    size, given = _size(result), operands[: len(matvec.jaxpr.invars) - 1]
    each = _linking((np.arange(size),) * 2, (size, size))
    unknown = Reading(frozenset([0]), True, sources=lambda: each)
    fixed = [Reading(frozenset(), True)] * len(given)
    graph = _follow(matvec, [*fixed, unknown])[0].sources()
    parts = [operands[-1], *_follow(matvec, [*given, fixed[0] if fixed else unknown])]
    terms = [own.sources() for own in parts if own.leaves]
    if graph is None or not all(map(issparse, terms)):
        return None
    count, labels = csgraph.connected_components(graph, directed=False)
    groups = _linking((labels, np.arange(size)), (count, size))
    if links.are_too_many(np.sum(np.bincount(labels) ** 2), size):
        return None
    sources = groups.T @ (groups @ sum(terms[1:], terms[0]))
    return [unknown._replace(sources=lambda: sources.tocsr())]


def _result(equation: Any, operands: list[Reading], index: int) -> Reading:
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


def _size(var: Any) -> int:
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
            step = _linking(pairs, (_size(equation.outvars[index]), own.shape[0]))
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
    starts = np.cumsum([0, *map(_size, equation.invars[:count])]).tolist()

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
_CALLS = {
    **dict.fromkeys(["custom_jvp_call", "closed_call", "remat2"], _plain_call),
    "scan": _short_loop,
    "custom_linear_solve": _linear_solve,
}
