"""The steps that an accelerator would take one after another, counted on any machine.

    python benchmarks/depth.py [ORDER:POINTS ...]

A GPU launches each trip of a loop from the host, so their number bounds a call's time
from below. This runs value plus gradient of 16 `NConvex` fits as a GPU would,
with its loops and branches in Python, and counts each test and each step of a scan.
"""

import argparse

import jax
import numpy as np
from stepper import Stepper, numbered
from timing import value_and_gradient

import dykstra_jax as dj

jax.config.update("jax_enable_x64", True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["2:200", "2:2000", "3:300"])
    print("| Set | Points | Trips |\n|---|---|---|")
    for case in parser.parse_args().cases:
        order, n = map(int, case.split(":"))
        noise, targets = np.random.default_rng(0).normal(size=(2, 16, n))
        arguments = np.linspace(-1, 1, n) ** order + 0.1 * noise, np.zeros(0), targets
        project = jax.vmap(dj.NConvex(order).project)
        run, stepper = (
            value_and_gradient(lambda x, _, project=project: project(x)),
            Stepper("cuda"),
        )
        results = stepper.call(numbered(run, arguments, "gpu"), arguments)
        np.testing.assert_allclose(results, jax.jit(run)(*arguments), 0, 1e-5, False)
        print(f"| `NConvex({order})` | {n:,} | {stepper.waits:,} |", flush=True)


if __name__ == "__main__":
    main()
