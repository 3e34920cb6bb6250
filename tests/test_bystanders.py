"""Entries that must not count towards the scale, however large they are."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import METHODS, checked_value, close, cvxpy_projection, status

import dykstra_jax as dj

SCORES, ANSWER = [1.2, 0.7, 0.4, 0.9], [0.4, 0.2, 0, 0.4, 0]
CAPPED = dj.Simplex() & dj.Box(upper=0.4)
AS_ROWS = np.vstack([np.eye(5), np.ones(5)]), [0] * 5 + [1], [0.4] * 5 + [1]
PRECISIONS = pytest.mark.parametrize(
    ("dtype", "atol"), [(np.float64, 1e-8), (np.float32, 1e-4)]
)


def masked(dtype):
    return np.array(
        [[*SCORES, mask] for mask in (-9, -1e9, np.finfo(dtype).min)], dtype
    )


@pytest.mark.sweep
@PRECISIONS
@pytest.mark.parametrize(
    "constraint",
    [CAPPED, CAPPED & dj.Halfspace([1, 2, 0, 1, 1], 3), dj.Polyhedron(*AS_ROWS)],
    ids=["closed form", "beside a row", "as rows"],
)
def test_a_masked_score(constraint, dtype, atol):
    solution = jax.vmap(lambda x0: dj.solve(x0, constraint))(masked(dtype))
    assert solution.converged.all()
    close(solution.value, [ANSWER] * 3, atol)


@pytest.mark.slow
def test_rows_of_one_entry_are_bounds_whether_concrete_or_traced():
    def project(rows):
        return dj.project(masked(np.float32)[1], dj.Polyhedron(rows, *AS_ROWS[1:]))

    close(jax.jit(project)(AS_ROWS[0]), ANSWER, 1e-4)
    close(jax.jit(lambda: project(AS_ROWS[0]))(), ANSWER, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in METHODS if name != "default"])
def test_every_method_ignores_bystanders(method):
    """The last entry is free, and the one before it is masked."""
    points = np.hstack([masked(np.float32), np.float32([[0], [1e9], [-1e30]])])
    feasible = dj.Preimage(lambda x: x[:5], dj.Box(0, 0.4) & dj.Hyperplane(1, 1))
    solution = jax.vmap(lambda x: dj.solve(x, feasible, method=METHODS[method]))(points)
    assert solution.converged.all()
    close(solution.value[:, :5], [ANSWER] * 3, 1e-4)
    close(solution.value[:, 5], points[:, 5], 0)


@pytest.mark.parametrize("mask", [-1e9, np.finfo(np.float32).min])
def test_every_score_masked(mask):
    close(dj.project(np.full(5, mask, np.float32), CAPPED), 0.2, 1e-6)


@pytest.mark.slow
def test_entries_that_start_far_out_and_do_not_rest():
    sets = dj.Box(0, 1) & dj.Polyhedron([[1, 1, 1, 0], [1, -1, 0, 1]], [1, 0], [1, 0.2])
    x0 = np.array([-3e4, -3e4 + 0.5, -1e12, 0.3])
    expected = cvxpy_projection(
        np.array([0, 0.5, 0.3]),
        lambda x: [
            x >= 0,
            x <= 1,
            x[0] + x[1] == 1,
            x[0] - x[1] + x[2] >= 0,
            x[0] - x[1] + x[2] <= 0.2,
        ],
    )
    solution = dj.solve(x0, sets)
    close(solution.value, np.insert(expected, 2, 0), 1e-7)
    np.testing.assert_allclose(
        solution.distance_bound, np.sum((x0 - solution.value) ** 2)
    )


@pytest.mark.slow
def test_a_warm_start_survives_a_mask():
    sets, x0 = CAPPED & dj.Ball(0.55), masked(np.float32)[1]
    cold = dj.solve(x0, sets, init=np.zeros(15))
    np.testing.assert_allclose(cold.state[4], -1e9, 1e-6)
    assert dj.solve(x0, sets, init=cold.state).num_steps < cold.num_steps


@pytest.mark.slow
def test_tilting_a_bound_that_holds_a_far_entry(rng):
    def project(tilt):
        A = jnp.array([[-1.0, 0, 0], [1, 1, 1]]) + 1e-5 * tilt
        return dj.project([-1e5, 2, 1], dj.Polyhedron(A, upper=[0, 1]))

    close(checked_value(project, np.zeros((2, 3)), rng, order=1), [0, 1, 0])


@functools.partial(jax.jit, static_argnums=0)
def value_and_gradients(kind, x0, weights, A, upper, other):
    """Entries 0 and 1 start beyond a bound; 6 has a box of its own, and 7 nothing."""

    def project(x0, weights, upper):
        own = [dj.Box([0] * 7 + [None], [1] * 7 + [None])]
        if kind == "rows":
            own += [
                dj.Polyhedron(A, upper=upper),
                dj.Affine(jnp.abs(A[:2]), 0.5 * jnp.abs(A[:2, 2:]).sum(1)),
            ]
        else:
            own += [
                dj.Preimage(lambda x: x[:6], dj.Ball(upper[0] / 3)),
                dj.Polyhedron(-jnp.abs(A), upper=-0.1),
            ]
        sets = dj.Preimage(lambda p: p[0], own) & dj.Preimage(
            lambda p: p[1], dj.Ball(jnp.abs(other[0]))
        )
        return dj.project((x0, other), sets, weights=(weights, 1))[0]

    value, pull_back = jax.vjp(project, x0, weights, upper)
    return value, *pull_back(jnp.cos(jnp.arange(8, dtype=x0.dtype)))


@pytest.mark.slow
@PRECISIONS
@pytest.mark.parametrize("kind", ["rows", "curved"])
def test_bystanders_change_no_value_and_no_gradient(kind, dtype, atol):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A = np.hstack([rng.normal(size=(3, 6)), np.zeros((3, 2))])
        x0, weights = np.append([-30, -30], rng.normal(size=6)), rng.uniform(0.5, 2, 8)
        x0[6], upper = 0.5, np.abs(A).sum(1) / 2 + 0.5

        def run(x0, other, arrays=(weights, A, upper)):
            return value_and_gradients(
                kind, *(np.asarray(a, dtype) for a in (x0, *arrays, other))
            )

        expected, far = run(x0, np.ones(2)), x0.copy()
        close(expected[0][:2], 0, atol)
        sizes = 10 ** rng.uniform(2, 30, 4)
        far[[0, 1, 7]] = -sizes[0], -sizes[1], sizes[2]
        value, *gradients = run(far, sizes[3] * np.ones(2))
        close(value[:7], expected[0][:7], atol)
        assert value[7] == dtype(far[7])
        for gradient, reference in zip(gradients, expected[1:], strict=True):
            close(gradient, reference, 100 * atol)


@pytest.mark.slow
def test_a_large_entry_hides_neither_a_conflict_nor_a_small_entry():
    conflict = dj.Affine([[1, 1, 0], [1, 1, 0]], [0, 1])
    assert status(dj.solve(np.float32([0, 0, 1e12]), conflict)) == ["INFEASIBLE"]
    sets = dj.Box(0, [9e7, 9e7, 1]) & dj.Polyhedron([[1, 1, 0], [1, -1, 0]], upper=1e7)
    gradient = jax.grad(lambda x: dj.project(x, sets)[2])(np.float32([2e7, 1e7, 0.5]))
    close(gradient, [0, 0, 1], 0)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_zero_row_that_misses_by_rounding(form):
    def solve(bound):
        rows = dj.Polyhedron(
            form([[0, 0], [1, 1], [1, 0]]), upper=jnp.stack([bound, 1.0, 1e19])
        )
        return dj.solve([1, 1], rows)

    solution = jax.vmap(solve)(np.array([-7e-18, -1e-9, -1]))
    assert status(solution) == ["CONVERGED", "INFEASIBLE", "INFEASIBLE"]
    close(solution.value[0], [0.5, 0.5])


def test_the_message_says_how_far_a_certificate_reaches():
    assert "1e7 times" in dj.Status.INFEASIBLE.message
