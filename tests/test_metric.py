"""Distances under a full matrix."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from catalogue import CATALOGUE
from helpers import (
    METHODS,
    check_exports,
    checked_value,
    close,
    cvxpy_projection,
    iterating,
    random_metric,
    status,
)

import dykstra_jax as dj

COUPLED = np.array([[2.0, 1], [1, 2]])


@pytest.mark.sweep
@pytest.mark.parametrize("method", METHODS)
def test_a_bound_drags_the_other_entry_along(method):
    x = dj.project(
        [1, 1], dj.Box(upper=[0, None]), metric=COUPLED, method=METHODS[method]
    )
    close(x, [0, 1.5], 1e-6)
    assert x[0] <= 0


@pytest.mark.sweep
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_set(name, rng):
    case = CATALOGUE[name]
    x0 = 2 * rng.normal(size=case.shape)
    metric, skew = random_metric(rng, x0.size), rng.normal(size=(x0.size, x0.size))
    expected = cvxpy_projection(
        x0, lambda x: case.describe(x, *case.parameters), metric=metric
    )
    x = dj.project(x0, case.build(*case.parameters), metric=metric + skew - skew.T)
    close(x, expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [None, 1.2])
def test_derivatives_in_every_array(radius, rng):
    x0, A, metric = (
        2 * rng.normal(size=5),
        rng.normal(size=(4, 5)),
        random_metric(rng, 5),
    )

    def project(arguments):
        x0, A, bound, metric = arguments
        point = {"a": x0[:2], "b": x0[2:]}
        sets = [dj.Polyhedron(A, upper=bound), dj.Box(-0.7, bound + 0.3)]
        x = dj.project(point, sets + [dj.Ball(radius)] * bool(radius), metric=metric)
        return jnp.concatenate([x["a"], x["b"]])

    def constraints(x):
        return [A @ x <= 0.4, x >= -0.7, x <= 0.7, cp.norm(x) <= (radius or 9)]

    arguments = (x0, A, 0.4, metric)
    value = checked_value(project, arguments, rng)
    close(value, cvxpy_projection(x0, constraints, metric=metric), 1e-7)
    assert np.abs(value).max() <= 0.7
    check_exports(project, arguments)


def check_bystanders():
    metric = np.eye(4) + np.diag([0.5, 0, 0], 1) + np.diag([0.5, 0, 0], -1)
    sets = dj.Halfspace([1, 1, 1, 0], 0) & dj.Box(lower=[None, None, 0, None])
    x0 = np.array([1, 0.4, -1e9, 3.3e20], np.float32)
    x = dj.project(x0, sets, metric=metric)
    close(x[:2], [0.3, -0.3], 1e-5)
    assert (x[2], x[3]) == (0, x0[3])


@pytest.mark.slow
def test_bystanders_change_nothing():
    check_bystanders()
    with iterating():
        check_bystanders()


def test_a_shared_metric_is_factorised_once():
    def project(x0):
        return dj.project(x0, dj.Box(0, 1), metric=COUPLED)

    program = jax.jit(jax.vmap(project)).trace(np.ones((50, 2))).jaxpr
    lines = [line for line in str(program).splitlines() if "= cholesky" in line]
    assert "f64[2,2] = " in lines[0]
    assert not any("f64[50,2,2] = " in line for line in lines)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"metric": [[1, 2], [2, 1]]}, "positive semidefinite.*-1"),
        ({"metric": [[1, 0], [0, np.nan]]}, "finite"),
        ({"metric": COUPLED, "weights": 2}, "exclude each other"),
        ({"metric": [1, 2]}, "square matrix"),
        ({"metric": np.eye(3)}, "each of the 2 entries"),
    ],
)
def test_mistakes_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        dj.project([1, 1], dj.Box(0, 1), **options)


@pytest.mark.slow
@pytest.mark.parametrize("other", [dj.Halfspace([0, 1], 9), dj.Ball(9)])
def test_a_bad_metric_harms_no_other_example(other):
    metrics = np.array([COUPLED, [[1, 2], [2, 1]], np.ones((2, 2)), np.nan * COUPLED])

    def loss(metrics, bound):
        sets = dj.Halfspace([1, 0], bound) & other
        solutions = jax.vmap(lambda M: dj.solve([1, 1], sets, metric=M))(metrics)
        return solutions.value[:, 1].sum(), solutions

    (by_metric, by_bound), solutions = jax.jit(jax.grad(loss, (0, 1), True))(
        metrics, 0.0
    )
    assert status(solutions) == ["CONVERGED"] + 3 * ["INVALID_INPUT"]
    close(by_bound, -0.5)
    close(by_metric, [[[0, 0.25], [0.25, -0.25]]] + 3 * [np.zeros((2, 2))])


def test_a_labelled_metric_follows_its_labels():
    metric = pd.DataFrame([[2.0, 1], [1, 4]], index=["b", "a"], columns=["b", "a"])
    x0 = pd.Series({"a": 1.0, "b": 1.0})
    close(dj.project(x0, dj.Box(upper=[0, None]), metric=metric), [0, 1.5])


@pytest.mark.slow
def test_the_layer_and_constrain_take_it():
    bound, x0 = dj.Box(upper=[0, None]), jnp.ones(2)
    layer = dj.Projection(bound, metric=COUPLED)
    close(layer(x0), [0, 1.5])
    close(layer(x0, metric=[[2, 1], [1, 1]]), [0, 2])
    transform = dj.constrain(bound, metric=COUPLED)
    updates, _ = transform.update(x0, transform.init(0 * x0), 0 * x0)
    close(optax.apply_updates(0 * x0, updates), [0, 1.5])


@pytest.mark.slow
def test_a_warm_start_saves_steps(rng):
    sets = dj.Box(-0.5, 0.5) & dj.Ball(0.9) & dj.Hyperplane(1, 0.3)
    x0, metric = 3 * rng.normal(size=6), random_metric(rng, 6)
    solve = jax.jit(lambda state: dj.solve(x0, sets, metric=metric, init=state))
    cold = solve(np.zeros(13))
    warm = solve(cold.state)
    close(warm.value, cold.value)
    assert 2 * warm.num_steps < cold.num_steps
    close(cold.distance_bound, (cold.value - x0) @ metric @ (cold.value - x0), 1e-6)
