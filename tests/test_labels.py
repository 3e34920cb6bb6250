"""Labelled input is matched by label or refused, and other libraries' arrays work."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from jax.experimental import sparse

import dykstra_jax as dj

POINT = pd.Series({"oak": 0.7, "elm": 0.2, "ash": 0.1})
CAP = pd.Series({"ash": 0.9, "elm": 0.9, "oak": 0.3})
ROWS = pd.DataFrame({"elm": [1, 0], "ash": [0, 2], "oak": [1, 1]}, index=["wet", "dry"])
TABLE = pd.DataFrame([[0.7, 0.2, 0.1], [0.5, 0.9, 1.0]], ["wet", "dry"], POINT.index)
SIDES = pd.Series({"dry": 2.0, "wet": 0.5})


def test_caps_follow_their_labels():
    feasible = dj.Simplex() & dj.Box(0, CAP)
    close(dj.project(POINT, feasible), [0.3, 0.4, 0.3])
    close(dj.project(POINT.to_dict(), feasible), {"oak": 0.3, "elm": 0.4, "ash": 0.3})
    close(dj.project(POINT, dj.Simplex() & dj.Box(0, CAP.to_dict())), [0.3, 0.4, 0.3])
    close(pickle.loads(pickle.dumps(dj.Projection(feasible)))(POINT), [0.3, 0.4, 0.3])
    picked = dj.Preimage(lambda p: p["w"], feasible)
    close(dj.project({"w": POINT, "b": 1}, picked)["w"], [0.3, 0.4, 0.3])


def by_position(value):
    """In the order of the point's labels, and without them."""
    for labels in (list(POINT.index), list(TABLE.index)):
        for axis, own in enumerate(value.axes):
            if set(own) == set(labels):
                value = value.reindex(labels, axis=axis)
    return value.to_numpy()


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("x0", "build", "arrays"),
    [
        (POINT, dj.Box, (POINT[::-1] - 0.5, POINT - 0.1)),
        (POINT, lambda a: dj.Halfspace(a, 0), (CAP,)),
        (POINT, dj.Affine, (ROWS, SIDES)),
        (POINT, lambda A, u: dj.Polyhedron(A, upper=u), (ROWS[:1], SIDES[1:])),
        (POINT, dj.Span, (ROWS.T,)),
        (POINT, lambda c: dj.Ball(0.1, c), (CAP,)),
        (POINT, dj.FixedEntries, (CAP > 0.5, POINT[::-1] + 1)),
        (POINT, lambda t: dj.NConvex(1, t), (-POINT[::-1],)),
        (TABLE, lambda u: dj.Box(upper=u), (CAP,)),
        (TABLE, lambda u: dj.Box(upper=u / 2), (ROWS,)),
        (TABLE, lambda t: dj.Simplex(t, axis=1), (SIDES,)),
    ],
)
def test_every_kind_of_array_is_aligned(x0, build, arrays):
    expected = dj.project(x0.to_numpy(), build(*map(by_position, arrays)))
    close(dj.project(x0, build(*arrays)), expected)


def test_weights_are_aligned():
    expected = dj.project(POINT, dj.Hyperplane(1, 0), weights=by_position(CAP))
    close(dj.project(POINT, dj.Hyperplane(1, 0), weights=CAP), expected)


def test_what_has_no_labels_goes_by_position():
    close(dj.project(POINT.to_numpy(), dj.Box(upper=CAP / 9)), [0.1, 0.1, 1 / 30])
    close(dj.project(POINT, dj.Box(upper=pd.Series([0.1, 0.1, 0.2]))), 0.1)


@pytest.mark.parametrize(
    ("message", "mistake"),
    [
        (
            "`upper`.*'fir'.*`x0`.*'oak'",
            lambda: dj.project(POINT, dj.Box(0, CAP.rename({"oak": "fir"}))),
        ),
        (
            "`upper`.*'ash'",
            lambda: dj.project({"a": 1, "b": 2, "c": 3}, dj.Box(0, CAP)),
        ),
        (
            "'oak'.*order",
            lambda: dj.project(np.ones(3), dj.Box(0, CAP) & dj.Affine(ROWS, 1)),
        ),
        (
            "'oak'.*order",
            lambda: dj.project(POINT, dj.Preimage(lambda x: 2 * x, dj.Box(0, CAP))),
        ),
        ("`b`.*rows of `A`", lambda: dj.Affine(ROWS, SIDES.rename({"dry": "hot"}))),
        ("`upper`.*`lower`", lambda: dj.Polyhedron(np.eye(2), SIDES[::-1] - 9, SIDES)),
        (
            "x0.columns",
            lambda: dj.project(
                pd.DataFrame(np.eye(3), POINT.index, CAP.index), dj.PSD()
            ),
        ),
    ],
)
def test_labels_that_cannot_be_matched_are_named(message, mistake):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize("kind", [sparse.COO, sparse.CSR, sparse.CSC])
def test_jaxs_older_sparse_formats(kind):
    matrix = kind.fromdense(jnp.array([[0.0, 1], [0, 0], [1, 1]]), nse=5)
    close(dj.project([2, 1], dj.Polyhedron(matrix, upper=0)), [0.5, -0.5])


@pytest.mark.filterwarnings("ignore::DeprecationWarning:flax")
def test_flax_parameters_are_arrays(nnx):
    class Limits(nnx.Module):
        def __init__(self):
            self.upper, self.radius = nnx.Param(jnp.ones(2)), nnx.Param(jnp.ones(()))

    def loss(limits):
        x = dj.project([2, 0.5], dj.Box(0, limits.upper))
        return x.sum() + dj.project([3, 4], dj.Ball(limits.radius))[0]

    close(np.hstack(jax.tree.leaves(nnx.grad(loss)(Limits()))), [0.6, 1, 0])
