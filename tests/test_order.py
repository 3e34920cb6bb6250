"""`Cyclic` in a random order."""

import collections
import copy
import itertools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import checked_value, close, cvxpy_projection, status

import dykstra_jax as dj

KEYS = jax.random.split(jax.random.key(0), 8)
CORNER = dj.Halfspace([-1, -1], -10) & dj.Box([3, 0], [10, 4])


def ball(z):
    return z / max(np.linalg.norm(z), 1)


def halfspace(normal):
    return lambda z: z - normal * max(normal @ z + 1, 0) / (normal @ normal)


def dykstras_cycle(x, increments, projections, order):
    increments = list(increments)
    for i in order:
        z = x + increments[i]
        x = projections[i](z)
        increments[i] = z - x
    return x, increments


def test_each_cycle_is_dykstras_in_a_new_order_of_sets_and_rows(rng):
    """The sets do not meet, so that the order shows in every cycle."""
    normals, x = np.eye(3) + 0.3 * rng.normal(size=(3, 3)), rng.normal(size=3)
    sets = dj.Polyhedron(normals, upper=-1) & dj.Ball(0.2)
    projections = [*map(halfspace, normals), lambda z: 0.2 * ball(z / 0.2)]
    rows = list(itertools.permutations(range(3)))
    orders = [(3, *own) for own in rows] + [(*own, 3) for own in rows]
    found = dj.history(x, sets, 600, method=dj.Cyclic(key=KEYS[0])).value
    increments, seen = np.zeros((4, 3)), collections.Counter()
    for value in np.asarray(found):
        ends = [dykstras_cycle(x, increments, projections, own) for own in orders]
        best = np.argmin([np.abs(end[0] - value).max() for end in ends])
        x, increments = ends[best]
        close(value, x)
        seen[best] += 1
    assert len(seen) == 12 and max(seen.values()) < 80  # 50 are expected of each


def test_the_same_key_gives_the_same_iterates_also_in_a_batch(rng):
    x0, sets = rng.normal(size=6), dj.CutCone(4) & dj.Ball()

    @jax.jit
    def iterates(key):
        polyhedron = dj.Polyhedron(np.cos(np.arange(48).reshape(8, 6) ** 2), upper=-1)
        return dj.history(x0, polyhedron & sets, 5, method=dj.Cyclic(key=key)).value

    batch = jax.vmap(iterates)(KEYS)
    close(batch, [iterates(key) for key in KEYS], 1e-12)
    close(iterates(jax.random.key_data(KEYS[3])), iterates(KEYS[3]), 0)
    assert len(np.unique(batch.reshape(len(KEYS), -1), axis=0)) == len(KEYS)


@pytest.mark.parametrize("stop", ["increments", "distance", "certified"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_rule_outlasts_the_stall(stop, dtype):
    def solve(method):
        return dj.solve(np.array([-49, 50], dtype), CORNER, method=method)

    with jax.enable_x64(dtype == "float64"):
        found = jax.vmap(solve)(dj.Cyclic(stop, KEYS))
    assert set(status(found)) == {"CONVERGED"} and len(np.unique(found.num_steps)) > 1
    close(found.value, 8 * [[6, 4]], {"float32": 1e-4, "float64": 1e-6}[dtype])


def test_both_bounds_hold_in_every_cycle(rng):
    A, x0 = rng.normal(size=(9, 5)), 3 * rng.normal(size=5)
    sets = dj.Polyhedron(A, upper=1) & dj.Box(-1, 1)
    answer = cvxpy_projection(x0, lambda x: [A @ x <= 1, x >= -1, x <= 1])
    rows = jax.vmap(lambda m: dj.history(x0, sets, 200, method=m))(dj.Cyclic(key=KEYS))
    errors = np.linalg.norm(np.asarray(rows.value) - answer, axis=-1)
    assert np.all(errors <= rows.error_bound + 1e-9)
    assert np.all(rows.error_bound[:, -1] < 1e-6)
    # Birgin and Raydan's Theorem 1: each cycle gains at least the increments' change.
    gains = np.diff(rows.distance_bound, axis=1)
    assert np.all(gains >= rows.increment_change[:, 1:] - 1e-10)
    close(rows.distance_bound[:, -1], np.sum((answer - x0) ** 2), 1e-7)


@pytest.mark.parametrize("metric", [None, dj.KL()])
def test_an_empty_set_is_proven_so(metric, rng):
    A = rng.normal(size=(5, 4))
    A[4] = -A[:4].sum(0)
    sets = dj.Polyhedron(A, upper=-1) & dj.Box(upper=50)

    def solve(method):
        return dj.solve(np.ones(4), sets, metric=metric, method=method)

    assert set(status(jax.vmap(solve)(dj.Cyclic(key=KEYS)))) == {"INFEASIBLE"}
    assert status(solve(dj.Cyclic())) == ["INFEASIBLE"]


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{"weights": [1, 2, 3, 4]}, {"metric": dj.KL()}])
def test_the_limit_and_its_derivatives_are_the_default_methods(options, rng):
    x0, A = rng.uniform(0.5, 3, 4), rng.normal(size=(3, 4))

    def layer(arguments, method=dj.Cyclic(key=KEYS[0])):  # noqa: B008
        x0, A = arguments
        soft = dj.Soft(dj.Halfspace(A[0] + 1, 0), 0.3)
        sets = dj.Polyhedron(A, upper=0.2) & dj.Simplex(2) & soft
        return dj.project(x0, sets, method=method, **options)

    close(checked_value(layer, (x0, A), rng), layer((x0, A), dj.Accelerated()), 1e-7)


@pytest.mark.usefixtures("jax_defaults")
def test_a_traced_key_under_kl_in_float32():
    logits = np.float32(np.cos(np.arange(9).reshape(3, 3) ** 2))

    def plan(method):
        return dj.project(
            logits, dj.DoublyStochastic(), metric=dj.KL(True), method=method
        )

    close(jax.vmap(plan)(dj.Cyclic(key=KEYS)), 8 * [plan(dj.Accelerated())], 1e-5)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_layers_and_optimisers_hold_a_key(impl):
    method = dj.Cyclic(key=jax.random.key(5, impl=impl))
    x0 = jnp.array([-49.0, 50])
    expected = dj.solve(x0, CORNER, method=method)
    layer = dj.Projection(CORNER, method=method)
    assert not jax.tree.leaves(layer)
    for own in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert eqx.tree_equal(own.solve(x0), expected)
    assert pickle.loads(pickle.dumps(method)) == method
    transform = dj.constrain(CORNER, method=method)
    updates, _ = transform.update(0 * x0, transform.init(x0), x0)
    close(optax.apply_updates(x0, updates), [6, 4], 1e-6)


def test_mistakes_name_their_cause():
    for key in (0, [0, 1], jnp.zeros(2), True):
        with pytest.raises(TypeError, match="must be a random key"):
            dj.Cyclic(key=key)
    with pytest.raises(ValueError, match="`stop` must be one of"):
        dj.Cyclic(KEYS[0])
    with pytest.raises(ValueError, match=r"one key, but got a batch of shape \(8,\)"):
        dj.solve([0.0, 0], CORNER, method=dj.Cyclic(key=KEYS))
    with pytest.raises(ValueError, match="needs a polyhedron"):
        dj.solve([0.0, 0], CORNER & dj.Ball(9), method=dj.Cyclic("certified", KEYS[0]))
