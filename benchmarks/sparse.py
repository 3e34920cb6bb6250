"""Long and sparse polyhedra, beside PIQP.

    python benchmarks/sparse.py FOLDER [--only 'CONT*'] [--gradients]

The files are those of `public_problems.py`. Each runs in a process of its own, so that
its memory can be measured. The sets are arguments of the jitted function.
The exit code is 1 if any verdict or gradient is false.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import piqp
import scipy.sparse
from public_problems import judge, problems
from timing import timed

import dykstra_jax as dj

jax.config.update("jax_enable_x64", True)


def piqp_seconds(path: Path) -> float:
    data = dict(np.load(path))
    entries = data["val"], (data["row"], data["col"])
    rows = scipy.sparse.csr_matrix(entries, shape=tuple(data["shape"]))
    equal = data["l"] == data["u"]
    program = (
        scipy.sparse.identity(rows.shape[1], format="csc"),
        -data["x0"],
        *(rows[equal].tocsc(), data["l"][equal]),
        *(rows[~equal].tocsc(), data["l"][~equal], data["u"][~equal]),
        *(data["lb"], data["ub"]),
    )

    def solve() -> None:
        solver = piqp.SparseSolver()
        solver.setup(*program)
        solver.solve()

    return timed(solve)[1]


def gradient_error(solve, x0: np.ndarray, scale: float) -> float:
    """The Jacobian is symmetric, so one central difference gives a whole gradient."""
    along = np.random.default_rng(0).normal(size=x0.size)
    gradient = jax.jit(jax.grad(lambda x0: solve(x0).value @ along))(x0)

    def error(step: float) -> float:
        ahead, behind = (solve(x0 + own * along).value for own in (step, -step))
        return float(np.linalg.norm((ahead - behind) / (2 * step) - gradient))

    # A long step crosses kinks, and a short one magnifies the tolerance.
    least = np.inf
    for step in (1e-6, 1e-8):
        if (
            least := np.minimum(least, error(step * scale) / np.linalg.norm(along))
        ) < 1e-4:
            break
    return float(least)


def measure(path: Path, checks_gradient: bool) -> dict:
    ((name, x0, constraint, _, answer),) = problems(path)
    solve, sets = jax.jit(dj.solve), jax.device_put(constraint)
    compiled, compiling = timed(lambda: solve.lower(x0, sets).compile())
    solution, seconds = timed(compiled, x0, sets)
    verdict, error, _ = judge(solution, x0, answer, float32=False)
    row = {
        "name": name,
        "verdict": verdict,
        "steps": int(solution.num_steps),
        "error": error,
        "seconds": seconds,
        "compiling": compiling,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        "piqp": piqp_seconds(path),
        "gradient": None,
    }
    if checks_gradient and solution.converged:
        row["gradient"] = gradient_error(
            lambda x0: solve(x0, sets), x0, np.abs(x0).max()
        )
    return row


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="*", help="a pattern for the file names")
    parser.add_argument("--gradients", action="store_true")
    arguments = parser.parse_args()
    print(
        "| Problem | Verdict | Steps | Error | Time | PIQP | Compile | Process "
        "| Gradient |"
    )
    print("|---" * 9 + "|")
    rows = []
    for path in sorted(arguments.folder.glob(f"{arguments.only}.npz")):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(row := pool.submit(measure, path, arguments.gradients).result())
        gradient = "" if row["gradient"] is None else f"{row['gradient']:.0e}"
        print(
            "| `{name}` | {verdict} | {steps} | {error:.0e} | {seconds:.2f} s "
            "| {piqp:.3f} s | {compiling:.0f} s | {megabytes:.0f} MB |".format(**row),
            f"{gradient} |",
            flush=True,
        )
    ratio = statistics.median(row["seconds"] / row["piqp"] for row in rows)
    print(f"\nThe median problem takes {ratio:.1f} times as long as with PIQP.")
    return int(
        any(r["verdict"] == "FALSE" or not (r["gradient"] or 0) < 1e-2 for r in rows)
    )


if __name__ == "__main__":
    sys.exit(main())
