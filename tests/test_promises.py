"""Small inputs on which paths once disagreed, each with its neighbours in kind."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import PATHS, close, status

import dykstra_jax as dj

F32, LOWEST = np.float32, float(np.finfo(np.float32).min)
ON_EACH_PATH = pytest.mark.parametrize("path", PATHS)
IN_EACH_PRECISION = pytest.mark.parametrize("dtype", [np.float64, np.float32])
CAPPED = dj.Simplex() & dj.Box(upper=0.3)


def solved(x0, constraint, **options):
    solution = dj.solve(x0, constraint, **options)
    assert status(solution) == ["CONVERGED"]
    return solution.value


def all_solved(solve, *arguments):
    solutions = jax.vmap(solve)(*map(np.asarray, arguments))
    assert set(status(solutions)) == {"CONVERGED"}
    return np.asarray(solutions.value)


def spring(e):
    return dj.Soft(dj.Halfspace(jnp.stack([e, 2 * e]), -1), 1, power=2)


@pytest.mark.slow
@pytest.mark.parametrize("max_steps", [None, 50])
def test_a_cost_lifts_entries_that_start_with_no_size(max_steps):
    def solve(x0, penalty):
        sets = dj.NonNegative() & dj.Soft(dj.Ball(1, [5, 5]), penalty)
        return dj.solve(x0, sets, max_steps=max_steps)

    points = F32([[-1, -1], [0, 0], [-1e-30, -1e-30], [-1, -1], [LOWEST, -1]])
    lifted = 5 - 0.5**0.5
    expected = [[lifted] * 2] * 3 + [[0, 0]]
    x = all_solved(solve, points, F32([10, 10, 10, 1e-30, 10]))
    close(x[:4], expected, 1e-4)
    assert x[4, 0] == 0 < x[4, 1]


@pytest.mark.slow
@ON_EACH_PATH
@IN_EACH_PRECISION
def test_a_tiny_spring_neither_loosens_a_row_nor_moves_the_point(path, dtype):
    sizes = dtype([1e-6, 1e-8, 1e-16, 1e-20, 1e-30, 0])

    def beside(x0):
        sets = lambda e: dj.Halfspace([1, 1], 0) & spring(e)  # noqa: E731
        return all_solved(lambda x0, e: dj.solve(x0, sets(e)), [x0] * 6, sizes)

    with PATHS[path]():
        close(beside(dtype([0.7, 0.4])), [[0.15, -0.15]] * 6, 1e-5)
        close(beside(dtype([-1, -2])), [[-1, -2]] * 6, 1e-5)
    alone = all_solved(lambda e: dj.solve(dtype([1, 2]), spring(e)), sizes)
    close(alone, [[1, 2]] * 6, 1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("others", [[], [dj.Halfspace([1, 1], 9)], [dj.Ball(9)]])
def test_a_weak_spring_to_a_distant_bound(others):
    def solve(distance):
        sets = dj.Soft(dj.Box(lower=distance), 1 / distance, 2)
        return dj.solve(F32([0.7, 0.7]), [sets, *others])

    close(all_solved(solve, F32([1e6, 1e9, 1e15])), np.full((3, 2), 1.7), 1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("others", "path"),
    [([], "active set"), *(([dj.Halfspace(np.arange(6), 9)], path) for path in PATHS)],
)
def test_masked_scores_that_must_be_used(others, path):
    masks = [-1e3, -1e6, -1e9, -1e20, LOWEST]
    points = [[0.3, 0.1, *[mask] * 4] for mask in masks]
    points.append([0.3, 0.1, -1e9, -1e9, -2e9, LOWEST])
    with PATHS[path]():
        x = all_solved(lambda x0: dj.solve(x0, [CAPPED, *others]), F32(points))
    close(x, 5 * [[0.3, 0.3, 0.1, 0.1, 0.1, 0.1]] + [[0.3, 0.3, 0.2, 0.2, 0, 0]], 1e-4)


@pytest.mark.slow
def test_a_row_of_masks_leaves_the_other_rows_their_scores(rng):
    scores = rng.normal(size=(5, 5))
    scores[0] = 0  # an offset of a whole row changes nothing
    expected = dj.project(scores, dj.DoublyStochastic())
    points = np.array([scores] * 3, F32)
    points[:, 0] = [[-1e5], [-1e9], [LOWEST]]
    x = all_solved(lambda x0: dj.solve(x0, dj.DoublyStochastic()), points)
    close(x, [expected] * 3, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("assets", [3, 100])
def test_a_nearly_singular_metric_keeps_the_simplex(assets):
    Q, q = 1 + 1e-6 * np.eye(assets), np.linspace(-1, 1, assets)
    x = solved(F32(-np.linalg.solve(Q, q)), dj.Simplex(), metric=F32(Q))
    close(x, np.eye(assets)[0], 1e-3)


@pytest.mark.sweep
@IN_EACH_PRECISION
@pytest.mark.parametrize(
    "others",
    [[], [dj.NonNegative()], [dj.Monotone(), dj.Box(-1, 1)], [dj.Ball(0.8)]],
    ids=["closed form", "with a box", "active set", "iteration"],
)
def test_a_far_point_loosens_no_sum(others, dtype, rng):
    directions = np.vstack([np.ones((10, 5)), rng.normal(size=(30, 5))])
    points = directions * 10 ** rng.uniform(3, 30, (40, 1))
    x = all_solved(
        lambda x0: dj.solve(x0, [dj.Hyperplane(1, 1), *others]), dtype(points)
    )
    promise = 1e-6 if dtype == np.float64 else 1e-3
    assert (np.abs(x.sum(axis=1) - 1) <= promise * np.abs(x).max(axis=1)).all()


@pytest.mark.slow
def test_the_lowest_float_in_a_monotone_fit():
    x0 = F32([LOWEST, LOWEST, 0.5])
    for weights in (None, [3, 1e6, 1]):
        close(
            solved(x0, dj.Monotone() & dj.Box(0, 1), weights=weights), [0, 0, 0.5], 1e-6
        )
    close(solved(x0[::-1], dj.Monotone() & dj.Box(0, 1)), 0, 0)
    close(solved(x0, dj.Monotone() & dj.Box([0, 0, 0], 1)), [0, 0, 0.5], 1e-6)
    np.testing.assert_allclose(solved(x0, dj.Monotone()), x0, 1e-6)


@pytest.mark.sweep
@IN_EACH_PRECISION
@pytest.mark.parametrize("others", [[], [dj.Halfspace([1, 1], 99)], [dj.Ball(99)]])
def test_bounds_that_meet_only_before_rounding(others, dtype, rng):
    def solve(factor, offset, bound, gap):
        scaled = dj.Box(lower=factor * bound + offset + gap)
        sets = dj.Preimage(lambda x: factor * x + offset, scaled) & dj.Box(upper=bound)
        return dj.solve(dtype([1, 5]), [sets, *others])

    cases = np.vstack([[7, 0, 3], [1, 0.1, 0], rng.uniform(0.1, 9, (200, 3))])
    factors, offsets, bounds = dtype(cases).T
    solutions = jax.vmap(jax.vmap(solve, (0, 0, 0, None)), (None, None, None, 0))(
        factors, offsets, bounds, dtype([0, 0.1])
    )
    assert status(solutions) == 202 * ["CONVERGED"] + 202 * ["INFEASIBLE"]
    close(solutions.value[0], np.stack([bounds] * 2, axis=1), 1e-4)
    assert (solutions.value[0] <= bounds[:, None]).all()


@pytest.mark.sweep
@pytest.mark.parametrize("others", [[], [dj.Box(-9, 9)], [dj.Ball(9)]])
def test_weights_make_no_rows_dependent(others):
    def solve(weight):
        sets = [dj.Affine([[1, 1, 0], [1, 0, 1]], [1, 2]), *others]
        return dj.solve(np.zeros(3, F32), sets, weights=jnp.stack([1, weight, weight]))

    close(all_solved(solve, F32([1e8, 1e10, 1e12])), [[1.5, -0.5, 0.5]] * 3, 1e-3)


def double_integrator(steps, start, dt=0.02):
    """All states, and then all inputs."""
    drift, drive = np.array([[1, dt], [0, 1]]), np.array([[dt**2 / 2], [dt]])
    shift = scipy.sparse.eye_array(steps + 1, k=-1)
    states = scipy.sparse.eye_array(2 * steps + 2) - scipy.sparse.kron(shift, drift)
    inputs = -scipy.sparse.kron(shift.tocsr()[:, :-1], drive)
    limit = np.append(np.tile([np.inf, 1], steps + 1), np.full(steps, 2))
    weights = np.append(np.tile([100, 1], steps + 1), np.full(steps, 0.1))
    rows = dj.Affine(
        scipy.sparse.hstack([states, inputs]), jnp.pad(start, (0, 2 * steps))
    )
    x0 = np.zeros(limit.size, start.dtype)
    return dj.solve(x0, rows & dj.Box(-limit, limit), weights=weights)


@pytest.mark.slow
def test_a_long_horizon_in_float32(rng):
    starts = np.vstack([[2.6265, 0.743], rng.uniform(-1, 1, (15, 2)) * [3, 0.9]])
    exact, rough = (
        all_solved(lambda start: double_integrator(400, start), starts.astype(dtype))
        for dtype in (float, F32)
    )
    assert (np.abs(rough - exact).max(axis=1) <= 1e-3 * np.abs(exact).max(axis=1)).all()


def test_labels_reach_through_soft():
    x0, upper = {"a": 3.0, "b": 3.0}, pd.Series({"b": 0.0, "a": 5.0})
    rows = pd.DataFrame([[1.0, 0]], columns=["b", "a"])
    for member in (
        dj.Box(upper=upper),
        dj.Polyhedron(rows, upper=0),
        dj.Halfspace(rows.iloc[0], 0),
        [dj.Box(upper=upper), dj.Ball(9)],
        dj.Ball(0, pd.Series({"b": 0.0, "a": 3.0})),
    ):
        close(solved(x0, dj.Soft(member, 100)), {"a": 3, "b": 0})


def in_scan(function):
    def scanned(argument):
        return jax.lax.scan(lambda a, _: (function(a), None), argument, length=1)[0]

    return scanned


def tilted(a):
    rows = dj.Polyhedron(jnp.diag(jnp.stack([a, 1.0])), upper=1)
    return dj.project([3.0, 0], rows)[0]


SECOND_ORDER = {
    "row": tilted,
    "point": lambda a: dj.project(jnp.stack([3 * a, 4]), dj.Ball() & dj.Box(-5, 5))[0],
    "weight": lambda a: dj.project(
        [3.0, 1], dj.Polyhedron([[1, 1], [0, 1]], upper=1), weights=jnp.stack([a, 1])
    )[0],
    "metric": lambda a: dj.project(
        [3.0, 1], dj.Ball(), metric=jnp.array([[2 * a, 1], [1, 3]])
    )[0],
    "matrix": lambda a: dj.project(jnp.array([[a, 2], [2, 0]]), dj.PSD())[0, 0],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SECOND_ORDER)
def test_second_derivatives_inside_scan(name):
    function = SECOND_ORDER[name]
    values = jax.vmap(function)(1 + 1e-2 * np.array([-1, 0, 1]))
    expected = np.diff(values, 2)[0] / 1e-4
    assert abs(expected) > 0.01
    close(jax.hessian(in_scan(function))(1.0), expected, 1e-3)


def test_a_second_derivative_of_zero_inside_scan():
    """Nothing in the linear system moves, and nor does the cotangent."""

    def step(x, _):
        return dj.project(x, dj.Halfspace([1, 1], 0) & dj.Halfspace([0, 1], 0)), None

    def first(x):
        return jax.lax.scan(step, x, length=1)[0][0]

    close(jax.hessian(first)(jnp.array([2.0, 1])), np.zeros((2, 2)))


def test_a_mixed_derivative_inside_scan():
    """The inner derivative does not reach the projection, and only the outer does."""

    def slope(a):
        def step(carry, factor):
            return carry * tilted(a * factor), None

        return jax.grad(lambda w: jax.lax.scan(step, w, np.ones(1))[0])(1.0)

    close(jax.grad(slope)(1.0), -1)


@pytest.mark.sweep
@pytest.mark.parametrize("size", [4, 100])
@pytest.mark.parametrize("metric", [False, True])
@pytest.mark.parametrize("firm", ["hard", "soft"])
def test_an_entry_follows_the_firmer_of_two_bounds(firm, metric, size):
    x0 = F32([-5] * (size - 1) + [3])
    options = {"metric": np.eye(size) + 0.1 / size} if metric else {}

    def first(center, lower):
        bound = dj.Box(lower=lower)
        bound = bound if firm == "hard" else dj.Soft(bound, 20)
        return dj.project(x0, bound & dj.Soft(dj.Box(center, center), 1), **options)[0]

    close(jax.grad(first, (0, 1))(0.0, 0.0), [0, 1], 1e-4)


@pytest.mark.slow
def test_holdings_of_zero_that_stay_zero_have_no_gradient(rng):
    n = 200
    held = rng.uniform(size=n) * (rng.uniform(size=n) < 0.3)
    x0, cotangent = held / held.sum() + 0.05 * rng.normal(size=n), rng.normal(size=n)

    @jax.jit
    def loss(held):
        return cotangent @ dj.project(
            x0, dj.Simplex() & dj.Soft(dj.Box(held, held), 0.01)
        )

    held /= held.sum()
    gradient, checked = jax.grad(loss)(held), 0
    for step in 1e-5 * np.eye(n)[held == 0][:40]:
        ahead, behind = loss(held + step) - loss(held), loss(held) - loss(held - step)
        if abs(ahead - behind) < 1e-8:
            checked += 1
            close(gradient @ step, ahead, 1e-8)
    assert checked > 20


@pytest.mark.slow
@IN_EACH_PRECISION
def test_a_vertex_does_not_move(dtype, rng):
    def jacobians(constraint, points, **options):
        project = lambda x0: dj.project(x0, constraint, **options)  # noqa: E731
        return jax.vmap(jax.jacobian(project))(dtype(points))

    corners = np.hstack([rng.uniform(0, 9, (50, 2)), rng.uniform(-9, -2, (50, 2))])
    corners[0] = 0.2, 0.2, -5, -5
    close(jacobians(dj.Box(0, 1) & dj.Hyperplane(1, 2), corners), 0, 0)
    many = np.repeat([0.7, -3], 100) + np.repeat(rng.uniform(size=(9, 100)), 2, axis=1)
    close(jacobians(dj.Simplex(10) & dj.Box(upper=0.1), many), 0, 0)
    ties = [[0, 0, 0], [1, 1, 1], [1, -1, 0]]
    for point in (dj.Simplex(0), dj.L1Ball(0), dj.Ball(0), dj.L1Ball(0) & dj.Ball(9)):
        close(jacobians(point, ties), 0, 1e-6)
    close(jacobians(dj.Simplex(0), ties, weights=[1, 2, 3]), 0, 0)


@pytest.mark.sweep
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("others", [[], [dj.Box(-9, 9)], [dj.Ball(9)]])
def test_the_derivative_in_a_tiny_soft_row(others, power):
    def project(a):
        return dj.project(
            F32([1, 2]), [dj.Soft(dj.Halfspace(a, -1), 5, power), *others]
        )

    rows = np.outer(F32([1e-5, 1e-20, 0]), np.ones(2, F32))
    close(jax.vmap(jax.jacobian(project))(rows), [-5 * np.eye(2)] * 3, 1e-3)


@pytest.mark.sweep
@ON_EACH_PATH
@IN_EACH_PRECISION
def test_the_slope_in_a_penalty_of_zero(path, dtype):
    def first(penalty, bound):
        sets = dj.Box(-9, 9) & dj.Soft(dj.Halfspace([1, 1], bound), penalty, 2)
        return dj.project(dtype([2, 0]), sets)[0]

    with PATHS[path]():
        slopes = jax.vmap(jax.grad(first))(dtype([0, 1e-20, 0]), dtype([0, 0, 3]))
    close(slopes, [-2, -2, 0], 1e-5)


@pytest.mark.sweep
@ON_EACH_PATH
def test_a_warm_start_changes_no_derivative(path):
    def project(init):
        sets = dj.Soft(dj.Box(upper=0), 1) & dj.Soft(dj.Box(lower=0), 1)
        return jax.grad(lambda x0: dj.project(x0, sets, init=init))(F32(0))

    with PATHS[path]():
        close(jax.vmap(project)(F32([[1, -1], [0, 0], [9, -9], [0.5, -0.5]])), 0, 1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(("size", "rows"), [(3, 1), (3, 2), (16, 2)])
@pytest.mark.parametrize(("third", "bend"), [(3, 0), (0.5, 0.5)])
def test_tilting_a_row_towards_an_entry_that_it_does_not_touch(size, rows, third, bend):
    def first(t):
        A = jnp.pad(jnp.array([[1, 1, t], [1, -1, 0]]), ((0, 0), (0, size - 3)))
        sets = dj.Box(-1, 1) & dj.Polyhedron(A[:rows], upper=[-1, 9][:rows])
        return dj.project(np.pad([0, 0, third], (0, size - 3)), sets)[0]

    close(jax.hessian(first)(0.0), bend)


@pytest.mark.slow
def test_a_warm_start_hides_no_error_in_a_short_row(rng):
    scales, offsets = F32([[-0.3, 7, 1, 1], [0.275, 1.75, 0.75, -0.75]])
    sets = [
        dj.Preimage(lambda x: scales * x + offsets, dj.Simplex(2.25)),
        dj.Hyperplane(F32([0, 0.75, -1, 1]), 1.5),
        dj.Soft(dj.Hyperplane(F32([0, 0, 1, 1]), 0), 1e5),
    ]
    solve = jax.jit(lambda init: dj.solve(x0, sets, init=init))
    x0 = F32([-0.15, -14.84375, -2.125, -3.625])
    state = np.asarray(solve(np.zeros(6, F32)).state)
    values = all_solved(solve, state + rng.normal(size=(2000, 6)).astype(F32))
    close(values, np.tile([-0.75, 0, -0.75, 0.75], (2000, 1)), 7.5e-4)


@pytest.mark.slow
@ON_EACH_PATH
@pytest.mark.parametrize("firm", ["hard", "soft"])
@pytest.mark.parametrize("scale", [1, 0.26, -3])
def test_a_weak_bound_that_bears_the_force_still_gives_way(firm, scale, path):
    def first(level, lower):
        pin = dj.Hyperplane([scale, 0, 0], scale * level)
        pin = pin if firm == "hard" else dj.Soft(pin, 100)
        weak = dj.Soft(dj.Box(lower=jnp.stack([lower, -9, -9])), 1)
        sets = [weak, pin] if scale == 1 else [pin, weak]
        return dj.project(np.array([0.9, 2, 3]), sets)[0]

    with PATHS[path]():
        close(jax.grad(first, (0, 1))(1.0, 1.0), [1, 0], 1e-8)


@pytest.mark.slow
def test_a_users_function_keeps_one_side_of_its_kink(rng):
    def onto_ball(radius, z):
        return z * jnp.minimum(1, radius / jnp.linalg.norm(z))

    def project(t, x, row):  # the spring alone puts the answer on the sphere, at t x
        ball = dj.FromProjection(partial(onto_ball, t * jnp.linalg.norm(x)))
        spring = dj.Soft(dj.Hyperplane(row, t * (row @ x - 1)), 1, power=2)
        return dj.project(t * (x + row), ball & spring)

    x, rows = rng.normal(size=(2, 100, 4))
    close(jax.vmap(jax.jacfwd(project), (None, 0, 0))(1.0, x, rows), x, 1e-6)
