"""Solves on a machine whose cores other processes keep busy, in float64.

    python benchmarks/busy.py [NAME ...]

Each is timed with the default pool of BLAS threads, and with a single thread.
"""

import argparse
import contextlib
import multiprocessing
import os
import statistics

import jax
import numpy as np
from programs import quadrotor_dynamics
from timing import timed

import dykstra_jax as dj


def quadrotor(rng):
    """Planar and near hover, with a limit on the rate and a terminal point."""
    A, B = quadrotor_dynamics()
    sets = [
        dj.Box((-5, -2), (5, 2)),
        dj.Preimage(lambda plan: plan[1][1:] - plan[1][:-1], dj.Box(-0.5, 0.5)),
        dj.Preimage(lambda plan: plan[0][-1], dj.Box(0, 0)),
    ]
    rest, weights = (np.zeros((30, 6)), np.zeros((30, 2))), ([10, 10, 1, 1, 1, 1], 0.1)

    def solve(start):
        dynamics = dj.LinearDynamics(A, B, start)
        return dj.solve(rest, [dynamics, *sets], weights=weights)

    return solve, rng.uniform(-0.3, 0.3, (8, 6))


def wide_plan(rng):
    A, B = np.linalg.qr(rng.normal(size=(40, 40)))[0], rng.normal(size=(40, 10))
    rest, bounds = (
        (np.zeros((30, 40)), np.zeros((30, 10))),
        dj.Box((None, -1), (None, 1)),
    )
    return (
        lambda start: dj.solve(rest, dj.LinearDynamics(A, B, start) & bounds),
        5 * rng.normal(size=(4, 40)),
    )


def own_metrics(rng):
    roots, x0 = rng.normal(size=(16, 150, 150)), rng.normal(size=150)
    metrics = roots @ roots.mT / 150 + np.eye(150)
    return lambda metric: dj.solve(x0, dj.Box(0, 1), metric=metric), metrics


def correlations(rng):
    return lambda x0: dj.solve(x0, dj.Correlation()), rng.uniform(-1, 1, (4, 80, 80))


PROBLEMS = {
    "quadrotor": quadrotor,
    "plans of 40 states": wide_plan,
    "metrics of order 150": own_metrics,
    "correlations of order 80": correlations,
}


def spin() -> None:
    while True:
        pass


@contextlib.contextmanager
def busy_cores():
    context = multiprocessing.get_context("spawn")
    others = [context.Process(target=spin) for _ in range(os.cpu_count() or 1)]
    try:
        for process in others:
            process.start()
        yield
    finally:
        for process in others:
            process.kill()


def measure(name: str, pipe) -> None:
    jax.config.update("jax_enable_x64", True)
    solve, batch = PROBLEMS[name](np.random.default_rng(0))
    compiled = jax.jit(jax.vmap(solve)).lower(batch).compile()
    assert compiled(batch).converged.all()
    while True:
        pipe.send(timed(compiled, batch)[1])
        pipe.recv()


def compare(name: str) -> str:
    context, pipes = multiprocessing.get_context("spawn"), []
    with contextlib.ExitStack() as stack:
        for threads in (os.cpu_count(), 1):
            os.environ["OPENBLAS_NUM_THREADS"] = str(threads)
            ours, theirs = context.Pipe()
            (process := context.Process(target=measure, args=(name, theirs))).start()
            stack.callback(process.kill)
            theirs.close()
            pipes.append(ours)
        for pipe in pipes:
            pipe.recv()
        with busy_cores():
            runs = [
                [pipe.send(None) or pipe.recv() for pipe in pipes] for _ in range(9)
            ]
    pool, single = map(statistics.median, zip(*runs, strict=True))
    times = f"{1e3 * pool:.0f} ms | {1e3 * single:.0f} ms"
    return f"| {name} | {times} | {pool / single:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the problems' names")
    wanted = parser.parse_args().names or [""]
    print("| Problem | Default | One BLAS thread | Ratio |\n|---|---|---|---|")
    for name in PROBLEMS:
        if any(part in name for part in wanted):
            print(compare(name), flush=True)


if __name__ == "__main__":
    main()
