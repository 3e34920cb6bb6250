"""Large problems stay sparse or matrix-free, and programs do not grow with the data."""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import check_exports, close, iterating
from jax.experimental import sparse

import dykstra_jax as dj


def value_and_gradient(project, x0):
    """Compiled, with the bytes of temporaries that it needs."""

    def run(x0):
        value, pull_back = jax.vjp(project, x0)
        return value, pull_back(x0)[0]

    compiled = jax.jit(run).lower(x0).compile()
    return compiled, compiled.memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_the_program_is_the_same_size_for_10_rows_as_for_1000():
    def length(rows, columns):
        def loss(x, A):
            return dj.project(x, dj.Polyhedron(A, upper=1) & dj.Box(0, 1)).sum()

        lowered = jax.jit(jax.grad(loss)).lower(
            jnp.ones(columns), jnp.ones((rows, columns))
        )
        return len(lowered.as_text().splitlines())

    assert length(1000, 5) < 1.1 * length(10, 5)
    with iterating():
        for columns in (20, 200):
            assert length(1000, columns) < 1.1 * length(10, columns)


@pytest.mark.slow
def test_a_large_dense_batch_fits_in_2_gb(rng):
    feasible = dj.Polyhedron(rng.normal(size=(1000, 1000)), upper=1)
    points = jax.ShapeDtypeStruct((1024, 1000), float)
    assert value_and_gradient(jax.vmap(feasible.project), points)[1] < 1e9


@pytest.mark.slow
def test_a_sparse_matrix_stays_sparse(rng):
    # Each entry is at least the next: a chain, whose answer SciPy knows.
    n = 20_000
    x0 = np.arange(n)[::-1] / 4 + rng.normal(size=n)
    chain = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    expected = scipy.optimize.isotonic_regression(x0, increasing=False).x
    for matrix in (chain, sparse.BCOO.from_scipy_sparse(chain)):
        run, memory = value_and_gradient(dj.Polyhedron(matrix, lower=0).project, x0)
        assert memory < 200 * x0.nbytes
        close(
            np.array(run(x0)) / x0.max(), 2 * [expected / x0.max()]
        )  # on a cone, J x0 = x
    check_exports(dj.Polyhedron(chain, lower=0).project, x0)


@pytest.mark.slow
@pytest.mark.parametrize("is_hidden", [False, True])
def test_preimage_stays_matrix_free(is_hidden, rng):
    def slopes(x):  # a loop hides the pattern
        return jax.lax.map(jnp.diff, x[None])[0] if is_hidden else jnp.diff(x)

    x0 = rng.normal(size=3000) + np.minimum(np.arange(3000), 1500) / 10
    scales = 10 ** rng.uniform(-6, 6, 2999)
    increasing = dj.Preimage(lambda x: scales * slopes(x), dj.NonNegative())
    warns = pytest.warns(RuntimeWarning, match="`Preimage`.*sparse matrix")
    with warns if is_hidden else contextlib.nullcontext([]) as heard:
        run, memory = value_and_gradient(increasing.project, x0)
    assert len(heard) == is_hidden  # any other warning is an error
    assert memory < 200 * x0.nbytes
    close(run(x0), 2 * [scipy.optimize.isotonic_regression(x0).x], 1e-6)


@pytest.mark.slow
def test_a_long_monotone_curve_within_bounds_in_float32(rng):
    y = np.linspace(0, 1, 50_000) + 0.3 * rng.normal(size=50_000)
    weights, sets = rng.uniform(0.5, 2, y.size), dj.Monotone() & dj.Box(0.2, 0.8)
    expected = scipy.optimize.isotonic_regression(y, weights=weights).x.clip(0.2, 0.8)
    solution = dj.solve(y.astype(np.float32), sets, weights=weights)
    close(solution.value, expected, 1e-3)
    again = dj.solve(y.astype(np.float32), sets, weights=weights, init=solution.state)
    assert again.num_steps <= 2


@pytest.mark.slow
def test_a_band_with_one_dense_row_has_a_gradient(rng):
    y = np.linspace(-1, 1, 2500) ** 2 + 0.1 * rng.normal(size=2500)
    cone = dj.NConvex(2) & dj.Hyperplane(1, 0)
    value, gradient = value_and_gradient(cone.project, y)[0](y)
    close(gradient, value, 1e-6)  # on a cone, J x0 = x


@pytest.mark.filterwarnings("ignore:A `Preimage` has")
def test_dependent_rows_without_a_factorisation(rng):
    """Moving one marginal alone is a kink, which must stay finite at any size."""
    x0 = rng.normal(size=(3, 2100))

    def project(rows):
        marginals = dj.Preimage(lambda x: (x.sum(1) - rows, x.sum(0) - 1), dj.Box(0, 0))
        return dj.project(x0, marginals)

    rows = jnp.full(3, 700.0)
    along = jax.jit(lambda t: jax.jvp(project, (rows,), (t,))[1])
    tangent = along(jnp.array([1.0, 0, 0]))
    assert np.isfinite(tangent).all()
    # Whatever it does to each row, moving mass between two of them is smooth.
    close((tangent - along(jnp.array([0.0, 1, 0]))).sum(1), [1, -1, 0], 1e-6)


def test_export_with_a_symbolic_batch():
    feasible = dj.Box(0, 1) & dj.Hyperplane([1, 1], 1)
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), float)
    exported = jax.export.export(jax.jit(jax.vmap(feasible.project)))(points)
    close(exported.call(jnp.array([[2.0, 0], [0, 0]])), [[1, 0], [0.5, 0.5]])


def test_a_queued_batch_exports():
    feasible = dj.Polyhedron(np.ones((3, 4)), upper=1) & dj.NConvex(2)
    check_exports(jax.vmap(feasible.project), jnp.ones((1000, 4), jnp.float32))


def _each_leaf(point):
    return [dj.Preimage(lambda p, i=i: p[i][1:], dj.Ball()) for i in range(len(point))]


@pytest.mark.sweep
@pytest.mark.parametrize("sets", [lambda _: dj.Ball(1) & dj.Box(0, 1), _each_leaf])
def test_the_trace_is_linear_in_the_leaves(sets):
    """It counts every operation that is traced, also those that are then dropped."""

    def operations(leaves):
        calls, point = [0], [jnp.ones(3)] * leaves

        def count(frame, event, _):
            calls[0] += event == "call" and frame.f_code.co_name in ("bind", "new_arg")

        jax.clear_caches()
        sys.setprofile(count)
        try:
            jax.jit(lambda x: dj.project(x, sets(x))).trace(point)
        finally:
            sys.setprofile(None)
        return calls[0]

    few, some, many = map(operations, (10, 20, 40))
    assert 0 < many - some <= 2.1 * (some - few)
