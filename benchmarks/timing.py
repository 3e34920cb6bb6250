"""What is timed, and how."""

import time
from collections.abc import Callable

import jax
import numpy as np
from workloads import Workload

import dykstra_jax as dj


def our_layer(workload: Workload) -> Callable:
    return jax.vmap(lambda point, data: dj.project(point, workload.constraint(data)))


def value_and_gradient(layer: Callable) -> Callable:
    """The projections, and the gradient of ½‖x − target‖² in the points."""

    def run(points, data, targets):
        values, pull_back = jax.vjp(lambda points: layer(points, data), points)
        return values, pull_back(values - targets)[0]

    return run


def timed(function: Callable, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - start


def median_seconds(
    calls: dict[str, Callable[[], object]], runs: int = 7
) -> dict[str, float]:
    """Median times of calls that take turns, after one call each to warm up."""
    for call in calls.values():
        timed(call)
    seconds = [[timed(call)[1] for call in calls.values()] for _ in range(runs)]
    return dict(zip(calls, np.median(seconds, axis=0), strict=True))


def describe_device() -> str:
    device = jax.devices()[0]
    return f"JAX {jax.__version__} on {device.platform} ({device.device_kind})"
