"""Compiles value plus gradient with the real compilers of a TPU and a GPU.

    python tests/compile_for_accelerators.py [--targets v5e h100] [--only 'chain*']
    python tests/compile_for_accelerators.py --sweep [--rows 84] [--batches 256]

It needs `pip install ".[test,compilers]"`, and no device. The exit code is 1 if a
compiler is missing or refuses a program. The sweep takes each count of rows with one
batch size in turn, or with every one that `--batches` lists.
"""

import argparse
import concurrent.futures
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
import numpy as np
from helpers import check_module

from dykstra_jax._linear_solvers.base import AbstractSolver
from dykstra_jax._paths.base import AbstractPath
from dykstra_jax._paths.iterating import AbstractIteration
from dykstra_jax._pipeline import flat_part

gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


def lowered(batch, target):
    layer, shardings = jax.vmap(batch.project, (0, None)), None
    if batch.spread:
        mesh = jax.sharding.Mesh(compilers.chips(target), ("batch",))
        specs = jax.P("batch"), jax.P()
        shardings = tuple(jax.NamedSharding(mesh, spec) for spec in specs)
        if batch.spread == "shard_map":
            layer = jax.shard_map(layer, mesh=mesh, in_specs=specs, out_specs=specs[0])

    def value_and_gradient(own, shared):
        values, pull_back = jax.vjp(layer, own, shared)
        return values, pull_back(values)

    def like(tree, *leading):
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*leading, *np.shape(a)), batch.dtype), tree
        )

    arguments = like(batch.own, batch.size), like(batch.shared)
    return compilers.lowered_for(target, value_and_gradient, arguments, shardings)


def attempt(key, targets):
    """A line to print, whether all compiled, and the paths and solvers that it took."""
    batch = programs.GATE[key] if key in programs.GATE else programs.swept(*key)
    name = key if key in programs.GATE else f"{key[0]}, {key[1]} rows"
    reached, choose, outcomes, passed = set(), flat_part._path, [], True

    def recorded(*arguments):
        path = choose(*arguments)
        reached.add(type(path).__name__)
        if isinstance(path, AbstractIteration):
            parts = jax.tree.leaves(
                path.plan, lambda own: isinstance(own, AbstractSolver)
            )
            parts += [getattr(own, "preconditioner", None) for own in parts]
            reached.update(type(own).__name__ for own in parts)
        return path

    for target in targets:
        with (
            jax.enable_x64(batch.dtype == "float64"),
            mock.patch.object(flat_part, "_path", recorded),
        ):
            program = lowered(batch, target)
        check_module(program.as_text())
        start = time.perf_counter()
        try:
            compilers.compiled_for(target, program)
            outcomes.append(f"{target} {time.perf_counter() - start:.0f} s")
        except jax.errors.JaxRuntimeError as error:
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
    return set().union(*map(final_kinds, kind.__subclasses__())) or {kind.__name__}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=compilers.TARGETS)
    parser.add_argument("--only", default="*", help="a pattern for the names")
    parser.add_argument("--sweep", action="store_true")
    parser.add_argument("--rows", type=int, nargs="+", default=programs.ROWS)
    parser.add_argument("--batches", type=int, nargs="+")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    targets = arguments.targets or ["v5e"] + ["h100"] * (not arguments.sweep)
    keys = [name for name in programs.GATE if fnmatch.fnmatch(name, arguments.only)]
    if arguments.sweep:
        keys = sweep(arguments.rows, arguments.batches)
        keys = [key for key in keys if fnmatch.fnmatch(key[0], arguments.only)]
    if not keys:
        parser.error(f"no name matches {arguments.only}")
    for target in targets:
        compilers.chips(target)

    missed, refusals = final_kinds(AbstractPath) | final_kinds(AbstractSolver), 0
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(arguments.processes, context) as pool:
        attempts = [pool.submit(attempt, key, targets) for key in keys]
        for done in concurrent.futures.as_completed(attempts):
            line, passed, reached = done.result()
            print(line, flush=True)
            missed, refusals = missed - reached, refusals + (not passed)
    print(f"{len(keys) - refusals} of {len(keys)} programs compiled")
    if missed and keys == list(programs.GATE):
        sys.exit(f"No program reaches {sorted(missed)}.")
    sys.exit(refusals > 0)


if __name__ == "__main__":
    main()
