"""Value plus gradient beside other layers, on whatever device JAX finds.

    python benchmarks/speed.py [WORKLOAD ...] [--seed 0] [--plot FILE]

Every answer is checked. A peer that is not installed, or cannot run, is reported and
left out. docs/speed.md explains the method.
"""

import argparse
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import peers
from reference import accuracy, is_accurate, reference
from timing import (
    describe_device,
    median_seconds,
    our_layer,
    seconds_to_compile,
    value_and_gradient,
)
from workloads import WORKLOADS, draw

jax.config.update("jax_enable_x64", True)

# Each peer with its best settings; pinet's come from `tune_pinet.py`.
ACTIVE_SET = (peers.moreau, "active_set")
ELASTIQP, QPAX = (peers.elastiqp, 1e-8, 1e-8), (peers.qpax, 1e-8, 1e-8)
PEERS = {
    "dense": [(peers.pinet, 4, 140, 40), ACTIVE_SET, ELASTIQP],
    "tall": [ACTIVE_SET, ELASTIQP],
    "control": [(peers.pinet, 0.11, 90, 25), ACTIVE_SET, ELASTIQP],
    "birkhoff": [(peers.pinet, 0.1, 80, 25), ELASTIQP],
    "cut": [ACTIVE_SET, ELASTIQP],
    "convex": [QPAX, (peers.moreau, "ipm", 1e-11), ELASTIQP],
    "correlation": [(peers.cvxpylayers, 1e-8)],
    **{
        name: [ELASTIQP, QPAX]
        for name in ("safety", "arm", "optnet", "rollout", "filter")
    },
}
OURS = "dykstra_jax"


class Row(NamedTuple):
    name: str
    seconds: dict[str, float]
    compile_seconds: dict[str, float]
    checks: dict[str, tuple[float, float]]
    daqp_seconds: float

    def ratio(self, label: str) -> float:
        return self.seconds[label] / self.seconds[OURS]

    def rivals(self) -> list[str]:
        """The fastest peer with right values, and that with right gradients too."""
        checks = {label: check for label, check in self.checks.items() if label != OURS}
        right = [label for label, (error, _) in checks.items() if is_accurate(error, 1)]
        accurate = [label for label in right if is_accurate(*checks[label])]
        best = [min(labels, key=self.ratio) for labels in (right, accurate) if labels]
        return list(dict.fromkeys(best))

    def describe(self, label: str) -> str:
        remark = "" if is_accurate(*self.checks[label]) else ", wrong gradients"
        return f"{self.ratio(label):.1f}× {label.split()[0]}{remark}"


def measure(name: str, seed: int) -> Row:
    workload, inputs = draw(name, seed)
    *expected, daqp_seconds = reference(workload, inputs[2])
    double, single = (
        jax.tree.map(lambda a, t=t: jnp.asarray(a, t), inputs)
        for t in (float, jnp.float32)
    )
    ours, forward = (
        jax.jit(value_and_gradient(our_layer(workload))),
        jax.jit(our_layer(workload)),
    )
    compile_seconds = {OURS: seconds_to_compile(ours, *double)}
    calls = {OURS: functools.partial(ours, *double)}
    checks = {OURS: accuracy(workload, calls[OURS](), expected)}
    for build, *settings in PEERS[name]:
        label = f"{build.__name__} ({', '.join(map(str, settings))})"
        try:
            run = value_and_gradient(build(workload, *settings))
            if build is not peers.cvxpylayers:
                run = jax.jit(run)
                compile_seconds[label] = seconds_to_compile(run, *double)
            call = functools.partial(run, *double)
            checks[label], calls[label] = accuracy(workload, call(), expected), call
        except Exception as error:
            print(f"{label} did not run on {name}: {error!r}")
    calls["float32"] = functools.partial(ours, *single)
    calls["forward"] = functools.partial(forward, *double[:2])
    return Row(name, median_seconds(calls), compile_seconds, checks, daqp_seconds)


def print_tables(rows: list[Row]) -> None:
    def ms(seconds: float) -> str:
        return f"{1e3 * seconds:.0f} ms" if seconds == seconds else ""

    print(
        "| Workload | Ours | Against the best peer | Float32 | Forward | DAQP "
        "| Compile |"
    )
    print("|---" * 7 + "|")
    for row in rows:
        print(
            f"| `{row.name}` | {ms(row.seconds[OURS])} "
            f"| {'; '.join(map(row.describe, row.rivals()))} "
            f"| {ms(row.seconds['float32'])} | {ms(row.seconds['forward'])} "
            f"| {ms(row.daqp_seconds)} | {row.compile_seconds[OURS]:.1f} s |"
        )
    print("\n| Workload | Contender | Time | Compile | Worst error | Right gradients |")
    print("|---" * 6 + "|")
    for row in rows:
        for label, (error, share) in row.checks.items():
            print(
                f"| `{row.name}` | {label} | {ms(row.seconds[label])} "
                f"| {row.compile_seconds.get(label, 0):.1f} s "
                f"| {error:.0e} | {share:.0%} |"
            )


def plot(rows: list[Row], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.8), layout="constrained")
    axes = figure.subplots()
    pairs = [(row, label) for row in rows[::-1] for label in row.rivals()]
    ratios = [row.ratio(label) for row, label in pairs]
    colours = ["C0" if is_accurate(*row.checks[k]) else "silver" for row, k in pairs]
    bars = axes.barh(range(len(pairs)), ratios, color=colours, log=True)
    axes.bar_label(bars, [row.describe(label) for row, label in pairs], padding=4)
    axes.set_yticks(range(len(pairs)), [row.name for row, _ in pairs])
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlim(0.3, 8 * max(ratios))
    axes.set_xticks([1, 3, 10, 30], ["1×", "3×", "10×", "30×"])
    axes.set_xlabel("peer's time / ours (value plus gradient, float64)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", help="a file for the chart")
    arguments = parser.parse_args()
    print(describe_device(), end="\n\n", flush=True)
    jax.block_until_ready(
        jnp.linalg.cholesky(jnp.eye(2))
    )  # start the compiler and LAPACK
    rows = [measure(name, arguments.seed) for name in arguments.names]
    print_tables(rows)
    if arguments.plot:
        plot(rows, arguments.plot)
    return int(not all(is_accurate(*row.checks[OURS]) for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
