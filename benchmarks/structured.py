"""Portfolios and predictive control in float64, beside native solvers.

    python benchmarks/structured.py [NAME ...] [--sweep PLOT | --memory | --repeat N]

Every array is an argument of the jitted function. The exit code is 1 if any fails.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import programs
from timing import timed

import dykstra_jax as dj

jax.config.update("jax_enable_x64", True)

TABLE = {
    "portfolio": partial(programs.portfolio, 500),
    "wide": partial(programs.portfolio, 3000, 50),
    "horizon": programs.horizon,
    "lqr": programs.lqr,
    "dust": partial(programs.long_short, 500),
    "zeros": partial(programs.long_short, 500, 0),
    "trend": partial(programs.trend, 1000),
}
SIZES = [12, 36, 60, 84, 180, 420, 1020, 3000, 10_000]
STEP = programs.STATES + programs.CONTROLS
SWEEPS = {
    "portfolio": programs.portfolio,
    "horizon": lambda size: programs.horizon(size // STEP),
    "lqr": lambda size: programs.lqr(size // STEP),
    "trend": programs.trend,
}
MEMORY = {
    "assets": (partial(programs.portfolio, factors=50), [3000, 30_000]),
    "steps": (programs.horizon, [200, 2000]),
}


def with_gradient(program):
    """The solution, and the gradient of ½‖x‖² in every array of floats."""

    def loss(arrays):
        solution = program.solve(*arrays)
        return sum(jnp.sum(x**2) for x in jax.tree.leaves(solution.value)) / 2, solution

    return lambda *arrays: jax.grad(loss, has_aux=True, allow_int=True)(arrays)[::-1]


def medians(calls, runs):
    """Of the seconds that each call reports. They take turns, after one to warm up."""
    return np.median(
        [[call()[1] for call in calls] for _ in range(runs + 1)][1:], axis=0
    )


def table(names) -> bool:
    print(
        "| Program | Steps | Forward | With gradient | Peer | Our lead | Difference |"
    )
    print("|---" * 7 + "|")
    converged = True
    for name in names or TABLE:
        program = TABLE[name]()
        arrays, functions = (
            jax.device_put(program.arrays),
            [program.solve, with_gradient(program)],
        )
        calls = [partial(timed, jax.jit(function), *arrays) for function in functions]
        solution, _ = calls[0]()
        converged &= bool(np.all(solution.converged))
        forward, both, *peer = 1e3 * medians(
            calls + [program.peer] * bool(program.peer), 15
        )
        cells = [f"`{name}`", np.max(solution.num_steps)]
        cells += [f"{own:.1f} ms" for own in (forward, both, *peer)]
        if program.peer:
            theirs, leaves = program.peer()[0], jax.tree.leaves(solution.value)
            ours = np.concatenate(
                [x.reshape(*theirs.shape[:-1], -1) for x in leaves], -1
            )
            cells += [f"{peer[0] / forward:.2f}×", f"{np.abs(ours - theirs).max():.0e}"]
        print("|", *(f"{cell} |" for cell in [*cells, "", "", ""][:7]), flush=True)
    return converged


def compiled(program):
    arrays = jax.device_put(program.arrays)
    return partial(timed, jax.jit(program.solve).lower(*arrays).compile(), *arrays)


def sweep(names, path) -> bool:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    converged = True
    for name in names or SWEEPS:
        with ThreadPoolExecutor(2) as pool:  # all compiling ends before any timing
            calls, times = [*pool.map(compiled, map(SWEEPS[name], SIZES))], []
        for size, call in zip(SIZES, calls, strict=True):
            solution, _ = call()
            converged &= bool(np.all(solution.converged))
            times.append(1e3 * medians([call], 5)[0])
            print(
                name,
                size,
                f"{times[-1]:.2f} ms",
                np.max(solution.num_steps),
                flush=True,
            )
        jax.clear_caches()
        axes.loglog(SIZES, times, "o-", label=name)
    axes.set(xlabel="variables", ylabel="milliseconds")
    axes.legend()
    figure.savefig(path, dpi=90)
    return converged


def memory() -> bool:
    """What the compiler reserves for value plus gradient, besides the arguments."""
    converged = True
    for unit, (build, sizes) in MEMORY.items():
        for size in sizes:
            program = build(size)
            arrays = jax.device_put(program.arrays)
            compiled = jax.jit(with_gradient(program)).lower(*arrays).compile()
            (solution, _), seconds = timed(compiled, *arrays)
            converged &= bool(np.all(solution.converged))
            megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
            print(
                f"| {size:,} {unit} | {megabytes:.0f} MB | {seconds:.2f} s |",
                flush=True,
            )
    return converged


def repeat(calls: int) -> bool:
    """Batched factorisations can deadlock a CPU, but only now and then."""
    rng = np.random.default_rng(0)
    roots, linear = rng.normal(size=(48, 100, 100)), rng.normal(size=(48, 100))

    def solve(metric, linear):
        return dj.solve(0 * linear, dj.Box(-1, 1), metric=metric, linear=linear)

    program = programs.Program(
        jax.vmap(solve), (roots @ roots.mT / 100 + np.eye(100), linear)
    )
    call = partial(
        timed, jax.jit(with_gradient(program)), *jax.device_put(program.arrays)
    )
    print(f"{calls} calls ended, in {1e3 * medians([call], calls)[0]:.0f} ms each")
    return bool(np.all(call()[0][0].converged))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {list(TABLE)}")
    parser.add_argument("--sweep", metavar="PLOT", help="the picture's file")
    parser.add_argument("--memory", action="store_true")
    parser.add_argument("--repeat", type=int, metavar="N")
    arguments = parser.parse_args()
    if arguments.sweep:
        return int(not sweep(arguments.names, arguments.sweep))
    if arguments.repeat:
        return int(not repeat(arguments.repeat))
    return int(not (memory() if arguments.memory else table(arguments.names)))


if __name__ == "__main__":
    sys.exit(main())
