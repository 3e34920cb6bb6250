"""Finds pinet's cheapest accurate settings on a workload, for `speed.py`.

python benchmarks/tune_pinet.py dense 3 5 8
"""

import argparse
import bisect

import jax
import peers
from reference import accuracy, is_accurate, reference
from timing import timed, value_and_gradient
from workloads import WORKLOADS, draw

jax.config.update("jax_enable_x64", True)
FORWARD, BACKWARD = range(40, 360, 10), range(10, 170, 5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=WORKLOADS)
    parser.add_argument("sigmas", nargs="+", type=float)
    arguments = parser.parse_args()
    workload, inputs = draw(arguments.name)
    expected = reference(workload, inputs[2])

    def trial(*settings) -> tuple[float, float, float]:
        run = jax.jit(value_and_gradient(peers.pinet(workload, *settings)))
        errors = accuracy(workload, run(*inputs), expected)
        return *errors, min(timed(run, *inputs)[1] for _ in range(2))

    def fewest(counts: range, suffices) -> int:
        return counts[
            min(bisect.bisect_left(counts, True, key=suffices), len(counts) - 1)
        ]

    for sigma in arguments.sigmas:
        forward = fewest(FORWARD, lambda k, s=sigma: is_accurate(trial(s, k, 1)[0], 1))
        backward = fewest(
            BACKWARD, lambda k, s=(sigma, forward): trial(*s, k)[1] >= 0.95
        )
        error, share, seconds = trial(sigma, forward, backward)
        verdict = (
            f"{1e3 * seconds:.0f} ms" if is_accurate(error, share) else "not accurate"
        )
        print(f"sigma {sigma}, {forward} and {backward} steps: {verdict}", flush=True)


if __name__ == "__main__":
    main()
