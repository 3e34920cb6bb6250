"""What a training loop meets: batch sizes, and the import.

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

jax.config.update("jax_enable_x64", True)
BATCHES = 1, 32, 1024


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
