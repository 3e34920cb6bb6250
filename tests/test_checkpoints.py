"""What users stored must keep opening. Never edit these expectations: migrate."""

import io

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import close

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
