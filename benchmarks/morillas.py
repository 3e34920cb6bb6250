"""Morillas's six experiments on the cut cone: the cycles that `Paired` saves.

    python benchmarks/morillas.py [--largest 12] [--vectors 8] [--binary]

She does not list her vectors, so these are seeded vectors of the kinds she names.
"""

import argparse

import jax
import numpy as np
from workloads import cuts

import dykstra_jax as dj

jax.config.update("jax_enable_x64", True)

# Her Tables 1 to 6, for n = 3 to 12: the cycles of Algorithms 4.1 and 4.2.
HERS = [
    (
        [20, 73, 209, 286, 420, 494, 583, 663, 770, 891],
        [19, 57, 70, 106, 114, 180, 118, 257, 188, 360],
    ),
    (
        [16, 36, 77, 139, 193, 297, 417, 565, 723, 930],
        [16, 33, 65, 118, 157, 230, 387, 504, 621, 752],
    ),
    (
        [5, 9, 19, 35, 46, 51, 85, 87, 132, 200],
        [3, 8, 16, 32, 40, 48, 78, 73, 112, 156],
    ),
    (
        [14, 20, 32, 48, 66, 90, 112, 142, 184, 204],
        [9, 19, 29, 44, 60, 76, 102, 135, 161, 196],
    ),
    ([3, 10, 14, 27, 30, 41, 50, 51, 72, 86], [1, 8, 12, 24, 27, 38, 47, 47, 66, 78]),
    (
        [12, 15, 22, 28, 40, 59, 90, 133, 191, 265],
        [6, 17, 30, 42, 73, 107, 210, 284, 390, 504],
    ),
]
KINDS = [
    "In the cone",
    "Dense, ≥ 0",
    "Dense, signed",
    "Sparse, ≥ 0",
    "Sparse, signed",
    "One cut",
]


def vectors(rng, n: int, count: int) -> np.ndarray:
    generators = cuts(n)
    shape = (count, generators.shape[1])
    is_kept = rng.uniform(size=shape) < 0.3
    is_kept[np.arange(count), rng.integers(shape[1], size=count)] = True
    # α d + β e, with α + (n − 1) β ≥ 0 and 2 α + β ≤ 0; d cuts off the last point.
    alpha = -rng.uniform(0.5, n - 1, (count, 1))
    last_point = np.triu_indices(n, 1)[1] == n - 1
    return np.stack(
        [
            rng.uniform(size=(count, len(generators))) @ generators,
            rng.uniform(size=shape),
            rng.uniform(-1, 1, shape),
            rng.uniform(size=shape) * is_kept,
            rng.uniform(-1, 1, shape) * is_kept,
            alpha * last_point + 1,
        ]
    )


def mean_cycles(points: np.ndarray, cone: dj.AbstractSet, method) -> list[float]:
    solve = jax.jit(lambda x: dj.solve(x, cone, method=method, tol=1e-7))
    solutions = [[solve(x) for x in kind] for kind in points]
    assert all(solution.converged for kind in solutions for solution in kind)
    return [np.mean([solution.num_steps for solution in kind]) for kind in solutions]


def saved(plain: float, paired: float) -> int:
    return round(100 - 100 * paired / plain)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=12, choices=range(3, 13))
    parser.add_argument("--vectors", type=int, default=8)
    parser.add_argument("--binary", action="store_true", help="the order of the cuts")
    arguments = parser.parse_args()
    print("Cycles saved in per cent: ours (hers)\n")
    print("| n | " + " | ".join(KINDS) + " |\n" + "|---" * 7 + "|")
    for n in range(3, arguments.largest + 1):
        points = vectors(np.random.default_rng(n), n, arguments.vectors)
        cone = dj.Cone(cuts(n)) if arguments.binary else dj.CutCone(n)
        plain, paired = (
            mean_cycles(points, cone, m) for m in (dj.Cyclic(), dj.Paired())
        )
        cells = [
            f"{saved(a, b)} ({saved(hers[0][n - 3], hers[1][n - 3])})"
            for a, b, hers in zip(plain, paired, HERS, strict=True)
        ]
        print(f"| {n} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
