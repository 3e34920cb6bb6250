"""With 64-bit types off, float32 gives float64's verdict, answer and derivative."""

import control_problems as plans
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from control_problems import single
from helpers import METHODS, PATHS, close, status
from jax.flatten_util import ravel_pytree

import dykstra_jax as dj

pytestmark = pytest.mark.usefixtures("jax_defaults")
EITHER = pytest.mark.parametrize("is_double", [False, True])
EVERY_PATH = pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)


def flat(tree):
    return ravel_pytree(tree)[0]


def in_both(function):
    """Its result in float32, and in float64."""
    narrow = jax.device_get(function())
    assert all(np.asarray(own).dtype != np.float64 for own in jax.tree.leaves(narrow))
    with jax.enable_x64(True):
        return narrow, jax.device_get(function())


def solved(problem, *batches):
    def one(*arguments):
        solution = dj.solve(**problem(*arguments))
        return flat(solution.value), solution.status, solution.num_steps

    return jax.jit(jax.vmap(one))(*batches)


def check_same_answers(function):
    (x, statuses, _), (expected, due, _) = in_both(function)
    is_settled = due != dj.Status.MAX_STEPS  # float64 asks more of a certificate
    assert list(statuses[is_settled]) == list(due[is_settled])
    assert list(statuses == dj.Status.CONVERGED) == list(due == dj.Status.CONVERGED)
    errors = np.abs(x - expected).max(axis=1) / np.abs(expected).max(axis=1)
    assert errors[due == dj.Status.CONVERGED].max(initial=0) <= 1e-4
    return x, statuses


@EVERY_PATH
@pytest.mark.sweep
def test_the_gradient_on_an_ill_conditioned_face(path, rng):
    """Its rows have singular values from 1 to 1e-4, and some come twice."""
    left, _, right = np.linalg.svd(rng.normal(size=(20, 40)), full_matrices=False)
    rows = np.float32(left * np.logspace(0, -4, 20) @ right)
    rows, cotangent = np.r_[rows, rows[:5]], np.float32(rng.normal(size=40))
    inside = np.float64(rows[:20]).T @ np.linalg.solve(
        left * np.logspace(0, -4, 20), np.ones(20)
    )
    x0 = np.float32(inside / np.abs(inside).max())
    exact = np.float64(rows)
    pulls = scipy.optimize.nnls(exact.T, x0)[0]
    basis = scipy.linalg.null_space(exact[pulls > 0])
    cone = dj.Polyhedron(rows, upper=0) & dj.Box(-9, 9)
    with path():
        x, pull_back = jax.vjp(jax.jit(lambda x: dj.project(x, cone)), jnp.asarray(x0))
        close(x, x0 - pulls @ exact, 1e-4 * max(np.abs(x).max(), 0.01))
        close(pull_back(cotangent)[0], basis @ (cotangent @ basis), 1e-3)


def test_ill_conditioned_equalities(rng):
    rows = np.float32(np.vander(np.linspace(0, 1, 30), 7).T)
    values, x0 = np.float32(rows @ rng.normal(size=30)), np.float32(rng.normal(size=30))
    inverse = np.linalg.pinv(np.float64(rows))
    plane = dj.Affine(rows, values)
    close(dj.project(x0, plane), x0 - inverse @ (np.float64(rows) @ x0 - values), 1e-4)
    close(jax.jit(jax.jacrev(dj.project))(x0, plane), np.eye(30) - inverse @ rows, 1e-3)


@EVERY_PATH
@pytest.mark.sweep
def test_rows_that_only_rounding_keeps_apart(path, rng):
    """The answer is that of the rows before rounding, which have rank three."""
    rows = rng.normal(size=(50, 6, 3)) @ rng.normal(size=(50, 3, 8))
    inside, x0 = rng.normal(size=(2, 50, 8, 1))
    kept = np.eye(8) - np.linalg.pinv(rows, 1e-10) @ rows

    def project(x0, rows, values):
        sets = dj.Polyhedron(rows, values, values) & dj.Box(-99, 99)
        return (dj.project(x0, sets),) * 2

    with path():
        run = jax.jit(jax.vmap(jax.jacrev(project, has_aux=True)))
        jacobians, x = run(x0[..., 0], rows, (rows @ inside)[..., 0])
    close(x, (inside + kept @ (x0 - inside))[..., 0], 1e-4)
    close(jacobians, kept, 1e-3)


def test_a_factor_model_with_a_tiny_diagonal():
    def first_weight(linear, diagonal):
        metric = dj.LowRank(diagonal, np.eye(40, 2))
        return dj.project(jnp.zeros(40), dj.Simplex(), metric=metric, linear=linear)[0]

    linear = jnp.ones(40).at[:3].set(jnp.array([-0.25, -0.25, 0]))
    for diagonal in (1e-6, 1e-8):
        close(jax.jit(jax.grad(first_weight))(linear, diagonal)[:3], [-1, 0, 1], 1e-3)


@pytest.mark.slow
def test_portfolios_with_a_tiny_diagonal(rng):
    factors, returns, cotangents = (
        rng.normal(size=(30, 40, 5)),
        *rng.normal(size=(2, 30, 40)),
    )

    def loss(linear, factors, cotangent):
        metric = dj.LowRank(single(1e-6), factors)
        return cotangent @ dj.project(
            jnp.zeros(40), dj.Simplex(), metric=metric, linear=linear
        )

    arguments = returns / 10, factors, cotangents
    found, expected = in_both(
        lambda: jax.jit(jax.vmap(jax.grad(loss)))(*map(single, arguments))
    )
    assert np.all(np.abs(found - expected).max(1) <= 1e-3 * np.abs(expected).max(1))


def test_the_slope_of_a_late_jerk():
    def jerk(speed):
        return dj.project(**plans.braking(speed, 20))[1][59, 0]

    close(jax.jit(jax.grad(jerk))(10.0), -0.778, 1e-3)


@pytest.mark.slow
def test_the_gradient_in_the_costs_of_a_landing(rng):
    cotangent, costs = rng.normal(size=270), [1, 1, 1, 0.5, 0.5, 0.5]

    def loss(costs):
        return single(cotangent) @ flat(dj.project(**plans.landing(costs)))

    gradient = jax.jit(jax.grad(loss))(single(costs))
    with jax.enable_x64(True):
        ends = jax.jit(jax.vmap(loss))(costs + 1e-5 * np.r_[np.eye(6), -np.eye(6)])
    differences = np.subtract(*np.split(np.array(ends), 2)) / 2e-5
    close(gradient, differences, 1e-3 * np.abs(differences).max())


@pytest.mark.slow
def test_a_small_slack_is_not_tight():
    def control(start):
        return dj.project(**plans.cart(start))[1][2, 1]

    close(jax.jit(jax.grad(control))(jnp.array([-2.5, 3]))[0], -7.757, 8e-3)


def test_a_firm_spring_against_a_hard_row():
    def first(b, h):
        spring = dj.Soft(dj.Halfspace(jnp.ones(3), b), 1e5, 2)
        sets = spring & dj.Halfspace(-jnp.ones(3), h) & dj.Ball(5)
        return dj.project(jnp.array([0.25, 0.125, -0.75]), sets)[0]

    close(jax.jit(jax.grad(first, (0, 1)))(0.0, -1.0), [0, -1 / 3], 1e-3)


def test_third_differences_of_many_points(rng):
    t = np.linspace(-1, 1, 200)
    curves = np.float32(
        [t**2 - 0.05 * t**3, np.sin(3 * t), t**3 + rng.normal(size=200) / 10]
    )
    cone = dj.NConvex(3)
    fits = jax.jit(jax.vmap(lambda y: dj.project(y, cone)))(curves)
    # Such a curve is a parabola, plus truncated ones with positive weights.
    parabolas = scipy.linalg.orth(np.vander(t, 3))
    later = np.cumsum(np.cumsum(np.tri(200), axis=0), axis=0)[:, 3:]
    later -= parabolas @ (parabolas.T @ later)
    later /= np.linalg.norm(later, axis=0)
    for fit, y in zip(fits, np.float64(curves), strict=True):
        weights = scipy.optimize.nnls(later, y, maxiter=10_000)[0]
        close(fit, parabolas @ (y @ parabolas) + later @ weights, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("side_cost", [1e-3, 1e-6])
def test_a_quadrotor_whose_attitude_costs_little(side_cost):
    _, statuses = check_same_answers(
        lambda: solved(
            lambda start: plans.quadrotor(start, side_cost), plans.hover_starts()
        )
    )
    counts = np.bincount(statuses)
    assert counts[dj.Status.CONVERGED] == 61
    # One start misses by less than the promise, which the weakest costs cannot prove.
    assert counts[dj.Status.INFEASIBLE] >= 3 - (side_cost < 1e-3)


@pytest.mark.slow
def test_a_trot_whose_forces_cost_little(rng):
    pushes = 0.03 * rng.normal(size=(20, 12))
    assert not check_same_answers(lambda: solved(plans.trot, single(pushes)))[1].any()


@pytest.mark.slow
def test_watts_give_the_plan_of_kilowatts():
    watts, kilowatts = (dj.project(**plans.heating(unit)) for unit in (1000, 1))
    close(watts[0][:, 0], kilowatts[0][:, 0], 1e-4 * 26)
    close(watts[1] / 1000, kilowatts[1], 1e-4 * 26)


@EVERY_PATH
@pytest.mark.sweep
def test_units_do_not_matter(path, rng):
    rows, x0 = rng.normal(size=(40, 12, 6)), 3 * rng.normal(size=(40, 6))
    units = 2.0 ** rng.integers(-10, 11, (40, 6))

    def project(x0, rows, units):
        sets = dj.Polyhedron(rows / units, upper=1) & dj.Box(-units, units)
        return dj.project(units * x0, sets, weights=units**-2) / units

    with path():
        run = jax.jit(jax.vmap(project))
        close(run(x0, rows, units), run(x0, rows, np.ones_like(units)), 1e-4)


def test_a_car_that_cannot_stop_in_time():
    assert status(dj.solve(**plans.braking(10, 14))) == ["INFEASIBLE"]


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [1e-3, 1e-5])
def test_prices_do_not_loosen_a_batterys_plan(ridge):
    x, statuses = check_same_answers(
        lambda: solved(
            lambda prices: plans.battery(prices, ridge), plans.power_prices()
        )
    )
    assert not statuses.any()
    levels, trades = x[:, :96], x[:, 96:].reshape(3, 96, 2)
    close(np.diff(levels, prepend=0.5), trades @ [0.23, -0.25], 1e-5)


@pytest.mark.slow
def test_a_second_derivative_at_any_scale():
    def bend(unit):
        def first(radius):
            x0, weights = unit * jnp.array([2.0, 1, -1]), jnp.array([1.0, 2, 4])
            return dj.project(x0, dj.Ball(unit * radius), weights=weights)[0] / unit

        return jax.grad(jax.grad(first))(1.0)

    found = jax.jit(jax.vmap(bend))(jnp.array([1, 1e13, 1e-15]))
    close(found[1:], found[0], 1e-3)


@EITHER
@pytest.mark.sweep
def test_a_ball_in_its_bounding_box(is_double):
    def slope(y, weights):
        sets = dj.Ball(1) & dj.Box(-1, 1)
        return dj.project(jnp.array([2, y]), sets, weights=weights)[1]

    with jax.enable_x64(is_double):
        heights = jnp.array([0, 1e-7, 1e-5, 6e-4, 5e-3, 1e-2])
        for weights in (None, jnp.ones(2)):
            close(
                jax.jit(jax.vmap(jax.grad(slope), (0, None)))(heights, weights),
                0.5,
                1e-3,
            )


@EITHER
@pytest.mark.sweep
def test_the_firmer_of_two_like_penalties_holds(is_double):
    rows = np.zeros((3, 80))
    rows[:2, :2] = rows[2, 2:4] = 1

    def first(values):
        sets = dj.Soft(dj.Affine(rows, values), jnp.array([110.0, 100, 1]))
        return dj.project(jnp.zeros(80).at[:2].set(0.1), sets)[0]

    with jax.enable_x64(is_double):
        close(jax.jit(jax.grad(first))(jnp.zeros(3)), [0.5, 0, 0], 1e-3)


def check_right_or_open(solutions, expected, promise):
    is_right = (
        np.abs(solutions.value - expected).reshape(len(expected), -1).max(1) <= promise
    )
    for name, own in zip(status(solutions), is_right, strict=True):
        assert name == "MAX_STEPS" or (name == "CONVERGED" and own)


def all_but_implied(rng, count, angle):
    """Points, rows and bounds that float32 holds exactly, and their answers."""
    rows = rng.integers(-4, 5, (count, 8, 30)) / 16
    terms = np.arange(4) < rng.integers(2, 5, (count, 1))
    angles = angle / 2.0 ** rng.integers(3, size=(count, 1))
    rows[:, -1] = np.einsum("bm,bmn->bn", terms, rows[:, :4]) + angles * rows[:, -1]
    expected = rng.integers(-8, 9, (count, 30)) / 8
    bounds = np.einsum("bmn,bn->bm", rows, expected) + np.repeat([0, 1, 0], [4, 3, 1])
    return (expected + 2 * rows[:, :4].sum(axis=1), rows, bounds), expected


@EITHER
@pytest.mark.sweep
def test_a_tight_row_that_others_all_but_imply(is_double, rng):
    """Steps share the force with it, which moves x by the root of their residual."""
    promise, count = 1e-6 if is_double else 1e-4, 1200
    problem, expected = all_but_implied(rng, count, 1e-5 if is_double else 2**-10)
    with jax.enable_x64(is_double):
        x, statuses, _ = solved(
            lambda x0, A, b: {"x0": x0, "constraint": dj.Polyhedron(A, upper=b)},
            *problem,
        )
    assert list(statuses) == [dj.Status.CONVERGED] * count
    assert np.abs(np.asarray(x) - expected).max() <= promise


@pytest.mark.sweep(0)
@pytest.mark.parametrize("method", ["no finish", "increments", "simultaneous"])
def test_a_method_with_no_core_is_not_misled_by_such_a_row(method, rng):
    (points, rows, bounds), expected = all_but_implied(rng, 24, 2**-10)

    def solve(x0, A, b):
        sets = dj.Polyhedron(A, upper=b)
        return dj.solve(x0, sets, method=METHODS[method], max_steps=3000)

    check_right_or_open(jax.jit(jax.vmap(solve))(points, rows, bounds), expected, 1e-4)


@EITHER
@pytest.mark.sweep
def test_balls_that_only_touch(is_double, rng):
    points = rng.normal(size=(1000, 2))
    points[500:, 1] *= 10 ** rng.uniform(-5, 0, 500)  # these need hardly any force
    with jax.enable_x64(is_double):
        sets = dj.Ball(1) & dj.Ball(1, [2, 0])
        solutions = jax.vmap(lambda x: dj.solve(x, sets))(points)
        check_right_or_open(
            solutions, np.tile([1, 0], (len(points), 1)), 1e-6 if is_double else 1e-4
        )


@EITHER
@pytest.mark.slow
def test_a_correlation_that_is_pinned_at_one(is_double, rng):
    """The first two variables are the same, so the third has one correlation."""
    points = rng.uniform(-1, 1, (30, 3, 3))
    points = np.float32(points + points.mT).astype(float) / 2
    expected, is_pinned = np.ones((30, 3, 3)), np.eye(3, k=1) * [[1], [0], [0]] > 0
    expected[:, 2, :2] = expected[:, :2, 2] = points[:, 2, :2].mean(1, keepdims=True)
    with jax.enable_x64(is_double):
        sets = dj.Correlation() & dj.FixedEntries(is_pinned, 1)
        solutions = jax.vmap(lambda x: dj.solve(x, sets))(points)
        check_right_or_open(solutions, expected, 1e-6 if is_double else 1e-4)


@pytest.mark.slow
def test_a_long_plan_with_a_ball_on_each_step():
    costs = np.logspace(0, -7, 8)
    (x, statuses, steps), (expected, due, more) = in_both(
        lambda: solved(plans.puck, single(costs))
    )
    assert not statuses.any() and not due.any()
    close(x, expected, 1e-4 * np.abs(expected).max())
    assert max(*steps, *more) < 400


@pytest.mark.slow
@EVERY_PATH
def test_a_firm_spring_that_pulls_on_a_pinned_entry(path):
    """The row bears its force of 1, and so drags the free entry along as it tilts."""

    def free(tilt):
        row = dj.Affine(jnp.array([[1, tilt, 0], [0, 0, 1]]), [0.5, 1])
        spring = dj.Soft(dj.FixedEntries([True, False, False], 0.5 + 2**-20), 2**20, 2)
        return dj.project(jnp.array([0.5, 0, 4]), row & spring)[1]

    with path():
        close(jax.grad(free)(0.0), -1, 1e-3)


CENTER = np.float32([0.6, 0, -0.8, 0])
HOLDINGS = np.float32([0.1, 0.2, 0.3, 0.4])
AROUND_ZERO = {
    "ball": dj.Ball(1, CENTER),
    "ball and row": dj.Ball(1, CENTER) & dj.Halfspace([1, 2, 0, -1], 0),
    "diamond": dj.L1Ball(1, HOLDINGS),
    "soft ball": dj.Soft(dj.Ball(1, CENTER), 1),
    "trades": dj.Preimage(lambda x: x + HOLDINGS, dj.Simplex()),
    "matrix": dj.Preimage(lambda x: x.reshape(2, 2), dj.PSD(-1)),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", AROUND_ZERO)
def test_a_small_answer_beside_a_large_offset(name, rng):
    points = np.float32(rng.normal(size=(40, 4)) * np.logspace(-1, -6, 40)[:, None])
    sets = AROUND_ZERO[name]
    _, statuses = check_same_answers(
        lambda: solved(lambda x0: {"x0": x0, "constraint": sets}, single(points))
    )
    assert not statuses.any()


@EITHER
@pytest.mark.slow
def test_holdings_that_need_no_trade(is_double, rng):
    """The answer is zero, and only the rounding of the holdings tells otherwise."""
    rows = np.float32(rng.normal(size=(3, 20)))

    def trades(held):
        limits = dj.Simplex() & dj.Polyhedron(rows, upper=rows @ held + 1e-6)
        return {"x0": 0 * held, "constraint": dj.Preimage(lambda x: held + x, limits)}

    with jax.enable_x64(is_double):
        x, statuses, _ = solved(trades, rng.dirichlet(np.ones(20), 50))
    assert not statuses.any()
    close(x, 0, 1e-14 if is_double else 1e-7)


def test_masks_stay_masks_in_float64(rng):
    """A limit on the steps leaves out the fast attempt."""
    logits = np.where(np.tri(6, k=1) > 0, rng.normal(size=(6, 6)), -np.inf)
    sets = dj.Simplex(axis=1) & dj.Preimage(lambda x: x.sum(0), dj.Box(upper=1.2))

    def project(logits, max_steps):
        return dj.project(logits, sets, metric=dj.KL(True), max_steps=max_steps)

    fast, exact = (jax.jit(project, static_argnums=1)(logits, n) for n in (None, 500))
    close(exact, fast, 1e-5)
    assert not exact[np.isinf(logits)].any()


def test_a_mapped_projections_arguments_stay_in_float32_within_the_core():
    @jax.jit
    def layer(x0, top):
        clip = dj.FromProjection(jnp.minimum, top)
        return dj.project(x0, dj.Preimage(lambda x: jnp.cumsum(x) + 1, clip))

    with jax.numpy_dtype_promotion("strict"):
        close(layer(np.float32([1, 0]), np.float32(1)), [0, 0], 1e-5)
