"""Sets as people write them, against the fastest other way to the same answer.

    python benchmarks/spellings.py [NAME ...]

All is in float32. Each pair must agree in its values, or the exit code is 1.
"""

import argparse
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from timing import describe_device, median_seconds, timed

import dykstra_jax as dj


class Pair(NamedTuple):
    written: str
    against: str
    ours: Callable
    theirs: Callable
    arguments: tuple
    agree: bool = True  # whether the two are the same problem


def with_gradient(project: Callable) -> Callable:
    """A batch's projections, and the gradient of ½‖x − target‖² in the points."""

    def run(points, targets):
        values, pull_back = jax.vjp(jax.vmap(project), points)
        return values, pull_back(values - targets)[0]

    return run


def projections(written, against, ours, theirs, rng, shape, agree=True) -> Pair:
    arguments = tuple(jnp.asarray(rng.normal(size=(2, *shape)), jnp.float32))
    return Pair(
        written, against, with_gradient(ours), with_gradient(theirs), arguments, agree
    )


def bisection(z, cap=0.05):
    def halve(_, bracket):
        low, high = bracket
        middle = (low + high) / 2
        is_low = jnp.clip(still - middle, 0, cap).sum() > 1
        return jnp.where(is_low, middle, low), jnp.where(is_low, high, middle)

    still = jax.lax.stop_gradient(z)
    threshold, _ = jax.lax.fori_loop(0, 25, halve, (still.min() - cap, still.max()))
    # One Newton step gives the threshold its derivative.
    free = jnp.sum((still > threshold) & (still < threshold + cap))
    threshold += (jnp.clip(z - threshold, 0, cap).sum() - 1) / jnp.maximum(free, 1)
    return jnp.clip(z - threshold, 0, cap)


def capped(rng):
    ours = (dj.Simplex() & dj.Box(upper=0.05)).project
    name = "`Simplex() & Box(upper=.05)`, 256 × 500"
    return projections(name, "25 bisection steps", ours, bisection, rng, (256, 500))


def marginals(rng):
    return projections(
        "`Simplex(axis=0) & Simplex(axis=1)`, 64 × 32 × 32",
        "`DoublyStochastic()`",
        (dj.Simplex(axis=0) & dj.Simplex(axis=1)).project,
        dj.DoublyStochastic().project,
        rng,
        (64, 32, 32),
    )


def monotone(rng):
    return projections(
        "`Monotone() & Box(-1, 1)`, 64 × 200",
        "Clipping `Monotone()`",
        (dj.Monotone() & dj.Box(-1, 1)).project,
        lambda x: jnp.clip(dj.project(x, dj.Monotone()), -1, 1),
        rng,
        (64, 200),
    )


def halfspaces(rng):
    A, b = rng.normal(size=(50, 20)), rng.uniform(0.5, 1.5, 50)
    return projections(
        "A list of 50 `Halfspace`s, 256 × 20",
        "One `Polyhedron`",
        dj.Intersection(list(map(dj.Halfspace, A, b))).project,
        dj.Polyhedron(A, upper=b).project,
        rng,
        (256, 20),
    )


def cones(rng):
    def cone():
        A, c = jnp.asarray(rng.normal(size=(3, 20))), jnp.asarray(rng.normal(size=20))
        return dj.Preimage(lambda x: jnp.append(A @ x, c @ x + 3), dj.SecondOrderCone())

    sets = [cone() for _ in range(20)]
    return projections(
        "A list of 20 `Preimage`s of `SecondOrderCone`, 64 × 20",
        "One of them",
        dj.Intersection(sets).project,
        sets[0].project,
        rng,
        (64, 20),
        agree=False,
    )


def training(rng):
    sizes = {"first": (2000, 1250), "second": (1250, 2000), "mix": (8,), "gain": (16,)}
    params, grads = (
        {
            name: jnp.asarray(rng.normal(size=s), jnp.float32)
            for name, s in sizes.items()
        }
        for _ in range(2)
    )
    adam = optax.adam(1e-2)
    feasible = dj.Preimage(lambda p: p["mix"], dj.Simplex()) & dj.Preimage(
        lambda p: p["gain"], dj.Box(0, 1)
    )
    constrained = optax.chain(adam, dj.constrain(feasible))

    def ours(params, grads, state):
        updates, state = constrained.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def theirs(params, grads, state):
        updates, state = adam.update(grads, state[0], params)
        params = optax.apply_updates(params, updates)
        mix = optax.projections.projection_simplex(params["mix"])
        return {**params, "mix": mix, "gain": jnp.clip(params["gain"], 0, 1)}, state

    return Pair(
        "Adam and `constrain` on two leaves, among 5 million parameters",
        "Adam and two closed forms",
        ours,
        theirs,
        (params, grads, constrained.init(params)),
    )


def simplex(rng):
    ours, theirs = dj.Simplex().project, optax.projections.projection_simplex
    return projections(
        "`Simplex()`, 4,096 × 128", "optax", ours, theirs, rng, (4096, 128)
    )


PAIRS = {
    f.__name__: f
    for f in (capped, marginals, monotone, halfspaces, cones, training, simplex)
}


def measure(pair: Pair) -> bool:
    programs, compiling = [], []
    for function in (pair.ours, pair.theirs):
        jax.clear_caches()
        lower = functools.partial(jax.jit(function).lower, *pair.arguments)
        program, seconds = timed(lambda lower=lower: lower().compile())
        programs.append(program)
        compiling.append(seconds)
    calls = [functools.partial(program, *pair.arguments) for program in programs]
    ours, theirs = median_seconds(dict(enumerate(calls)), runs=25).values()
    print(
        f"| {pair.written} | {pair.against} | {1e3 * ours:.1f} / {1e3 * theirs:.1f} ms "
        f"| {compiling[0]:.1f} / {compiling[1]:.1f} s "
        f"| {programs[0].memory_analysis().temp_size_in_bytes / 1e6:.1f} MB |",
        flush=True,
    )
    values = [jax.tree.leaves(call()[0]) for call in calls]
    return all(
        np.allclose(a, b if pair.agree else a, rtol=0, atol=1e-3)
        for a, b in zip(*values, strict=True)
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PAIRS))
    names = parser.parse_args().names
    print(describe_device(), end="\n\n")
    jax.block_until_ready(jnp.linalg.cholesky(jnp.eye(2)))  # start the compiler
    print(
        "| As written | Against | Time | Compile | Temporaries |\n" + "|---" * 5 + "|"
    )
    agreed = [measure(PAIRS[name](np.random.default_rng(0))) for name in names]
    return int(not all(agreed))


if __name__ == "__main__":
    raise SystemExit(main())
