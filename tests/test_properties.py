"""What holds for every projection, on seeded random intersections."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from helpers import close, cvxpy_projection

import dykstra_jax as dj

SEEDS, N, POINTS = range(6), 8, 40


def random_problem(seed):
    """The sets share a random point. Some rows are tight there, and some dependent."""
    rng = np.random.default_rng(seed)
    inside = rng.uniform(-0.5, 0.5, N)
    A, E = rng.normal(size=(12, N)), rng.normal(size=(3, N))
    A[3], E[2] = A[0] + A[1], E[0] - 2 * E[1]
    upper = A @ inside + rng.uniform(size=12) * (rng.uniform(size=12) < 0.7)
    radius = np.linalg.norm(inside) + rng.uniform(0.05, 1)
    points = 10 ** rng.uniform(-1, 2, (POINTS, 1)) * rng.normal(size=(POINTS, N))
    return rng, points, (A, upper, E, E @ inside, radius)


def sets(A, upper, E, d, radius):
    return [
        dj.Box(-0.6, 0.6),
        dj.Polyhedron(A, upper=upper),
        dj.Affine(E, d),
        dj.Ball(radius),
    ]


@jax.jit
def solve_all(points, constraint, init=None):
    return jax.vmap(lambda x, init: dj.solve(x, constraint, init=init))(points, init)


def project_all(points, constraint, init=None):
    solution = solve_all(points, constraint, init)
    assert solution.converged.all()
    return np.asarray(solution.value)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_defining_properties(seed):
    _, points, data = random_problem(seed)
    A, upper, E, d, radius = data
    x = project_all(points, sets(*data))

    def constraints(v):
        return [cp.abs(v) <= 0.6, A @ v <= upper, E @ v == d, cp.norm(v) <= radius]

    for i in range(3):
        close(x[i], cvxpy_projection(points[i], constraints), 1e-7)
    assert (x @ A.T - upper).max() < 1e-8
    assert np.abs(x @ E.T - d).max() < 1e-8
    assert np.linalg.norm(x, axis=1).max() < radius + 1e-8
    close(project_all(x, sets(*data)), x)  # idempotent
    distances = lambda p: np.linalg.norm(p[:, None] - p[None], axis=2)  # noqa: E731
    assert (distances(x) <= distances(points) + 1e-8).all()  # non-expansive
    angles = np.einsum("in,ijn->ij", points - x, x[None] - x[:, None])
    assert angles.max() < 1e-6  # the variational inequality


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_order_duplication_and_scaling_change_nothing(seed):
    rng, points, data = random_problem(seed)
    A, upper, E, d, radius = data
    rows = rng.permutation(np.tile(np.arange(12), 2))
    f, g = 10 ** rng.uniform(-8, 8, 24), 10 ** rng.uniform(-8, 8, 3)
    others = sets(f[:, None] * A[rows], f * upper[rows], g[:, None] * E, g * d, radius)
    close(
        project_all(points, [*others[::-1], *others[2:]]),
        project_all(points, sets(*data)),
        1e-7,
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_float32_keeps_its_promise(seed):
    _, points, data = random_problem(seed)
    x = project_all(points, sets(*data))
    scale = np.maximum(np.abs(x).max(axis=1), np.abs(points).max(axis=1) / 100)
    error = np.abs(project_all(points.astype(np.float32), sets(*data)) - x).max(axis=1)
    assert (error <= 1e-3 * scale).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_warm_starts_change_only_the_cost(seed):
    rng, points, data = random_problem(seed)
    cold = solve_all(points, sets(*data))
    assert solve_all(points, sets(*data), cold.state).num_steps.max() <= 8
    noise = rng.normal(size=cold.state.shape)
    for state in (cold.state[::-1], -cold.state, noise, 1e12 * noise, np.nan * noise):
        close(project_all(points, sets(*data), state), cold.value, 1e-7)


@pytest.mark.slow
def test_a_large_batch_gives_each_example_its_solo_answer():
    rng, _, data = random_problem(0)
    points, radii = 5 * rng.normal(size=(2, 400, N)), data[-1] + rng.uniform(size=400)

    def value_and_gradient(x, radius):
        value, pull_back = jax.vjp(lambda x: dj.project(x, sets(*data[:-1], radius)), x)
        return value, pull_back(x)[0]

    batched = jax.jit(jax.vmap(jax.vmap(value_and_gradient), (0, None)))(points, radii)
    solo = jax.jit(value_and_gradient)
    for i, j in zip(rng.integers(2, size=40), rng.integers(400, size=40), strict=True):
        for many, one in zip(batched, solo(points[i, j], radii[j]), strict=True):
            close(many[i, j], one, 1e-6)
