"""Nonlinear sets: their values, verdicts and structure, and every other feature."""

import pickle
from functools import partial

import cvxpy as cp
import equinox as eqx
import hock_schittkowski as examples
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
from helpers import (
    checked_value,
    close,
    cvxpy_projection,
    largest_array,
    random_metric,
    status,
)

import dykstra_jax as dj
from dykstra_jax._core import model
from dykstra_jax._linear_solvers.tiled import TiledSolver

ZERO, ONE = dj.Box(0, 0), dj.Box(1, 1)
PROMISE = {np.float64: 1e-6, np.float32: 1e-4}
both_precisions = pytest.mark.parametrize("dtype", PROMISE)


def square(x):
    return x @ x


def ellipse(x):
    return x[0] ** 2 / 4 + x[1] ** 2


SPHERE, ELLIPSE = dj.Nonlinear(square, ONE), dj.Nonlinear(ellipse, ONE)


def batch(solve, *arrays, dtype=np.float64):
    """As users run it, with no 64-bit types if it is in float32."""
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(jax.jit(jax.vmap(solve))(*map(dtype, arrays)))


def slsqp(x0, rows, lower, upper, bounds=None, start=None):
    """SciPy's point, which must be feasible."""
    rows, slopes = jax.jit(rows), jax.jit(jax.jacfwd(rows))
    lower, upper = np.broadcast_arrays(lower, upper, rows(x0))[:2]

    def demand(own):
        return scipy.optimize.NonlinearConstraint(
            lambda x: np.array(rows(x))[own],
            lower[own],
            upper[own],
            lambda x: np.array(slopes(x))[own],
        )

    x = scipy.optimize.minimize(
        lambda x: (square(x - x0) / 2, x - x0),
        x0 if start is None else start,
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=[
            demand(own) for own in (lower == upper, lower < upper) if own.any()
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    ).x
    close(np.clip(rows(x), lower, upper), rows(x), 1e-5)
    return x


@both_precisions
def test_a_sphere_from_any_distance_and_from_its_centre(dtype, rng):
    points = rng.normal(size=(12, 3)) * np.r_[0, np.geomspace(1e-2, 1e8, 11)][:, None]
    found = batch(lambda x: dj.solve(x, SPHERE), points, dtype=dtype)
    assert found.converged.all()
    close(np.linalg.norm(found.value, axis=1), 1, PROMISE[dtype])
    units = points[1:] / np.linalg.norm(points[1:], axis=1, keepdims=True)
    close(found.value[1:], units, PROMISE[dtype])


def test_a_sphere_has_the_derivatives_of_normalising():
    def derivatives(function):
        def weighed(x):
            return function(x) @ jnp.arange(3.0)

        both = jax.jit(lambda x: (jax.grad(weighed)(x), jax.hessian(weighed)(x)))
        return np.vstack(both(jnp.array([0.2, -0.1, 0.4])))

    close(derivatives(SPHERE.project), derivatives(lambda x: x / square(x) ** 0.5))


@both_precisions
def test_no_farthest_point_is_taken_and_a_guess_chooses_the_side(dtype):
    """At (0, 1), the last point's distance has a maximum with no curvature."""
    points = [[0.5, 0]] * 5 + [[0, -3]]
    guesses = [[0.5, 0], [2, 0], [-2, 0], [0, 1], [0, -1], [0, 1]]
    solve = lambda x, guess: dj.solve(x, ELLIPSE, guess=guess)  # noqa: E731
    found = batch(solve, points, guesses, dtype=dtype)
    assert found.converged.all()
    close(np.abs(found.value[:5]), [[2 / 3, 8**0.5 / 3]] * 5, PROMISE[dtype])
    assert found.value[3, 1] > 0 > found.value[4, 1]
    close(found.value[5], [0, -1], PROMISE[dtype])


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("f", "others", "size", "distance"),
    [
        (jnp.prod, [], 3, 3**0.5),
        (square, [dj.Polyhedron(np.eye(3), lower=0)], 3, 1),
        (square, [dj.NonNegative()], 3, 1),
        (lambda x: jnp.sum(x**4), [], 3, 1),
        (lambda x: x[0] ** 3, [], 1, 1),
        (jnp.linalg.norm, [], 3, 1),
        (lambda x: square(x) + x[-1] ** 2, [], 3000, 0.5**0.5),
    ],
)
def test_a_start_where_derivatives_vanish_or_fail(f, others, size, distance):
    found = dj.solve(np.zeros(size), [dj.Nonlinear(f, dj.Box(lower=1)), *others])
    assert found.converged
    close(np.linalg.norm(found.value), distance, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 3000])
def test_a_saddle_in_one_direction_of_many_is_left(size):
    """The start is on the axis of a paraboloid, which bends up in one direction."""
    bends = np.r_[np.linspace(-0.4, 0.4, size - 2), 1]
    surface = dj.Nonlinear(lambda x: x[-1] - bends @ x[:-1] ** 2, ZERO)
    found = dj.solve(np.eye(1, size, size - 1)[0], surface)
    assert found.converged
    close(np.abs(found.value), np.r_[np.zeros(size - 2), 0.5**0.5, 0.5], 1e-6)


@pytest.mark.sweep
@both_precisions
def test_a_saddle_with_two_level_directions_is_left_along_either(dtype):
    """At the origin the distance has no curvature, and falls only near one axis."""

    def solve(quartic):
        def height(x):
            return x[2] - square(x[:2]) / 2 - quartic @ x[:2] ** 4

        return dj.project(np.array([0, 0, 1], dtype), dj.Nonlinear(height, ZERO))

    quartics = [[1, -1], [-1, 1], [1, -10], [-10, 1], [1, -100], [-100, 1]]
    distances = np.linalg.norm(batch(solve, quartics, dtype=dtype) - [0, 0, 1], axis=1)
    along = np.linspace(0, 1, 100_001)
    nearest = np.hypot(along, along**2 / 2 + along**4 - 1).min()
    close(distances, nearest, PROMISE[dtype])


CONVEX = {
    "fourth powers": (lambda x: jnp.sum(x**4), lambda x: cp.sum(x**4)),
    "log-sum-exp": (jax.nn.logsumexp, cp.log_sum_exp),
    "ellipsoids": (
        lambda x: jnp.sum((SHAPES.astype(x.dtype) @ x - 0.2) ** 2, axis=1),
        lambda x: cp.hstack([cp.sum_squares(own @ x - 0.2) for own in SHAPES]),
    ),
}
SHAPES = np.random.default_rng(1).normal(size=(3, 5, 5))


@pytest.mark.sweep
@both_precisions
@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_set_gives_the_projection(name, dtype, rng):
    (ours, theirs), points = CONVEX[name], 2 * rng.normal(size=(4, 5))
    constraint = dj.Nonlinear(ours, dj.Box(upper=1))
    found = batch(constraint.project, points, dtype=dtype)
    expected = [cvxpy_projection(x0, lambda x: [theirs(x) <= 1]) for x0 in points]
    close(found, expected, PROMISE[dtype])


@pytest.mark.sweep
@both_precisions
def test_repeated_rows_give_the_polar_factor_and_its_gradient(dtype, rng):
    def polar(x):
        left, _, right = jnp.linalg.svd(x)
        return left @ right

    def with_gradient(function, x, cotangent):
        value, pull_back = jax.vjp(function, x)
        return value, *pull_back(cotangent)

    orthogonal = dj.Nonlinear(lambda x: x.T @ x, dj.Box(np.eye(4), np.eye(4)))
    arrays = rng.normal(size=(2, 12, 4, 4))
    found = batch(partial(with_gradient, orthogonal.project), *arrays, dtype=dtype)
    close(found[0], [scipy.linalg.polar(x)[0] for x in arrays[0]], PROMISE[dtype])
    close(
        found[1], batch(partial(with_gradient, polar), *arrays)[1], 10 * PROMISE[dtype]
    )


@pytest.mark.sweep
@both_precisions
def test_roots_beside_a_bound_where_their_slope_is_infinite(dtype, rng):
    roots = dj.Nonlinear(lambda x: jnp.sqrt(x).sum(), ONE) & dj.NonNegative()
    points = np.r_[[[0.05, 0.06, 0.07, 0.08], [1, 2, 3, 0]], rng.normal(size=(30, 4))]

    def solve(x):
        return dj.solve(x, roots), jax.grad(lambda x: square(roots.project(x)))(x)

    found, gradients = batch(solve, points, dtype=dtype)
    assert found.converged.all()
    assert np.isfinite(gradients).all()
    close(np.sqrt(found.value).sum(1), 1, 10 * PROMISE[dtype])
    for x0, x in zip(points, np.float64(found.value), strict=True):
        forces = ((x0 - x) * np.sqrt(x))[x > 1e-3]  # each is the one multiplier
        close(forces, forces[0], 10 * PROMISE[dtype])
    close(found.value[1], [0, 0, 1, 0], PROMISE[dtype])


@pytest.mark.slow
@both_precisions
def test_an_entropy_on_the_simplex(dtype, rng):
    entropy = dj.Nonlinear(lambda x: jax.scipy.special.entr(x).sum(), dj.Box(1.5))
    points = rng.normal(size=(8, 10)) * np.geomspace(0.1, 3, 8)[:, None]
    found = batch((entropy & dj.Simplex()).project, points, dtype=dtype)
    for x0, x in zip(points, found, strict=True):
        demands = lambda x: [cp.sum(cp.entr(x)) >= 1.5, cp.sum(x) == 1]  # noqa: E731
        close(x, cvxpy_projection(x0, demands), PROMISE[dtype])


def test_a_guess_starts_inside_the_domain_and_explain_asks_for_one():
    logs = dj.Nonlinear(lambda x: jnp.log(x).sum(), dj.NonNegative())
    x0 = np.array([-3.0, 0.5, 1])
    found = batch(lambda own: dj.explain(x0, logs, guess=own), [np.ones(3), x0])
    assert status(found.solution) == ["CONVERGED", "INVALID_INPUT"]
    expected = cvxpy_projection(x0, lambda x: [cp.sum(cp.log(x)) >= 0])
    close(found.solution.value[0], expected, 1e-6)
    assert "0 Nonlinear(NonNegative): `f` is not finite at `guess`" in str(found)


@pytest.mark.sweep
@both_precisions
def test_empty_sets_are_locally_infeasible(dtype, rng):
    def solve(x, radius, apart):
        discs = lambda x: jnp.stack([square(x), square(x - apart)])  # noqa: E731
        return dj.solve(x, dj.Nonlinear(discs, dj.Box(upper=radius)))

    points = np.r_[np.zeros((4, 2)), 3 * rng.normal(size=(20, 2))]
    radii, apart = np.tile([[-1, 1, 1, 1], [0, 3, 1.42, 1.41]], 6)
    found = batch(solve, points, radii, apart, dtype=dtype)
    assert status(found) == (["LOCALLY_INFEASIBLE"] * 3 + ["CONVERGED"]) * 6


@pytest.mark.slow
def test_a_local_conflict_is_explained_and_yields_to_a_proof():
    def explain(top):
        sets = [
            dj.Nonlinear(lambda p: square(p["a"]), dj.Box(upper=1)),
            dj.Preimage(lambda p: p["a"], dj.Box([2, -5])),
            dj.Preimage(lambda p: p["b"], dj.Box(0, top) & dj.Hyperplane(1, 1)),
        ]
        return dj.explain({"a": [0.0, 1.0], "b": [0.0, 0.0]}, sets)

    found = batch(explain, [1, 0.1, np.nan])
    assert status(found.solution) == [
        "LOCALLY_INFEASIBLE",
        "INFEASIBLE",
        "INVALID_INPUT",
    ]
    ball, box = found.conflict[0][0], found.conflict[1][0]
    assert ball > 0
    close(2 * ball * found.solution.value["a"][0] + box, 0, 1e-3)
    assert "in conflict" in str(found)


@pytest.mark.slow
@both_precisions
def test_a_pole_is_not_taken_for_a_root(dtype, rng):
    inverses = dj.Nonlinear(lambda x: jnp.sum(1 / x), dj.Box(upper=1)) & dj.Box(1e-6)
    found = batch(inverses.project, rng.normal(size=(200, 3)), dtype=dtype)
    close(np.sum(1 / found, axis=1), 1, PROMISE[dtype])


@pytest.mark.sweep
@both_precisions
def test_masks_of_any_size_change_no_answer_gradient_or_verdict(dtype):
    """The last two must leave their bound, where the sphere's gradient vanishes."""

    def both(x, scales):
        sets = dj.Nonlinear(lambda x: square(scales * x), ONE), dj.NonNegative()
        return dj.project(x, sets), jax.grad(lambda x: dj.project(x, sets)[0])(x)

    masks = -1, -1e9, np.finfo(dtype).min
    points = [[0.3, 0.4, mask] for mask in masks] + [[1e-4, 0, -1], [0, 0, -1]]
    found, gradients = batch(
        both, points, [[1, 1, 1]] * 3 + [[0, 0, 1]] * 2, dtype=dtype
    )
    close(found, [[0.6, 0.8, 0]] * 3 + [[1e-4, 0, 1], [0, 0, 1]], PROMISE[dtype])
    close(gradients[:3], [[1.28, -0.96, 0]] * 3, 10 * PROMISE[dtype])


@pytest.mark.slow
@both_precisions
def test_bounds_that_hide_a_way_out_are_no_local_conflict(dtype, rng):
    """Most points start at a corner from which the violation falls to second order."""
    sets = dj.Nonlinear(square, dj.Box(4, 4)) & dj.Box(0, 1)
    found = batch(sets.project, rng.normal(-0.5, size=(200, 8)), dtype=dtype)
    close(np.sum(found**2, axis=1), 4, 4 * PROMISE[dtype])
    # From outside an orthant, the sphere's wrong side and the bounds balance.
    found = batch(
        (SPHERE & dj.NonNegative()).project, -rng.random((50, 3)), dtype=dtype
    )
    close(np.sort(found), [[0, 0, 1]] * 50, PROMISE[dtype])


def field_sets(x0):
    energy = 5 * jnp.sum(x0**2)
    mass = dj.Hyperplane(1, x0.sum())
    return dj.Nonlinear(lambda x: jnp.sum(x**2), dj.Box(energy, energy)) & mass


@pytest.mark.sweep
@both_precisions
def test_a_field_keeps_its_mass_and_gains_energy(dtype, rng):
    x0 = rng.normal(0.3, size=(64, 64))
    found = batch(lambda x: dj.project(x, field_sets(x)), x0[None], dtype=dtype)
    factor = ((5 * np.mean(x0**2) - x0.mean() ** 2) / x0.var()) ** 0.5
    close(found[0], x0.mean() + factor * (x0 - x0.mean()), 5 * PROMISE[dtype])


@pytest.mark.slow
def test_a_large_field_and_its_gradient_fit_in_a_gigabyte():
    gradient = jax.grad(lambda x: dj.project(x, field_sets(x))[0, 0])
    program = jax.jit(gradient).lower(np.ones((256, 256))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e8


def pendulum(state, torque):
    return jnp.stack([state[1], torque[0] - 2 * jnp.sin(state[0])])


def euler(state, torque):
    return state + 0.1 * pendulum(state, torque)


def in_stages(state, torque):
    step = jax.checkpoint(lambda _, x: x + 0.025 * pendulum(x, jax.nn.softplus(torque)))
    return jax.lax.fori_loop(0, 4, step, state)


def with_inertia(state, torque):
    inertia = jnp.eye(2) + jnp.outer(jnp.cos(state), jnp.cos(state)) / 2
    return state + 0.1 * jnp.linalg.solve(inertia, pendulum(state, torque))


def by_table(state, torque):
    force = jnp.interp(state[0], jnp.linspace(-9, 9, 5), jnp.linspace(-1, 1, 5))
    return euler(state, jnp.where(state[0] > -99, torque, 0) + force)


def at_length(state, torque):
    for _ in range(60):
        state += pendulum(state, torque) / 600
    return state


def defects(plan, step):
    before = jnp.vstack([jnp.array([1, 0], plan.dtype), plan[:-1, :2]])
    return plan[:, :2] - jax.vmap(step)(before, plan[:, 2:])


def horizon(step):
    def clearance(plan, centre):
        return jnp.sum((plan[:, :2] - centre[None]) ** 2, axis=1)

    centres = [2.0, 2.0], [-0.2, -0.6], [-3.0, 1.0]
    discs = [dj.Nonlinear(clearance, dj.Box(0.04), own) for own in centres]
    torques = dj.Preimage(lambda plan: plan[:, 2], dj.Box(-0.5, 0.5))
    return [dj.Nonlinear(defects, ZERO, step), torques, *discs]


@pytest.mark.sweep
@pytest.mark.parametrize("step", [euler, in_stages, with_inertia, by_table, at_length])
def test_a_function_that_is_local_joins_the_band(step, rng, monkeypatch):
    def recorded(*arguments, choose=model.bent_solver):
        raise LookupError(choose(*arguments))

    monkeypatch.setattr(model, "bent_solver", recorded)
    with pytest.raises(LookupError) as found:
        jax.eval_shape(lambda x: dj.project(x, horizon(step)), np.zeros((300, 3)))
    assert isinstance(solver := found.value.args[0], TiledSolver)
    assert solver.tiling.width <= 8


@pytest.mark.slow
@pytest.mark.parametrize("step", [euler, in_stages, with_inertia, by_table])
def test_a_horizon_is_scipys_and_has_its_derivatives(step, rng):
    x0 = 0.6 * rng.normal(size=(16, 3))
    project = jax.jit(lambda x, guess: dj.project(x, horizon(step), guess=guess))
    # Without the guess, a slight change may take the plan round a disc's other side.
    x = checked_value(partial(project, guess=project(x0, x0)), x0, rng, order=1)

    def rows(x):
        plan, (dynamics, _, *discs) = x.reshape(-1, 3), horizon(step)
        clear = [own.f(plan, *own.args) for own in discs]
        return jnp.hstack([dynamics.f(plan, step).ravel(), plan[:, 2], *clear])

    lower, upper = np.repeat([[0, -0.5, 0.04], [0, 0.5, np.inf]], [32, 16, 48], axis=1)
    start = x.ravel() + 0.01 * rng.normal(size=x.size)
    close(x.ravel(), slsqp(x0.ravel(), rows, lower, upper, start=start), 1e-5)


@pytest.mark.slow
def test_a_long_horizon_is_right_in_float32_and_holds_no_square(rng):
    x0 = 0.3 * rng.normal(size=(1, 1000, 3))

    def both(x):
        value, pull_back = jax.vjp(dj.Intersection(horizon(euler)[:2]).project, x)
        return value, *pull_back(x)

    single, double = (batch(both, np.float32(x0), dtype=d) for d in reversed(PROMISE))
    close(single[0], double[0], 1e-4)
    close(single[1], double[1], 1e-3)
    assert largest_array(both, x0[0]) < x0.size**2 / 20


@pytest.mark.slow
def test_the_examples_of_hock_and_schittkowski_are_as_near_as_scipys():
    @jax.jit
    def solve(x0, lower, upper, most, index):
        rows = dj.Nonlinear(examples.padded_rows, dj.Box(0, most), index)
        return dj.project(x0, rows & dj.Box(lower, upper))

    for index, (number, example) in enumerate(examples.EXAMPLES.items()):
        x0, lower, upper, most = data = examples.padded_data(example)
        size, bounds = len(example.start), np.c_[lower, upper]
        count = len(first := np.array(example.rows(*x0[:size])))
        assert np.any((first < 0) | (first > most[:count])) or np.any(x0 < lower)
        rows = lambda x, own=example.rows: jnp.stack(own(*x))  # noqa: E731
        start = x0[:size] + 0.01 * (number == 61)  # where SciPy's rows lose their rank
        expected = slsqp(x0[:size], rows, 0, most[:count], bounds[:size], start)
        if number == 15:  # SciPy ends at a local minimum that is further away
            assert square(expected - x0[:size]) > square(np.add(x0[:size], 1))
            expected = np.array([-1, -1])
        for dtype, promise in PROMISE.items():
            with jax.enable_x64(dtype == np.float64):
                x = np.array(solve(*map(dtype, data), np.int32(index)))[:size]
            # Some have a mirror image that is as near.
            close(np.abs(x), np.abs(expected), 2 * promise * np.abs(expected).max())


def objectives(rng):
    matrix, factors = random_metric(rng, 5), rng.normal(size=(5, 2))
    return {
        "metric": ({"metric": matrix}, matrix),
        "low rank": (
            {"metric": dj.LowRank(1, factors)},
            np.eye(5) + factors @ factors.T,
        ),
        "weights": (
            {"weights": np.geomspace(1e-2, 1e2, 5)},
            np.diag(np.geomspace(1e-2, 1e2, 5)),
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["metric", "low rank", "weights"])
def test_every_objective_with_cones_and_soft_rows(name, rng):
    (options, matrix), (x0, linear) = objectives(rng)[name], rng.normal(size=(2, 5))

    def project(arguments):
        x0, linear, penalty, shift = arguments
        sets = [
            dj.Soft(
                dj.Nonlinear(lambda x: jnp.exp(x + shift), dj.Box(upper=0.7)), penalty
            ),
            dj.Soft(dj.Nonlinear(square, dj.Box(upper=0.2)), penalty, power=2),
            dj.Nonlinear(lambda x: jnp.exp(x[:3]), dj.Ball(1.1)),
            dj.Preimage(lambda x: x[2:], dj.SecondOrderCone()),
        ]
        return dj.project(x0, sets, linear=linear, **options)

    def demands(x):
        costs = 0.3 * cp.sum(cp.pos(cp.exp(x + 0.1) - 0.7)) + linear @ x
        costs += 0.3 * cp.square(cp.pos(cp.sum_squares(x) - 0.2)) / 2
        return [costs, cp.sum(cp.exp(2 * x[:3])) <= 1.21, cp.norm(x[2:4]) <= x[4]]

    found = checked_value(project, (x0, linear, 0.3, 0.1), rng)
    close(found, cvxpy_projection(x0, demands, metric=matrix), 1e-6)


@pytest.mark.slow
def test_a_linear_cost_alone_and_an_indefinite_metric():
    found = dj.project([0.0, 0.0], SPHERE, weights=0, linear=[3, -4])
    close(found, [-0.6, 0.8], 1e-6)
    found = batch(
        lambda own: dj.solve([2.0, 0.0], SPHERE, metric=jnp.diag(own) + 1),
        [[1, 1], [-0.5, -0.5]],
    )
    assert status(found) == ["CONVERGED", "INVALID_INPUT"]


@pytest.mark.slow
def test_nested_in_maps_on_part_of_a_pytree():
    inner = dj.Nonlinear(jnp.square, dj.Nonlinear(jnp.sum, dj.Box(4, 4)))
    sets = (
        dj.Preimage(lambda p: 2 * p["a"] - 2, inner),
        dj.Preimage(lambda p: p["b"], ONE),
    )
    found = dj.explain({"a": [4.0, 5.0], "b": 3.0, "c": 7.0}, sets)
    close(found.solution.value, {"a": np.array([1.6, 1.8]), "b": 1, "c": 7})
    close(found.multipliers[0], 0.5)


def test_a_warm_start_saves_steps_and_a_wild_one_is_ignored(rng):
    x0 = 2 * rng.normal(size=2)
    solve = jax.jit(lambda x, guess, init: dj.solve(x, ELLIPSE, guess=guess, init=init))
    first, x0 = solve(x0, x0, np.zeros(1)), x0 + 0.01
    cold, warm = solve(x0, x0, np.zeros(1)), solve(x0, first.value, first.state)
    assert warm.num_steps < cold.num_steps
    for init in (first.state, [np.nan], [1e30], [-3.0]):
        close(solve(x0, x0, np.array(init)).value, cold.value)
    close(warm.value, cold.value)


def hypotenuse(x, y):
    return jnp.hypot(x, y)


def test_a_layer_learns_its_arguments_and_is_pickled():
    circle = dj.Nonlinear(hypotenuse, dj.Box(5, 5), 3.0)
    layer = pickle.loads(pickle.dumps(dj.Projection(circle, learn=True, guess=-1)))
    value, gradient = eqx.filter_value_and_grad(lambda own: own(0.1))(layer)
    close([value, gradient.constraint.args[0]], [-4, 0.75])


@pytest.mark.slow
def test_an_optimiser_stays_on_the_sphere_and_finds_an_eigenvector(rng):
    matrix, x = np.diag([1.0, 2, 4]), jnp.asarray(rng.normal(size=3))
    optimiser = optax.chain(optax.sgd(0.2), dj.constrain(SPHERE))
    update, state = jax.jit(optimiser.update), optimiser.init(x)
    for _ in range(60):
        updates, state = update(matrix @ x, state, x)
        close(square(x := x + updates), 1)
    close(np.abs(x), [1, 0, 0], 1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("mapped", [jax.vmap, lambda f: partial(jax.lax.map, f)])
def test_a_masked_nan_harms_no_shared_gradient(mapped):
    def loss(powers, points):
        logs = dj.Nonlinear(lambda x: powers @ jnp.log(x), ZERO)
        return jnp.where(points[:, :1] > 0, mapped(logs.project)(points), 0).sum()

    gradient, points = jax.jit(jax.grad(loss)), np.array([[-1, 2], [2, 3.0], [-1, 2]])
    powers = np.array([1, 2.0])
    close(3 * gradient(powers, points), gradient(powers, points[[1, 1, 1]]))


@pytest.mark.slow
def test_a_derivative_that_is_nan_is_invalid_but_not_that_of_an_idle_norm():
    leaky = dj.Nonlinear(lambda x: jnp.where(x < 0, x, jnp.sqrt(x)), ONE)
    assert "`f` has no finite derivatives" in str(dj.explain([-1.0], leaky))
    norms = dj.Nonlinear(partial(jnp.linalg.norm, axis=1), dj.Box(upper=1))
    value, pull_back = jax.vjp(norms.project, np.array([[0.0, 0], [0, 2]]))
    close(value, [[0, 0], [0, 1]])
    close(pull_back(np.ones((2, 2)))[0], [[1, 1], [0.5, 0]])


@jax.custom_vjp
def backward_only(x):
    return x


backward_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


@pytest.mark.parametrize(
    ("constraint", "options", "cause"),
    [
        (dj.Nonlinear(lambda x: x @ x <= 1, ONE), {}, "must return floats"),
        (dj.Nonlinear(backward_only, ONE), {}, "must have two derivatives"),
        (
            dj.Nonlinear(lambda x: jax.pure_callback(np.sin, x, x), ONE),
            {},
            "must have two derivatives",
        ),
        (
            dj.Nonlinear(jnp.sin, dj.Box([0, 0, 0])),
            {},
            r"value of `f` has shape \(2,\)",
        ),
        (dj.Preimage(square, ONE), {}, "Use `Nonlinear`"),
        (SPHERE, {"guess": [1, 2, 3]}, "`guess` must"),
        (SPHERE, {"guess": [1, np.nan]}, "`guess`"),
        (SPHERE, {"method": dj.Cyclic()}, "default `method`"),
        (SPHERE, {"metric": dj.KL()}, "only linear sets.*Nonlinear"),
    ],
)
def test_mistakes_name_their_cause(constraint, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        dj.project([1.0, 2.0], constraint, **options)
