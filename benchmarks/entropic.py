"""Doubly stochastic matrices from logits, beside twenty rounds and ott-jax.

    python benchmarks/entropic.py [NAME ...] [--quick] [--memory]

It times value plus gradient in float32. `--memory` gives the compiler's count for one
plan of 4,096 × 4,096. modelled.py also takes the names of these workloads.
"""

import argparse
import importlib.util
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from timing import describe_device, median_seconds, timed, value_and_gradient

import dykstra_jax as dj

# The batch, the order, and the spread of the Gaussian logits.
WORKLOADS = {"mixer": (16_384, 4, 1), "soft": (64, 64, 1), "sharp": (64, 64, 10)}


def ours(logits, max_steps=None):
    metric = dj.KL(logits=True)
    return dj.project(logits, dj.DoublyStochastic(), metric=metric, max_steps=max_steps)


def rounds(logits, count=20):
    def one_round(logits, _):
        logits = logits - jax.nn.logsumexp(logits, axis=1, keepdims=True)
        return logits - jax.nn.logsumexp(logits, axis=0, keepdims=True), None

    return jnp.exp(jax.lax.scan(one_round, logits, length=count)[0])


def ott(logits, unrolls):
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    options = {"implicit_diff": None} if unrolls else {}
    geometry = Geometry(cost_matrix=-logits, epsilon=1.0)
    return len(logits) * linear.solve(geometry, threshold=1e-5, **options).matrix


def batched(layer):
    return lambda logits, _: jax.vmap(layer)(logits)


def draw(batch, order, spread, seed=0):
    generator = np.random.default_rng(seed)
    logits, targets = generator.normal(size=(2, batch, order, order)).astype("float32")
    return jnp.asarray(spread * logits), None, jnp.asarray(targets)


def print_times(names, is_quick):
    print("| Workload | Layer | Time | Marginals off by | Our lead |")
    print("|---" * 5 + "|")
    for name in names:
        batch, order, spread = WORKLOADS[name]
        inputs = draw(4 if is_quick else batch, order, spread)
        layers = {"ours": ours, "twenty rounds": rounds}
        if importlib.util.find_spec("ott"):
            # Its implicit gradient raises on the others.
            layers["ott-jax"] = partial(ott, unrolls=name != "soft")
        calls = {
            label: partial(jax.jit(value_and_gradient(batched(layer))), *inputs)
            for label, layer in layers.items()
        }
        seconds = median_seconds(calls, 1 if is_quick else 9)
        for label, call in calls.items():
            plans = np.asarray(call()[0], float)
            off = max(np.abs(plans.sum(axis) - 1).max() for axis in (1, 2))
            lead = "" if label == "ours" else f"{seconds[label] / seconds['ours']:.1f}×"
            cells = f"{1e3 * seconds[label]:.1f} ms | {off:.0e} | {lead}"
            print(f"| `{name}` | {label} | {cells} |", flush=True)


def print_memory(order):
    print("| Layer | Temporary memory |")
    print("|---|---|")
    inputs = draw(1, order, 10)
    layers = {f"ours, up to {n} steps": partial(ours, max_steps=n) for n in (20, 2000)}
    layers |= {f"{n} rounds": partial(rounds, count=n) for n in (20, 200)}
    for label, layer in layers.items():
        program = jax.jit(value_and_gradient(batched(layer))).lower(*inputs).compile()
        size = program.memory_analysis().temp_size_in_bytes
        print(f"| {label} | {size / 2**20:,.0f} MiB |", flush=True)
    run = jax.jit(value_and_gradient(batched(ours))).lower(*inputs).compile()
    (plans, _), seconds = timed(run, *inputs)
    off = max(np.abs(np.asarray(plans, float).sum(axis) - 1).max() for axis in (1, 2))
    print(f"Ours takes {seconds:.1f} s, and its marginals are off by {off:.0e}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--quick", action="store_true", help="on small inputs")
    parser.add_argument("--memory", action="store_true")
    arguments = parser.parse_args()
    print(describe_device())
    if arguments.memory:
        return print_memory(64 if arguments.quick else 4096)
    return print_times(arguments.names, arguments.quick)


if __name__ == "__main__":
    main()
