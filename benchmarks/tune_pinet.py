"""Finds pinet's cheapest accurate settings on a workload, for `peers.py`.

python benchmarks/tune_pinet.py dense 3 5 8 [--float32]
"""

import argparse
import bisect
import functools

import jax
import peers
from accuracy import Accuracy, accuracy
from reference import reference
from timing import timed, value_and_gradient
from workloads import WORKLOADS, draw

FORWARD, BACKWARD = range(20, 660, 10), range(5, 165, 5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=WORKLOADS)
    parser.add_argument("sigmas", nargs="+", type=float)
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    jax.config.update("jax_default_matmul_precision", "highest")
    workload, inputs = draw(arguments.name)
    expected = reference(workload, inputs[2])

    @functools.cache
    def trial(*settings) -> tuple[Accuracy, float]:
        run = jax.jit(value_and_gradient(peers.pinet(workload, *settings)))
        check = accuracy(workload, run(*inputs), expected)
        return check, min(timed(run, *inputs)[1] for _ in range(2))

    def fewest(counts: range, suffices) -> int:
        return counts[
            min(bisect.bisect_left(counts, True, key=suffices), len(counts) - 1)
        ]

    for sigma in arguments.sigmas:
        forward = fewest(FORWARD, lambda k, s=sigma: trial(s, k, 1)[0].has_right_values)
        backward = fewest(
            BACKWARD, lambda k, s=(sigma, forward): trial(*s, k)[0].is_right
        )
        check, seconds = trial(sigma, forward, backward)
        verdict = f"{1e3 * seconds:.0f} ms" if check.is_right else "not accurate"
        print(f"sigma {sigma}, {forward} and {backward} steps: {verdict}", flush=True)


if __name__ == "__main__":
    main()
