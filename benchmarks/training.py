"""What a training loop meets: batch sizes, warm starts, and the import.

python benchmarks/training.py [WORKLOAD ...]
"""

import argparse
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import describe_device, median_seconds, our_layer, value_and_gradient
from workloads import SHARED, draw

import dykstra_jax as dj

jax.config.update("jax_enable_x64", True)
BATCHES, LOOP_STEPS = (1, 32, 1024), 10


def batch_row(name: str) -> str:
    cells = []
    for batch in BATCHES:
        workload, inputs = draw(name, batch=batch)
        run = jax.jit(value_and_gradient(our_layer(workload)))
        calls = {
            dtype: functools.partial(run, *(jnp.asarray(a, dtype) for a in inputs))
            for dtype in ("float64", "float32")
        }
        cells.append(
            " / ".join(f"{1e3 * s:.1f}" for s in median_seconds(calls, 5).values())
        )
    return f"| `{name}` | {' | '.join(cells)} |"


def warm_start_row(name: str) -> str:
    """The forward passes of a loop whose points move by 1% of their size each step."""
    workload, (points, data, _) = draw(name)
    moves = np.random.default_rng(1).normal(size=(LOOP_STEPS, *points.shape))
    path = jnp.asarray(
        points + 0.01 * np.sqrt(np.mean(points**2)) * moves.cumsum(axis=0)
    )
    solve = jax.vmap(lambda x, d, init: dj.solve(x, workload.constraint(d), init=init))
    first_state = jax.jit(solve)(points, data, None).state

    @functools.partial(jax.jit, static_argnums=0)
    def loop(warm, state, path, data):
        def step(state, points):
            solution = solve(points, data, state if warm else None)
            return solution.state if warm else state, (
                solution.value,
                solution.num_steps,
            )

        return jax.lax.scan(step, state, path)[1]

    calls = {
        start: functools.partial(
            loop, start == "warm", first_state, path, jnp.asarray(data)
        )
        for start in ("cold", "warm")
    }
    (cold_values, cold_steps), (warm_values, warm_steps) = (
        call() for call in calls.values()
    )
    np.testing.assert_allclose(warm_values, cold_values, rtol=0, atol=1e-6)
    seconds = median_seconds(calls, 5)
    return (
        f"| `{name}` | {cold_steps.mean():.0f} | {warm_steps.mean():.0f} "
        f"| {1 - seconds['warm'] / seconds['cold']:.0%} |"
    )


def import_seconds() -> list[float]:
    program = (
        "import time; a = time.time(); import jax, equinox, optax; b = time.time(); "
        "import dykstra_jax; print(b - a, time.time() - b)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", program]) for _ in range(5)]
    return list(np.median([list(map(float, run.split())) for run in runs], axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SHARED))
    names = parser.parse_args().names
    print(describe_device())
    print(
        "Import: dependencies {:.2f} s, dykstra_jax {:.2f} s".format(*import_seconds())
    )
    print("\n| Workload | Steps, cold | Steps, warm | Time saved |\n|---|---|---|---|")
    for name in names:
        print(warm_start_row(name), flush=True)
    print("\nValue plus gradient in ms, float64 / float32\n")
    print(
        "| Workload | "
        + " | ".join(f"Batch {b:,}" for b in BATCHES)
        + " |\n|---|---|---|---|"
    )
    for name in names:
        print(batch_row(name), flush=True)


if __name__ == "__main__":
    main()
