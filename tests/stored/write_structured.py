"""Wrote `version_1_structured.pickle`. Never rerun it: add a new file."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import dykstra_jax as dj

PLAN = np.zeros((2, 2)), np.zeros((2, 1))


def options():
    return [
        {
            "metric": dj.LowRank(2.0, np.arange(12.0).reshape(6, 2)),
            "linear": np.arange(6.0),
        },
        {"metric": dj.BlockDiagonal((np.eye(2) + 1, np.eye(1))), "linear": -1.0},
    ]


def dynamics():
    return dj.LinearDynamics([[1, 1], [0, 1]], [[0], [1]], [3, 0], [0, -0.5])


def layers():
    return [
        dj.Projection(dynamics(), bool(i), **own) for i, own in enumerate(options())
    ]


def band():
    rows = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(79, 80))
    return dj.Polyhedron(rows, upper=0)


if __name__ == "__main__":
    from write import checkpoint

    jax.config.update("jax_enable_x64", True)
    stored = {
        "parts": (options(), dynamics(), band()),
        "layers": [(layer, checkpoint(layer), layer(PLAN)) for layer in layers()],
    }
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
