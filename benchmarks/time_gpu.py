"""Value plus gradient of the speed workloads on a GPU, in float32, beside the peers.

    python benchmarks/time_gpu.py [WORKLOAD ...] [--cpu] [--table gpu-speed.md]

It runs in a checkout, and needs only jax, equinox, optax, NumPy and SciPy. pinet and
qpax join in where they import. Each is timed twice: with XLA's defaults, and with its
loops on the device. The exit code is 1 if one of our answers is not the CPU's in
float64, and if there is no GPU. docs/devices.md explains the method.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import os
import sys
from collections.abc import Callable
from pathlib import Path

sys.path.insert(1, str(Path(__file__).parents[1]))
import jax
import numpy as np
import peers
from accuracy import accuracy
from device import Table, add_options, chosen_devices
from timing import median_seconds, ms, our_layer, value_and_gradient
from workloads import WORKLOADS, Workload, draw

OURS = "dykstra_jax"
SETTINGS = {"default": "", "+WHILE": "--xla_gpu_enable_command_buffer=+WHILE"}
COLUMNS = "Workload", "Loops", "Contender", "Time", "Over ours"
COLUMNS += "Worst error", "Right gradients", "Verdict"


def lowered(layer: Callable, inputs: tuple) -> jax.stages.Lowered:
    return jax.jit(value_and_gradient(layer)).lower(*inputs)


def rounded(name: str) -> tuple:
    workload, inputs = draw(name)
    return workload, jax.tree.map(np.float32, inputs)


def references(names: list[str]) -> dict[str, tuple]:
    """Our values and gradients on the CPU, in float64."""
    jobs = {}
    with (
        jax.default_device(jax.devices("cpu")[0]),
        jax.enable_x64(True),
        concurrent.futures.ThreadPoolExecutor() as pool,
    ):
        for name in names:
            print(f"Compiling {name} for the reference", flush=True)
            workload, inputs = rounded(name)
            inputs = jax.device_put(
                jax.tree.map(np.float64, inputs), jax.devices("cpu")[0]
            )
            jobs[name] = (
                pool.submit(lowered(our_layer(workload), inputs).compile),
                inputs,
            )
        return {
            name: jax.device_get(job.result()(*inputs)[:2])
            for name, (job, inputs) in jobs.items()
        }


def peer_compiled(peer: tuple, workload: Workload, inputs: tuple) -> Callable:
    with jax.default_matmul_precision("highest"):
        return lowered(peer[0](workload, *peer[1:]), inputs).compile()


def measure(
    setting: str, expected: dict[str, tuple], on_cpu: bool, table: Table
) -> None:
    """In a process of its own, since XLA reads its flags once."""
    device, jobs, inputs, is_right = chosen_devices(on_cpu)[0], {}, {}, True
    # All is compiled side by side, and before anything is timed.
    with concurrent.futures.ThreadPoolExecutor() as pool:
        for name in expected:
            print(f"Compiling {name}, with loops {setting}", flush=True)
            workload, arrays = rounded(name)
            arrays = inputs[name] = jax.device_put(arrays, device)
            ours = lowered(our_layer(workload), arrays)
            jobs[name] = {OURS: pool.submit(ours.compile)}
            for peer in peers.BEST["float32"].get(name, []):
                job = pool.submit(peer_compiled, peer, workload, arrays)
                jobs[name][peers.label(*peer)] = job
    for name in expected:
        calls, checks, workload = {}, {}, draw(name)[0]
        for label, job in jobs[name].items():
            try:
                call = functools.partial(job.result(), *inputs[name])
                checks[label] = accuracy(workload, call(), expected[name])
                calls[label] = call
            except Exception as error:
                if label == OURS:
                    raise
                cause = f"did not run: {error!r:.80}"
                table.row([f"`{name}`", setting, label, *[""] * 4, cause])
        seconds = median_seconds(calls)
        for label, check in checks.items():
            wrong = "MISMATCH" if label == OURS else "inexact"
            cells = [ms(seconds[label]), f"{seconds[label] / seconds[OURS]:.2f}×"]
            cells += [f"{check.error:.0e}", f"{check.share:.0%}"]
            verdict = "right" if check.is_right else wrong
            table.row([f"`{name}`", setting, label, *cells, verdict])
        is_right &= checks[OURS].is_right
    sys.exit(not is_right)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    add_options(parser, "gpu-speed.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"no workload {sorted(unknown)}, among {list(WORKLOADS)}")
    device, flags = chosen_devices(arguments.cpu)[0], os.environ.get("XLA_FLAGS", "")
    expected, failed = references(arguments.names), []
    table = Table(arguments.table, device, COLUMNS)
    for setting, flag in SETTINGS.items():
        os.environ["XLA_FLAGS"] = f"{flags} {flag}".strip()
        process = multiprocessing.get_context("spawn").Process(
            target=measure, args=(setting, expected, arguments.cpu, table)
        )
        process.start()
        process.join()
        failed += [setting] * (process.exitcode != 0)
    table.line(f"\nFAILED with loops {failed}." if failed else "\nAll ours are right.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
