"""Small problems whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from catalogue import divided_differences
from helpers import close, cvxpy_projection, status

import dykstra_jax as dj

BELOW, DIAGONAL = dj.Halfspace([0, 1], 0), dj.Halfspace([1, 1], 0)


@pytest.mark.parametrize("sets", [[BELOW, DIAGONAL], [DIAGONAL, BELOW]])
def test_nearest_and_not_just_feasible(sets):
    close(dj.project([2, 1], sets), [0.5, -0.5])


def test_distance_bound_reaches_the_distance():
    solution = dj.solve(
        [-49, 50], dj.Halfspace([-1, -1], -10) & dj.Box([3, 0], [10, 4])
    )
    close(solution.value, [6, 4])
    close(solution.distance_bound, 5141, 1e-6)
    assert solution.violation < 1e-9
    assert solution.error_bound == np.inf


@pytest.mark.sweep
@pytest.mark.parametrize("scale", [1, 1e-7, 1e7, 1e-15, 1e15])
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_a_stall_is_neither_convergence_nor_emptiness(scale, dtype, atol):
    feasible = dj.Box(-scale, scale) & dj.Hyperplane([0.5, 1], scale)
    x = dj.project(scale * np.array([-400, 1.4], dtype), feasible)
    close(np.asarray(x) / scale, [0, 1], atol)


def test_lines_at_a_small_angle():
    close(dj.project([1, 0], dj.Hyperplane([0, 1], 0) & dj.Hyperplane([0.1, -1], 0)), 0)


@pytest.mark.sweep
@pytest.mark.parametrize("slope", 10.0 ** -np.arange(1, 13))
def test_a_thin_wedge_is_right_or_says_so(slope):
    solution = dj.solve([1, 0], dj.Polyhedron([[0, 1], [slope, -1]], upper=0))
    if solution.converged or slope >= 1e-6:
        close(solution.value, 0, 1e-8)
    else:
        assert status(solution) == ["MAX_STEPS"]


@pytest.mark.slow
def test_sets_that_only_touch_are_right_or_say_so():
    solution = dj.solve([2, 1], dj.Ball() & dj.Halfspace([-1, 0], -1))
    assert status(solution) == ["MAX_STEPS"] or np.allclose(
        solution.value, [1, 0], 0, 1e-6
    )


def test_origin_onto_a_line():
    close(dj.project([0, 0], dj.Hyperplane([1, 1], 1)), [0.5, 0.5])


@pytest.mark.sweep
@pytest.mark.parametrize(
    "constraint",
    [
        dj.Polyhedron(np.zeros((0, 2)), upper=np.zeros(0)),
        dj.Affine(np.zeros((0, 2)), []),
        dj.Intersection(),
        [],
        dj.Halfspace([0, 0], 0) & dj.Hyperplane([0, 0], 0),
        dj.Affine(np.zeros((2, 2)), 0),
        dj.NConvex(2),
        dj.Box() & dj.Ball(np.inf),
    ],
)
def test_constraints_that_say_nothing(constraint):
    x0 = jnp.array([3.0, -4.0])
    value, tangent = jax.jit(
        lambda x: jax.jvp(lambda x: dj.project(x, constraint), (x,), (x,))
    )(x0)
    close(value, x0, 0)
    close(tangent, x0)


def test_weighted_isotonic_regression():
    close(dj.project([3, 1, 2], dj.Monotone(), weights=[1, 3, 1]), [1.5, 1.5, 2], 1e-14)
    as_rows = dj.Polyhedron([[1, -1, 0], [0, 1, -1]], upper=0)
    close(dj.project([3, 1, 2], as_rows, weights=[1, 3, 1]), [1.5, 1.5, 2])


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["noisy", "sorted", "reversed", "outlier", "constant"])
def test_monotone_is_exact_on_100_000_points(kind, rng):
    t = np.linspace(0, 1, 100_000)
    y = {
        "noisy": t + rng.normal(size=t.size),
        "sorted": np.exp(30 * t),
        "reversed": -t,
        "outlier": np.append(1e4, t[1:]),
        "constant": np.full(t.size, 0.1),
    }[kind]
    weights = rng.uniform(0.1, 10, t.size)
    expected = scipy.optimize.isotonic_regression(y, weights=weights).x
    np.testing.assert_allclose(
        dj.project(y, dj.Monotone(), weights=weights), expected, 1e-11, 1e-11
    )


def test_decreasing(rng):
    y = rng.normal(size=30)
    expected = scipy.optimize.isotonic_regression(y, increasing=False).x
    close(dj.project(y, dj.Monotone(increasing=False)), expected, 1e-13)


def test_convex_regression_matches_least_squares_on_hinges(rng):
    t = np.sort(rng.uniform(-1, 1, 150))
    y = t**2 + 0.1 * rng.normal(size=t.size)
    line = np.stack([t, -t, np.ones_like(t), -np.ones_like(t)], axis=1)
    basis = np.hstack([line, np.maximum(t[:, None] - t[None, 1:-1], 0)])
    fit = basis @ scipy.optimize.nnls(basis, y, maxiter=10_000)[0]
    close(dj.project(y, dj.NConvex(2, t)), fit, 1e-7)


@pytest.mark.slow
def test_rounding_never_holds_float32_at_a_kink(rng):
    y = np.linspace(-1, 1, 200) ** 2 + 0.1 * rng.normal(size=(1000, 200))
    solution = jax.vmap(lambda y: dj.solve(y, dj.NConvex(2)))(y.astype(np.float32))
    assert solution.converged.all()
    assert solution.num_steps.max() < 200


def test_a_barely_concave_curve_is_not_taken_for_convex():
    t = np.linspace(-1, 1, 1000)
    y = 1 - 1e-5 * t**2
    close(dj.project(y, dj.NConvex(2)), y.mean(), 1e-6)


@pytest.mark.slow
def test_a_curved_set_beside_ill_conditioned_rows(rng):
    # For a cone and a ball around its apex, projecting in turn is exact.
    y = np.linspace(-1, 1, 1200) ** 2 + 0.1 * rng.normal(size=1200)
    on_cone = np.asarray(dj.project(y, dj.NConvex(2)))
    expected = 10 * on_cone / np.linalg.norm(on_cone)
    close(dj.project(y, dj.NConvex(2) & dj.Ball(10)), expected, 1e-7)


@pytest.mark.slow
def test_several_shapes_at_once(rng):
    y, t = np.linspace(0, 1.5, 40) ** 2 + 0.3 * rng.normal(size=40), np.arange(40.0)
    rows = np.vstack([divided_differences(t, 1), divided_differences(t, 2)])
    expected = cvxpy_projection(y, lambda x: [rows @ x >= 0, x >= 0.1, x <= 2])
    close(dj.project(y, dj.Monotone() & dj.NConvex(2) & dj.Box(0.1, 2)), expected, 1e-7)


def test_highams_correlation_example():
    x0 = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    x = np.asarray(dj.project(x0, dj.Correlation()))
    close(x[np.triu_indices(3, 1)], [0.7607, 0.1573, 0.7607], 5e-5)
    close(np.linalg.norm(x - x0), 0.527790463582, 1e-10)


def test_a_pytree_is_one_vector():
    expected = {"w": np.array([1, 0]), "b": 1}
    close(dj.project({"w": [2, -1], "b": 5}, dj.Box(0, 1)), expected, 0)
    close(
        dj.project({"w": [3, 0], "b": 4}, dj.Ball()),
        {"w": np.array([0.6, 0]), "b": 0.8},
    )


@pytest.mark.slow
def test_bounds_hold_exactly(rng):
    feasible = dj.Box(0, 0.3) & dj.Ball(0.7) & dj.Affine(rng.uniform(size=(2, 9)), 0.7)
    x = jax.vmap(lambda x: dj.project(x, feasible))(rng.normal(size=(20, 9)))
    assert x.min() == 0
    assert x.max() == 0.3


def test_weighted_cone(rng):
    V, x0, weights = rng.normal(size=(8, 5)), rng.normal(size=5), rng.uniform(0.2, 5, 5)
    root = np.sqrt(weights)
    coefficients, distance = scipy.optimize.nnls(root[:, None] * V.T, root * x0)
    solution = dj.solve(x0, dj.Cone(scipy.sparse.csr_array(V)), weights=weights)
    close(solution.value, V.T @ coefficients)
    assert distance**2 - 1e-6 <= solution.distance_bound <= distance**2 + 1e-12


@pytest.mark.parametrize(
    "constraint",
    [dj.Box(0, 1), dj.Ball(), dj.Simplex(), dj.PSD(), dj.Hyperplane(np.eye(2), 1)],
)
def test_a_closed_form_runs_no_loop(constraint):
    assert "while" not in str(
        jax.make_jaxpr(lambda x: dj.solve(x, constraint))(jnp.eye(2))
    )
