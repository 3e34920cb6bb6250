"""Warm starts on the speed table, in a loop whose points move by 1% each time.

python benchmarks/warm.py [WORKLOAD ...] [--dtype float32]
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from timing import describe_device, median_seconds
from workloads import WORKLOADS, SmallWorkload, draw

import dykstra_jax as dj

PASSES = 10


def batch_solver(workload):
    def solve(point, rest):
        data, init = rest
        if isinstance(workload, SmallWorkload):
            return workload.solve(partial(dj.solve, init=init), point, data)
        return dj.solve(point, workload.constraint(data), init=init)

    return getattr(workload, "over_examples", jax.vmap)(solve)


def row(name: str, dtype: str) -> str:
    workload, (points, data, _) = draw(name)
    moves = np.random.default_rng(1).normal(size=(PASSES + 1, *points.shape))
    path = points + 0.01 * np.sqrt(np.mean(points**2)) * moves.cumsum(axis=0)
    path, data = jax.tree.map(lambda own: jnp.asarray(own, dtype), (path, data))
    solve = batch_solver(workload)
    first = jax.jit(solve)(path[0], (data, None)).state

    @partial(jax.jit, static_argnums=0)
    def loop(is_warm, state, path, data):
        def step(state, points):
            # New data each time, so that no set-up can be moved out of the loop.
            own = jax.lax.optimization_barrier((points, data))[1]
            found = solve(points, (own, state if is_warm else None))
            return found.state if is_warm else state, (found.value, found.num_steps)

        return jax.lax.scan(step, state, path)[1]

    calls = {
        start: partial(loop, start == "warm", first, path[1:], data)
        for start in ("cold", "warm")
    }
    (cold, cold_steps), (warm, warm_steps) = (call() for call in calls.values())
    promise = {"float32": 1e-4, "float64": 1e-6}[dtype]
    np.testing.assert_allclose(warm, cold, rtol=0, atol=promise * np.abs(cold).max())
    seconds = median_seconds(calls, 11)
    return (
        f"| `{name}` | {cold_steps.mean():.1f} | {warm_steps.mean():.1f} "
        f"| {seconds['warm'] / seconds['cold']:.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--dtype", default="float32", choices=["float32", "float64"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.dtype == "float64")
    print(describe_device())
    print("\n| Workload | Steps, cold | Steps, warm | Time, warm over cold |")
    print("|---" * 4 + "|")
    for name in arguments.names:
        print(row(name, arguments.dtype), flush=True)


if __name__ == "__main__":
    main()
