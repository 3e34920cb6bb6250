"""Nonlinear sets in float64, beside IPOPT through CasADi.

    python benchmarks/nonlinear.py [WORKLOAD ...] [--runs 7] [--sizes]

Each function is written once, and takes the operations of either library.
"""

import argparse
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import describe_device, median_seconds, ms

import dykstra_jax as dj

JAX = SimpleNamespace(sin=jnp.sin, cos=jnp.cos, join=jnp.hstack, matrix=np.asarray)
DISCS = (-1, 0.2), (0, -0.3), (1, 0.25)


class Workload(NamedTuple):
    """`lower ≤ rows(library, x) ≤ upper` and `A x = b` and `low ≤ x ≤ high`."""

    points: np.ndarray
    rows: Callable[[Any, Any], Any]
    lower: Any
    upper: Any
    low: Any = None
    high: Any = None
    A: np.ndarray | None = None
    b: np.ndarray | None = None

    def constraint(self) -> list[dj.AbstractSet]:
        rows = functools.partial(self.rows, JAX)
        sets: list = [dj.Nonlinear(rows, dj.Box(self.lower, self.upper))]
        sets += [] if self.low is None else [dj.Box(self.low, self.high)]
        return sets + ([] if self.A is None else [dj.Affine(self.A, self.b)])


def energy(rng: np.random.Generator) -> Workload:
    def rows(own: Any, x: Any) -> Any:
        a, b, u, v = (x[i] for i in range(4))
        kinetic = u**2 + v**2 / 2 + u * v * own.cos(a - b)
        return kinetic - 2 * own.cos(a) - own.cos(b)

    return Workload(rng.normal(size=(1024, 4)), rows, -1.0, -1.0)


def wavy(rng: np.random.Generator) -> Workload:
    (A, G), y = rng.uniform(-1, 1, (2, 50, 100)), rng.uniform(-1, 1, 100)
    points, most = y + 0.5 * rng.normal(size=(64, 100)), G @ np.sin(y) + 1
    return Workload(
        points,
        lambda own, x: own.matrix(G) @ own.sin(x),
        -np.inf,
        most,
        -5.0,
        5.0,
        A,
        A @ y,
    )


def obstacles(rng: np.random.Generator, length: int = 32) -> Workload:
    def rows(own: Any, x: Any) -> Any:
        a, b = x[::2], x[1::2]
        strides = (a[1:] - a[:-1]) ** 2 + (b[1:] - b[:-1]) ** 2
        return own.join([strides, *((a - p) ** 2 + (b - q) ** 2 for p, q in DISCS)])

    line = np.linspace([-2, 0], [2, 0], length).ravel()
    points = line + 0.1 * rng.normal(size=(64, line.size))
    counts, room = (length - 1, 3 * length), np.pad([np.inf] * (line.size - 4), 2)
    lower = np.repeat([-np.inf, 0.4**2], counts)
    upper = np.repeat([(6.4 / length) ** 2, np.inf], counts)
    return Workload(points, rows, lower, upper, line - room, line + room)


WORKLOADS = {own.__name__: own for own in (energy, wavy, obstacles)}


def ipopt(workload: Workload) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    """Its points, and whether each converged. It takes one example after another."""
    import casadi

    size = workload.points.shape[1]
    x, x0 = casadi.SX.sym("x", size), casadi.SX.sym("x0", size)
    own = SimpleNamespace(
        sin=casadi.sin, cos=casadi.cos, join=casadi.vcat, matrix=casadi.DM
    )
    rows = workload.rows(own, x)
    sides = [np.broadcast_to(side, rows.numel()) for side in workload[2:4]]
    if workload.A is not None:
        rows = casadi.vertcat(rows, casadi.DM(workload.A) @ x)
        sides = [np.hstack([side, workload.b]) for side in sides]
    program = {"x": x, "p": x0, "f": casadi.sumsqr(x - x0) / 2, "g": rows}
    options = {
        "print_time": False,
        "ipopt": {"tol": 1e-10, "print_level": 0, "sb": "yes"},
    }
    solver = casadi.nlpsol("solver", "ipopt", program, options)
    bounds = {"lbg": sides[0], "ubg": sides[1]}
    bounds |= (
        {} if workload.low is None else {"lbx": workload.low, "ubx": workload.high}
    )

    def solve(point: np.ndarray) -> tuple[np.ndarray, bool]:
        found = solver(x0=point, p=point, **bounds)["x"]
        return found.full().ravel(), solver.stats()["success"]

    return lambda: tuple(map(np.array, zip(*map(solve, workload.points), strict=True)))


def measure(name: str, runs: int) -> list[str]:
    workload = WORKLOADS[name](np.random.default_rng(0))
    points, constraint = jnp.asarray(workload.points), workload.constraint()
    layer = jax.vmap(lambda x: dj.project(x, constraint))
    forward, peer = jax.jit(layer), ipopt(workload)
    both = jax.jit(jax.value_and_grad(lambda x: jnp.sum(layer(x) ** 3)))
    ours = median_seconds(
        {"forward": lambda: forward(points), "both": lambda: both(points)}, 3 * runs
    )
    seconds = median_seconds({"ours": lambda: forward(points), "peer": peer}, runs)
    (theirs, succeeded), found = peer(), np.asarray(forward(points))
    own, other = (np.linalg.norm(x - workload.points, axis=1) for x in (found, theirs))
    converged = np.isfinite(own)
    is_near = converged & (~succeeded | (own <= other * (1 + 1e-6) + 1e-6))
    cells = [f"{1e6 * seconds[key] / len(points):,.0f} µs" for key in ("peer", "ours")]
    cells += [f"{seconds['peer'] / seconds['ours']:.1f}×"]
    cells += [f"{np.mean(share):.1%}" for share in (converged, succeeded, is_near)]
    return [f"`{name}`", *cells, f"{ours['both'] / ours['forward'] - 1:+.0%}"]


def unrolled(runs: int, steps: int = 10) -> str:
    """Newton's steps towards feasibility alone, on `energy`."""
    workload = energy(np.random.default_rng(0))
    points, constraint = jnp.asarray(workload.points), workload.constraint()

    def miss(x: jax.Array) -> jax.Array:
        return workload.rows(JAX, x) - workload.lower

    def step(_: int, x: jax.Array) -> jax.Array:
        value, slope = jax.value_and_grad(miss)(x)
        return x - value * slope / (slope @ slope)

    restore = jax.jit(jax.vmap(functools.partial(jax.lax.fori_loop, 0, steps, step)))
    seconds = median_seconds({"": lambda: restore(points)}, runs)[""] / len(points)
    found, ours = restore(points), jax.vmap(lambda x: dj.project(x, constraint))(points)
    theirs, own = (np.linalg.norm(x - points, axis=1) for x in (found, ours))
    return (
        f"{steps} unrolled steps on `energy` take {1e6 * seconds:.1f} µs. "
        f"{np.mean(np.abs(jax.vmap(miss)(found)) <= 1e-6):.1%} are feasible to 1e-6, "
        f"and {np.mean(theirs > 1.01 * own):.1%} are over 1% further than our point."
    )


def _sized(name: str, project: Callable, point: np.ndarray, runs: int) -> str:
    both = jax.value_and_grad(lambda x: jnp.sum(project(x).value ** 3))
    program = jax.jit(both).lower(point).compile()
    seconds = median_seconds({"": lambda: program(point)}, runs)[""]
    memory, found = program.memory_analysis().temp_size_in_bytes, project(point)
    assert found.converged
    return f"| {name} | {found.num_steps} | {ms(seconds)} | {memory / 1e6:.1f} MB |"


def sizes(runs: int) -> None:
    """Value plus gradient of one example: a pendulum's plan, and a field's energy."""

    def defects(plan: jax.Array) -> jax.Array:
        angle, speed = jnp.vstack([jnp.array([1.0, 0.0]), plan[:-1, :2]]).T
        rates = jnp.stack([speed, plan[:, 2] - 2 * jnp.sin(angle)], axis=1)
        return plan[:, :2] - jnp.stack([angle, speed], axis=1) - 0.1 * rates

    def plan(x: jax.Array) -> dj.Solution:
        torques = dj.Preimage(lambda plan: plan[:, 2], dj.Box(-0.5, 0.5))
        return dj.solve(x, [dj.Nonlinear(defects, dj.Box(0, 0)), torques])

    def field(x: jax.Array) -> dj.Solution:
        energy = dj.Nonlinear(lambda u: jnp.mean(u**2), dj.Box(5, 5))
        return dj.solve(x, energy & dj.Hyperplane(1, x.sum()))

    rng = np.random.default_rng(0)
    print("| Problem | Steps | Time | Memory |\n" + "|---" * 4 + "|")
    for length in (250, 1000, 4000):
        point = 0.3 * rng.normal(size=(length, 3))
        print(_sized(f"A plan of {length:,} steps", plan, point, runs), flush=True)
    print(_sized("A field of 256 × 256", field, rng.normal(size=(256, 256)), runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--sizes", action="store_true", help="in place of those")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(describe_device())
    if arguments.sizes:
        return sizes(arguments.runs)
    print(
        "| Workload | IPOPT | Ours | Lead | Converged | IPOPT converged | As near "
        "| Gradient |\n" + "|---" * 8 + "|"
    )
    for name in arguments.names:
        print(f"| {' | '.join(measure(name, arguments.runs))} |", flush=True)
    print(unrolled(arguments.runs))


if __name__ == "__main__":
    main()
