"""A failure is visible, names its cause, and stays in its own example."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, close, status

import dykstra_jax as dj
from dykstra_jax._runtime.arrays import strict_max


def on_a_line(x0, b, upper=1.0, **options):
    return dj.solve(x0, dj.Box(0, upper) & dj.Hyperplane([1, 1], b), **options)


@jax.jit
def masked_gradients(points, totals, upper):
    def loss(points, totals, upper):
        solution = jax.vmap(on_a_line, (0, 0, None))(points, totals, upper)
        losses = jnp.sum((solution.value - jnp.array([[3.0, -1.0]])) ** 2, axis=1)
        return jnp.where(solution.converged, losses, 0).sum(), solution

    return jax.grad(loss, (0, 1, 2), has_aux=True)(points, totals, upper)


@pytest.mark.parametrize(
    ("point", "total", "expected"),
    [
        ([0.3, 0.1], 3, "INFEASIBLE"),
        ([np.nan, 0], 1, "INVALID_INPUT"),
        ([0, np.inf], 1, "INVALID_INPUT"),
        ([0, 0], np.nan, "INVALID_INPUT"),
    ],
)
def test_one_bad_example_harms_no_other(point, total, expected):
    points, totals = (
        np.array([[2, 0.1], point, [0.3, 0.1]]),
        np.array([1.2, total, 0.5]),
    )
    (by_point, by_total, by_bound), solution = masked_gradients(points, totals, 1.0)
    assert status(solution) == ["CONVERGED", expected, "CONVERGED"]
    assert solution.num_steps[1] <= (100 if expected == "INFEASIBLE" else 0)
    close(solution.value[::2], [[1, 0.2], [0.35, 0.15]])
    close(by_point, [[0, 0], [0, 0], [-3.8, 3.8]])
    close(by_total, [2.4, 0, -1.5])
    close(by_bound, -6.4)
    assert not by_point[1].any()
    assert by_total[1] == 0


EMPTY = {
    "zero row": dj.Halfspace([0, 0], -1),
    "disjoint balls": dj.Ball() & dj.Ball(1, [3, 0]),
    "equalities": dj.Hyperplane([1, 0], 0) & dj.Hyperplane([1, 0], 1),
    "boxes": dj.Box(0, 1) & dj.Box(2, 3),
    "triangle": dj.Polyhedron([[1, 0], [0, 1], [-1, -1]], upper=[0, 0, -0.1]),
    "cone": dj.SecondOrderCone() & dj.Halfspace([0, 1], -1),
}


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", EMPTY)
def test_empty_sets(name, dtype):
    solution = dj.solve(np.array([0.3, 2.0], dtype), EMPTY[name])
    assert status(solution) == ["INFEASIBLE"]
    assert solution.num_steps < 200


@pytest.mark.sweep
@pytest.mark.parametrize("method", METHODS)
def test_every_method_proves_emptiness(method):
    solution = on_a_line([0.3, 0.1], 3, method=METHODS[method])
    assert status(solution) == ["INFEASIBLE"]
    assert solution.num_steps < 1000


def test_no_correlation_matrix_has_these_entries():
    values = np.array([[0, 0.9, -0.9], [0, 0, 0.9], [0, 0, 0]])
    impossible = dj.Correlation() & dj.FixedEntries(values != 0, values)
    assert status(dj.solve(np.eye(3), impossible)) == ["INFEASIBLE"]


@pytest.mark.parametrize("slope", [1e-3, 1e-6, 1e-9])
def test_a_distant_set_is_not_called_empty(slope):
    solution = dj.solve([0, 0], dj.Polyhedron([[0, -1], [-slope, 1]], upper=[-1, 0]))
    assert status(solution) != ["INFEASIBLE"]
    if solution.converged:
        close(solution.value * slope, [1, slope], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_gap_that_is_never_attained(dtype):
    # x (y − 1) ≥ 1 with x > 0, as a second-order cone.
    def cone_coordinates(p):
        return jnp.stack([p[0] - p[1] + 1, 2 + 0 * p[0], p[0] + p[1] - 1])

    sets = dj.Preimage(cone_coordinates, dj.SecondOrderCone()) & dj.Halfspace(
        [0, 1], -1
    )
    assert not dj.solve(np.ones(2, dtype), sets).converged


@pytest.mark.slow
def test_traced_bad_values():
    def solve(lower, radius, weight, total, tol):
        sets = dj.Box(lower, 1) & dj.Ball(radius) & dj.Simplex(total)
        return dj.solve([2.0, 0.5], sets, weights=jnp.stack([weight, 1.0]), tol=tol)

    arguments = np.tile([0, 1, 1, 1, 1e-9], (6, 1))
    arguments[1:][np.diag_indices(5)] = [2, -1, -1, -1, -1]
    solution = jax.vmap(solve)(*arguments.T)
    assert status(solution) == ["CONVERGED"] + 5 * ["INVALID_INPUT"]


def test_a_function_that_is_only_piecewise_affine():
    staircase = dj.Preimage(lambda x: x + jnp.floor(x), dj.Box(0, 1))
    assert status(dj.solve([3.0, 4.0], staircase)) == ["INVALID_INPUT"]


def test_a_projection_that_returns_nan():
    broken = dj.FromProjection(lambda x: jnp.sqrt(x - 100)) & dj.Box(0, 1)
    solution = dj.solve([3.0, 4.0], broken)
    assert status(solution) == ["INVALID_INPUT"]
    assert solution.num_steps < 100


def test_equalities_too_ill_conditioned_to_trust():
    planes = dj.Affine([[1, 1, 1], [1, 1, 1 + 1e-11]], 1)
    assert status(dj.solve([1, 0, 1], planes)) == ["MAX_STEPS"]
    close(dj.project([1, 0, 0], planes), [1, 0, 0], 0)


SLOW = ([-400, 1.4], dj.Box(-1, 1) & dj.Hyperplane([0.5, 1], 1))


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["default", "no finish", "increments"])
def test_max_steps(method):
    solution = dj.solve(*SLOW, max_steps=3, method=METHODS[method])
    assert status(solution) == ["MAX_STEPS"]
    assert solution.num_steps == 3
    assert solution.violation > 0.1


def test_on_failure():
    with pytest.warns(RuntimeWarning, match="MAX_STEPS.*max_steps"):
        assert np.isnan(dj.project(*SLOW, max_steps=3)).all()
    close(
        dj.project(*SLOW, max_steps=3, on_failure="keep"),
        dj.solve(*SLOW, max_steps=3).value,
        0,
    )
    with pytest.raises(Exception, match="MAX_STEPS"):
        dj.project(*SLOW, max_steps=3, on_failure="raise")
    close(dj.project(*SLOW, on_failure="raise"), [0, 1])


@pytest.mark.sweep
@pytest.mark.parametrize(
    "options",
    [{}, {"metric": dj.LowRank(1, np.full((80, 1), 0.1))}],
    ids=["plain", "factors"],
)
def test_nan_in_a_large_batch_of_warm_starts_does_no_harm(options, rng):
    """From 4,096 entries on, a CPU's `max` may skip a NaN."""
    points, sets = rng.normal(size=(64, 80)), dj.Box(-1, 1) & dj.Ball(3)
    solve = jax.vmap(lambda x0, init: dj.solve(x0, sets, init=init, **options))
    cold = solve(points, np.zeros((64, 160)))
    warm = solve(points, cold.state.at[0].set(np.nan).at[1, 5].set(np.nan))
    assert set(status(warm)) == {"CONVERGED"}
    close(warm.value, cold.value, 1e-6)


def test_the_strict_maximum_sees_nan_in_a_large_batch():
    errors = np.ones((16, 1000))
    errors[0], errors[1, 3] = np.nan, np.nan
    close(jax.jit(jax.vmap(strict_max))(errors), [np.inf] * 2 + [1] * 14)


def test_nan_stays_in_its_example_and_its_gradient():
    def project(b):
        return dj.project([0.3, 0.1], dj.Box(0, 1) & dj.Hyperplane([1, 1], b))

    totals = jnp.array([1, 3, 0.5])
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        values, pull_back = jax.vjp(jax.vmap(project), totals)
    np.testing.assert_allclose(values, [[0.6, 0.4], [np.nan] * 2, [0.35, 0.15]])
    np.testing.assert_allclose(pull_back(jnp.ones((3, 2)))[0], [1, np.nan, 1])
    close(pull_back(jnp.isfinite(values).astype(float))[0], [1, 0, 1])


def test_every_status_explains_itself():
    assert len({code.message for code in dj.Status}) == 5
