"""Input as people pass it, and mistakes as people make them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import close
from jax.experimental import sparse

import dykstra_jax as dj

A, UPPER, X0 = (
    np.array([[0, 1], [1, 1], [1, 0]]),
    np.array([0, 0, np.inf]),
    np.array([2, 1]),
)
FORMS = {
    "lists": (X0.tolist(), A.tolist(), [0, 0, None]),
    "tuples": ((2, 1), ((0, 1), (1, 1), (1, 0)), (0, 0, 1e20)),
    "integers": (jnp.asarray(X0), jnp.asarray(A), np.array([0, 0, 9])),
    "booleans": (X0, A == 1, UPPER),
    "pandas": (pd.Series(X0), pd.DataFrame(A), pd.Series(UPPER)),
    "column": (X0, A, UPPER[:, None]),
    "frame column": (X0, A, pd.DataFrame(UPPER)),
    "csr array": (X0, scipy.sparse.csr_array(A), UPPER),
    "csc matrix": (X0, scipy.sparse.csc_matrix(A), UPPER),
    "BCOO": (X0, sparse.BCOO.fromdense(A, nse=6), UPPER),
    "BCSR": (X0, sparse.BCSR.fromdense(A), UPPER),
}


@pytest.mark.sweep
@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    x0, matrix, upper = FORMS[form]
    x = dj.project(x0, dj.Polyhedron(matrix, upper=upper))
    assert x.dtype == jnp.float64
    close(x, [0.5, -0.5])


def test_forms_of_bounds():
    for lower in (None, -np.inf, -1e20, [None, -1e30], np.full((2, 1), -np.inf)):
        close(dj.project([-1e25, 3], dj.Box(lower, [1, 2])), [-1e25, 2], 0)
    close(dj.project(5, dj.Box(0, 1)), 1, 0)
    close(dj.project(np.full((2, 3), 9), dj.Box(upper=[1, 2, 3])), [[1, 2, 3]] * 2, 0)
    close(dj.project(np.full((2, 2), 9), dj.Box(upper=[[1], [2]])), [[1, 1], [2, 2]], 0)
    tree = dj.project(
        {"w": [2, -1], "b": 5}, dj.Box({"w": 0, "b": None}, {"w": [1, 1], "b": None})
    )
    close(tree, {"w": np.array([1, 0]), "b": 5}, 0)


def test_lists_of_tracers():
    def project(b):
        return dj.project(
            [2, 1],
            dj.Polyhedron([[0, b], [b, b]], upper=[0 * b, None])
            & dj.Box([b, None], [3, b]),
        )

    close(jax.jit(project)(1.0), [2, 0])


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float16, jnp.bfloat16])
def test_the_point_decides_the_dtype(dtype):
    x = dj.project(
        jnp.asarray(X0, dtype), dj.Polyhedron(A.astype(np.float64), upper=UPPER)
    )
    assert x.dtype == dtype
    close(x.astype(float), [0.5, -0.5], 1e-5)


def test_a_model_keeps_its_structure():
    point = (jnp.full(2, 2, jnp.float32), {"none": None, "b": [jnp.ones((1, 1))]})
    x = dj.project(point, dj.Ball(1.5))
    assert eqx.tree_equal(jax.eval_shape(lambda: x), jax.eval_shape(lambda: point))
    close(x[0], [1, 1], 1e-6)


def test_unused_fixed_values_may_be_nan():
    close(dj.project([1, 2], dj.FixedEntries([1, 0], [5, np.nan])), [5, 2], 0)


def test_a_batched_set_built_outside_vmap():
    lines = dj.Affine(np.array([[[1, 0]], [[0, 1]]]), np.array([[1], [2]]))
    close(jax.vmap(dj.project, (None, 0))(jnp.zeros(2), lines), [[1, 0], [0, 2]])


BOX, x2, x3 = dj.Box(0, 1), np.ones(2), np.ones(3)
MISTAKES = [
    (ValueError, "`lower`.*`upper`.*2.0 above 1.0", lambda: dj.Box(2, 1)),
    (
        ValueError,
        "`lower`.*`upper`",
        lambda: jax.jit(lambda x: dj.project(x, dj.Box(2, 1)))(x2),
    ),
    (ValueError, "`lower`.*`upper`", lambda: dj.Polyhedron(A, [0, 2, 0], 1)),
    (ValueError, "`lower`.*nan", lambda: dj.Box(np.nan)),
    (ValueError, r"`lower` and `upper`.*\(2,\) and \(3,\)", lambda: dj.Box(x2, x3)),
    (ValueError, "`radius`.*-1", lambda: dj.Ball(-1)),
    (ValueError, "`radius`.*scalar", lambda: dj.project(x2, dj.L1Ball(x2))),
    (ValueError, "`total`.*-1", lambda: dj.Simplex(-1)),
    (ValueError, "axis 2", lambda: dj.project(x2, dj.Simplex(axis=2))),
    (ValueError, "`A`.*finite.*inf", lambda: dj.Affine([[np.inf, 1]], 0)),
    (ValueError, r"`b`.*3 rows.*\(2,\)", lambda: dj.Affine(A, x2)),
    (TypeError, "`A`", lambda: dj.Affine([[1, 2], [3]], 0)),
    (
        ValueError,
        r"`A`.*\(5, 2\).*vmap",
        lambda: dj.project(np.ones((5, 2)), dj.Affine(A, 0)),
    ),
    (
        ValueError,
        r"`a`.*\(5, 2\).*vmap",
        lambda: dj.project(np.ones((5, 2)), dj.Halfspace(x2, 0)),
    ),
    (ValueError, r"`upper`.*\(2,\).*\(3,\)", lambda: dj.project(x2, dj.Box(upper=x3))),
    (ValueError, "PSD.*square", lambda: dj.project(np.ones((2, 3)), dj.PSD())),
    (ValueError, "Monotone.*vmap", lambda: dj.project(np.ones((2, 3)), dj.Monotone())),
    (ValueError, "`t`.*increasing", lambda: dj.NConvex(2, [0, 1, 1])),
    (ValueError, "`t`.*2 entries", lambda: dj.project(x2, dj.NConvex(1, [0, 1, 2]))),
    (ValueError, "`order`", lambda: dj.NConvex(0)),
    (ValueError, "`n`.*at most 16", lambda: dj.CutCone(17)),
    (ValueError, "CutCone.*6 entries", lambda: dj.project(x3, dj.CutCone(4))),
    (ValueError, "`min_eigenvalue`", lambda: dj.Correlation(2)),
    (ValueError, "`mask`", lambda: dj.FixedEntries([0, 2], 1)),
    (ValueError, "`values`", lambda: dj.FixedEntries([0, 1], [0, np.nan])),
    (ValueError, "`f`.*affine", lambda: dj.project(x2, dj.Preimage(jnp.square, BOX))),
    (ValueError, "`f`.*affine", lambda: dj.project(x2, dj.Preimage(jax.nn.relu, BOX))),
    (TypeError, "`f`", lambda: dj.Preimage(A, BOX)),
    (ValueError, "shape", lambda: dj.project(x2, dj.FromProjection(jnp.sum))),
    (TypeError, "`x0`.*complex", lambda: dj.project([1j, 0], BOX)),
    (TypeError, "`x0`.*str", lambda: dj.project("1.0", BOX)),
    (ValueError, "`x0`", lambda: dj.project([], BOX)),
    (TypeError, "`constraint`", lambda: dj.project(x2, dj.NonNegative)),
    (TypeError, "`method`", lambda: dj.project(x2, BOX, method="cyclic")),
    (ValueError, "`stop`", lambda: dj.Cyclic("never")),
    (ValueError, "`weights`.*-1.0", lambda: dj.project(x2, BOX, weights=[1, -1])),
    (ValueError, r"\[1\] .* no cost", lambda: dj.project(x2, BOX, weights=[1, 0])),
    (ValueError, "`weights`", lambda: dj.project(x2, BOX, weights=x3)),
    (ValueError, "`tol`", lambda: dj.project(x2, BOX, tol=-1)),
    (TypeError, "`max_steps`", lambda: dj.project(x2, BOX, max_steps=1.5)),
    (ValueError, "`init`", lambda: dj.project(x2, BOX, init=x3)),
    (TypeError, "`init`", lambda: dj.project(x2, BOX, init=dj.solve(x2, BOX))),
    (ValueError, "`on_failure`", lambda: dj.project(x2, BOX, on_failure="ignore")),
    (TypeError, "tolerance", lambda: dj.Projection(BOX, tolerance=1)),
]


@pytest.mark.parametrize(("error", "message", "mistake"), MISTAKES)
def test_mistakes_name_their_cause(error, message, mistake):
    with pytest.raises(error, match=message):
        mistake()
