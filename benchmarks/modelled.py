"""A model of value plus gradient on an H100, beside a peer.

    python benchmarks/modelled.py [WORKLOAD ...] [--seed 0]

Nothing runs on that chip. The real compiler gives the program, the CPU finds how
often each of its loops and branches runs, and each operation is given a price. It
needs `pip install ".[gpu-compiler]"` and the peers. docs/devices.md gives the prices.
"""

import argparse
import collections
import math
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import compilers

# isort: split
import entropic
import jax
import jax.numpy as jnp
import peers
from jax.extend.core import jaxpr_as_fun
from stepper import Stepper, numbered, site_in
from timing import our_layer, value_and_gradient
from workloads import draw

LAUNCH, READ_BACK = 3e-6, 15e-6  # seconds
BOOKKEEPING = re.compile(
    r"parameter|constant|bitcast|tuple|get-tuple-element|after-all|opt-barrier|.*-done"
)


class Operation(NamedTuple):
    """One line of a compiled program."""

    shape: str
    kind: str
    details: str

    def names(self, key: str) -> list[str]:
        """The computations that it calls under this key."""
        found = re.search(rf"\b{key}=(\{{.*?\}}|\S+)", self.details)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []

    def number(self, key: str) -> int | None:
        found = re.search(rf'"{key}":(?:\{{"n":)?"(\d+)', self.details)
        return int(found[1]) if found else None

    @property
    def site(self) -> int | None:
        """`None` for a loop or branch of the compiler's own making."""
        found = re.search(r'op_name="([^"]*site\d+\)*)/(while|cond)"', self.details)
        return site_in(found[1]) if found else None

    def arrays(self) -> list[tuple[int, int]]:
        """The entries of each result, and the bytes of one."""
        return [
            (math.prod(map(int, re.findall(r"\d+", axes))), int(bits or 8) // 8)
            for bits, axes in re.findall(r"[a-z]+(\d*)\[(.*?)\]", self.shape)
        ]


class Program:
    def __init__(self, text: str, visits: collections.Counter):
        self.visits, self.computations = visits, {}
        for block in text.split("\n\n"):
            if head := re.search(r"^(ENTRY )?%(\S+) .*\{$", block, re.MULTILINE):
                lines = re.findall(r"%(\S+) = (.*?) ([a-z][\w-]*)\((.*)", block)
                own = {name: Operation(*rest) for name, *rest in lines}
                self.computations["entry" if head[1] else head[2]] = own

    def _control(self, operation: Operation, times: int) -> tuple[int, list[tuple]]:
        """The flags that it reads back, and how often it calls what."""
        site, names = operation.site, operation.names
        if operation.kind == "call":
            return 0, [(names("to_apply")[0], times)]
        if operation.kind == "while":
            fixed = operation.number("known_trip_count")
            trips = times * (fixed or 1) if site is None else self.visits[site, 0]
            tests = 0 if fixed else trips + times
            return tests, [(names("body")[0], trips), (names("condition")[0], tests)]
        branches = names("branch_computations")
        branches = branches or names("false_computation") + names("true_computation")
        if site is None:
            return times, [(branches[0], times)]
        return times, [(own, self.visits[site, i]) for i, own in enumerate(branches)]

    def totals(self, name: str = "entry", times: int = 1) -> collections.Counter:
        """Kernels, flags and seconds."""
        total = collections.Counter()
        for operation in self.computations[name].values() if times else []:
            if operation.kind in ("call", "while", "conditional"):
                flags, calls = self._control(operation, times)
                total.update(flags=flags, seconds=flags * READ_BACK)
                for call in calls:
                    total.update(self.totals(*call))
            elif not BOOKKEEPING.fullmatch(operation.kind):
                moved = 3 * sum(count * size for count, size in operation.arrays())
                seconds = max(LAUNCH, moved / compilers.H100["memory_bandwidth"])
                total.update(kernels=times, seconds=times * seconds)
        return total


def model(layer, inputs: tuple) -> tuple[float, str]:
    """The modelled seconds, and the table's cells."""
    leaves, structure = jax.tree.flatten(inputs)
    run = value_and_gradient(layer)
    program = numbered(lambda *own: run(*structure.unflatten(own)), leaves, "gpu")
    stepper = Stepper("cuda")
    stepper.call(program, leaves)
    lowered = compilers.lowered_for("h100", jaxpr_as_fun(program), tuple(leaves))
    start = time.perf_counter()
    text = compilers.compiled_for("h100", lowered).as_text()
    compiling = time.perf_counter() - start
    total = Program(text, stepper.visits).totals()
    seconds = total["seconds"]
    cells = f"{1e3 * seconds:.2f} ms | {total['kernels']:,} | {total['flags']}"
    return seconds, f"{cells} | {compiling:.0f} s"


def contenders(name: str, seed: int) -> tuple[tuple, Callable, list[tuple]]:
    """A workload's inputs, our layer, and the others with their names."""
    if name in entropic.WORKLOADS:
        ours, rounds = map(entropic.batched, (entropic.ours, entropic.rounds))
        inputs = entropic.draw(*entropic.WORKLOADS[name], seed)
        return inputs, ours, [("twenty rounds", rounds)]
    workload, inputs = draw(name, seed)
    others = [
        (build.__name__, build(workload, *settings))
        for build, *settings in peers.BEST["float32"].get(name, [])
    ]
    inputs = jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), inputs)
    return inputs, our_layer(workload), others


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(peers.BEST["float32"]))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_default_matmul_precision", "highest")  # for the peers
    print("| Workload | Layer | Modelled | Kernels | Flags | Compile | Our lead |")
    print("|---" * 7 + "|")
    for name in arguments.names:
        inputs, layer, others = contenders(name, arguments.seed)
        ours, cells = model(layer, inputs)
        print(f"| `{name}` | ours | {cells} | |", flush=True)
        for label, other in others:
            theirs, cells = model(other, inputs)
            print(
                f"| `{name}` | {label} | {cells} | {theirs / ours:.1f}× |", flush=True
            )


if __name__ == "__main__":
    main()
