"""Runs the public problems with default settings, and checks each verdict.

    python benchmarks/public_problems.py FOLDER ... [--only 'case*'] [--float32]

A folder holds `.npz` files, directly or in subfolders; docs/accuracy.md gives the
format. The exit code is 1 if any verdict is false.
"""

import argparse
import collections
import sys
import time
from pathlib import Path

import jax
import numpy as np
import scipy.linalg
import scipy.sparse

import dykstra_jax as dj


def problems(path: Path):
    """Yields (name, x0, constraint, metric, answer). An empty set's answer is None."""
    data = np.load(path)
    if "shape" not in data:
        yield path.stem, data["x0"], dj.Correlation(), None, data["x"]
        if "fixed" in data:
            fixed = dj.Correlation() & dj.FixedEntries(data["fixed"], data["x0"])
            yield f"{path.stem}, fixed", data["x0"], fixed, None, data["x_fixed"]
        return
    entries = (data["val"], (data["row"], data["col"]))
    matrix = scipy.sparse.coo_array(entries, shape=tuple(data["shape"]))
    rows = dj.Polyhedron(matrix, data["l"], data["u"])
    constraint = rows & dj.Box(data["lb"], data["ub"])
    yield path.stem, data["x0"], constraint, data.get("metric"), data.get("x")


def judge(solution: dj.Solution, x0, answer, float32: bool) -> tuple[str, float, float]:
    """The verdict, and the error and the violation relative to the scale."""
    status = dj.Status(int(solution.status))
    if answer is None:
        verdicts = {dj.Status.INFEASIBLE: "right", dj.Status.MAX_STEPS: "open"}
        return verdicts.get(status, "FALSE"), np.nan, np.nan
    scale = max(np.abs(answer).max(), np.abs(x0).max() / 100)
    error = np.abs(np.asarray(solution.value) - answer).max() / scale
    violation = float(solution.violation) / scale
    is_accurate = max(error, violation) <= (1e-4 if float32 else 1e-6)
    if status == dj.Status.CONVERGED:
        return "right" if is_accurate else "FALSE", error, violation
    return "open" if status == dj.Status.MAX_STEPS else "FALSE", error, violation


def for_rounded_data(x0, constraint: dj.AbstractSet, metric: np.ndarray) -> np.ndarray:
    """Rounding an ill-conditioned metric moves the answer, which float64 then finds."""
    with jax.enable_x64(True):
        arguments = jax.tree.map(lambda a: np.float32(a).astype(float), (x0, metric))
        return np.asarray(dj.project(arguments[0], constraint, metric=arguments[1]))


def gradient_error(path: Path, constraint: dj.AbstractSet) -> float:
    """For a Gaussian cotangent, against the projector onto the answer's face."""
    data = np.load(path)
    entries, x = (data["val"], (data["row"], data["col"])), data["x"]
    rows = scipy.sparse.coo_array(entries, shape=tuple(data["shape"])).toarray()
    rows = np.vstack([rows, np.eye(x.size)])
    lower, upper = np.r_[data["l"], data["lb"]], np.r_[data["u"], data["ub"]]
    lengths = np.linalg.norm(rows, axis=1).clip(1e-300)
    slacks = np.minimum(rows @ x - lower, upper - rows @ x)
    is_tight = (
        slacks <= 1e-9 * max(np.abs(x).max(), np.abs(data["x0"]).max() / 100) * lengths
    )
    normals = scipy.linalg.orth((rows / lengths[:, None])[is_tight].T, 1e-9)
    cotangent = np.random.default_rng(0).normal(size=x.size)
    found = jax.jit(jax.grad(lambda x0: cotangent @ dj.project(x0, constraint)))(
        data["x0"]
    )
    errors = found - (cotangent - normals @ (cotangent @ normals))
    return np.abs(errors).max() / np.abs(cotangent).max()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--only", default="*", help="a pattern for the file names")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--gradients", action="store_true", help="of plain polyhedra")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    paths = []
    for folder in arguments.folders:
        if not (own := sorted(folder.rglob(f"{arguments.only}.npz"))):
            parser.error(f"no file matches {arguments.only}.npz in {folder}")
        paths += own

    tally = collections.defaultdict(collections.Counter)
    errors = collections.defaultdict(list)
    print("| Problem | Status | Verdict | Steps | Error | Violation | Seconds |")
    print("|---|---|---|---|---|---|---|")
    for path in paths:
        jax.clear_caches()  # a process may map only so many compiled kernels
        for name, x0, constraint, metric, answer in problems(path):
            start = time.perf_counter()
            solution = jax.block_until_ready(dj.solve(x0, constraint, metric=metric))
            seconds = time.perf_counter() - start
            if arguments.float32 and metric is not None:
                answer = for_rounded_data(x0, constraint, metric)
            verdict, error, violation = judge(solution, x0, answer, arguments.float32)
            is_plain = metric is None and "shape" in np.load(path)
            if arguments.gradients and is_plain and solution.converged:
                slip = gradient_error(path, constraint)
                name += f", gradient off by {slip:.0e}"
                verdict = verdict if slip <= 1e-3 else "FALSE"
            tally[path.parent.name][verdict] += 1
            if solution.converged:
                errors[path.parent.name].append(error)
            print(
                f"| {name} | {dj.Status(int(solution.status)).name} | {verdict} "
                f"| {solution.num_steps} | {error:.0e} | {violation:.0e} "
                f"| {seconds:.1f} |",
                flush=True,
            )
    print("\n| Folder | Right | Open | False | Worst error |\n|---|---|---|---|---|")
    for folder, count in tally.items():
        worst = f"{max(errors[folder]):.0e}" if errors[folder] else ""
        print(
            f"| {folder} | {count['right']} | {count['open']} "
            f"| {count['FALSE']} | {worst} |"
        )
    return int(any(count["FALSE"] for count in tally.values()))


if __name__ == "__main__":
    sys.exit(main())
