"""A model of value plus gradient on an H100 and a TPU v5e, beside a peer.

    python benchmarks/modelled.py [WORKLOAD ...] [--targets h100 v5e] [--seed 0]

Nothing runs on those chips. The real compiler gives the program, the CPU finds how
often each of its loops and branches runs, and each operation is given a price. It
needs `pip install ".[compilers]"` and the peers. docs/devices.md gives the prices.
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

LAUNCH, READ_BACK = 3e-6, 15e-6  # seconds on a GPU
CYCLE, INDEX = 1 / 1.5e9, 5e-9  # seconds on a TPU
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

    def indices(self, name: str) -> int:
        """Those that a fused computation gathers or scatters."""
        own, total = self.computations[name], 0
        for operation in own.values():
            total += sum(map(self.indices, operation.names("calls")))
            if operation.kind in ("gather", "scatter"):
                places = re.findall(r"%([\w.-]+)", operation.details)[1]
                total += own[places].arrays()[0][0]
        return total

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
        """Kernels and flags, and the seconds by the prices of each kind of chip."""
        total = collections.Counter()
        for operation in self.computations[name].values() if times else []:
            if operation.kind in ("call", "while", "conditional"):
                flags, calls = self._control(operation, times)
                total.update(flags=flags, gpu=flags * READ_BACK)
                for call in calls:
                    total.update(self.totals(*call))
            elif not BOOKKEEPING.fullmatch(operation.kind):
                moved = 3 * sum(count * size for count, size in operation.arrays())
                cycles = operation.number("estimated_cycles") or 0
                indices = sum(map(self.indices, operation.names("calls")))
                total.update(
                    kernels=times,
                    gpu=times * max(LAUNCH, moved / compilers.H100["memory_bandwidth"]),
                    tpu=times * (cycles * CYCLE + indices * INDEX),
                )
        return total


def model(target: str, layer, inputs: tuple) -> tuple[float, str]:
    """The modelled seconds, and the table's cells."""
    leaves, structure = jax.tree.flatten(inputs)
    run, is_tpu = value_and_gradient(layer), target in compilers.TPUS
    program = numbered(
        lambda *own: run(*structure.unflatten(own)), leaves, "tpu" if is_tpu else "gpu"
    )
    stepper = Stepper("tpu" if is_tpu else "cuda")
    stepper.call(program, leaves)
    lowered = compilers.lowered_for(target, jaxpr_as_fun(program), tuple(leaves))
    start = time.perf_counter()
    text = compilers.compiled_for(target, lowered).as_text()
    compiling = time.perf_counter() - start
    total = Program(text, stepper.visits).totals()
    seconds = total["tpu" if is_tpu else "gpu"]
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
    parser.add_argument("--targets", nargs="+", default=["h100", "v5e"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_default_matmul_precision", "highest")  # for the peers
    print(
        "| Workload | Chip | Layer | Modelled | Kernels | Flags | Compile | Our lead |"
    )
    print("|---" * 8 + "|")
    for name in arguments.names:
        inputs, layer, others = contenders(name, arguments.seed)
        for target in arguments.targets:
            ours, cells = model(target, layer, inputs)
            print(f"| `{name}` | {target} | ours | {cells} | |", flush=True)
            for label, other in others:
                theirs, cells = model(target, other, inputs)
                row = f"`{name}` | {target} | {label} | {cells}"
                print(f"| {row} | {theirs / ours:.1f}× |", flush=True)


if __name__ == "__main__":
    main()
