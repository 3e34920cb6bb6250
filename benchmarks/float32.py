"""Float32 on many random points: failures, gradients, and errors against float64.

python benchmarks/float32.py [--points 20000]
"""

import argparse

import jax
import numpy as np
from timing import our_layer, value_and_gradient
from workloads import draw

import dykstra_jax as dj

jax.config.update("jax_enable_x64", True)


def with_own_penalties(workload, points, data, targets):
    """From 1 to 1e6, evenly in the logarithm."""
    layer = jax.vmap(lambda x, own: workload.solve(dj.project, x, own[:3], own[3]))
    return layer, (points, (*data, np.logspace(0, 6, len(points))), targets)


def as_rows(tree) -> np.ndarray:
    return np.hstack([np.reshape(a, (len(a), -1)) for a in jax.tree.leaves(tree)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=["dense", "tall", "control", "birkhoff", "filter"]
    )
    parser.add_argument("--points", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| Workload | Failures | Gradients not finite | Worst error | Within 1e-2 |")
    print("|---|---|---|---|---|")
    faults = 0
    for name in arguments.names:
        workload, inputs = draw(name, arguments.seed, batch=arguments.points)
        layer = our_layer(workload)
        if name == "filter":
            layer, inputs = with_own_penalties(workload, *inputs)
        run = jax.jit(value_and_gradient(layer))
        single, double = (
            run(*jax.tree.map(lambda a, dtype=dtype: a.astype(dtype), inputs))
            for dtype in (np.float32, np.float64)
        )
        failures, broken = (
            np.sum(~np.isfinite(as_rows(own)).all(axis=1))
            for own in (single[0], single[1:])
        )
        errors = [
            np.abs(as_rows(a - b)).max(axis=1)
            / np.abs(as_rows(b)).max(axis=1).clip(1e-3)
            for a, b in zip(single[:2], double[:2], strict=True)
        ]
        faults += failures + broken
        print(
            f"| `{name}` | {failures} | {broken} | {np.nanmax(errors[0]):.0e} "
            f"| {np.mean(errors[1] < 1e-2):.2%} |",
            flush=True,
        )
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
