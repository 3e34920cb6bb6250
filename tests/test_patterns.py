"""A sparse pattern is structure: it survives `jit`, and decides what stays sparse."""

import io
import pickle

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from helpers import close, core_plan, cvxpy_projection
from jax.experimental.sparse import BCOO

import dykstra_jax as dj
from dykstra_jax._sparse_matrix import SparseMatrix


def differences(n, order=1):
    stencil = np.diff(np.eye(order + 1), order)[:, 0]
    return sp.diags_array(
        stencil, offsets=range(order + 1), shape=(n - order, n)
    ).tocoo()


def takes_chain(function, *arguments):
    return getattr(core_plan(function, *arguments).solver, "is_exact", False)


@pytest.mark.parametrize("n", [300, 3000])
def test_a_pattern_survives_as_an_argument_and_as_a_parameter(n):
    rates, x0 = dj.Polyhedron(differences(n), -0.1, 0.1), np.zeros(n)
    assert takes_chain(dj.project, x0, rates)
    assert takes_chain(dj.project, x0, pickle.loads(pickle.dumps(rates)))
    layer = dj.Projection(rates, learn=True)
    assert takes_chain(lambda layer: layer(x0), layer)
    shapes = [leaf.shape for leaf in jax.tree.leaves(layer)]
    assert shapes == [(2 * n - 2,)] * 3 + [()] * 2


@pytest.mark.slow
def test_a_checkpoint_may_bring_another_pattern(rng):
    order, x0 = rng.permutation(100), rng.normal(size=100)
    rows = differences(100)
    shuffled = sp.coo_array((rows.data, (rows.row, order[rows.col])), rows.shape)
    skeleton, stored = (
        dj.Projection(dj.Polyhedron(own, -0.01, 0.01), learn=True)
        for own in (rows, shuffled)
    )
    eqx.tree_serialise_leaves(file := io.BytesIO(), stored)
    with pytest.warns(
        RuntimeWarning, match="Build the set with the checkpoint's"
    ) as heard:
        loaded = eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), skeleton)
    assert len(heard) == 1
    project = eqx.filter_jit(lambda layer: layer(x0))
    for layer, matrix in [(skeleton, rows), (loaded, shuffled)]:
        expected = cvxpy_projection(x0, lambda x, own=matrix: [cp.abs(own @ x) <= 0.01])
        close(project(layer), expected, 1e-7)


def test_training_and_a_matching_checkpoint_raise_no_alarm(monkeypatch):
    """Nor does each step wait for its indices, to compare them."""
    layer = dj.Projection(dj.Polyhedron(differences(100), -1, 1), learn=True)
    eqx.tree_serialise_leaves(file := io.BytesIO(), layer)
    layer = eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), layer)
    optax.adam(1.0).init(layer)
    steps = [jax.jit(lambda own: own), eqx.filter_jit(lambda own: own)]
    for step in 2 * steps:
        layer = step(layer)
    monkeypatch.setattr(SparseMatrix, "visible_pattern", None)
    for step in 2 * steps:
        layer = step(layer)
    close(layer.constraint.A.values, differences(100).data)


def test_a_lost_pattern_is_named_with_its_mend():
    rows, x0 = differences(2000), np.zeros(2000)
    indices = np.stack([rows.row, rows.col], axis=1)

    def limited(values, indices):
        matrix = BCOO((values, indices), shape=rows.shape)
        return dj.project(x0, dj.Polyhedron(matrix, -0.1, 0.1))

    with pytest.warns(RuntimeWarning, match=r"jnp\.asarray\(indices\)"):
        assert not takes_chain(lambda values: limited(values, indices), rows.data)
    mended = jnp.asarray(indices)
    assert takes_chain(lambda values: limited(values, mended), rows.data)


@pytest.mark.parametrize("n", [100, 400, 1000, 1024, 1100, 10_000])
def test_a_band_is_never_made_dense(n):
    assert takes_chain(
        dj.project, np.zeros(n), dj.Soft(dj.Affine(differences(n, 2), 0), 5)
    )


@pytest.mark.slow
def test_a_trend_filter(rng):
    """The reference solves the dual, a least-squares problem with bounds."""
    grid, bends = np.linspace(0, 1, 1000), differences(1000, 2)
    line = np.interp(grid, [0, 0.3, 0.7, 1], [0, 3, -1, 2]) + rng.normal(size=1000) / 10
    solution = dj.solve(line, dj.Soft(dj.Affine(bends, 0), 5))
    assert solution.converged
    assert solution.num_steps <= 100
    pulls = cp.Variable(998, bounds=[-5, 5])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(line - bends.T @ pulls)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    close(solution.value, line - bends.T @ pulls.value, 1e-6)
