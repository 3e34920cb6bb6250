"""The default method's path for small and tall polyhedra, on seeded hard cases."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import check_exports, close, iterating, random_metric, status

import dykstra_jax as dj

BATCH, N, ROWS = 300, 6, 16
DTYPES = [np.float64, np.float32]


def awkward(rng, dtype=float):
    """Around a feasible point: tight, equal, repeated, dependent, lone and zero rows.

    All entries are small dyadic numbers, so that dependence is exact in any precision.
    """
    A = rng.integers(-3, 4, (BATCH, ROWS, N)) * (
        rng.uniform(size=(BATCH, ROWS, N)) < 0.7
    )
    A[:, 1], A[:, 2], A[:, 3] = -A[:, 0], A[:, 4] + A[:, 5], 0
    A[:, 6] = np.eye(N)[rng.integers(N, size=BATCH)]
    A = A * 2.0 ** rng.integers(-12, 12, (BATCH, ROWS, 1))
    middle = np.einsum("bij,bj->bi", A, rng.integers(-4, 5, (BATCH, N)) / 8)
    slacks = rng.choice([0, 0.5, 2, np.inf], (2, BATCH, ROWS), p=[0.15, 0.2, 0.25, 0.4])
    slacks *= np.maximum(np.abs(A).max(axis=2), 2.0**-12)
    points = 10 ** rng.uniform(-1, 2, (BATCH, 1)) * rng.normal(size=(BATCH, N))
    metrics = np.array([random_metric(rng, N) for _ in range(BATCH)])
    problem = points, A, middle - slacks[0], middle + slacks[1], metrics
    return [array.astype(dtype) for array in problem]


def solve(x0, A, lower, upper, metric, init=None):
    sets = dj.Polyhedron(A, lower, upper) & dj.Box(-1, 1)
    return dj.solve(x0, sets, metric=metric, init=init)


@jax.jit
def solve_all(problem, init):
    """The solutions, and the gradients of their sums in the points."""

    def total(points):
        solutions = jax.vmap(solve)(points, *problem[1:], init)
        return solutions.value.sum(), solutions

    return jax.grad(total, has_aux=True)(problem[0])[::-1]


def cold(problem):
    return solve_all(problem, np.zeros((BATCH, ROWS + N), problem[0].dtype))


def check_optimal(x, x0, A, lower, upper, metric, tol):
    """By the optimality conditions, with multipliers from SciPy."""
    x, x0, A = (np.asarray(array, float) for array in (x, x0, A))
    lengths = np.maximum(np.linalg.norm(A, axis=1), 1e-30)
    normals = np.vstack(
        [A / lengths[:, None], -A / lengths[:, None], np.eye(N), -np.eye(N)]
    )
    excess = normals @ x - np.concatenate(
        [upper / lengths, -lower / lengths, np.ones(2 * N)]
    )
    scale = max(np.abs(x).max(), np.abs(x0).max() / 10)
    assert excess.max() <= tol * scale
    tight = np.vstack([normals[excess >= -tol * scale], np.zeros(N)])
    fit = scipy.optimize.lsq_linear(
        tight.T, metric @ (x0 - x), (0, np.inf), "bvls", 1e-14
    )
    assert np.abs(fit.fun).max() <= 10 * tol * scale


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("dtype", DTYPES)
def test_awkward_polyhedra(dtype, seed):
    problem = awkward(np.random.default_rng(seed), dtype)
    solutions, gradients = cold(problem)
    assert solutions.converged.all()
    assert np.isfinite(gradients).all()
    for example in zip(np.asarray(solutions.value), *problem, strict=True):
        check_optimal(*example, tol=1e-10 if dtype == np.float64 else 1e-4)


def test_a_forced_path_shares_no_program_with_the_planned_one():
    def lines():
        project = jax.jit(lambda x0: dj.project(x0, dj.Polyhedron(np.tri(3), upper=0)))
        return project.lower(np.ones(3)).as_text().count("\n")

    planned = lines()
    with iterating():
        assert lines() != planned
    assert lines() == planned


@pytest.mark.slow
def test_both_paths_give_the_same_values_and_gradients_and_share_a_state(rng):
    problem = awkward(rng)
    ours, our_gradients = cold(problem)
    with iterating():
        other = jax.jit(partial(solve_all.__wrapped__, problem))
        (theirs, their_gradients), (warm, _) = other(0 * ours.state), other(ours.state)
    close(ours.value, theirs.value, 1e-6)
    close(our_gradients, their_gradients, 1e-6)
    assert np.median(warm.num_steps) == 0 < np.median(theirs.num_steps)
    close(solve_all(problem, theirs.state)[0].value, ours.value)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_warm_start_changes_only_the_steps(dtype, rng):
    problem = awkward(rng, dtype)
    first, _ = cold(problem)
    again, _ = solve_all(problem, first.state)
    assert np.mean(again.num_steps == 0) > 0.9  # a degenerate face may take a step
    noise = rng.normal(size=first.state.shape).astype(dtype)
    for state in (first.state[::-1], -first.state, noise, 1e12 * noise, np.nan * noise):
        solutions, _ = solve_all(problem, state)
        assert solutions.converged.all()
        close(solutions.value, first.value, 1e-9 if dtype == np.float64 else 3e-4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_emptiness_agrees_with_a_linear_program(dtype, rng):
    points, A, lower, upper, metrics = awkward(rng, dtype)
    shift = (np.abs(A).max(axis=2) * rng.integers(-2, 3, lower.shape) / 4).astype(dtype)
    solutions, gradients = cold([points, A, lower + shift, upper + shift, metrics])
    assert np.isfinite(gradients).all()
    for i, verdict in enumerate(status(solutions)[:100]):
        size = np.maximum(np.abs(A[i]).max(axis=1), 1e-9).astype(float)
        bounds = ((own[i] + shift[i]) / size for own in (lower, upper))
        rows = scipy.optimize.LinearConstraint(A[i] / size[:, None], *bounds)
        program = scipy.optimize.milp(np.zeros(N), constraints=rows, bounds=(-1, 1))
        assert verdict == ("CONVERGED" if program.success else "INFEASIBLE")
    assert 30 < np.sum(solutions.converged) < BATCH - 30


def safety_filter(x0, G, h, metric, penalty, init):
    sets = dj.Soft(dj.Polyhedron(G, upper=h), penalty) & dj.Box(-1, 1)
    return dj.solve(x0, sets, metric=metric, init=init)


@pytest.mark.slow
def test_conflicting_rows_in_float32_and_a_right_face_takes_no_step(rng):
    problem = (
        2 * rng.normal(size=(BATCH, N)),
        rng.normal(size=(BATCH, 30, N)),
        rng.uniform(-0.6, 1.6, (BATCH, 30)),
        np.array([random_metric(rng, N) for _ in range(BATCH)]),
        10 ** rng.uniform(0, 6, BATCH),
        np.zeros((BATCH, 30 + N)),
    )
    run, single = (
        jax.jit(jax.vmap(safety_filter)),
        [a.astype(np.float32) for a in problem],
    )
    exact, rough = run(*[a.astype(float) for a in single]), run(*single)
    assert exact.converged.all()
    assert rough.converged.all()
    close(rough.value, exact.value, 1e-4)
    nearby = run(
        problem[0] + 1e-9, *[a.astype(float) for a in single[1:-1]], exact.state
    )
    assert not nearby.num_steps.any()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "digits"), [(np.float64, 12), (np.float32, 4.5)])
def test_a_turned_thin_wedge_is_right_or_says_so(dtype, digits, rng):
    slopes = 10 ** -rng.uniform(1, digits, BATCH)
    turns = np.linalg.qr(rng.normal(size=(BATCH, 3, 3)))[0]
    rows = (np.array([[[0, 1, 0], [s, -1, 0]] for s in slopes]) @ turns).astype(dtype)
    solutions = jax.vmap(lambda x0, A: dj.solve(x0, dj.Polyhedron(A, upper=0)))(
        turns[:, 0].astype(dtype), rows
    )
    assert "INFEASIBLE" not in status(solutions)
    assert solutions.converged[slopes > 1e-3].all()
    close(solutions.value[solutions.converged], 0, 1e-6 if digits == 12 else 2e-2)


def test_a_heavily_weighted_slack_in_float32():
    sets = dj.Halfspace([1, 0.5, -1], -2) & dj.Box([-1, -1, 0], [1, 1, None])

    def solve(weight):
        weights = jnp.stack([1.0, 1.0, weight])
        return dj.solve(np.array([0.5, 0.3, 0], np.float32), sets, weights=weights)

    solutions = jax.vmap(solve)(10.0 ** np.arange(2, 9))
    assert solutions.converged.all()
    close(solutions.value, np.tile([-1, -1, 0.5], (7, 1)), 1e-5)


@pytest.mark.slow
def test_nested_batches_that_share_some_rows(rng):
    A, normals = rng.normal(size=(9, 3)), rng.normal(size=(5, 3))
    points = 2 * rng.normal(size=(7, 3))

    def project(x0, normal):
        return dj.project(x0, dj.Polyhedron(A, upper=1) & dj.Hyperplane(normal, 0))

    nested = jax.vmap(jax.vmap(project, (0, None)), (None, 0))
    values = nested(points, normals)
    for i, j in [(0, 0), (4, 6), (2, 3)]:
        close(values[i, j], project(points[j], normals[i]), 1e-12)
    module = check_exports(nested, points, normals)
    assert "tensor<3x3x35xf64>" in module  # an accelerator takes all examples at once


@pytest.mark.sweep
@pytest.mark.parametrize(("rows", "size"), [(4000, 3), (150, 66)])
def test_the_largest_kernels_compile(rows, size, rng):
    A, x0 = rng.normal(size=(rows, size)), 2 * rng.normal(size=size)
    metric = random_metric(rng, size)
    sets = dj.Soft(dj.Polyhedron(A, upper=1), 1e3)
    project = jax.jit(lambda x0: dj.project(x0, sets, metric=metric))
    assert (A @ np.asarray(project(x0))).max() < 1 + 1e-9
