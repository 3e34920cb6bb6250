"""Runs value and gradient on a GPU, and compares them with the CPU's in float64.

    python tests/check_gpu.py [PATTERN ...] [--cpu] [--table gpu-check.md]

It runs in a checkout, and needs only jax, equinox, optax, NumPy and SciPy. With
`--cpu`, the CPU stands in with a GPU's choices. The exit code is 1 on any mismatch, and
if there is no GPU. docs/devices.md explains the method.
"""

import argparse
import contextlib
import fnmatch
import functools
import gc
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a job of its own
sys.path.insert(1, str(Path(__file__).parents[1]))
sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import jax
import numpy as np
from accelerator_programs import PROGRAMS
from batches import shardings_on
from device import Table, add_options, chosen_devices
from generated import checks
from generated.sample import SAMPLE
from gpu_cases import CASES
from helpers import check_module
from processes import outcomes

import dykstra_jax as dj
from dykstra_jax._runtime.platforms import choosing_for

BATCHES = PROGRAMS | CASES
GENERATED = {f"generated: {name}": program for name, program in SAMPLE.items()}
PROBLEMS, MOST_OPEN = 150, 20  # for each generated program; open is MAX_STEPS
NUDGE = (
    1e-4  # of the data's range; an example with a kink this near has no one gradient
)


class Row(NamedTuple):
    dtype: str
    value: float  # the largest errors
    gradient: float
    compared: str  # how many of the gradients
    faults: list[str]

    def cells(self):
        errors = (f"{error:.0e}" for error in (self.value, self.gradient))
        verdict = f"MISMATCH: {'; '.join(self.faults)}" if self.faults else "agrees"
        return [self.dtype, *errors, self.compared, verdict]


@contextlib.contextmanager
def computing(device, dtype, choices=None):
    with (
        jax.default_device(device),
        jax.enable_x64(dtype == "float64"),
        choosing_for(choices),
    ):
        yield


def on_device(devices, dtype):
    return computing(devices[0], dtype, "gpu" if devices[0].platform == "cpu" else None)


def on_reference():
    return computing(jax.devices("cpu")[0], "float64")


def errors(found, expected, least):
    """For each example, relative to its size. What is not finite is infinitely off."""
    found, expected = (np.float64(a).reshape(len(a), -1) for a in (found, expected))
    sizes = np.maximum(np.abs(expected).max(axis=1), least)
    with np.errstate(invalid="ignore"):
        relative = np.abs(found - expected).max(axis=1) / sizes
    return np.where(np.isfinite(relative), relative, np.inf)


def worst(found, expected, least):
    """The largest `errors` among the leaves."""
    each = jax.tree.map(functools.partial(errors, least=least), found, expected)
    return functools.reduce(np.maximum, jax.tree.leaves(each), 0.0)


def compiled(batch, arguments, devices):
    """`batch.value_and_gradient`, from arrays on the host to arrays on the host."""
    dtype, mesh, options = batch.dtypes[0], None, {}
    if batch.spread:
        count = np.gcd(len(devices), batch.size)
        mesh = jax.sharding.Mesh(devices[:count], ("batch",))
        options = {"in_shardings": shardings_on(mesh)}

    def cast(tree):
        return jax.tree.map(lambda a: np.asarray(a, dtype), tree)

    lowered = jax.jit(batch.value_and_gradient(mesh), **options).lower(*cast(arguments))
    check_module(lowered.as_text())
    program = lowered.compile()
    batch.check_memory(program)
    return lambda *arguments: jax.device_get(program(*cast(arguments)))


def smooth_examples(batch, reference, arguments, rng):
    """Whether each one's gradient stays when its data are nudged, either way."""
    own, *others = arguments
    gradient, change = reference(*arguments)[1][0], 0
    nudges = [a._replace(centre=0).draw(rng, batch.size) for a in batch.own]
    for step in (-NUDGE, NUDGE):
        moved = tuple(a + step * nudge for a, nudge in zip(own, nudges, strict=True))
        change = np.maximum(change, worst(reference(moved, *others)[1][0], gradient, 1))
    return change <= checks.DERIVATIVE_TOL["float32"] / 2


def compared(batch, found, expected, is_smooth):
    (values, gradients), faults = found, []
    dtype = min(leaf.dtype.name for leaf in jax.tree.leaves(values))
    value = np.max(worst(values, expected[0], 0.01))
    # The gradients in shared arrays are sums, and count as one more example.
    sums = jax.tree.map(lambda a: a[None], (gradients[1], expected[1][1]))
    gradient = max(
        np.max(worst(gradients[0], expected[1][0], 1)), np.max(worst(*sums, 1))
    )
    if value > checks.PROMISE[dtype]:
        faults.append("values")
    if gradient > checks.DERIVATIVE_TOL[dtype]:
        faults.append("gradients")
    if np.mean(is_smooth) < 0.25:
        faults.append("too few gradients to compare")
    if batch.holds and not batch.holds(values):
        faults.append("a bound does not hold")
    share = f"{np.sum(is_smooth)} of {batch.size}"
    return Row(batch.dtypes[0], value, gradient, share, faults)


def check_batch(batch, devices):
    rng = np.random.default_rng(0)
    arguments = batch.draw(rng)
    with on_reference():
        plain = batch._replace(dtypes=("float64",), spread=None, most_bytes=None)
        reference = compiled(plain, arguments, None)
        is_smooth = smooth_examples(batch, reference, arguments, rng)
        arguments = *arguments[:2], is_smooth
        expected = reference(*arguments)
    for dtype in batch.dtypes:
        own = batch._replace(dtypes=(dtype,))
        with on_device(devices, dtype):
            found = compiled(own, arguments, devices)(*arguments)
        yield compared(own, found, expected, is_smooth)


def compared_generated(program, problems, results, cotangents, expected, excused):
    """`excused` are the problems on which the CPU misses the planted answer itself."""
    faults, tally = checks.faults_in(program, problems, results, cotangents)
    faults = [fault for fault in faults if fault.index not in excused]
    values, slopes = [], []
    for index, problem in enumerate(problems):
        own, cpus = jax.tree.map(lambda rows, i=index: rows[i], (results[0], expected))
        both_converge = own.status == cpus.status == dj.Status.CONVERGED
        # Elsewhere, rounding the data may move the answer by more than the promise.
        if both_converge and checks.has_derivative(program, problem):
            tol, size = checks.derivative_tolerance(program, problem, own)
            scale = max(problem.unit, problem.scale)
            values.append(np.abs(own.x - cpus.x).max() / scale)
            if not values[-1] <= checks.PROMISE[program.dtype]:
                faults.append(checks.Fault(index, "value", "not the CPU's"))
            if index not in excused:
                slopes.append(np.abs(own.speed - cpus.speed).max() / size)
                if not slopes[-1] <= tol:
                    faults.append(checks.Fault(index, "derivative", "not the CPU's"))
    faults = [f"problem {f.index}, {f.kind}, {f.detail}" for f in faults[:3]]
    if tally["open"] > MOST_OPEN:
        faults.append("too many are open")
    share = f"{len(slopes)} of {len(problems)}; {tally['open']} open"
    share += f"; wrong on the CPU too: {sorted(excused)}" if excused else ""
    worst_errors = (np.max(own, initial=0) for own in (values, slopes))
    return Row(program.dtype, *worst_errors, share, faults)


def check_generated(program, devices):
    """Each result must keep the promises about the planted answer, and be the CPU's."""
    single, double = (program._replace(dtype=own) for own in ("float32", "float64"))
    # Those for float32 fit both precisions.
    problems = [checks.problem_of(single, 0, index) for index in range(PROBLEMS)]
    with on_reference():
        reference = checks.results_of(double, problems, 0)
    excused = {f.index for f in checks.faults_in(double, problems, *reference)[0]}
    for own in (single, double):
        with on_device(devices, own.dtype):
            found = checks.results_of(own, problems, 0)
        yield compared_generated(own, problems, *found, reference[0][0], excused)


def check(on_cpu, name):
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and few cycles
    jax.config.update("jax_traceback_in_locations_limit", 0)
    devices, start = chosen_devices(on_cpu), time.monotonic()
    if name in GENERATED:
        rows = list(check_generated(GENERATED[name], devices))
    else:
        rows = list(check_batch(BATCHES[name], devices))
    return rows, time.monotonic() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="for the names")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    parser.add_argument("--patience", type=int, default=900, help="seconds for each")
    add_options(parser, "gpu-check.md")
    arguments, start = parser.parse_args(), time.monotonic()
    # The generated programs compile for longest, so they start first.
    found = {p: fnmatch.filter([*GENERATED, *BATCHES], p) for p in arguments.patterns}
    if unknown := [pattern for pattern in found if not found[pattern]]:
        parser.error(f"no name matches {unknown}, among {[*GENERATED, *BATCHES]}")
    names = dict.fromkeys(name for own in found.values() for name in own)
    columns = "Precision", "Value", "Derivative", "Derivatives compared", "Verdict"
    device = chosen_devices(arguments.cpu)[0]
    table = Table(arguments.table, device, ["Program", *columns, "Time"])
    job, failed = functools.partial(check, arguments.cpu), []
    for name, outcome in outcomes(job, names, arguments.patience, arguments.processes):
        if isinstance(outcome, str):
            table.row([name, *[""] * 4, outcome.upper(), ""])
            failed.append(name)
            continue
        rows, seconds = outcome
        for row in rows:
            table.row([name, *row.cells(), f"{seconds:.0f} s"])
        failed += [name] * any(row.faults for row in rows)
    table.line(
        f"\n{len(names) - len(failed)} of {len(names)} programs agree with the CPU in "
        f"float64, after {time.monotonic() - start:.0f} s."
    )
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
