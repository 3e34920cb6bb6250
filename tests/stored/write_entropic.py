"""Wrote `version_1_entropic.pickle`. Never rerun it: add a new file."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import dykstra_jax as dj

POINT = np.array([[1.0, 2, 3], [9, 1, 4], [2, 0, 7]]) ** 2


def feasible():
    return dj.Simplex(axis=1) & dj.Simplex(axis=0) & dj.Halfspace(np.eye(3), 0.6)


def layers():
    return [dj.Projection(feasible(), own, metric=dj.KL(own)) for own in (False, True)]


if __name__ == "__main__":
    from write import checkpoint

    jax.config.update("jax_enable_x64", True)
    stored = {
        "solution": dj.solve(POINT, feasible(), metric=dj.KL()),
        "layers": [(layer, checkpoint(layer), layer(POINT)) for layer in layers()],
    }
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
