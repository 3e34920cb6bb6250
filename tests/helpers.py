"""Independent references, and checks that several test files share."""

import contextlib
import math
import re
import warnings
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import dykstra_jax as dj
from dykstra_jax._constants import thresholds
from dykstra_jax._lowering.part_kinds import FlatPart
from dykstra_jax._lowering.simplify import simplify
from dykstra_jax._paths.base import Wanted
from dykstra_jax._pipeline import exact
from dykstra_jax._plan.core import plan_core
from dykstra_jax._plan.path import may_take_active_set
from dykstra_jax._plan.rewrites import plan_lowering
from dykstra_jax._runtime.platforms import choosing_for
from dykstra_jax._solve import as_call, clean_options

METHODS = {
    "default": dj.Accelerated(),
    "no finish": dj.Accelerated(finish=False),
    "increments": dj.Cyclic(),
    "distance": dj.Cyclic("distance"),
    "certified": dj.Cyclic("certified"),
    "simultaneous": dj.Simultaneous(),
    "paired": dj.Paired(),
}


def close(actual, expected, atol=1e-8):
    def check(a, e):
        np.testing.assert_allclose(a, e, rtol=0, atol=atol, equal_nan=False)

    if isinstance(expected, dict):
        jax.tree.map(check, actual, expected)
    else:
        check(actual, expected)


def status(solution):
    return [dj.Status(int(code)).name for code in np.ravel(solution.status)]


def cvxpy_projection(x0, constraints, weights=1.0, metric=None):
    """An expression among the `constraints` is a cost."""
    import cvxpy as cp  # `check_gpu.py` runs without it

    x = cp.Variable(np.shape(x0))
    distance = cp.sum_squares(cp.multiply(np.sqrt(weights), x - x0))
    if metric is not None:
        distance = cp.sum_squares(np.linalg.cholesky(metric).T @ cp.vec(x - x0, "C"))
    demands = constraints(x)
    costs = [own for own in demands if isinstance(own, cp.Expression)]
    hard = [own for own in demands if not isinstance(own, cp.Expression)]
    problem = cp.Problem(cp.Minimize(distance + 2 * sum(costs)), hard)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.SCS, eps=1e-11, max_iters=500_000)
    assert problem.status == cp.OPTIMAL
    return x.value


def random_metric(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T / n + 0.2 * np.eye(n)


# Part of JAX's cache keys, so that a changed threshold is traced anew.
RETRACING = jax.make_user_context(default_value=None)


def iterating():
    """The default method without its active set, as it runs on large problems."""
    return may_take_active_set(False)


@contextlib.contextmanager
def as_if_large():
    """Small problems also keep their blocks and bands, as large ones do."""
    with (
        iterating(),
        RETRACING("large"),
        mock.patch.multiple(thresholds, SMALL=0, SMALL_FACTORED=0, SHORT_CHAIN=0),
        mock.patch("dykstra_jax._linalg.structured.SMALL", 0),
    ):
        yield


PATHS = {"active set": contextlib.nullcontext, "iterating": iterating}


def random_like(rng, tree):
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)


def dot(a, b):
    return sum(jax.tree.leaves(jax.tree.map(lambda x, y: np.sum(x * y), a, b)))


def checked_value(function, arguments, rng, order=2):
    """`function(arguments)`, after comparing its derivatives with finite differences.

    One program gives both modes and the second order, to save compiling time.
    """
    direction = random_like(rng, arguments)
    cotangent = random_like(rng, jax.eval_shape(function, arguments))

    def value_and_gradient(arguments):
        value, pull_back = jax.vjp(function, arguments)
        return value, pull_back(cotangent)[0]

    @jax.jit
    def evaluate(step):
        moved = jax.tree.map(lambda a, d: a + step * d, arguments, direction)
        if order == 1:
            return value_and_gradient(moved), None
        return jax.jvp(value_and_gradient, (moved,), (direction,))

    step, lowered = 1e-4, evaluate.lower(0.0)
    check_module(lowered.as_text())
    evaluate = lowered.compile()
    (value, gradient), tangents = evaluate(0.0)
    ahead, behind = evaluate(step)[0], evaluate(-step)[0]
    differences = jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)
    close(dot(gradient, direction), dot(differences[0], cotangent), 1e-4)
    if order == 2:
        close(tangents[0], differences[0], 3e-5)
        jax.tree.map(lambda a, b: close(a, b, 2e-4), tangents[1], differences[1])
    return value


def check_module(module):
    """A lowered program has no callback, and multiplies in full precision."""
    assert "callback" not in "".join(re.findall(r"custom_call @\w+", module))
    for product in re.findall(r"stablehlo\.dot_general.*", module):
        assert "precision = [HIGHEST, HIGHEST]" in product


def check_exports(function, *arguments):
    """Value and gradient lower for accelerators, and pass `check_module`."""

    def loss(*arguments):
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(function(*arguments)))

    export = jax.export.export(
        jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"]
    )
    with choosing_for(None):
        module = export(*arguments).mlir_module()
    check_module(module)
    return module


def simplified_parts(x0, constraint, **options):
    """For each part, its leaves and its final blocks, or `None` for a plain clip."""
    found = []

    def trace(call):
        space = call.space()
        request = call.request(space, Wanted.VALUE)
        for placed in call.lower(space, request).parts:
            stack = None
            if isinstance(placed.part, FlatPart):
                lowering = plan_lowering(request.needs)
                stack = simplify(placed.part, lowering, request.tol).final.stack
            found.append((placed.leaves, stack))

    eqx.filter_eval_shape(trace, as_call(x0, constraint, clean_options(**options)))
    return found


def core_plan(function, *arguments):
    """The plan for the core that tracing `function` makes, for a single part."""
    found = []

    def recorded(stack, curvature, like, is_first):
        found.append(eqx.filter_eval_shape(plan_core, stack, curvature, like, is_first))
        raise _Chosen

    with (
        RETRACING(object()),
        mock.patch.object(exact, "plan_handover", recorded),
        contextlib.suppress(_Chosen),
    ):
        eqx.filter_eval_shape(function, *arguments)
    return found[0]


class _Chosen(Exception):
    """Ends a trace early."""


def largest_array(function, *arguments):
    """The most entries of any array in the lowered program."""
    module = jax.jit(function).lower(*arguments).as_text()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", module))
    return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)


def normal_form(x0, constraint, **options):
    """The kinds of operator and atom that the method sees, for a single part."""
    ((_, stack),) = simplified_parts(x0, constraint, **options)
    return [(type(b.operator).__name__, type(b.atom).__name__) for b in stack.blocks]
