"""A long run of the generated test, which prints each failure as a small case.

    python tests/campaign.py [--first 0] [--programs 100] [--problems 1000]

Program k has the seed k. The exit code is 1 if any result is wrong, or never comes.
"""

import argparse
import collections
import functools
import sys

import conftest  # noqa: F401, which configures JAX
import jax
import numpy as np
from generated.checks import check, problem_of
from generated.programs import random_program
from processes import outcomes


def describe(program, seed, fault):
    """Python that shows the fault, from the folder of the tests."""
    problem = problem_of(program, seed, fault.index)
    data = jax.tree.map(lambda array: array.astype(program.dtype), problem.data[0])
    with np.printoptions(floatmode="unique", linewidth=200, threshold=10_000):
        return (
            f"# seed {seed}, problem {fault.index}: {fault.kind}, {fault.detail}\n"
            f"{program}.solve({data})\n# should be {problem.x[0]}"
        )


def work(count, platform, seed):
    return check(random_program(seed, platform), seed, count)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--programs", type=int, default=100)
    parser.add_argument("--problems", type=int, default=1000, help="for each program")
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of a range")
    parser.add_argument("--patience", type=int, default=900, help="seconds for each")
    parser.add_argument("--brief", action="store_true", help="print no data")
    parser.add_argument(
        "--platform",
        choices=["cpu", "gpu", "tpu"],
        help="whose choices all programs take",
    )
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.programs)
    tallies = collections.defaultdict(collections.Counter)
    seeds, platform = arguments.seeds or seeds, arguments.platform
    job = functools.partial(work, arguments.problems, platform)
    for seed, outcome in outcomes(job, seeds, arguments.patience):
        program = random_program(seed, platform)
        tally = tallies[program.dtype]
        if isinstance(outcome, str):
            print(f"{seed}: {outcome}: {program}", flush=True)
            tally["faults"] += 1
            continue
        faults, own = outcome
        tally.update(own, faults=len(faults))
        kinds = dict(collections.Counter(fault.kind for fault in faults))
        print(
            f"{seed}: {own['open']} open, {kinds or 'no fault'}: {program}", flush=True
        )
        for fault in faults[: 4 if arguments.brief else None]:
            print(f"    {fault}" if arguments.brief else describe(program, seed, fault))
    columns = ["problems", "empty", "derivatives", "open", "faults"]
    print("\n| Precision | Problems | Empty | With derivatives | Open | Faults |")
    print("|---" * 6 + "|")
    for dtype, tally in sorted(tallies.items()):
        print(f"| {dtype} |", *(f"{tally[column]:,} |" for column in columns))
    return int(any(tally["faults"] for tally in tallies.values()))


if __name__ == "__main__":
    sys.exit(main())
