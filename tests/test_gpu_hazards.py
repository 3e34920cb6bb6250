"""What a GPU does differently, shown on the CPU. `check_gpu.py` runs the same cases."""

import ctypes
import platform
import re
from functools import partial

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from gpu_cases import CASES, onto_a_ball, product_with_a_rule
from helpers import (
    PATHS,
    RETRACING,
    check_module,
    checked_value,
    close,
    cvxpy_projection,
    status,
)
from jax.experimental import io_callback

import dykstra_jax as dj
from dykstra_jax._atoms import boxed_rows
from dykstra_jax._runtime.platforms import choosing_for

needs_glibc = pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc",
    reason="it sets the processor's mode through libm",
)


def keeping_subnormals(function, *arguments):
    """`function(*arguments)`, for arrays so small that XLA stays on one thread.

    XLA tells the processor to flush subnormals as each call starts. A callback undoes
    that for the rest of the call.
    """

    def stop_flushing():
        ctypes.CDLL("libm.so.6").fesetenv(ctypes.c_void_p(-1))  # the default mode
        return np.float32(1e-20)

    @jax.jit
    def run(arguments):
        small = io_callback(stop_flushing, jax.ShapeDtypeStruct((), np.float32))
        results = function(
            *jax.tree.map(lambda a: jnp.where(small > 0, a, 0), arguments)
        )
        return results, (
            small + 0 * jnp.isnan(jax.tree.leaves(results)[0]).sum(dtype="float32")
        ) ** 2

    results, probe = jax.device_get(run(jax.tree.map(np.float32, arguments)))
    assert probe > 0
    return results


def with_gradient(build, **options):
    def solve(x0, *arrays):
        solution = dj.solve(x0, build(*arrays), **options)
        return solution.value @ jnp.arange(1.0, x0.size + 1), solution

    return jax.grad(solve, has_aux=True)


@needs_glibc
@pytest.mark.usefixtures("jax_defaults")
class TestSubnormals:
    def test_a_tiny_coefficient(self):
        solve = with_gradient(lambda a: dj.Halfspace(a, 1) & dj.Box(0, 1))
        gradient, solution = keeping_subnormals(
            solve, np.array([2, 0.5]), np.array([1, 1e-20])
        )
        assert solution.converged
        close(solution.value, [1, 0.5], 1e-7)
        close(gradient, [0, 2], 1e-6)

    def test_sharp_softmax_rows(self, rng):
        """The last two coefficients have subnormal squares, or are subnormal."""
        logits = np.array([0, 0, -45, -45]) * rng.choice([1, 2], (24, 1))
        rows = scipy.special.softmax(logits + rng.normal(size=logits.shape), axis=1)
        points = rng.normal(0.5, 1, rows.shape)
        solve = with_gradient(lambda a: dj.Halfspace(a, 0.5) & dj.Box(0, 1))
        in_turn = partial(jax.lax.map, lambda own: solve(*own))
        gradients, solutions = keeping_subnormals(in_turn, (points, rows))
        assert solutions.converged.all() and np.isfinite(gradients).all()
        for x0, a, x in zip(points, rows, solutions.value, strict=True):

            def excess(level, x0=x0, a=a):
                return a @ np.clip(x0 - level * a, 0, 1) - 0.5

            level = scipy.optimize.brentq(excess, 0, 1e3) if excess(0) > 0 else 0
            close(x, np.clip(x0 - level * a, 0, 1), 1e-5)

    @pytest.mark.sweep
    @pytest.mark.parametrize("path", PATHS)
    def test_a_subnormal_row_is_a_zero_row(self, path):
        rows = np.array([[1e-40, 1e-41, 0], [1, 1, 0], [0, 1e-40, 1]])
        solve = with_gradient(lambda A: dj.Polyhedron(A, upper=1))
        with PATHS[path]():
            gradient, solution = keeping_subnormals(solve, np.full(3, 2.0), rows)
        assert solution.converged
        close(solution.value, [0.5, 0.5, 1], 1e-5)
        close(gradient, [-0.5, 0.5, 0], 1e-4)

    def test_a_subnormal_probability_is_a_zero(self):
        def slope(x0):
            project = partial(dj.project, constraint=dj.Simplex(), metric=dj.KL())
            return jax.jvp(project, (x0,), (jnp.ones(3),))

        x, speed = keeping_subnormals(slope, np.array([1, 3, 1e-40]))
        close(x, [0.25, 0.75, 0], 1e-6)
        close(speed, [0.125, -0.125, 0], 1e-6)

    def test_a_subnormal_weight_is_invalid(self):
        def solve(weights):
            return dj.solve(jnp.ones(2), dj.Hyperplane(1, 1), weights=weights)

        solution = keeping_subnormals(solve, np.array([1, 1e-40]))
        assert status(solution) == ["INVALID_INPUT"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_row_that_cannot_see_an_entry_leaves_it_free(dtype, rng):
    """The row is slack, or tight by the other entries, which rest on their bounds."""
    large, eps = rng.uniform(0.1, 1, (400, 2)), np.finfo(dtype).eps
    rows = np.c_[large, eps * 10 ** rng.uniform(-18, -2, 400)]
    limits = large.sum(axis=1) + rng.choice([0, 0.5], 400)
    points = np.c_[2 + large, rng.uniform(0.2, 0.8, 400)]
    solve = with_gradient(lambda a, b: dj.Halfspace(a, b) & dj.Box(0, 1))
    with jax.enable_x64(dtype == np.float64):
        gradients, solutions = jax.jit(jax.vmap(solve))(points, rows, limits)
    assert solutions.converged.all()
    close(solutions.value, np.clip(points, 0, 1), 200 * eps)
    close(gradients[:, 2], 3, 200 * eps)


def test_a_nan_from_the_derivatives_formula_is_not_converged(monkeypatch):
    """The face that is differentiated is not the one that the judge has seen."""

    def spoiled(self, face, z, margin):
        return face._replace(level=face.level + jnp.nan)

    monkeypatch.setattr(boxed_rows.BoxedRows, "tightened", spoiled)
    with RETRACING(object()):
        solution = jax.jit(lambda x: dj.solve(x, dj.Hyperplane(1, 1) & dj.Box(0, 1)))(
            np.array([0.3, 0.5])
        )
    assert np.isnan(solution.value).any() and not solution.converged


@eqx.filter_custom_jvp
def product(matrix, x):
    return matrix @ x


@product.def_jvp
def _(primals, tangents):
    (matrix, x), (of_matrix, of_x) = primals, tangents
    change = 0 if of_x is None else matrix @ of_x
    return product(*primals), change + (0 if of_matrix is None else of_matrix @ x)


MATRIX = np.random.default_rng(0).normal(size=(3, 4))
RULES = {
    "a projection alone": lambda _: dj.FromProjection(onto_a_ball),
    "optax's projection": lambda A: dj.FromProjection(
        optax.projections.projection_simplex, 1 + A[0, 0]
    ),
    "a preimage": lambda _: dj.Preimage(product_with_a_rule(MATRIX), dj.Box(-1, 1)),
    "a learned preimage": lambda A: dj.Preimage(partial(product, A), dj.Box(-1, 1)),
    "a projection and a box": lambda _: dj.FromProjection(onto_a_ball) & dj.Box(0, 1),
}


@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", RULES)
def test_custom_rules_multiply_in_full_precision_to_second_order(name):
    def loss(x, A):
        return jnp.sum(dj.project(x, RULES[name](A)) ** 3)

    def in_scan(x, A):
        return jax.lax.scan(lambda x, _: (x, loss(x, A)), x, length=2)[1].sum()

    def derivatives(*arrays):
        first = [jax.grad(own, (0, 1)) for own in (loss, in_scan)]
        return [
            order(own)(*arrays) for order in (jax.jacfwd, jax.jacrev) for own in first
        ]

    with jax.numpy_dtype_promotion("standard"):  # for optax
        module = jax.jit(derivatives).lower(np.arange(4.0), MATRIX).as_text()
    assert "dot_general" in module
    check_module(module)


@pytest.mark.slow
def test_custom_rules_keep_their_derivatives(rng):
    def project(arrays):
        rows = dj.Preimage(partial(product, arrays[1]), dj.Box(-0.5, 0.5))
        return dj.project(arrays[0], rows & dj.FromProjection(onto_a_ball))

    x0 = np.array([3.0, -1, 2, 0.5])
    expected = cvxpy_projection(
        x0, lambda x: [MATRIX @ x <= 0.5, MATRIX @ x >= -0.5, sum(x**2) <= 1]
    )
    close(checked_value(project, (x0, MATRIX), rng), expected, 1e-6)


@pytest.mark.parametrize("shape", [(4, 1000), (1000, 4), (40, 50)])
def test_a_gpus_library_gets_no_batch_of_large_svds(shape):
    def project(x0, A, weights):
        return dj.project(x0, dj.Affine(A, 0), weights=weights)

    sizes = (8, shape[1]), (8, *shape), (8, shape[1])
    arguments = [jax.ShapeDtypeStruct(own, np.float32) for own in sizes]
    with choosing_for(None):
        traced = jax.jit(jax.vmap(project)).trace(*arguments)
        module = traced.lower(lowering_platforms=("cuda",)).as_text()
    calls = re.findall(
        r"custom_call @cusolver_gesvd.*: \(tensor<8x(\d+)x(\d+)x", module
    )
    assert "cusolver" in module
    assert all(int(length) <= 32 for call in calls for length in call)


@pytest.mark.usefixtures("jax_defaults")
def test_dependent_wide_equalities_under_a_gpus_choices(rng):
    A = rng.integers(-3, 4, (3, 3, 60)).astype(float)
    A = np.concatenate([A, A[:, :1] + A[:, 1:2]], axis=1)
    x0, weights = rng.normal(size=(3, 60)), rng.uniform(0.5, 2, (3, 60))
    with choosing_for("gpu"):
        project = jax.vmap(lambda x, A, w: dj.project(x, dj.Affine(A, 0), weights=w))
        found = jax.jit(project)(x0, A, weights)
    for x, start, rows, root in zip(found, x0, A, np.sqrt(weights), strict=True):
        close(x, start - np.linalg.pinv(rows / root, 1e-10) @ rows @ start / root, 1e-5)


@pytest.mark.usefixtures("jax_defaults")
def test_no_rounding_is_widened_again_in_the_open(rng):
    """A GPU's compiler would drop both conversions."""
    case = CASES["a float32 leaf beside a float64 one"]
    own = rng.normal(size=(2, 8))
    with jax.enable_x64():
        run = jax.jit(lambda own: case.project(own, ()))
        assert case.holds(run(own))
        module = run.lower(own).as_text()
    for function in module.split("func.func"):
        convert = (
            r"(%\w+) = stablehlo.convert (%\w+) : \(tensor<8x{}>\) -> tensor<8x{}>"
        )
        narrowed = dict(re.findall(convert.format("f64", "f32"), function))
        widened = dict(re.findall(convert.format("f32", "f64"), function))
        assert not set(narrowed) & set(widened.values())


@pytest.mark.slow
def test_the_core_ends_although_eigenvectors_are_rough(rng, monkeypatch):
    """cuSOLVER's rotations round more coarsely than LAPACK's reflections."""

    def rough(matrix, exact=jnp.linalg.eigh, **options):
        values, vectors = exact(matrix, **options)
        eps = jnp.finfo(matrix.dtype).eps
        phase = jax.lax.rem(3 / eps * matrix.sum(), jnp.array(97, matrix.dtype))
        return values, vectors + 64 * eps * jnp.sin(1e4 * vectors + phase)

    points = np.float32(rng.normal(size=(16, 5, 5)))
    monkeypatch.setattr(jnp.linalg, "eigh", rough)
    found = jax.jit(jax.vmap(dj.Correlation(0.125).project))(points)
    monkeypatch.undo()
    jax.clear_caches()

    def demands(x):
        return [x == x.T, x >> np.eye(5) / 8, cp.diag(x) == 1]

    close(found, [cvxpy_projection(x0, demands) for x0 in np.float64(points)], 1e-4)
