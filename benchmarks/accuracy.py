"""Whether a contender's values and gradients are right."""

from typing import NamedTuple

import numpy as np
from workloads import Workload

_VALUE_TOL = {"float64": 1e-6, "float32": 1e-4}  # gradients get 100 times as much


class Accuracy(NamedTuple):
    """The worst relative error of a value, and the share of right gradients."""

    error: float
    share: float
    has_right_values: bool

    @property
    def is_right(self) -> bool:
        return self.has_right_values and self.share >= 0.95


def accuracy(workload: Workload, result, expected) -> Accuracy:
    def sizes(batch):
        return np.abs(np.reshape(batch, (len(batch), -1))).max(axis=1)

    values, gradients = (np.asarray(own) for own in result[:2])
    tol = _VALUE_TOL[values.dtype.name]
    scale = np.maximum(sizes(expected[0]), sizes(workload.points) / 100)
    error = float(np.max(sizes(values - expected[0]) / scale))
    allowed = 100 * tol * np.maximum(sizes(expected[1]), 1)
    share = float(np.mean(sizes(gradients - expected[1]) <= allowed))
    return Accuracy(error, share, error <= tol)
