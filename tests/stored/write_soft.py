"""Wrote `version_1_soft.pickle`, at commit f7cb057. Never rerun it: add a new file."""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import scipy.sparse

import dykstra_jax as dj

POINT = {"a": 2.0, "b": -1.0, "c": 0.5}
ROWS = np.array([[1.0, 2, 0], [0, 1, -1]])
METRIC = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])


def problems():
    """Sets whose multipliers are unique, with the options of a call."""
    labelled = dj.Box(upper=pd.Series({"c": 0.0, "b": 5, "a": 1}))
    rows = dj.Polyhedron(scipy.sparse.csr_array(ROWS), upper=-2)
    return [
        (dj.Soft(rows, [0.3, 9]) & labelled, {}),
        (dj.Soft(rows, 2, power=2) & dj.Box(-1.2, 1), {"metric": METRIC}),
        (dj.Soft(dj.Ball(0.5), 0.4) & dj.Soft(dj.Affine(ROWS, 1), 3, 2), {}),
        (dj.Affine(ROWS, [1, 2]), {"weights": pd.Series({"b": 1.0, "c": 2, "a": 3})}),
    ]


def layers():
    return [
        dj.Projection(sets, learn, **options)
        for sets, options in problems()
        for learn in (False, True)
    ]


def optimiser():
    return optax.chain(optax.sgd(0.1), dj.constrain(problems()[1][0], metric=METRIC))


if __name__ == "__main__":
    from write import checkpoint

    jax.config.update("jax_enable_x64", True)
    params = jax.tree.map(jnp.asarray, POINT)
    _, state = optimiser().update(params, optimiser().init(params), params)
    stored = {
        "problems": [(s, dj.solve(POINT, s, **options)) for s, options in problems()],
        "layers": [(layer, checkpoint(layer), layer(POINT)) for layer in layers()],
        "optimiser": (state, optimiser().update(params, state, params)[0]),
        "with axes": [dj.Ball(axis=0), dj.SecondOrderCone(0), dj.Monotone(axis=0)],
    }
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
