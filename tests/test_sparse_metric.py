"""A large, sparse metric stays sparse, and a dense one has a limit that speaks."""

import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, checked_value, close, cvxpy_projection, largest_array
from jax.experimental.sparse import BCOO

import dykstra_jax as dj


def chain(n, shift=0.1):
    return sp.diags_array(
        [-1.0, 2 + shift, -1.0], offsets=[-1, 0, 1], shape=(n, n)
    ).tocoo()


def scattered(rng, n):
    """No order makes it a band."""
    rows = sp.random_array((n, n), density=3 / n, rng=rng)
    return (rows.T @ rows + sp.eye_array(n) / 10).tocoo()


def bcoo(matrix, values):
    with jax.ensure_compile_time_eval():
        indices = jnp.stack([matrix.row, matrix.col], axis=1)
    return BCOO((values, indices), shape=matrix.shape)


def optimality(matrix, x0, x):
    x = np.float64(x)
    return np.abs(x - np.clip(x - matrix @ (x - x0), 0, 1)).max()


def test_fifty_thousand_variables_hold_no_square():
    def loss(x0):
        return dj.project(x0, dj.Box(0, 1), metric=chain(50_000)).sum()

    assert largest_array(jax.grad(loss), np.zeros(50_000)) < 40 * 50_000


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["band", "scattered"])
def test_large_ones_meet_the_optimality_conditions(kind, dtype, rng):
    n = 50_000 if kind == "band" else 4000
    matrix, x0 = (
        chain(n, 1e-3) if kind == "band" else scattered(rng, n),
        rng.normal(size=n),
    )
    solve = jax.jit(lambda x0: dj.solve(x0, dj.Box(0, 1), metric=matrix))
    compiled = solve.lower(dtype(x0)).compile()
    solution = compiled(dtype(x0))
    assert compiled.memory_analysis().temp_size_in_bytes < 3e8
    assert solution.converged
    assert optimality(matrix, x0, solution.value) < 100 * np.finfo(dtype).eps ** 0.8


SETS = {
    "rows and a ball": (
        dj.Box(-1, 1) & dj.Hyperplane(1, 3) & dj.Ball(8),
        lambda x: [cp.abs(x) <= 1, cp.sum(x) == 3, cp.norm(x) <= 8],
    ),
    "a band": (dj.Monotone(), lambda x: [cp.diff(x) >= 0]),
    "soft": (dj.Soft(dj.Box(0, 0), 0.5), lambda x: [cp.norm1(x) / 2]),
    "none": ([], lambda x: []),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", SETS)
def test_against_cvxpy_and_from_its_own_state(name, rng):
    """The entries are shuffled, and only the upper triangle is given."""
    order, (x0, linear), (sets, demands) = (
        rng.permutation(300),
        rng.normal(size=(2, 300)),
        SETS[name],
    )
    matrix = chain(300).tocsr()[order][:, order]
    upper = sp.triu(matrix) + sp.triu(matrix, 1)
    solve = jax.jit(
        lambda init: dj.solve(x0, sets, metric=upper, linear=linear, init=init)
    )
    cold = solve(jnp.zeros(jax.eval_shape(solve, None).state.shape))
    expected = cvxpy_projection(
        x0, lambda x: [*demands(x), linear @ x], metric=matrix.toarray()
    )
    warm = solve(cold.state)
    close([cold.value, warm.value], [expected, expected], 1e-6)
    assert warm.num_steps <= max(cold.num_steps // 2, 1) or not cold.state.size


@pytest.mark.slow
def test_derivatives_reach_its_values(rng):
    matrix = chain(300, 1.0)
    x0 = np.where(np.arange(300) % 7, 0.5, 3) + rng.normal(size=300) / 100

    def project(arguments):
        return dj.project(
            arguments[0], dj.Box(-5, 1), metric=bcoo(matrix, arguments[1])
        )

    x = checked_value(project, (x0, matrix.data), rng)
    close(x, dj.project(x0, dj.Box(-5, 1), metric=matrix.toarray()))


@pytest.mark.slow
@pytest.mark.parametrize("others", ["a cone", "no finish"])
def test_it_gives_what_the_dense_one_does(others, rng):
    sets = dj.Cone(rng.normal(size=(5, 300))) if others == "a cone" else dj.Box(0, 1)
    x0, method = rng.normal(size=300), METHODS.get(others, METHODS["default"])
    sparse, dense = (
        dj.solve(x0, sets, metric=own, method=method)
        for own in (chain(300, 1.0), chain(300, 1.0).toarray())
    )
    close(sparse.value, dense.value, 1e-6)
    close(sparse.distance_bound, dense.distance_bound, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["band", "scattered"])
def test_one_that_is_not_definite_harms_no_other(kind, rng):
    n = 300 if kind == "band" else 4000
    matrix = chain(n, 0) if kind == "band" else scattered(rng, n)
    ones, x0 = matrix.row == matrix.col, rng.normal(size=n)
    values = np.stack(
        [matrix.data + ones, matrix.data - 0.11 * ones, matrix.data * np.nan]
    )
    solutions = jax.vmap(
        lambda own: dj.solve(x0, dj.Box(0, 1), metric=bcoo(matrix, own))
    )(values)
    close(solutions.status, [0, 3, 3])
    assert optimality(matrix + sp.eye_array(n), x0, solutions.value[0]) < 1e-8


def test_a_concrete_band_that_is_not_definite_raises():
    with pytest.raises(ValueError, match="`metric` must be positive semidefinite"):
        dj.project(np.zeros(300), [], metric=chain(300, -0.1))
    with pytest.raises(ValueError, match=r"`metric` must have a row.*\(300, 300\)"):
        dj.project(np.zeros(301), [], metric=chain(300))


@pytest.mark.slow
def test_traced_indices_warn_and_stay_sparse(rng):
    matrix, x0 = chain(3000), rng.normal(size=3000)
    project = jax.jit(lambda metric: dj.project(x0, dj.Box(0, 1), metric=metric))
    with pytest.warns(RuntimeWarning, match="indices of the sparse `metric`"):
        assert largest_array(project, given := bcoo(matrix, matrix.data)) < 10**5
    assert optimality(matrix, x0, project(given)) < 1e-8


TOO_LARGE = """
import resource
import jax, numpy as np, pytest, scipy.sparse as sp
import dykstra_jax as dj

n, square = 20_000, jax.ShapeDtypeStruct((20_000, 20_000), "float32")
x0, band = np.zeros(n), sp.eye_array(n) + sp.eye_array(n, k=1) / 2
in_blocks = lambda M: dj.project(x0, [], metric=dj.BlockDiagonal(M))
jax.numpy.zeros(1)
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120,) * 2)
for call in [
    lambda: dj.project(x0, dj.Box(0, 1), metric=np.broadcast_to(1.0, (n, n))),
    lambda: dj.project(x0, dj.Box(0, 1), metric=band, method=dj.Cyclic()),
    lambda: dj.Span(band),
    lambda: dj.project(x0, dj.Cone(band) & dj.Box(0, 1)),
    lambda: jax.eval_shape(lambda M: dj.project(x0, [], metric=M), square),
    lambda: jax.eval_shape(in_blocks, square),
    lambda: jax.eval_shape(lambda A: dj.project(x0, dj.Affine(A, 0)), square),
    lambda: jax.eval_shape(dj.PSD().project, square),
]:
    with pytest.raises(ValueError, match="largest dense problem has 10,000 × 10,000"):
        call()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs its limits on a process")
def test_too_large_a_dense_problem_is_refused_under_a_cap():
    run = subprocess.run(
        [sys.executable, "-c", TOO_LARGE], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
