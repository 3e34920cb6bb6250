"""Float32 on many random points: failures, gradients, and errors against float64.

python benchmarks/float32.py [--points 20000]
"""

import argparse

import jax
import numpy as np
from timing import our_layer, value_and_gradient
from workloads import draw

jax.config.update("jax_enable_x64", True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=["dense", "tall", "control", "birkhoff"]
    )
    parser.add_argument("--points", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| Workload | Failures | Gradients not finite | Worst error | Within 1e-2 |")
    print("|---|---|---|---|---|")
    faults = 0
    for name in arguments.names:
        workload, inputs = draw(name, arguments.seed, batch=arguments.points)
        run = jax.jit(value_and_gradient(our_layer(workload)))
        single, double = (
            np.reshape(
                run(*(a.astype(dtype) for a in inputs)), (2, arguments.points, -1)
            )
            for dtype in (np.float32, np.float64)
        )
        failures, broken = (~np.isfinite(single)).any(axis=2).sum(axis=1)
        errors = np.abs(single - double).max(axis=2) / np.abs(double).max(axis=2)
        faults += failures + broken
        print(
            f"| `{name}` | {failures} | {broken} | {np.nanmax(errors[0]):.0e} "
            f"| {np.mean(errors[1] < 1e-2):.2%} |",
            flush=True,
        )
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
