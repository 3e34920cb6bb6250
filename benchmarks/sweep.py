"""The default method's two paths on polyhedra of many shapes, and the plan's choice.

    python benchmarks/sweep.py [--variables 2 8 25] [--rows 2 10 50] [--shared]

Each cell is the time of the path that the plan chooses, over that of the other, for
value plus gradient. `A` marks the active set, and `I` iteration.
"""

import argparse
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from timing import describe_device, median_seconds, value_and_gradient
from workloads import small

import dykstra_jax as dj
from dykstra_jax._plan import path as plan

jax.config.update("jax_enable_x64", True)


def cell(variables: int, rows: int, shared: bool, seed: int) -> str:
    rng = np.random.default_rng(seed)
    batch = int(np.clip(1e6 / (variables * rows), 8, 256))
    workload = small(rng, batch, variables, rows)
    data = tuple(array[0] if shared else array for array in workload.data)
    arguments = jax.tree.map(jnp.asarray, (workload.points, data, 0 * workload.points))
    pays, chosen, calls = plan._active_set_pays, [], {}
    for path in "AI":

        def force(*shape, path=path) -> bool:
            chosen.append("A" if pays(*shape) else "I")
            return path == "A"

        layer = jax.vmap(
            functools.partial(workload.solve, dj.project), (0, None if shared else 0)
        )
        jax.clear_caches()
        with mock.patch.object(plan, "_active_set_pays", force):
            run = jax.jit(value_and_gradient(layer)).lower(*arguments).compile()
        calls[path] = functools.partial(run, *arguments)
    np.testing.assert_allclose(calls["A"]()[0], calls["I"]()[0], 0, 1e-6, False)
    seconds = median_seconds(calls, 5)
    own = seconds.pop(chosen[0])
    return f"{chosen[0]} {own / seconds.popitem()[1]:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--variables", type=int, nargs="+", default=[2, 20, 50, 100, 200]
    )
    parser.add_argument("--rows", type=int, nargs="+", default=[2, 20, 100, 500, 2000])
    parser.add_argument("--shared", action="store_true", help="all examples' rows")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(describe_device(), end="\n\n")
    print("| Variables |", " | ".join(f"{m:,} rows" for m in arguments.rows), "|")
    print("|---" * (1 + len(arguments.rows)) + "|")
    for n in arguments.variables:
        cells = [cell(n, m, arguments.shared, arguments.seed) for m in arguments.rows]
        print(f"| {n} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
