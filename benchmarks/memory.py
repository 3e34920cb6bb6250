"""Time and peak memory of value plus gradient on large problems, in float64.

    python benchmarks/memory.py [NAME ...]

Each problem runs in a process of its own. "Arrays" is what the compiled program
allocates; "process" is the peak resident size, with Python, JAX and the compiler.
"""

import argparse
import functools
import multiprocessing
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from timing import timed
from workloads import SHARED

import dykstra_jax as dj

# Each problem is a batch of points, data for each example, a function from one
# example's data and the shared data to the set and the options, and the shared data.


def three_sets(rng, n):
    sets = dj.Box(-1, 1) & dj.Hyperplane(rng.normal(size=n), 1) & dj.Ball(0.5 * n**0.5)
    return _shared(rng.normal(size=(1, n)), sets)


def sparse_rows(rng, n):
    """As many rows as variables, with five entries each."""
    entries = (
        rng.normal(size=5 * n),
        (np.repeat(np.arange(n), 5), rng.integers(n, size=5 * n)),
    )
    A = scipy.sparse.coo_array(entries, shape=(n, n))
    return _shared(rng.normal(size=(1, n)), dj.Polyhedron(A, upper=rng.uniform(size=n)))


def dense_rows(rng, batch):
    A = rng.normal(size=(1000, 1000))
    return _shared(
        rng.normal(size=(batch, 1000)), dj.Polyhedron(A, upper=rng.uniform(size=1000))
    )


def smooth(rng, n):
    metric = scipy.sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(n, n))
    return _shared(rng.normal(size=(1, n)), dj.Box(0, 1), metric=metric)


def dense_metric(rng, n):
    factors = rng.normal(size=(n, 20))
    metric = factors @ factors.T / n + np.eye(n)
    points, data = rng.normal(size=(1, n)), np.zeros((1, 0))
    return points, data, lambda _, own: (dj.Box(0, 1), {"metric": own}), metric


def increasing(rng, n):
    return _shared(np.linspace(0, 1, n) + rng.normal(size=(1, n)), dj.Monotone())


def _shared(points, sets, **options):
    return points, np.zeros((len(points), 0)), lambda _, sets: (sets, options), sets


def workload(rng, name, **options):
    w = SHARED[name](rng, **options)
    return w.points, w.data, lambda data, _: (w.constraint(data), {}), None


PROBLEMS = {
    "box, hyperplane and ball, n = 10⁶": functools.partial(three_sets, n=10**6),
    "box, hyperplane and ball, n = 10⁷": functools.partial(three_sets, n=10**7),
    "sparse, 10⁵ rows and variables": functools.partial(sparse_rows, n=10**5),
    "sparse, 10⁶ rows and variables": functools.partial(sparse_rows, n=10**6),
    "correlation, 1,000 × 1,000": functools.partial(
        workload, name="correlation", batch=1, size=2500
    ),
    "correlation, 1,000 × 1,000, batch 10": functools.partial(
        workload, name="correlation", batch=10, size=2500
    ),
    "1,000 dense rows, n = 1,000, batch 1,024": functools.partial(
        dense_rows, batch=1024
    ),
    "1,000 dense rows, n = 1,000, batch 10,240": functools.partial(
        dense_rows, batch=10240
    ),
    "tridiagonal metric, n = 50,000": functools.partial(smooth, n=50_000),
    "dense metric, n = 5,000": functools.partial(dense_metric, n=5000),
    "monotone, n = 10⁵": functools.partial(increasing, n=10**5),
    **{
        f"`{name}` × 10": functools.partial(workload, name=name, size=10)
        for name in SHARED
    },
}


def measure(name: str) -> str:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    points, data, problem, shared = PROBLEMS[name](rng)

    def run(points, data, shared, targets):
        def one(x0, own):
            sets, options = problem(own, shared)
            return dj.solve(x0, sets, **options)

        def solve(points):
            solution = jax.vmap(one)(points, data)
            return solution.value, (solution.converged, solution.num_steps)

        values, pull_back, report = jax.vjp(solve, points, has_aux=True)
        return values, pull_back(values - targets)[0], *report

    arguments = jax.tree.map(
        jnp.asarray, (points, data, shared, rng.normal(size=points.shape))
    )
    compiled = jax.jit(run).lower(*arguments).compile()
    (_, gradients, converged, steps), seconds = timed(compiled, *arguments)
    good = np.asarray(converged) & np.isfinite(gradients).reshape(len(points), -1).all(
        axis=1
    )
    stats = compiled.memory_analysis()
    arrays = (
        stats.temp_size_in_bytes
        + stats.argument_size_in_bytes
        + stats.output_size_in_bytes
    )
    unit = 1 if sys.platform == "darwin" else 1024
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return (
        f"| {name} | {good.sum()} of {len(good)} | {steps.max()} | {seconds:.1f} s "
        f"| {points.nbytes / 1e6:.2f} MB | {arrays / 1e6:.0f} MB "
        f"| {process / 1e6:.0f} MB |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the problems' names")
    wanted = parser.parse_args().names or [""]
    print("| Problem | Solved | Most steps | Time | Points | Arrays | Process |")
    print("|---|---|---|---|---|---|---|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for row in pool.imap(
            measure, [n for n in PROBLEMS if any(w in n for w in wanted)]
        ):
            print(row, flush=True)


if __name__ == "__main__":
    main()
