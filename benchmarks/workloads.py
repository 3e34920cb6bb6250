"""The benchmark's problems, each as a set of ours and as plain matrices for peers."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import dykstra_jax as dj


@dataclasses.dataclass
class Polytope:
    """E x = d (one d for each example), A x ≤ u, and low ≤ x ≤ high."""

    E: np.ndarray
    d: np.ndarray
    A: np.ndarray
    u: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """All inequalities as G x ≤ h."""
        identity = np.eye(len(self.low))
        G = np.vstack([self.A, identity, -identity])
        h = np.concatenate([self.u, self.high, -self.low])
        return G[np.isfinite(h)], h[np.isfinite(h)]


@dataclasses.dataclass
class Workload:
    points: np.ndarray
    constraint: Callable[[np.ndarray], dj.AbstractSet]  # of one example's row of `data`
    data: np.ndarray
    polytope: Callable[[], Polytope] | None


@dataclasses.dataclass
class SmallWorkload:
    """Each example has its own rows G x ≤ h. The gradient is taken in every array.

    With a `penalty`, the rows are soft, the box [−1, 1] is hard, and each example has a
    metric.
    """

    points: np.ndarray
    data: tuple[np.ndarray, ...]  # G, h and any metric
    penalty: float | None = None
    is_sequential: bool = False

    def over_examples(self, function: Callable) -> Callable:
        if not self.is_sequential:
            return jax.vmap(function)
        return lambda *batch: jax.lax.map(lambda one: function(*one), batch)

    def solve(self, solve: Callable, point, data, penalty=None):
        rows = dj.Polyhedron(data[0], upper=data[1])
        if self.penalty is None:
            return solve(point, rows)
        soft = dj.Soft(rows, self.penalty if penalty is None else penalty)
        return solve(point, soft & dj.Box(-1, 1), metric=data[2])


def _workload(
    points, constraint, *, E=None, d=None, A=None, u=None, low=-np.inf, high=np.inf
):
    n = points[0].size
    d = np.zeros((len(points), 0)) if d is None else d

    def polytope() -> Polytope:
        rows = [np.zeros((0, n)) if M is None else M() for M in (E, A)]
        bounds = [np.broadcast_to(b, n).astype(float) for b in (low, high)]
        upper = np.zeros(len(rows[1])) if u is None else u
        return Polytope(rows[0], d, rows[1], upper, *bounds)

    return Workload(points, constraint, d, polytope)


def dense(rng, batch=1024, size=1):
    """The recipe of Donti, Rolnick and Kolter, "DC3"."""
    E, A = rng.normal(size=(2, 50 * size, 100 * size))
    u = np.abs(A @ np.linalg.pinv(E)).sum(axis=1)
    return _workload(
        2 * rng.normal(size=(batch, 100 * size)),
        lambda d: dj.Affine(E, d) & dj.Polyhedron(A, upper=u),
        E=lambda: E,
        d=rng.uniform(-1, 1, (batch, 50 * size)),
        A=lambda: A,
        u=u,
    )


def tall(rng, batch=256, size=1):
    A = rng.normal(size=(200 * size, 50 * size))
    u = rng.uniform(0.25, 0.75, len(A)) * np.linalg.norm(A, axis=1)
    points = rng.normal(size=(batch, 50 * size))
    return _workload(points, lambda _: dj.Polyhedron(A, upper=u), A=lambda: A, u=u)


def control(rng, batch=256, size=1):
    """A planar double integrator: all states, then all inputs."""
    steps, dt = 20 * size, 0.2
    drift = np.eye(4) + dt * np.eye(4, k=2)
    drive = np.vstack([dt**2 / 2 * np.eye(2), dt * np.eye(2)])
    states = np.eye(4 * steps + 4) - np.kron(np.eye(steps + 1, k=-1), drift)
    E = np.hstack([states, -np.kron(np.eye(steps + 1, steps, k=-1), drive)])
    limit = np.concatenate([np.tile([3.0, 3, 1, 1], steps + 1), np.ones(2 * steps)])
    d = np.zeros((batch, len(E)))
    d[:, :4] = rng.uniform(-1, 1, (batch, 4)) * [2, 2, 0.5, 0.5]
    return _workload(
        2 * rng.normal(size=(batch, len(limit))),
        lambda d: dj.Affine(E, d) & dj.Box(-limit, limit),
        E=lambda: E,
        d=d,
        low=-limit,
        high=limit,
    )


def birkhoff(rng, batch=256, size=1):
    n = round(16 * size**0.5)
    ones, identity = np.ones((1, n)), np.eye(n)
    return _workload(
        rng.normal(size=(batch, n, n)),
        lambda _: dj.DoublyStochastic(),
        # The last sum follows from the others, and some peers need independent rows.
        E=lambda: np.vstack([np.kron(identity, ones), np.kron(ones, identity)])[:-1],
        d=np.ones((batch, 2 * n - 1)),
        low=0,
    )


def cuts(n: int) -> np.ndarray:
    first, second = np.triu_indices(n, 1)
    sides = (np.arange(1, 2 ** (n - 1))[:, None] >> np.arange(n)) & 1
    return (sides[:, first] != sides[:, second]).astype(float)


def cut(rng, batch=16, size=1):
    A = cuts(12 + round(np.log2(size)))
    points = rng.uniform(size=(batch, A.shape[1]))
    return _workload(points, lambda _: dj.Polyhedron(A, upper=0), A=lambda: A)


def convex(rng, batch=16, size=1):
    n = 200 * size
    points = np.linspace(-1, 1, n) ** 2 + 0.1 * rng.normal(size=(batch, n))
    return _workload(
        points, lambda _: dj.NConvex(2), A=lambda: -np.diff(np.eye(n), 2, axis=0)
    )


def correlation(rng, batch=64, size=1):
    n = round(20 * size**0.5)
    upper = np.triu(rng.uniform(-1, 1, (batch, n, n)), 1)
    points = upper + upper.mT + np.eye(n)
    return Workload(points, lambda _: dj.Correlation(), np.zeros((batch, 0)), None)


def small(rng, batch, variables, rows, distances=(0.1, 1), **options):
    G = rng.normal(size=(batch, rows, variables))
    h = rng.uniform(*distances, (batch, rows)) * np.linalg.norm(G, axis=2)
    return SmallWorkload(2 * rng.normal(size=(batch, variables)), (G, h), **options)


def safety_filter(rng, batch=1024):
    workload = small(rng, batch, 7, 40, distances=(-0.25, 0.65), penalty=10.0)
    root = rng.normal(size=(batch, 7, 7))
    workload.data += (root @ root.mT / 7 + 0.1 * np.eye(7),)
    return workload


SHARED = {
    f.__name__: f for f in (dense, tall, control, birkhoff, cut, convex, correlation)
}
WORKLOADS = {
    **SHARED,
    "safety": partial(small, batch=4096, variables=4, rows=12),
    "arm": partial(small, batch=1024, variables=7, rows=100),
    "optnet": partial(small, batch=128, variables=50, rows=50),
    "rollout": partial(small, batch=500, variables=7, rows=30, is_sequential=True),
    "filter": safety_filter,
}


def draw(name: str, seed: int = 0, **options) -> tuple[Workload | SmallWorkload, tuple]:
    """A workload, and the arguments of a timed call: points, data and targets."""
    rng = np.random.default_rng(seed)
    workload = WORKLOADS[name](rng, **options)
    return workload, (
        workload.points,
        workload.data,
        rng.normal(size=workload.points.shape),
    )
