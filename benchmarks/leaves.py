"""The time to trace a ball and a box on a pytree, by its number of leaves.

    python benchmarks/leaves.py [COUNT ...]

The leaves have seven shapes, as a network's repeat.
"""

import argparse
import time

import jax

import dykstra_jax as dj


def seconds_to_trace(count: int) -> float:
    shapes = [jax.ShapeDtypeStruct((3, 1 + i % 7), "float32") for i in range(count)]
    project = jax.jit(lambda x0: dj.project(x0, dj.Ball(1) & dj.Box(0, 1)))
    start = time.perf_counter()
    project.trace(shapes)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[100, 200, 400, 1000])
    print("| Leaves | Tracing |\n|---|---|")
    for count in parser.parse_args().counts:
        print(f"| {count:,} | {seconds_to_trace(count):.1f} s |", flush=True)


if __name__ == "__main__":
    main()
