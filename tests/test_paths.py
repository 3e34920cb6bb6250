"""What must hold on every path: failures reach gradients, and nothing leaks."""

import gc
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close
from paths import PROBLEMS, arguments, masked_gradients

import dykstra_jax as dj

pytestmark = pytest.mark.usefixtures("jax_defaults")


@pytest.fixture
def small_heap():
    """Each check for leaks walks over every object that is not frozen."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.sweep(4)
@pytest.mark.usefixtures("small_heap")
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_failure_reaches_its_gradients_unless_masked_and_no_tracer_leaks(name):
    with jax.checking_leaks():
        by_point, by_top = jax.jit(partial(masked_gradients, name))(*arguments())
    assert np.isnan(by_point[3]).all()
    assert np.isnan(by_top[3]) or name == "cone"  # whose infinity is no function of it
    close(np.append(by_point[6], by_top[6]), 0, 0)
    assert np.isfinite(np.delete(np.c_[by_point, by_top], 3, axis=0)).all()


@pytest.mark.parametrize("name", PROBLEMS)
def test_optaxs_helpers_take_the_state(name):
    x0, sets, options = PROBLEMS[name](jnp.ones(6), 1.0)
    transform = dj.constrain(sets, **options)
    state = transform.init(x0)
    assert state.state.size > 0
    assert eqx.tree_equal(transform.init(jax.eval_shape(lambda: x0)), state)
    assert eqx.tree_equal(optax.tree_map_params(transform, jnp.ones_like, state), state)
    unused = optax.partition({"used": optax.identity(), "unused": transform}, "used")
    assert eqx.tree_equal(unused.update(x0, unused.init(x0), x0)[0], x0)


def empty(x, top=0.1):
    return dj.project(x, dj.Simplex() & dj.Box(upper=top))


def test_apply_if_finite_sees_a_failure():
    x = jnp.array([0.1, 0.2, 0.3])
    gradient = jax.jit(jax.grad(lambda x: empty(x)[0]))(x)
    optimiser = optax.apply_if_finite(optax.sgd(1.0), 5)
    assert optimiser.update(gradient, optimiser.init(x))[1].notfinite_count == 1


def test_a_failure_reaches_the_arrays_that_a_function_is_given():
    def first_entry(matrix, radius):
        rows = dj.Preimage(jax.tree_util.Partial(jnp.matmul, matrix), dj.Box(lower=5))
        ball = dj.FromProjection(optax.projections.projection_l2_ball, radius)
        return dj.project(np.zeros(3), rows & ball)[0]

    gradients = jax.jit(jax.grad(first_entry, (0, 1)))(jnp.eye(3) + 0.1, 1.0)
    assert all(np.isnan(own).all() for own in gradients)


def test_a_failure_reaches_tangents_and_second_derivatives():
    @jax.jit
    def derivatives(x, counts):
        tangent = jax.jvp(empty, (x,), (counts * jnp.array([1.0, -1, 0]),))[1]
        return tangent, jax.hessian(lambda x: jnp.where(counts, empty(x), 0)[0] ** 2)(x)

    assert all(np.isnan(own).all() for own in derivatives(jnp.ones(3), True))
    for own in derivatives(jnp.ones(3), False):
        close(own, 0, 0)


def test_a_failure_spares_the_leaves_that_no_set_touches():
    sets = dj.Preimage(lambda p: p["w"], dj.Simplex() & dj.Box(upper=0.1))
    loss = lambda p: sum(map(jnp.sum, dj.project(p, sets).values()))  # noqa: E731
    gradient = jax.jit(jax.grad(loss))({"w": jnp.ones(3), "b": jnp.ones(2)})
    assert np.isnan(gradient["w"]).all()
    close(gradient["b"], 1, 0)
