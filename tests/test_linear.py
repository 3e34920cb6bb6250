"""The linear term, which makes a projection a quadratic program."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from helpers import METHODS, close, cvxpy_projection, random_metric, status

import dykstra_jax as dj
from dykstra_jax._constants.thresholds import LAPACK_TASK
from dykstra_jax._runtime.groups import usable_cores


def nearly_singular(rng, kind, n):
    """Options with a condition number of 1e12, and their matrix."""
    values = rng.permutation(np.append(np.full(3, 1e-12), rng.uniform(0.5, 1, n - 3)))
    if kind == "weights":
        return {"weights": values}, np.diag(values)
    if kind == "factors":
        factors = rng.normal(size=(n, n // 2)) / n**0.5
        matrix = 1e-12 * np.eye(n) + factors @ factors.T
        return {"metric": dj.LowRank(1e-12, factors)}, matrix
    rotation = scipy.stats.ortho_group.rvs(n, random_state=rng)
    return {"metric": (matrix := rotation * values @ rotation.T)}, matrix


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("kind", "n", "is_round"),
    [
        ("matrix", 10, False),
        ("weights", 10, False),
        ("matrix", 10, True),
        ("weights", 120, False),
        ("factors", 120, False),
    ],
)
def test_a_nearly_singular_metric_costs_no_accuracy(kind, n, is_round, rng):
    """The answer is planted on a face along which the objective is well curved."""
    options, matrix = nearly_singular(rng, kind, n)
    x, rows = rng.uniform(-1, 1, n), rng.normal(size=(4, n))
    if is_round:
        sets, force = dj.Ball(np.linalg.norm(x)), 0.3 * x
    else:
        signs = np.sign(x) * (np.arange(n) % 5 < 3)
        x = np.where(signs == 0, x, signs)
        sets = dj.Box(-1, 1) & dj.Polyhedron(rows, upper=rows @ x)
        force = signs * rng.uniform(0.1, 1, n) + rng.uniform(0.1, 1, 4) @ rows
    linear = -matrix @ x - force
    solution = dj.solve(np.zeros(n), sets, linear=linear, **options)
    assert solution.converged
    close(solution.value, x, 1e-8)
    close(solution.distance_bound, x @ matrix @ x + 2 * linear @ x, 1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["default", "increments"])
def test_a_quadratic_program_is_cvxpys(method, rng):
    metric, (x0, linear) = random_metric(rng, 5), rng.normal(size=(2, 5))
    metric[0, 1:] = metric[1:, 0] = 0  # so that only its bounds hold this entry
    row = np.array([0.0, 1, 2, -1, 0])
    expected = cvxpy_projection(
        x0, lambda x: [x >= -0.5, x <= 2, row @ x <= 0, linear @ x], metric=metric
    )
    sets = dj.Box(-0.5, 2) & dj.Halfspace(row, 0)
    found = dj.solve(x0, sets, metric=metric, linear=linear, method=METHODS[method])
    close(found.value, expected, 1e-7)
    objective = (expected - x0) @ metric @ (expected - x0) + 2 * linear @ expected
    close(found.distance_bound, objective, 1e-6)


SUM = dj.Hyperplane(np.ones(8), 1)
ROWS = np.random.default_rng(1).normal(size=(4, 8))
WITH_A_FIXED_SUM = {
    "closed form": (dj.Simplex(), {}),
    "searched": (dj.Simplex() & dj.Box(upper=0.3), {}),
    "curved": (SUM & dj.Ball(1), {}),
    "active set": (SUM & dj.Polyhedron(ROWS, upper=ROWS.mean(1) + 0.1), {}),
    "iterating": (dj.Simplex() & dj.Ball(0.5), {}),
    "cyclic": (dj.Simplex() & dj.Ball(0.5), {"method": dj.Cyclic()}),
}


@pytest.mark.sweep
@pytest.mark.usefixtures("jax_defaults")
@pytest.mark.parametrize("name", WITH_A_FIXED_SUM)
def test_a_price_on_a_fixed_sum_changes_nothing(name, rng):
    """In float32, x0 − q has lost the point. At the last price, so has float64."""
    (sets, options), (x0, cotangent) = WITH_A_FIXED_SUM[name], rng.normal(size=(2, 8))

    def loss(x0, price):
        solution = dj.solve(x0, sets, linear=jnp.full(8, price), **options)
        return cotangent @ solution.value, solution

    prices = jnp.array([0, 30, -1e3, 1e5, -1e6, 1e9, 1e15])
    run = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))
    gradients, solutions = run(x0 / 2, prices)
    assert status(solutions) == 6 * ["CONVERGED"] + ["MAX_STEPS"]
    close(solutions.value[:6] - solutions.value[0], 0, 2e-5)
    close(gradients[:6] - gradients[0], 0, 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("jax_defaults")
def test_a_masked_cost_needs_no_metric():
    costs = jnp.array([1e30, 0.1, -0.1])
    for sets in dj.Simplex(), dj.Simplex() & dj.Ball(0.9):
        close(dj.project(jnp.zeros(3), sets, linear=costs), [0, 0.4, 0.6], 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("jax_defaults")
def test_a_weak_weight_costs_a_lone_cone_no_accuracy(rng):
    rays, linear = np.float32(rng.normal(size=(3, 6))), np.float32(rng.normal(size=6))
    linear -= rays.sum(axis=0)
    for weakest in 1e-4, 1e-8:
        weights = np.array([1, 1, 1, 1, 1, weakest])
        roots = np.sqrt(weights)
        expected = scipy.optimize.nnls((rays * roots).T, -linear / roots)[0] @ rays
        found = dj.project(np.zeros(6), dj.Cone(rays), weights=weights, linear=linear)
        close(found, expected, 1e-4 * np.abs(expected).max())


def test_it_moves_every_leaf():
    point = {"boxed": jnp.array([0.0, 0.5]), "free": jnp.array(1.0)}
    sets = dj.Preimage(lambda p: p["boxed"], dj.Box(0, 1))

    def solve(linear):
        return dj.solve(point, sets, weights=2.0, linear=linear)

    linear = {"boxed": jnp.array([1.0, -0.5]), "free": jnp.array(4.0)}
    close(solve(linear).value, {"boxed": np.array([0, 0.75]), "free": -1})
    close(solve(linear).distance_bound, 2 * (0.25**2 + 4) + 2 * (-0.375 - 4))
    slopes = jax.grad(lambda q: sum(map(jnp.sum, solve(q).value.values())))(linear)
    close(slopes, {"boxed": np.array([0, -0.5]), "free": -0.5})


def test_it_reaches_layers_optimisers_and_labels():
    layer = dj.Projection(dj.Box(0, 1), linear=[-1.0, 0.25])
    close(layer(jnp.full(2, 0.5)), [1, 0.25])
    close(layer(jnp.full(2, 0.5), linear=-0.25), [0.75, 0.75])
    transform, params = dj.constrain(dj.Box(0, 1), linear=0.25), jnp.array([0.1, 0.5])
    updates, _ = transform.update(0 * params, transform.init(params), params)
    close(optax.apply_updates(params, updates), [0, 0.25])
    point, linear = pd.Series({"a": 0.5, "b": 0.5}), pd.Series({"b": 0.25, "a": -1})
    close(dj.project(point, dj.Box(0, 1), linear=linear), [1, 0.25])


@pytest.mark.slow
def test_a_masked_cost_and_a_bad_one_harm_nothing_else():
    metric = np.eye(3) + 0.5
    costs = np.array([[1e12, 0.1, -0.1], [np.nan, 0, 0], [1.0, 1, 1]])

    def solve(linear):
        return dj.solve(np.zeros(3), dj.Simplex(), metric=metric, linear=linear)

    solutions = jax.vmap(solve)(costs)
    assert status(solutions) == ["CONVERGED", "INVALID_INPUT", "CONVERGED"]
    close(solutions.value[::2], [[0, 0.4, 0.6], [1 / 3] * 3])
    with pytest.raises(ValueError, match="`linear` must be finite"):
        solve(costs[1])
    with pytest.raises(ValueError, match="`linear` must be a scalar or fit"):
        solve(costs[::2])


@pytest.mark.skipif(not 1 < usable_cores() <= 4, reason="only so few cores deadlock")
def test_a_batch_of_programs_makes_no_call_that_can_deadlock():
    """`benchmarks/structured.py --repeat` runs this program for long."""

    def loss(metric, linear):
        return dj.project(0 * linear, dj.Box(-1, 1), metric=metric, linear=linear).sum()

    gradients = jax.jit(jax.vmap(jax.grad(loss, (0, 1))))
    module = gradients.lower(np.zeros((48, 100, 100)), np.zeros((48, 100))).as_text()
    calls = re.findall(r"@lapack_\w(potrf|trsm).* : \((.*)\) ->", module)
    assert calls
    for _, operands in calls:
        *batch, _, columns = map(int, re.findall(r"(\d+)x", operands.split(",")[-1]))
        assert np.prod(batch) == 1 or np.prod(batch) * columns * 100**2 <= LAPACK_TASK
