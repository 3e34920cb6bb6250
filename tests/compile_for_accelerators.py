"""Compiles value plus gradient for a GPU, and exports or compiles it for a TPU.

    python tests/compile_for_accelerators.py [--targets export h100] [--only 'chain*']
    python tests/compile_for_accelerators.py --sweep [--rows 84] [--batches 256]

It needs no device. The target `h100` needs the `gpu-compiler` extra, and a TPU such as
`v5e` needs the `compilers` extra. `export` only lowers for a TPU, and needs neither.
The exit code is 1 if a compiler is missing or refuses a program. The sweep, for the
v5e, takes each count of rows with one batch size in turn, or with all of `--batches`.
"""

import argparse
import concurrent.futures
import contextlib
import fnmatch
import gc
import itertools
import multiprocessing
import sys
import time
from pathlib import Path
from unittest import mock

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import compilers

# isort: split
import accelerator_programs as programs
import jax
from batches import shardings_on
from helpers import check_module

from dykstra_jax._linear_solvers.base import AbstractSolver
from dykstra_jax._paths.base import AbstractPath

gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


EXPORT = "export"


def module_for(target, batch):
    """The lowered program's text, and the program itself if it is to be compiled."""
    mesh = None
    if batch.spread and target == EXPORT:
        mesh = jax.sharding.AbstractMesh(
            (4,), ("batch",), (jax.sharding.AxisType.Auto,)
        )
    elif batch.spread:
        mesh = jax.sharding.Mesh(compilers.chips(target), ("batch",))
    function, arguments = batch.value_and_gradient(mesh), batch.shapes()
    shardings = mesh and shardings_on(mesh)
    if target == EXPORT:
        jitted = jax.jit(function, **({"in_shardings": shardings} if mesh else {}))
        return jax.export.export(jitted, platforms=["tpu"])(
            *arguments
        ).mlir_module(), None
    lowered = compilers.lowered_for(target, function, arguments, shardings)
    return lowered.as_text(), lowered


def attempt(key, targets):
    """A line to print, whether all compiled, and the paths and solvers that it took."""
    batch = programs.PROGRAMS[key] if key in programs.PROGRAMS else programs.swept(*key)
    name = key if key in programs.PROGRAMS else f"{key[0]}, {key[1]} rows"
    reached, outcomes, passed = set(), [], True

    def recording(kind, name):
        method = getattr(kind, name)

        def recorded(self, *arguments):
            reached.add(type(self).__name__)
            return method(self, *arguments)

        return mock.patch.object(kind, name, recorded)

    for target in targets:
        with (
            jax.enable_x64(batch.dtypes[0] == "float64"),
            contextlib.ExitStack() as stack,
        ):
            for base, method in [(AbstractPath, "find"), (AbstractSolver, "factor")]:
                for kind in final_kinds(base):
                    stack.enter_context(recording(kind, method))
            module, lowered = module_for(target, batch)
        check_module(module)
        if lowered is None:
            outcomes.append("exported for a TPU")
            continue
        start = time.perf_counter()
        try:
            batch.check_memory(compilers.compiled_for(target, lowered))
            outcomes.append(f"{target} {time.perf_counter() - start:.0f} s")
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            outcomes.append(f"{target} REFUSED: {str(error)[:400]}")
            passed = False
    jax.clear_caches()
    return f"{name}, batch {batch.size}: {'; '.join(outcomes)}", passed, reached


def sweep(all_rows, batches):
    for shift, family in enumerate(programs.FAMILIES):
        in_turn = itertools.islice(itertools.cycle(programs.BATCHES), 3 * shift, None)
        for rows, size in zip(all_rows, in_turn, strict=False):
            yield from ((family, rows, own) for own in batches or [size])


def final_kinds(kind):
    return set().union(*map(final_kinds, kind.__subclasses__())) or {kind}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=[EXPORT, *compilers.TARGETS])
    parser.add_argument("--only", default="*", help="a pattern for the names")
    parser.add_argument("--sweep", action="store_true")
    parser.add_argument("--rows", type=int, nargs="+", default=programs.ROWS)
    parser.add_argument("--batches", type=int, nargs="+")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    targets = arguments.targets or (["v5e"] if arguments.sweep else [EXPORT, "h100"])
    keys = [name for name in programs.PROGRAMS if fnmatch.fnmatch(name, arguments.only)]
    if arguments.sweep:
        keys = sweep(arguments.rows, arguments.batches)
        keys = [key for key in keys if fnmatch.fnmatch(key[0], arguments.only)]
    if not keys:
        parser.error(f"no name matches {arguments.only}")
    for target in set(targets) - {EXPORT}:
        compilers.chips(target)

    kinds = final_kinds(AbstractPath) | final_kinds(AbstractSolver)
    missed, refusals = {kind.__name__ for kind in kinds}, 0
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(arguments.processes, context) as pool:
        attempts = [pool.submit(attempt, key, targets) for key in keys]
        for done in concurrent.futures.as_completed(attempts):
            line, passed, reached = done.result()
            print(line, flush=True)
            missed, refusals = missed - reached, refusals + (not passed)
    print(f"{len(keys) - refusals} of {len(keys)} programs passed")
    if missed and keys == list(programs.PROGRAMS):
        sys.exit(f"No program reaches {sorted(missed)}.")
    sys.exit(refusals > 0)


if __name__ == "__main__":
    main()
