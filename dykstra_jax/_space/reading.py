"""What a user's function does with a point, as far as its jaxpr shows.

Whatever is not recognised here is taken to mix all of its inputs, which is always safe.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._runtime.arrays import concrete
from .._runtime.sharding import on_callers_mesh
from .links import are_too_many
from .operations import Reading, entry_count, linking, result_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_LONGEST_LOOP = 32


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
            return linking((own, starts[i] + own), (size, total))

        return Reading(frozenset([i]), True, i, sources, False, False)

    inputs = [Reading(frozenset(), True) for _ in jax.tree.leaves(shapes)]
    inputs += [of_leaf(i, x.size) for i, x in kept.items()]
    return image, _follow(closed, inputs)


def sources_of(readings: list[Reading]) -> "csr_array | None":
    """Those of all entries, one after another, if they are known."""
    from scipy.sparse import csr_array, issparse, vstack

    own = [reading.sources() if reading.leaves else None for reading in readings]
    return csr_array(vstack(own)) if own and all(map(issparse, own)) else None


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
                result_of(equation, operands, i) for i in range(len(equation.outvars))
            ]
        known.update(zip(equation.outvars, results, strict=True))

    @functools.cache
    def in_order() -> None:  # from the far end, a long function would recurse too deep
        for own in known.values():
            if not own.is_affine:
                own.sources()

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
    outer, inner = (
        [var.aval.shape for var in (*own.invars, *own.outvars)]
        for own in (equation, body.jaxpr)
    )
    if length > _LONGEST_LOOP or outer != inner:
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
    size, given = entry_count(result), operands[: len(matvec.jaxpr.invars) - 1]
    each = linking((np.arange(size), np.arange(size)), (size, size))
    unknown = Reading(frozenset([0]), True, sources=lambda: each)
    fixed = [Reading(frozenset(), True)] * len(given)
    graph = _follow(matvec, [*fixed, unknown])[0].sources()
    parts = [operands[-1], *_follow(matvec, [*given, fixed[0] if fixed else unknown])]
    terms = [own.sources() for own in parts if own.leaves]
    if graph is None or not all(map(issparse, terms)):
        return None
    count, labels = csgraph.connected_components(graph, directed=False)
    groups = linking((labels, np.arange(size)), (count, size))
    if are_too_many(int(np.sum(np.bincount(labels) ** 2)), size):
        return None
    sources = groups.T @ (groups @ sum(terms[1:], terms[0]))
    return [unknown._replace(sources=lambda: sources.tocsr())]


_CALLS = {
    **dict.fromkeys(["custom_jvp_call", "closed_call", "remat2"], _plain_call),
    "scan": _short_loop,
    "custom_linear_solve": _linear_solve,
}
