"""What is timed, and how."""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from workloads import SmallWorkload, Workload

import dykstra_jax as dj


def our_layer(workload: Workload | SmallWorkload) -> Callable:
    if isinstance(workload, SmallWorkload):
        return workload.over_examples(partial(workload.solve, dj.project))
    return jax.vmap(lambda point, data: dj.project(point, workload.constraint(data)))


def value_and_gradient(layer: Callable) -> Callable:
    """The projections, and the gradient of ½‖x − target‖² in the points.

    If the data are a tuple, the gradient in them follows.
    """

    def run(points, data, targets):
        if isinstance(data, tuple):
            values, pull_back = jax.vjp(layer, points, data)
            return values, *pull_back(values - targets)
        values, pull_back = jax.vjp(lambda points: layer(points, data), points)
        return values, pull_back(values - targets)[0]

    return run


def timed(function: Callable, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - start


def seconds_to_compile(function: Callable, *arguments) -> float:
    return timed(lambda: function.lower(*arguments).compile())[1]


def median_seconds(
    calls: dict[str, Callable[[], object]], runs: int = 7
) -> dict[str, float]:
    """Median times of calls that take turns, after one call each to warm up."""
    for call in calls.values():
        timed(call)
    seconds = [[timed(call)[1] for call in calls.values()] for _ in range(runs)]
    return dict(zip(calls, np.median(seconds, axis=0), strict=True))


def ms(seconds: float) -> str:
    return f"{1e3 * seconds:.{0 if seconds > 0.01 else 2}f} ms" if seconds > 0 else ""


def describe_device() -> str:
    device = jax.devices()[0]
    return f"JAX {jax.__version__} on {device.platform} ({device.device_kind})"
