"""Long and sparse problems: the chain solver, its plan, and convex regression."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from helpers import check_exports, checked_value, close, simplified_parts, status
from jax.experimental.sparse import BCOO

import dykstra_jax as dj
from dykstra_jax._linalg.block_tridiagonal import chain_cholesky
from dykstra_jax._linalg.pattern import analyse
from dykstra_jax._plan.linear_solvers import _chain_of, band_or_other, chain_solver


@pytest.mark.parametrize(
    ("width", "length", "pieces"),
    [(1, 12, 3), (3, 12, 4), (5, 6, 1), (5, 12, 3), (9, 1, 1)],
)
def test_the_factorisation(width, length, pieces, rng):
    n = width * length
    band, rhs = np.triu(np.tril(rng.normal(size=(n, n)), width)), rng.normal(size=n)
    matrix = np.eye(n) + 100 * band.T @ band
    blocks = np.pad(matrix, ((0, 0), (0, width))).reshape(length, width, -1, width)
    diagonal, above = (
        np.array([blocks[i, :, i + k] for i in range(length)]) for k in (0, 1)
    )
    solution = jax.jit(lambda *both: chain_cholesky(*both, pieces)(rhs))(
        diagonal, above
    )
    close(solution, np.linalg.solve(matrix, rhs), 1e-10)


def finish_of(size, constraint):
    ((_, stack),) = simplified_parts(np.ones(size), constraint)
    return band_or_other(stack, size, chain_solver(stack))


def shuffled(matrix, rng):
    rows, columns = (rng.permutation(n) for n in matrix.shape)
    return sp.csr_array(matrix)[rows][:, columns]


def differences(n, order=1):
    return sp.diags_array(
        np.diff(np.eye(order + 1), order)[:, 0],
        offsets=range(order + 1),
        shape=(n - order, n),
    )


def test_the_plan_takes_the_cheapest_solver(rng):
    band = finish_of(
        10_000, dj.Polyhedron(shuffled(differences(10_000, 2), rng), 0)
    ).chain
    assert band.ordered.bandwidth == 2
    assert band.pieces + band.length / band.pieces < 200  # its sequential steps
    wide = sp.random_array((200, 9000), density=0.02, rng=rng)
    dense = finish_of(9000, dj.Polyhedron(wide, 0) & dj.Box(0, 1)).chain
    assert (dense.by_rows, dense.length, dense.width) == (True, 1, 200)
    tangle = sp.random_array((9000, 9000), density=1e-3, rng=rng)
    assert finish_of(9000, dj.Polyhedron(tangle, 0)).preconditioner.chain is None


@pytest.mark.parametrize("by_rows", [False, True])
def test_a_tangle_with_few_neighbours_is_thinned_before_its_chain(by_rows, rng):
    n, m = 6000, 4000
    places = np.repeat(np.arange(m), 3), rng.integers(n, size=3 * m)
    A = sp.csr_array((rng.normal(size=3 * m), places), (m, n))
    chain = finish_of(n, dj.Polyhedron(A, 0) & dj.Box(0, 1)).chain
    assert chain.elimination.core.size < chain.ordered.members.size / 2
    chain = _chain_of(analyse(chain.pattern, 2**20, 0), by_rows, eliminates=True)

    pattern, rhs = chain.pattern, rng.normal(size=n)
    weights = 10 ** rng.uniform(-2, 4, m) * rng.integers(2, size=m)
    values = A[pattern.rows, pattern.columns]
    found = jax.jit(lambda *data: chain.inverse(*data, jnp.ones(n))(rhs))(
        values, weights
    )
    close(found + A.T @ (weights * (A @ found)), rhs, 1e-6)
    if by_rows:
        project = jax.vmap(dj.Polyhedron(A, -0.1, 0.1).project)
        check_exports(project, jax.ShapeDtypeStruct((3, n), float))


def horizon(steps, rng):
    """A double integrator with bounded states and inputs, in no useful order."""
    drift = sp.eye_array(2 * steps) - sp.kron(
        sp.eye_array(steps, k=-1), [[1, 0.1], [0, 1]]
    )
    return shuffled(
        sp.hstack([drift, sp.kron(sp.eye_array(steps), [[0.005], [0.1]])]), rng
    )


def flows(steps, rng):
    """Few rows, each with many entries."""
    return sp.random_array((100, 3 * steps), density=0.03, rng=rng)


@pytest.mark.sweep
@pytest.mark.parametrize("build", [horizon, flows])
def test_values_and_the_gradient_in_the_entries(build, rng):
    matrix, x0 = build(600, rng).tocoo(), 2 * rng.normal(size=1800)
    indices = jnp.stack([matrix.row, matrix.col], axis=1)

    def project(arguments):
        x0, values = arguments
        A = BCOO((matrix.data + 1e-3 * values, indices), shape=matrix.shape)
        return dj.project(x0, dj.Polyhedron(A, 0, 0) & dj.Box(-0.5, 0.5))

    def solve(x0, values):
        x, A = (
            cp.Variable(x0.size),
            sp.coo_array((matrix.data + 1e-3 * values, matrix.coords), matrix.shape),
        )
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(x - x0)), [A @ x == 0, cp.abs(x) <= 0.5]
        )
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-14, tol_feas=1e-13)
        return x.value

    arguments = x0, np.zeros(matrix.nnz)
    close(checked_value(project, arguments, rng, order=1), solve(*arguments), 1e-6)


@pytest.mark.slow
def test_new_values_do_not_recompile_and_a_warm_start_helps(rng):
    matrix, x0, traces = horizon(600, rng), 2 * rng.normal(size=1800), []

    def noting(x):
        traces.append(x)
        return x

    def solve(matrix, state):
        sets = dj.Affine(matrix, 0) & dj.Preimage(noting, dj.Box(-0.5, 0.5))
        return dj.solve(x0, sets, init=state)

    cold = solve(matrix, np.zeros(3000))
    count, matrix.data = (
        len(traces),
        matrix.data * (1 + 1e-7 * rng.normal(size=matrix.nnz)),
    )
    warm = solve(matrix, cold.state)
    assert len(traces) == count
    assert status(cold) == status(warm) == ["CONVERGED"]
    assert warm.num_steps < cold.num_steps


@pytest.mark.slow
def test_a_batch_needs_bounded_memory_and_exports(rng):
    grid = (
        sp.kron(differences(60), sp.eye_array(60)),
        sp.kron(sp.eye_array(60), differences(60)),
    )
    project = jax.vmap(dj.Polyhedron(sp.vstack(grid), -1, 1).project)
    points = jax.ShapeDtypeStruct((500, 3600), float)
    memory = (
        jax.jit(project).lower(points).compile().memory_analysis().temp_size_in_bytes
    )
    assert memory < 500 * 3600 * 60 * 8  # less than one band for each example
    check_exports(project, points)


@pytest.mark.slow
def test_a_long_empty_set(rng):
    rising = dj.Polyhedron(shuffled(differences(2000), rng), lower=1.1e-3)
    assert status(dj.solve(rng.normal(size=2000), rising & dj.Box(-1, 1))) == [
        "INFEASIBLE"
    ]


@pytest.mark.slow
def test_a_solve_that_makes_no_progress_ends_soon(rng):
    # Traced indices hide the band, and conjugate gradients cannot cope with it.
    solve = jax.jit(lambda x0, rows: dj.solve(x0, dj.Polyhedron(rows, lower=0)))
    with pytest.warns(RuntimeWarning, match="pattern is unknown"):
        solution = solve(
            rng.normal(size=2100), BCOO.from_scipy_sparse(differences(2100, 4))
        )
    assert status(solution) == ["MAX_STEPS"]
    assert solution.num_steps < 400


def test_high_order_differences_take_few_steps(rng):
    y = np.linspace(-1, 1, 300) ** 3 + 0.1 * rng.normal(size=300)
    solution = dj.solve(y, dj.NConvex(3))
    close(solution.value, spline_fit(np.arange(300.0), y, np.ones(300), 3), 1e-6)
    assert solution.num_steps < 200


def spline_fit(t, y, weights, order=2):
    """Non-negative least squares on hinges, with a polynomial projected out."""
    t, y, root = (np.asarray(a, float) for a in (t, y, np.sqrt(weights)))
    hinges = np.ones((len(t), len(t) - order))
    for k in range(1, order):
        hinges *= np.maximum(t[:, None] - t[k : k - order], 0)
    hinges = root[:, None] * hinges / hinges.max(axis=0)
    free = np.linalg.qr(root[:, None] * np.vander((t - t[0]) / np.ptp(t), order))[0]
    hinges, target = (a - free @ (free.T @ a) for a in (hinges, root * y))
    residual = target - hinges @ scipy.optimize.nnls(hinges, target, maxiter=10**5)[0]
    return y - residual / root


def random_curves(rng, n, noise):
    t = np.sort(rng.uniform(size=(20, n))).astype(np.float32)
    return t, (4 * (t - 0.4) ** 2 + noise * rng.normal(size=t.shape)).astype(np.float32)


@pytest.mark.sweep
@pytest.mark.parametrize("n", [100, 200])
def test_convex_regression_on_random_grids_in_float32(n, rng):
    fit = jax.jit(jax.vmap(lambda t, y, w: dj.solve(y, dj.NConvex(2, t), weights=w)))
    for noise, spread in [(0.1, 0), (1e-3, 0), (0, 0), (10, 0), (0.1, 2)]:
        t, y = random_curves(rng, n, noise)
        weights = 10 ** rng.uniform(-spread, spread, t.shape).astype(np.float32)
        solutions = fit(t, y, weights)
        assert solutions.converged.all()
        close(
            solutions.value,
            list(map(spline_fit, t, y, weights)),
            1e-4 * np.abs(y).max(),
        )


@pytest.mark.slow
def test_a_convex_fit_among_other_sets_in_float32(rng):
    t, y = (curves[:4] for curves in random_curves(rng, 100, 0.1))
    fit = jax.vmap(lambda t, y: dj.solve(y, dj.NConvex(2, t) & dj.Box(0.05, 1.2)))
    rough, exact = fit(t, y), fit(t.astype(float), y.astype(float))
    assert exact.converged.all()
    assert rough.converged.all()
    close(rough.value, exact.value, 1e-3)


@pytest.mark.slow
def test_derivatives_of_a_convex_fit_and_its_state(rng):
    t, y, weights = (
        np.cumsum(rng.uniform(0.5, 2, 12)),
        rng.normal(size=12),
        rng.uniform(1, 3, 12),
    )
    y += (t - 7) ** 2 / 9

    def solve(arguments, **options):
        return dj.solve(
            arguments[1], dj.NConvex(2, arguments[0]), weights=arguments[2], **options
        )

    arguments = t, y, weights
    close(
        checked_value(lambda a: solve(a).value, arguments, rng), spline_fit(*arguments)
    )
    assert (
        solve(arguments, method=dj.Cyclic(), init=solve(arguments).state).num_steps <= 2
    )
