"""The layer and the optax transform, in the libraries that people train with."""

import io
import logging

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import checked_value, close, cvxpy_projection

import dykstra_jax as dj


@pytest.fixture(autouse=True)
def promotion_as_other_libraries_expect():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def bounds():
    return dj.Box(jnp.array([1.0, -np.inf]), jnp.array([np.inf, 0.0]))


def model_with(seed, learn=False, constraint=bounds):
    linear = eqx.nn.Linear(2, 2, key=jax.random.key(seed))
    return eqx.nn.Sequential(
        [linear, dj.Projection(constraint(), learn, weights=[1, 2])]
    )


def train(model, is_parameter=eqx.is_array):
    optimiser = optax.adamw(0.1, weight_decay=0.1)

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(lambda m: jnp.sum(jax.vmap(m)(jnp.eye(2)) ** 2))(model)
        updates, state = optimiser.update(grads, state, eqx.filter(model, is_parameter))
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, is_parameter))
    for _ in range(3):
        model, state = step(model, state)
    return model


@pytest.mark.parametrize(
    ("build", "is_parameter"),
    [(model_with, eqx.is_array), (eqx.filter_jit(model_with), eqx.is_inexact_array)],
    ids=["concrete", "traced"],
)
def test_weight_decay_leaves_the_constraint_alone(build, is_parameter):
    before = build(0)
    after = train(before, is_parameter)
    assert not np.array_equal(after[0].weight, before[0].weight)
    np.testing.assert_array_equal(after[1].constraint.lower, [1, -np.inf])
    np.testing.assert_array_equal(after[1].constraint.upper, [np.inf, 0])


def test_a_learned_constraint_moves_and_keeps_its_absent_bounds():
    layer = train(model_with(0, learn=True))[1]
    assert layer.constraint.lower[0] < 0.8
    close(layer(jnp.array([1e25, -1e25])), [1e25, -1e25], 1e10)


def test_a_layer_passes_through_plain_jit_with_an_extra_set():
    def on_line(layer, total):
        return layer(jnp.array([2.0, 0.0]), dj.Hyperplane([1, 1], total))

    batched = jax.jit(jax.vmap(on_line, (None, 0)))
    close(
        batched(dj.Projection([dj.Box(0, 1)]), jnp.array([0.5, 1.5])),
        [[0.5, 0], [1, 0.5]],
    )


@pytest.mark.parametrize("learn", [False, True])
def test_a_model_survives_serialisation(learn):
    model, file = train(model_with(0, learn)), io.BytesIO()
    eqx.tree_serialise_leaves(file, model)
    file.seek(0)
    assert eqx.tree_equal(
        eqx.tree_deserialise_leaves(file, model_with(1, learn)), model
    )


def test_constrain_keeps_parameters_feasible_and_finds_the_optimum():
    target = {"w": jnp.array([2.0, 1.0, -1.0]), "b": jnp.array(-3.0)}
    feasible = dj.Preimage(lambda p: p["w"], dj.Simplex()) & dj.Box(-1, 0.7)
    optimiser = optax.chain(optax.sgd(0.3), dj.constrain(feasible))

    def step(carry, _):
        params, state = carry
        grads = jax.tree.map(jnp.subtract, params, target)
        updates, state = optimiser.update(grads, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params["w"]

    start = jax.tree.map(jnp.zeros_like, target)
    (params, _), path = jax.lax.scan(step, (start, optimiser.init(start)), length=30)
    close(path.sum(axis=1), 1)
    close(params, {"w": np.array([0.7, 0.3, 0]), "b": -1})
    with pytest.raises(ValueError, match="params"):
        optimiser.update(start, optimiser.init(start))


def test_constrain_on_an_equinox_model():
    params = eqx.filter(eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0)), eqx.is_array)
    optimiser = dj.constrain(dj.NonNegative())
    updates, _ = optimiser.update(params, optimiser.init(params), params)
    close(
        eqx.apply_updates(params, updates).layers[0].weight,
        2 * params.layers[0].weight.clip(0),
    )


@pytest.mark.slow
def test_a_warm_start_carried_through_scan_saves_steps(rng):
    feasible = dj.Polyhedron(rng.normal(size=(40, 20)), upper=1)
    path = 3 * rng.normal(size=20) + 1e-5 * rng.normal(size=(10, 20)).cumsum(axis=0)

    def step(state, x0):
        solution = dj.solve(x0, feasible, init=state)
        return solution.state, solution

    cold = jax.vmap(lambda x0: dj.solve(x0, feasible))(path)
    _, warm = jax.lax.scan(step, cold.state[0], path)
    close(warm.value, cold.value)
    assert warm.num_steps[0] == 0
    assert warm.num_steps.sum() < 0.7 * cold.num_steps.sum()


@pytest.mark.parametrize("wrap", [lambda f: f, eqx.filter_jit], ids=["eager", "jit"])
def test_new_values_do_not_recompile(wrap, caplog, rng):
    project = wrap(lambda x, sets, tol: dj.project(x, sets, tol=tol))

    def call(size):
        ball = dj.FromProjection(optax.projections.projection_l2_ball, 1.5 * size)
        rows = dj.Polyhedron(rng.normal(size=(3, 4)), None, size)
        project(
            rng.normal(size=4), rows & dj.Box(-size, size) & ball, np.array(1e-9 * size)
        )

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        call(1)
        assert "Compiling" in caplog.text
        caplog.clear()
        call(2.5)
        assert "Compiling" not in caplog.text


OPTAX = {
    "non_negative": ((), lambda x: [x >= 0]),
    "box": ((-0.5, 0.5), lambda x: [x >= -0.5, x <= 0.5]),
    "hypercube": ((0.8,), lambda x: [x >= 0, x <= 0.8]),
    "simplex": ((1.5,), lambda x: [x >= 0, sum(x) == 1.5]),
    "l1_ball": ((1.5,), lambda x: [cp.norm1(x) <= 1.5]),
    "l2_ball": ((0.9,), lambda x: [sum(x**2) <= 0.81]),
    "linf_ball": ((0.5,), lambda x: [x >= -0.5, x <= 0.5]),
    "vector": (
        ([1.0, 2, 0, 1],),
        lambda x: [x[1] == 2 * x[0], x[2] == 0, x[3] == x[0]],
    ),
    "hyperplane": (([1.0, 2, 0, 1], 0.5), lambda x: [x[0] + 2 * x[1] + x[3] == 0.5]),
    "halfspace": (([1.0, 2, 0, 1], 0.5), lambda x: [x[0] + 2 * x[1] + x[3] <= 0.5]),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", OPTAX)
def test_every_convex_optax_projection(name, rng):
    arguments, describe = OPTAX[name]
    own = dj.FromProjection(
        getattr(optax.projections, f"projection_{name}"), *arguments
    )
    x0, a = np.array([2.0, 1.1, -1.3, 0.2]), np.array([1.0, 0.5, 0.1, -1])
    value = checked_value(
        lambda x: dj.project(x, own & dj.Halfspace(a, 0.1)), x0, rng, order=1
    )
    close(value, cvxpy_projection(x0, lambda x: [*describe(x), a @ x <= 0.1]), 1e-7)


@pytest.mark.slow
def test_closed_over_values_batch_and_differentiate(rng):
    def project(radius):
        def shrink(tree):
            return optax.projections.projection_l2_ball(tree, radius)

        sets = dj.FromProjection(shrink) & dj.Preimage(
            lambda p: p["b"] - radius / 2, dj.Box(upper=0)
        )
        return dj.project({"a": 3.0, "b": 4.0}, sets)["a"]

    radii = np.array([1.0, 2.0])
    close(checked_value(jax.vmap(project), radii, rng, order=1), radii * 0.75**0.5)
