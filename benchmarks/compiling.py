"""Seconds to trace and compile value plus gradient in float32, and for a first call.

    python benchmarks/compiling.py [NAME ...] [--against REVISION] [--runs 3]

Each figure is the median of fresh processes, which take turns. `eager` is the README's
call of `solve`. `--against` adds the library as it was at a git revision.
"""

import argparse
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
GENERAL = "dense", "control", "birkhoff", "convex", "correlation"
SMALL = "safety", "arm", "rollout", "filter"


def measure(name: str, checkout: str | None) -> float:
    """Without a checkout, it measures qpax."""
    sys.path.insert(0, checkout or str(ROOT))  # before anything imports the library
    import jax
    import jax.numpy as jnp
    import peers
    from timing import our_layer, seconds_to_compile, timed, value_and_gradient
    from workloads import draw

    import dykstra_jax as dj

    jax.block_until_ready(jnp.linalg.cholesky(jnp.eye(2)))  # start the compiler
    if name == "eager":
        feasible = dj.Box(0, 1) & dj.Affine([[1, 1, 1]], [1.5]) & dj.Ball(radius=1.0)
        point = jax.random.normal(jax.random.key(0), (128, 3))[0]
        return timed(dj.solve, point, feasible)[1]
    workload, inputs = draw(name)
    if checkout:
        layer = our_layer(workload)
    else:
        ((build, *settings),) = peers.BEST["float32"][name]
        layer = build(workload, *settings)
    arrays = jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), inputs)
    return seconds_to_compile(jax.jit(value_and_gradient(layer)), *arrays)


def medians(name: str, contenders: dict, runs: int) -> dict[str, float]:
    own = {label: at for label, at in contenders.items() if at or name in SMALL}
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        seconds = pool.starmap(measure, runs * [(name, at) for at in own.values()], 1)
    return {k: statistics.median(seconds[i :: len(own)]) for i, k in enumerate(own)}


def print_row(name: str, seconds: dict[str, float], labels: list[str]) -> None:
    ours = seconds["Ours"]
    others = [
        f"{seconds[k]:.1f} s | {ours / seconds[k]:.2f}" if k in seconds else " | "
        for k in labels
    ]
    print(f"| {name} | {ours:.1f} s | {' | '.join(others)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["eager", *GENERAL, *SMALL])
    parser.add_argument("--against", metavar="REVISION")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        contenders, rows = {"Ours": str(ROOT), "qpax": None}, {}
        if revision := arguments.against:
            files = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
            contenders[revision] = folder
        labels = list(contenders)[1:]
        print("| Workload | Ours |", *(f"{k} | Ours over it |" for k in labels))
        print("|---" * (2 + 2 * len(labels)) + "|")
        for name in arguments.names:
            rows[name] = medians(name, contenders, arguments.runs)
            print_row(f"`{name}`", rows[name], labels)
    if rows.keys() >= set(GENERAL):
        totals = {k: sum(rows[name][k] for name in GENERAL) for k in rows[GENERAL[0]]}
        print_row(f"`{GENERAL[0]}` to `{GENERAL[-1]}`, together", totals, labels)


if __name__ == "__main__":
    main()
