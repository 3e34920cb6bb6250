"""Portfolios and predictive control, as people write them, and their native peers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sparse
import scipy.sparse.linalg
import scipy.stats
from timing import timed

import dykstra_jax as dj

STATES, CONTROLS, STARTS = 8, 4, 16
CAP, TRADING_COST, SHORTING_COST, LEVERAGE = 0.05, 5e-4, 1e-4, 3.0


class Program(NamedTuple):
    """`solve(*arrays)` is ours. `peer()` gives its answer and its own seconds."""

    solve: Callable[..., dj.Solution]
    arrays: tuple
    peer: Callable[[], tuple[np.ndarray, float]] | None = None


def _market(assets: int, factors: int, seed: int, dust: float = 0) -> tuple:
    rng = np.random.default_rng(seed)
    loadings = 0.013 * rng.normal(size=(assets, factors))
    loadings[:, 0] += 0.04
    diagonal, linear = rng.uniform(3e-4, 5e-3, assets), 5e-4 * rng.normal(size=assets)
    is_held = rng.permutation(assets) < 0.3 * assets
    held = np.where(is_held, rng.random(assets), 0)
    held = np.where(is_held, held / held.sum(), dust * rng.normal(size=assets))
    return diagonal, loadings, linear, held


def _clarabel(diagonal, loadings, linear, held, cap) -> tuple[np.ndarray, float]:
    """The variables are the weights, the factors' exposures and the trades' sizes."""
    import clarabel

    (n, k), one = loadings.shape, sparse.eye_array(len(held))
    rows = sparse.block_array(
        [
            [np.ones((1, n)), None, None],
            [loadings.T, -sparse.eye_array(k), None],
            [-one, None, None],
            [one, None, None],
            [one, None, -one],
            [-one, None, -one],
        ]
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.diags_array(np.r_[diagonal, np.ones(k), np.zeros(n)])),
        np.r_[linear, np.zeros(k), np.full(n, TRADING_COST)],
        sparse.csc_matrix(rows),
        np.r_[1, np.zeros(k + n), np.full(n, cap), held, -held],
        [clarabel.ZeroConeT(1 + k), clarabel.NonnegativeConeT(4 * n)],
        settings,
    ).solve()
    return np.array(solution.x[:n]), solution.solve_time


def _rebalance(allowed, diagonal, loadings, linear, held) -> dj.Solution:
    sets = allowed & dj.Soft(dj.Box(held, held), TRADING_COST)
    metric = dj.LowRank(diagonal, loadings)
    return dj.solve(jnp.zeros_like(linear), sets, metric=metric, linear=linear)


def portfolio(assets: int, factors: int = 20, seed: int = 0) -> Program:
    arrays, cap = _market(assets, factors, seed), max(CAP, 2 / assets)
    return Program(
        lambda *own: _rebalance(dj.Simplex() & dj.Box(upper=cap), *own),
        arrays,
        lambda: _clarabel(*arrays, cap),
    )


def long_short(assets: int, dust: float = 1e-11, seed: int = 0) -> Program:
    """Holdings that should be zero are `dust`, as a solver's output leaves them."""
    allowed = dj.L1Ball(LEVERAGE) & dj.Soft(dj.NonNegative(), SHORTING_COST)
    return Program(
        lambda *own: _rebalance(allowed, *own), _market(assets, 20, seed, dust)
    )


def _system(steps: int, seed: int) -> tuple:
    """A, B and the starts, and for the peers the dynamics' rows and their values."""
    rng = np.random.default_rng(seed)
    A = 0.99 * scipy.stats.special_ortho_group.rvs(STATES, random_state=rng)
    B, starts = (
        rng.normal(size=(STATES, CONTROLS)),
        5 * rng.normal(size=(STARTS, STATES)),
    )
    moves = sparse.kron(sparse.eye_array(steps, k=-1), A, "csr")
    pushes = sparse.kron(sparse.eye_array(steps), B, "csr")
    rows = sparse.csc_matrix(
        sparse.hstack([sparse.eye_array(steps * STATES) - moves, -pushes])
    )
    return A, B, starts, rows, np.pad(starts @ A.T, ((0, 0), (0, (steps - 1) * STATES)))


def _plans(steps: int, A, B, starts, others=(), metric=None) -> dj.Solution:
    zeros = jnp.zeros((steps, STATES), A.dtype), jnp.zeros((steps, CONTROLS), A.dtype)

    def plan(start):
        return dj.solve(zeros, [dj.LinearDynamics(A, B, start), *others], metric=metric)

    return jax.vmap(plan)(starts)


def quadrotor_dynamics() -> list[np.ndarray]:
    """A and B of a planar one near hover, for steps of 0.1 s."""
    rates = np.zeros((8, 8))
    rates[[0, 1, 2, 3], [3, 4, 5, 2]] = 1, 1, 1, -9.81
    rates[4:6, 6:] = [[1, 1], [10, -10]]
    return np.split(scipy.linalg.expm(rates / 10)[:6], [6], axis=1)


def horizon(steps: int = 200, seed: int = 0) -> Program:
    A, B, starts, rows, values = _system(steps, seed)
    Q, R = np.eye(STATES) + 0.1, np.eye(CONTROLS) + 0.1

    def solve(A, B, starts, Q, R):
        limits = dj.Preimage(lambda plan: plan[1], dj.Box(-1, 1))
        return _plans(steps, A, B, starts, [limits], dj.BlockDiagonal((Q, R)))

    def peer():
        import piqp

        costs = sparse.csc_matrix(sparse.block_diag([Q] * steps + [R] * steps))
        upper = np.r_[np.full(steps * STATES, np.inf), np.ones(steps * CONTROLS)]
        linear = np.zeros(upper.size)

        def plan(own):
            solver = piqp.SparseSolver()
            solver.setup(costs, linear, rows, own, None, None, None, -upper, upper)
            solver.solve()
            return solver.result.x.copy()

        return timed(lambda: np.array([*map(plan, values)]))

    return Program(solve, (A, B, starts, Q, R), peer)


def lqr(steps: int = 200, seed: int = 0) -> Program:
    """The peer factorises the rows' Gram matrix, which beats the whole system."""
    A, B, starts, rows, values = _system(steps, seed)
    gram = sparse.csc_matrix(rows @ rows.T)
    return Program(
        lambda *own: _plans(steps, *own),
        (A, B, starts),
        lambda: timed(
            lambda: (rows.T @ scipy.sparse.linalg.splu(gram).solve(values.T)).T
        ),
    )


def trend(points: int, seed: int = 0) -> Program:
    """A noisy broken line, with a cost on each bend."""
    grid = np.linspace(0, 1, points)
    noise = 0.1 * np.random.default_rng(seed).normal(size=points)
    line = np.interp(grid, [0, 0.3, 0.7, 1], [0, 3, -1, 2]) + noise
    bends = sparse.diags_array(
        [1.0, -2, 1], offsets=[0, 1, 2], shape=(points - 2, points)
    )
    return Program(dj.solve, (line, dj.Soft(dj.Affine(bends, 0), 5)))
