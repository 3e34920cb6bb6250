"""What users stored must keep opening. Never edit these expectations: migrate."""

import io
import pickle
import sys
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import close
from stored import write, write_entropic, write_soft, write_structured

import dykstra_jax as dj

A = [[1, 2], [3, 4]]
# Each set, as a function of a multiplier on its values, and its leaves as stored.
STORED = [
    (lambda k: dj.Box(k, 2 * k), [1, 2]),
    (lambda k: dj.Halfspace([k, 2 * k], 3 * k), [[1, 2], 3]),
    (lambda k: dj.Hyperplane([k, 2 * k], 3 * k), [[1, 2], 3]),
    (lambda k: dj.Affine(np.multiply(k, A), 5 * k), [A, 5]),
    (lambda k: dj.Polyhedron(np.multiply(k, A), 5 * k, 6 * k), [A, 5, 6]),
    (
        lambda k: dj.Cone(scipy.sparse.coo_array([[0, 7 * k]])),
        [[7], np.int32([0]), np.int32([1])],
    ),
    (lambda k: dj.Span(np.multiply(k, A)), [A]),
    (
        lambda k: dj.Ball(k, 2 * k) & dj.L1Ball(3 * k, 4 * k) & dj.Simplex(5 * k),
        [1, 2, 3, 4, 5],
    ),
    (lambda k: dj.NConvex(1, [k, 2 * k]), [[1, 2]]),
    (lambda k: dj.PSD(k) & dj.Correlation(k / 4), [1, 0.25]),
    (lambda k: dj.FixedEntries([True, False], k), [np.array([True, False]), 1]),
    (lambda k: dj.Preimage(jax.numpy.sum, dj.Box(k, 2 * k)), [1, 2]),
    (lambda k: dj.FromProjection(jax.numpy.maximum, 1.0 * k), [1]),
    (lambda k: dj.Nonlinear(jax.numpy.hypot, dj.Box(k, 2 * k), 3.0 * k), [1, 2, 3]),
]


@pytest.mark.parametrize(("build", "leaves"), STORED)
def test_a_stored_layer_opens(build, leaves):
    file = io.BytesIO()
    for leaf in leaves:
        np.save(file, leaf if isinstance(leaf, np.ndarray) else np.array(leaf, float))
    file.seek(0)
    opened = eqx.tree_deserialise_leaves(file, dj.Projection(build(2), learn=True))
    assert eqx.tree_equal(opened.constraint, build(1))
    assert not file.read()


def test_a_frozen_layer_stores_nothing():
    assert not jax.tree.leaves(dj.Projection(dj.Box(0, 1), weights=[1, 2], tol=1e-3))


def test_a_stored_state_still_holds_the_answer():
    """One multiplier for each unit row, in the order of the sets."""
    sets = dj.Box(upper=1) & dj.Affine([[0, 2, 0], [0, 0, 4]], 0) & dj.Ball(5)
    stored = np.array([2.0, 0, 0, -4, 0.5, 0, 0, 0])
    solution = dj.solve([3, -4, 0.5], sets, init=stored)
    assert solution.num_steps == 0
    close(solution.state, stored)
    close(jax.tree.leaves(dj.constrain(sets).init(np.ones(3)))[0], np.zeros(8))


@pytest.fixture(scope="module")
def version_1():
    with mock.patch.dict(sys.modules, write=write):
        return pickle.loads(
            Path(write.__file__).with_name("version_1.pickle").read_bytes()
        )


def test_pickled_sets_and_methods_open(version_1):
    for opened, (built, _) in zip(version_1["sets"], write.sets(), strict=True):
        assert eqx.tree_equal(opened, built)
    assert version_1["methods"] == [
        dj.Accelerated(False),
        dj.Cyclic("distance"),
        dj.Paired(False),
        dj.Simultaneous(),
    ]
    assert version_1["status"] is dj.Status.INFEASIBLE
    now = dj.history(write.VECTOR, dj.Ball() & dj.NonNegative(), 2)
    assert eqx.tree_equal(version_1["history"], now, rtol=1e-12, atol=1e-12)


@pytest.mark.sweep
@pytest.mark.parametrize("index", range(3))
def test_a_pickled_solution_has_todays_multipliers(index, version_1):
    constraint, old = version_1["intersections"][index]
    _, x0, weights = write.intersections()[index]
    new = dj.solve(x0, constraint, weights=weights, init=old.state)
    assert new.converged
    assert new.num_steps <= 8
    close(new.value, old.value)
    close(new.state, old.state, 1e-7)
    close(new.distance_bound, old.distance_bound, 1e-7)


def test_a_stored_optimiser_goes_on(version_1):
    pickled, checkpoint, expected = version_1["optimiser"]
    params, optimiser = jax.tree.map(jax.numpy.asarray, write.TREE), write.optimiser()
    loaded = eqx.tree_deserialise_leaves(io.BytesIO(checkpoint), optimiser.init(params))
    for state in (pickled, loaded):
        close(optimiser.update(params, state, params)[0], expected)


@pytest.mark.parametrize("learn", [False, True])
def test_a_stored_model_opens(learn, version_1):
    pickled, checkpoint, expected = version_1["models"][learn]
    loaded = eqx.tree_deserialise_leaves(io.BytesIO(checkpoint), write.model(learn))
    for model in (pickled, loaded):
        close(model(jax.numpy.asarray(write.VECTOR)), expected)
    if not learn:
        assert pickled[1] == loaded[1]


@pytest.fixture(scope="module")
def with_soft():
    file = Path(write.__file__).with_name("version_1_soft.pickle")
    return pickle.loads(file.read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("index", range(4))
def test_pickled_soft_and_labelled_sets_open_with_their_layers(index, with_soft):
    (opened, old), (built, options) = (
        with_soft["problems"][index],
        write_soft.problems()[index],
    )
    assert eqx.tree_equal(opened, built)
    new = dj.solve(write_soft.POINT, opened, init=old.state, **options)
    assert new.converged
    assert new.num_steps <= 8
    close(new.value, old.value)
    close(new.state, old.state, 1e-7)
    for k in (2 * index, 2 * index + 1):
        (pickled, checkpoint, expected), layer = (
            with_soft["layers"][k],
            write_soft.layers()[k],
        )
        assert (
            pickled
            == layer
            == eqx.tree_deserialise_leaves(io.BytesIO(checkpoint), layer)
        )
        close(pickled(write_soft.POINT), expected)


def test_a_stored_optimiser_with_soft_sets_goes_on(with_soft):
    state, expected = with_soft["optimiser"]
    params = jax.tree.map(jax.numpy.asarray, write_soft.POINT)
    close(write_soft.optimiser().update(params, state, params)[0], expected)
    built = [dj.Ball(axis=0), dj.SecondOrderCone(0), dj.Monotone(axis=0)]
    assert eqx.tree_equal(with_soft["with axes"], built)


@pytest.mark.slow
def test_stored_metrics_dynamics_and_patterns_open():
    file = Path(write.__file__).with_name("version_1_structured.pickle")
    stored, own = pickle.loads(file.read_bytes()), write_structured
    assert eqx.tree_equal(stored["parts"], (own.options(), own.dynamics(), own.band()))
    for (pickled, checkpoint, expected), layer in zip(
        stored["layers"], own.layers(), strict=True
    ):
        assert (
            pickled
            == layer
            == eqx.tree_deserialise_leaves(io.BytesIO(checkpoint), layer)
        )
        jax.tree.map(close, pickled(own.PLAN), expected)


def test_stored_entropic_layers_open_and_their_state_is_still_the_answer():
    file = Path(write.__file__).with_name("version_1_entropic.pickle")
    stored, own = pickle.loads(file.read_bytes()), write_entropic
    for (pickled, checkpoint, expected), layer in zip(
        stored["layers"], own.layers(), strict=True
    ):
        opened = eqx.tree_deserialise_leaves(io.BytesIO(checkpoint), layer)
        assert pickled == layer == opened
        close(pickled(own.POINT), expected)
    init = stored["solution"].state
    warm = dj.solve(own.POINT, own.feasible(), metric=dj.KL(), init=init)
    assert warm.converged and warm.num_steps <= 1 < stored["solution"].num_steps


def test_a_sparse_matrix_that_was_stored_without_its_pattern_regains_it():
    matrix = write_structured.band().A
    state = {k: v for k, v in vars(matrix).items() if k not in ("pattern", "was_seen")}
    (opened := object.__new__(type(matrix))).__setstate__(state)
    assert matrix.pattern is not None
    assert opened.pattern == matrix.pattern
