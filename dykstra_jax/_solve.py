"""The public functions. They check their arguments, and call the compiled core."""

import dataclasses
from typing import Any

import jax
from jax.core import Tracer
from jaxtyping import Array

from ._explanation import Explanation
from ._failure import OnFailure, check_on_failure, value_of, warn_if_known
from ._inputs import (
    as_array,
    as_count,
    as_tree,
    require_finite,
    require_not_negative,
    require_positive,
)
from ._lowering.part_kinds import Hints
from ._methods.accelerated import Accelerated
from ._methods.alternating import Alternating
from ._methods.base import AbstractMethod
from ._methods.cyclic import Cyclic
from ._objective import GivenObjective, as_metric
from ._paths.base import Wanted
from ._pipeline.eager import run_call
from ._pipeline.entry import Leaves, closed_over, explain_leaves
from ._pipeline.recording import record_history
from ._pipeline.whole import Call
from ._runtime.arrays import concrete
from ._sets.base import AbstractBuiltInSet, Constraint, Point, members
from ._sets.dynamics import LinearDynamics
from ._sets.linear import Box
from ._sets.nonlinear import Nonlinear
from ._solution import History, Solution, Status
from ._space.arguments import Spelling, lists_among, pieces_as_given, with_even_lists
from ._space.matching import Labels
from ._space.patterns import with_patterns

_ACCELERATED, _CYCLIC = Accelerated(), Cyclic()


def _as_point(x0: Any) -> Point:
    point = as_tree(x0, "x0", unwraps=False)
    if not any(leaf.size for leaf in jax.tree.leaves(point)):
        raise ValueError(f"`x0` must have at least one entry, but got {x0!r}.")
    return point


def _as_method(method: Any) -> AbstractMethod:
    if not isinstance(method, AbstractMethod):
        raise TypeError(
            "`method` must be an instance of Accelerated, Cyclic, Simultaneous or "
            f"Paired, but got {method!r}."
        )
    return method


def clean_options(
    method: Any = _ACCELERATED,
    weights: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    init: Any = None,
    metric: Any = None,
    linear: Any = None,
    guess: Any = None,
) -> dict[str, Any]:
    """The keyword arguments of `solve`, checked and converted."""
    labels = Labels.of(weights)
    options = ({"weight_labels": labels} if labels else {}) | {
        "method": _as_method(method),
        "weights": None
        if weights is None
        else require_not_negative(as_tree(weights, "weights"), "weights"),
        "tol": None if tol is None else require_positive(as_array(tol, "tol"), "tol"),
        "max_steps": None if max_steps is None else as_count(max_steps, "max_steps", 0),
        "init": None if init is None else as_array(init, "init"),
    }
    options = _with_lists(options, "weights", weights)
    return with_terms(options, metric, linear, guess)


def _with_lists(options: dict[str, Any], name: str, given: Any) -> dict[str, Any]:
    others = {k: v for k, v in options.get("lists", {}).items() if k[0] != name}
    lists = lists_among(pieces_as_given(options[name], given), name)
    return options | {"lists": others | lists}


def with_terms(
    options: dict[str, Any], metric: Any, linear: Any, guess: Any
) -> dict[str, Any]:
    """With those that are given in place of any that it holds."""
    for name, given in (("linear", linear), ("guess", guess)):
        if given is not None:
            checked = require_finite(as_tree(given, name), name)
            options = options | {name: checked, f"{name}_labels": Labels.of(given)}
            options = _with_lists(options, name, given)
    if metric is None:
        return options
    if options["weights"] is not None:
        raise ValueError(
            "`metric` and `weights` exclude each other, but got both. Put the weights "
            "into the metric."
        )
    return options | {"metric": as_metric(metric), "metric_labels": Labels.of(metric)}


def _objective(options: dict[str, Any]) -> GivenObjective:
    """The keys of the `options` are those that stored layers hold."""
    keys = {
        "weights": "weight_labels",
        "metric": "metric_labels",
        "linear": "linear_labels",
        "guess": "guess_labels",
    }
    labels = [(name, options[key]) for name, key in keys.items() if options.get(key)]
    weights, metric, linear, guess = map(options.get, keys)
    spelling = Spelling.of(labels, options["lists"])
    return GivenObjective(weights, metric, linear, guess, spelling)


def as_call(x0: Any, constraint: Constraint, options: dict[str, Any]) -> Call:
    point, sets, method = _as_point(x0), members(constraint), options["method"]
    nodes = jax.tree.leaves(sets, lambda node: isinstance(node, LinearDynamics))
    has_band = any(isinstance(node, LinearDynamics) for node in nodes)
    nodes = jax.tree.leaves(sets, lambda node: isinstance(node, Nonlinear))
    if not method._has_core and any(isinstance(node, Nonlinear) for node in nodes):
        raise ValueError(
            f"`{type(method).__name__}` projects onto each set in turn, which a "
            "`Nonlinear` set does not offer. Use `solve` with the default `method`."
        )
    sets = with_patterns(sets, not method._keeps_sets_apart, has_band)
    objective = _objective(options)
    if len(jax.tree.leaves(point)) > 1:
        sets, objective = with_even_lists((sets, objective))
        sets = tuple(s._with_static_gaps() if isinstance(s, Box) else s for s in sets)
    lone = any(own._may_have_lone_rows() for own in sets)
    offsets = any(own._may_have_offsets() for own in sets)
    hints = Hints(lone, offsets, objective.has_zero_weights(method._has_core))
    own = {name: options[name] for name in ("method", "tol", "max_steps", "init")}
    return Call(
        point, sets, objective=objective, labels=Labels.of(x0), hints=hints, **own
    )


def _like(point: Point, leaves: Leaves) -> Point:
    old, structure = jax.tree.flatten(point)
    pairs = zip(old, leaves, strict=True)
    return jax.tree.unflatten(structure, [a if b is None else b for a, b in pairs])


def _completed(call: Call, leaves: Leaves, solution: Solution) -> Solution:
    value = _like(call.x0, value_of(leaves, solution.status, "keep"))
    return dataclasses.replace(solution, value=value)


def explain_call(call: Call) -> Explanation:
    leaves, found = explain_leaves(call)
    return dataclasses.replace(found, solution=_completed(call, leaves, found.solution))


def _require_costs(call: Call, status: Array) -> None:
    """An argument at fault raises if it is concrete, though a solve must find this."""
    if call.hints.has_zero_weights or call.objective.metric is not None:
        is_invalid = concrete(status) == Status.INVALID_INPUT
        if is_invalid and (lack := jax.device_get(explain_call(call))._lack_of_cost()):
            raise ValueError(lack)


def solve_call(call: Call) -> Solution:
    leaves, solution = run_call(call, Wanted.REPORT)
    _require_costs(call, solution.status)
    return _completed(call, leaves, solution)


def project_call(call: Call, on_failure: OnFailure) -> Point:
    leaves, status = run_call(call, Wanted.VALUE)
    _require_costs(call, status)
    if on_failure == "nan":
        warn_if_known(status)
    pairs = zip(jax.tree.leaves(call.x0), leaves, strict=True)
    inputs = [call._replace(x0=[old for old, new in pairs if new is not None])]
    if isinstance(status, Tracer) or any(isinstance(x, Tracer) for x in leaves):
        inputs += closed_over(call)
    return _like(call.x0, value_of(leaves, status, on_failure, inputs))


def solve(
    x0: Any,
    constraint: Constraint,
    *,
    method: AbstractMethod = _ACCELERATED,
    weights: Any = None,
    metric: Any = None,
    linear: Any = None,
    tol: Any = None,
    max_steps: int | None = None,
    init: Array | None = None,
    guess: Any = None,
) -> Solution:
    """Finds the point of `constraint` that is nearest to `x0`, with a report.

    It minimises `(x - x0) @ M @ (x - x0) / 2 + linear @ x`, where M is the `metric`, or
    has the `weights` on its diagonal. It works under `jit`, `vmap` and `scan`. `value`
    has the derivatives of the exact projection, in both modes and to second order, with
    respect to `x0`, `weights`, `metric`, `linear` and every array in the sets.

    Args:
        x0: One point: an array of any shape, or a pytree taken as one vector. For a
            batch, use `jax.vmap`.
        constraint: A set, or a list of sets to intersect.
        method: The algorithm.
        weights: Shaped like `x0`, or broadcast to it. They may be zero on entries
            that the hard equalities fix, given the others.
        metric: A matrix on the flattened point, in place of `weights`. Only its
            symmetric part counts, which must be semidefinite, and definite along the
            hard equalities. A `LowRank`, a `BlockDiagonal` and a large sparse matrix
            keep their structure. `KL()` puts the Kullback–Leibler divergence in place
            of the distance.
        linear: Shaped like `x0`, or broadcast to it. With a point of zeros, it makes
            this a quadratic program.
        tol: The residual at which to stop, relative to the size of the result. By
            default 1e-10 in float64 and 2e-6 in float32.
        max_steps: A Python integer. The default depends on the method.
        init: The `state` of an earlier solution for sets of the same shapes. It changes
            the cost, never a convex set's answer. A plan's needs no shift along the
            horizon.
        guess: Shaped like `x0`, or broadcast to it. The search for a point of a
            `Nonlinear` set starts there, in place of `x0`. Other sets need none.

    Returns:
        The result and its report. After a failure, `value` is the last iterate.

    Example:
        >>> solution = dj.solve([2.0, 1.0], dj.Box(0, 1) & dj.Hyperplane([1, 1], 1))
        >>> solution.value, solution.converged
        (Array([1., 0.], dtype=float32), Array(True, dtype=bool))
    """
    options = clean_options(
        method, weights, tol, max_steps, init, metric, linear, guess
    )
    return solve_call(as_call(x0, constraint, options))


def project(
    x0: Any,
    constraint: Constraint,
    *,
    method: AbstractMethod = _ACCELERATED,
    weights: Any = None,
    metric: Any = None,
    linear: Any = None,
    tol: Any = None,
    max_steps: int | None = None,
    init: Array | None = None,
    guess: Any = None,
    on_failure: OnFailure = "nan",
) -> Point:
    """The point of `constraint` that is nearest to `x0`, in the form of `x0`.

    The arguments are those of `solve`, and one more.

    Args:
        on_failure: What to do with an example that did not converge. `"nan"` fills it
            and its gradient with NaN, and outside `jit` also warns with the cause.
            `"keep"` returns the last iterate. `"raise"` raises an error, through a
            host callback.

    Example:
        >>> feasible = dj.Box(0, 1) & dj.Hyperplane([1, 1], 1)
        >>> jax.jacobian(dj.project)(jnp.array([0.5, 0.0]), feasible)
        Array([[ 0.5, -0.5],
               [-0.5,  0.5]], dtype=float32)
    """
    check_on_failure(on_failure)
    options = clean_options(
        method, weights, tol, max_steps, init, metric, linear, guess
    )
    return project_call(as_call(x0, constraint, options), on_failure)


AbstractBuiltInSet._projector = project


def explain(x0: Any, constraint: Constraint, **options: Any) -> Explanation:
    """Solves, and gives each set's multipliers and violation, or a failure's cause.

    The arguments are those of `solve`. The multipliers have derivatives.

    Example:
        >>> below = dj.Polyhedron([[1, 0], [0, 1]], upper=[1, 5])
        >>> dj.explain([3.0, 3.0], below).multipliers[0]
        Array([2., 0.], dtype=float32)
        >>> dj.explain([3.0, 3.0], below & dj.Box(lower=2)).conflict
        (Array([1., 0.], dtype=float32), Array([-1.,  0.], dtype=float32))
    """
    return explain_call(as_call(x0, constraint, clean_options(**options)))


def history(
    x0: Any, constraint: Constraint, steps: int, *, method: AbstractMethod = _CYCLIC
) -> History:
    """Runs `method` for exactly `steps` steps, and records each. It has no derivative.

    For `Accelerated` it records the best iterate so far, without the Newton finish.

    Example:
        >>> corner = dj.Halfspace([-1, -1], -10) & dj.Box([3, 0], [10, 4])
        >>> dj.history([-49.0, 50.0], corner, 3).distance_bound.round()
        Array([4847., 4856., 4865.], dtype=float32)
    """
    steps = as_count(steps, "steps", 0)
    return record_history(as_call(x0, constraint, clean_options(method)), steps)


def alternating_projections(
    x0: Any, constraint: Constraint, *, tol: Any = None, max_steps: int | None = None
) -> Solution:
    """Finds some point of `constraint`, in general **not** the nearest one.

    This is von Neumann's method: project onto each set in turn. It gives the nearest
    point, and can be differentiated, only if all sets are affine.

    Example:
        >>> wedge = dj.Halfspace([0, 1], 0) & dj.Halfspace([1, 1], 0)
        >>> dj.alternating_projections([2.0, 1.0], wedge).value
        Array([ 1., -1.], dtype=float32)
    """
    options = clean_options(Alternating(), tol=tol, max_steps=max_steps)
    return solve_call(as_call(x0, constraint, options))
