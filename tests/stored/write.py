"""Wrote `version_1.pickle`, at commit f7db6b9. Never rerun it: add a new version."""

import io
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import dykstra_jax as dj

VECTOR, MATRIX = np.array([2.0, -1, 0.5]), np.array([[2.0, 1], [3, -1]])
TREE = {"a": VECTOR, "b": MATRIX}
A = np.array([[1.0, 2, 0], [0, 1, -1]])


def first(point):
    return point["a"]


def sets():
    """Each with a point to project."""
    on_vectors = [
        dj.Box(0, [1, np.inf, 1]),
        dj.NonNegative(),
        dj.Halfspace([1, 1, 0], 0.5),
        dj.Hyperplane([1, 1, 0], 0.5),
        dj.Affine(A, [1, 2]),
        dj.Polyhedron(scipy.sparse.csr_array(A), upper=-1),
        dj.Span(A.T),
        dj.Simplex(2, axis=0),
        dj.Ball(1, [0, 1, 0]),
        dj.L1Ball(),
        dj.SecondOrderCone(),
        dj.Cone(A),
        dj.CutCone(3),
        dj.Monotone(False),
        dj.NConvex(1, [0, 1, 3]),
        dj.FixedEntries([True, False, False], 1),
        dj.FromProjection(optax.projections.projection_l2_ball, 1.0),
    ]
    on_matrices = [
        dj.Symmetric(),
        dj.PSD(0.1),
        dj.Correlation(),
        dj.DoublyStochastic(),
        dj.Toeplitz(),
        dj.DiagonallyDominant(),
        dj.DistanceMatrices(),
    ]
    return [(s, VECTOR) for s in on_vectors] + [(s, MATRIX) for s in on_matrices]


def intersections():
    """Those whose multipliers are unique, with a point and weights."""
    rows = [
        dj.Halfspace(a, b) for a, b in zip(np.eye(3) + 0.2, [1, -1, 2], strict=True)
    ]
    picked = dj.Preimage(first, dj.Simplex() & dj.Halfspace([2, 0, 1], 1.5))
    return [
        (dj.Simplex() & dj.Box(upper=0.8), VECTOR, np.array([1.0, 2, 3])),
        (dj.Intersection(rows, dj.Ball(1.5)), VECTOR, np.array([1.0, 2, 3])),
        (dj.Box(-2, 2.5) & picked, TREE, None),
    ]


def model(learn):
    linear = eqx.nn.Linear(3, 3, key=jax.random.key(0))
    feasible = dj.Box(0, [0.2, np.inf, 0.3]) & dj.Hyperplane(1, 1)
    return eqx.nn.Sequential([linear, dj.Projection(feasible, learn, tol=1e-9)])


def optimiser():
    feasible = dj.Box(-2, 2.5) & dj.Preimage(first, dj.Ball())
    return optax.chain(optax.sgd(0.1), dj.constrain(feasible))


def checkpoint(tree):
    eqx.tree_serialise_leaves(file := io.BytesIO(), tree)
    return file.getvalue()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    from write import intersections, optimiser, sets  # so that `first` has a module

    params = jax.tree.map(jnp.asarray, TREE)
    _, state = optimiser().update(params, optimiser().init(params), params)
    stored = {
        "sets": [member for member, _ in sets()],
        "intersections": [
            (member, dj.solve(x0, member, weights=weights))
            for member, x0, weights in intersections()
        ],
        "methods": [
            dj.Accelerated(False),
            dj.Cyclic("distance"),
            dj.Paired(False),
            dj.Simultaneous(),
        ],
        "history": dj.history(VECTOR, dj.Ball() & dj.NonNegative(), 2),
        "status": dj.Status.INFEASIBLE,
        "optimiser": (
            state,
            checkpoint(state),
            optimiser().update(params, state, params)[0],
        ),
        "models": [
            (model(learn), checkpoint(model(learn)), model(learn)(jnp.asarray(VECTOR)))
            for learn in (False, True)
        ],
    }
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
