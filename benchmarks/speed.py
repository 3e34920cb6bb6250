"""Value plus gradient beside other layers, on whatever device JAX finds.

    python benchmarks/speed.py [WORKLOAD ...] [--float64] [--seed 0] [--plot FILE]

It works in float32, against pinet and qpax. `--float64` adds the peers that run on the
host. Every answer is checked. A peer that is not installed, or cannot run, is reported
and left out. docs/speed.md explains the method.
"""

import argparse
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import peers
from accuracy import Accuracy, accuracy
from reference import reference
from timing import (
    describe_device,
    median_seconds,
    ms,
    our_layer,
    seconds_to_compile,
    value_and_gradient,
)
from workloads import WORKLOADS, draw

OURS = "dykstra_jax"


class Row(NamedTuple):
    name: str
    seconds: dict[str, float]
    compile_seconds: dict[str, float]
    checks: dict[str, Accuracy]
    daqp_seconds: float

    def ratio(self, label: str) -> float:
        return self.seconds[label] / self.seconds[OURS]

    def rivals(self) -> list[str]:
        """The fastest peer with right values, and that with right gradients too."""
        others = [label for label in self.checks if label != OURS]
        close = [label for label in others if self.checks[label].has_right_values]
        right = [label for label in close if self.checks[label].is_right]
        best = [min(own, key=self.ratio) for own in (close or others, right) if own]
        return list(dict.fromkeys(best))

    def describe(self, label: str) -> str:
        check, remark = self.checks[label], ""
        if not check.is_right:
            remark = ", wrong gradients" if check.has_right_values else ", wrong values"
        return f"{self.ratio(label):.1f}× {label.split()[0]}{remark}"


def measure(name: str, seed: int, dtype: str) -> Row:
    workload, inputs = draw(name, seed)
    *expected, daqp_seconds = reference(workload, inputs[2])
    arrays, single = (
        jax.tree.map(lambda a, t=t: jnp.asarray(a, t), inputs)
        for t in (dtype, jnp.float32)
    )
    ours = jax.jit(value_and_gradient(our_layer(workload)))
    compile_seconds = {OURS: seconds_to_compile(ours, *arrays)}
    calls = {OURS: functools.partial(ours, *arrays)}
    checks = {OURS: accuracy(workload, calls[OURS](), expected)}
    for build, *settings in peers.BEST[dtype].get(name, []):
        label = peers.label(build, *settings)
        try:
            run = value_and_gradient(build(workload, *settings))
            if build is not peers.cvxpylayers:
                run = jax.jit(run)
                compile_seconds[label] = seconds_to_compile(run, *arrays)
            call = functools.partial(run, *arrays)
            checks[label], calls[label] = accuracy(workload, call(), expected), call
        except Exception as error:
            print(f"{label} did not run on {name}: {error!r}")
    if dtype == "float64":
        calls["float32"] = functools.partial(ours, *single)
        calls["forward"] = functools.partial(jax.jit(our_layer(workload)), *arrays[:2])
    return Row(name, median_seconds(calls), compile_seconds, checks, daqp_seconds)


def summary(row: Row) -> dict[str, str]:
    cells = {
        "Workload": f"`{row.name}`",
        f"Ours, on {jax.devices()[0].device_kind}": ms(row.seconds[OURS]),
        "Against the best peer": "; ".join(map(row.describe, row.rivals())),
    }
    if "forward" in row.seconds:
        cells["Float32"] = ms(row.seconds["float32"])
        cells["Forward"] = ms(row.seconds["forward"])
        cells["DAQP"] = ms(row.daqp_seconds)
    return cells | {"Compile": f"{row.compile_seconds[OURS]:.1f} s"}


def print_tables(rows: list[Row]) -> None:
    lines = list(map(summary, rows))
    for cells in [lines[0], ["---"] * len(lines[0]), *(own.values() for own in lines)]:
        print("|", " | ".join(cells), "|")
    print("\n| Workload | Contender | Time | Compile | Worst error | Right gradients |")
    print("|---" * 6 + "|")
    for row in rows:
        for label, check in row.checks.items():
            print(
                f"| `{row.name}` | {label} | {ms(row.seconds[label])} "
                f"| {row.compile_seconds.get(label, 0):.1f} s "
                f"| {check.error:.0e} | {check.share:.0%} |"
            )


def plot(rows: list[Row], path: str, dtype: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.8), layout="constrained")
    axes = figure.subplots()
    pairs = [(row, label) for row in rows[::-1] for label in row.rivals()]
    ratios = [row.ratio(label) for row, label in pairs]
    colours = ["C0" if row.checks[k].is_right else "silver" for row, k in pairs]
    bars = axes.barh(range(len(pairs)), ratios, color=colours, log=True)
    axes.bar_label(bars, [row.describe(label) for row, label in pairs], padding=4)
    axes.set_yticks(range(len(pairs)), [row.name for row, _ in pairs])
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlim(0.3, 8 * max(ratios))
    axes.set_xticks([1, 3, 10, 30], ["1×", "3×", "10×", "30×"])
    axes.set_xlabel(f"peer's time / ours (value plus gradient, {dtype})")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", help="a file for the chart")
    arguments = parser.parse_args()
    dtype = "float64" if arguments.float64 else "float32"
    jax.config.update("jax_enable_x64", arguments.float64)
    jax.config.update("jax_default_matmul_precision", "highest")  # for the peers
    print(f"{describe_device()}, in {dtype}", end="\n\n", flush=True)
    jax.block_until_ready(
        jnp.linalg.cholesky(jnp.eye(2))
    )  # start the compiler and LAPACK
    rows = [measure(name, arguments.seed, dtype) for name in arguments.names]
    print_tables(rows)
    if arguments.plot:
        plot(rows, arguments.plot, dtype)
    return int(not all(row.checks[OURS].is_right for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
