"""Linear dynamics, and metrics that are made of blocks."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import (
    METHODS,
    checked_value,
    close,
    core_plan,
    cvxpy_projection,
    largest_array,
    random_metric,
    status,
)

import dykstra_jax as dj
from dykstra_jax._linalg.pattern import Pattern
from dykstra_jax._linalg.structured_metrics import BlockMetric
from dykstra_jax._linalg.tiling import tile
from dykstra_jax._solve import as_call, clean_options

STEPS = 20
LIMITS = dj.Preimage(lambda plan: plan[1], dj.Box(-1, 1))


def zeros(steps=STEPS, n=3, m=2, dtype=float):
    return jnp.zeros((steps, n), dtype), jnp.zeros((steps, m), dtype)


def flat(plan):
    return jnp.concatenate([own.reshape(*own.shape[:-2], -1) for own in plan], -1)


def system(rng, *steps):
    A = 0.9 * np.eye(3) + 0.15 * rng.normal(size=(*steps, 3, 3))
    return A, rng.normal(size=(*steps, 3, 2)), 5 * rng.normal(size=3)


def reference(A, B, start, offset, Q, R, demands):
    def all_of(x):
        states = cp.reshape(x[: 3 * STEPS], (STEPS, 3), "C")
        controls = cp.reshape(x[3 * STEPS :], (STEPS, 2), "C")
        steps = zip(
            np.broadcast_to(A, (STEPS, 3, 3)),
            np.broadcast_to(B, (STEPS, 3, 2)),
            np.broadcast_to(offset, (STEPS, 3)),
            strict=True,
        )
        return demands(states, controls) + [
            states[t] == a @ (states[t - 1] if t else start) + b @ controls[t] + c
            for t, (a, b, c) in enumerate(steps)
        ]

    matrix = scipy.linalg.block_diag(*np.broadcast_to(Q, (STEPS, 3, 3)), *[R] * STEPS)
    return cvxpy_projection(np.zeros(5 * STEPS), all_of, metric=matrix)


@pytest.mark.slow
def test_a_plan_and_its_derivatives_in_every_array(rng):
    Q, R = (
        np.array([random_metric(rng, 3) for _ in range(STEPS)]),
        random_metric(rng, 2),
    )
    offset, linear = rng.normal(size=(2, STEPS, 3)) / 5
    arrays = (*system(rng, STEPS), offset), (Q, R), linear, np.array(1.0)

    def project(changes):
        dynamics, costs, linear, thrust = jax.tree.map(
            lambda a, b: a + b / 30, arrays, changes
        )
        sets = [
            dj.LinearDynamics(*dynamics),
            dj.Preimage(lambda plan: plan[1], dj.Ball(thrust, axis=1)),
            dj.Preimage(lambda plan: plan[0], dj.Soft(dj.Box(-1, 1), 2)),
        ]
        metric = dj.BlockDiagonal(costs)
        return flat(dj.project(zeros(), sets, metric=metric, linear=(linear, 0.0)))

    def demands(x, u):
        costs = cp.sum(cp.multiply(linear, x) + 2 * cp.pos(cp.abs(x) - 1))
        return [cp.norm(u, axis=1) <= 1, costs]

    still = jax.tree.map(np.zeros_like, arrays)
    assert core_plan(project, still).solver.is_exact
    close(
        checked_value(project, still, rng), reference(*arrays[0], Q, R, demands), 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "atol"), [("float64", 1e-7), ("float32", 1e-3)])
def test_each_example_gets_its_own_verdict(dtype, atol, rng):
    A, B, start = system(rng)
    Q, R = random_metric(rng, 3), random_metric(rng, 2)
    As, Qs = (np.stack([own] * 6).astype(dtype) for own in (A, Q))
    As[3, 0, 0], Qs[4, 0, 0] = np.nan, -1
    starts = np.outer([1, 0, 1e-12, 1, 1, 1], start).astype(dtype)
    walls = np.array([99] * 5 + [0.01], dtype)

    def solve(A, Q, start, wall):
        sets = [dj.LinearDynamics(A, B, start), LIMITS]
        sets.append(dj.Preimage(lambda plan: plan[0], dj.Box(-wall, wall)))
        return dj.solve(zeros(dtype=dtype), sets, metric=dj.BlockDiagonal((Q, R)))

    solutions = jax.jit(jax.vmap(solve))(As, Qs, starts, walls)
    assert status(solutions) == ["CONVERGED"] * 3 + ["INVALID_INPUT"] * 2 + [
        "INFEASIBLE"
    ]
    assert solutions.num_steps[:3].max() <= 20
    plans = flat(solutions.value)
    close(
        plans[0], reference(A, B, start, 0, Q, R, lambda x, u: [cp.abs(u) <= 1]), atol
    )
    close(plans[1], 0, 0)
    close(1e12 * plans[2], reference(A, B, start, 0, Q, R, lambda x, u: []), atol)


@pytest.mark.slow
def test_a_batch_shares_one_factorisation(rng):
    A, B, _ = system(rng)
    starts = rng.normal(size=(50, 3))

    def solve(A, B, starts):
        return jax.vmap(lambda own: dj.solve(zeros(), dj.LinearDynamics(A, B, own)))(
            starts
        )

    solutions = jax.jit(solve)(A, B, starts)
    assert np.all(solutions.converged & (solutions.num_steps == 1))
    expected = reference(A, B, starts[7], 0, np.eye(3), np.eye(2), lambda x, u: [])
    close(flat(solutions.value)[7], expected)


@pytest.mark.slow
def test_rows_with_no_inequality_are_factorised_once(rng):
    rows = sp.diags_array([1.0, -2, 3], offsets=[0, 1, 5], shape=(395, 400))
    rows = sp.vstack([rows, rows.tocsr()[:3]])
    x0, values = rng.normal(size=400), rows @ rng.normal(size=400)
    both = np.stack([values, values + np.eye(398)[0]])
    solutions = jax.vmap(lambda b: dj.solve(x0, dj.Affine(rows, b)))(both)
    assert status(solutions) == ["CONVERGED", "INFEASIBLE"]
    assert solutions.num_steps[0] == 1
    close(
        solutions.value[0], x0 + np.linalg.lstsq(rows.toarray(), values - rows @ x0)[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["default", "no finish"])
def test_a_sparse_metric_keeps_its_blocks(method, rng):
    order = rng.permutation(100)
    widths = [1, 2, 3, 4] * 10
    blocks = [sp.coo_matrix(random_metric(rng, width)) for width in widths]
    matrix = sp.block_diag(blocks, "csr")[order][:, order]
    x0, linear = rng.normal(size=(2, 100))

    def project(x0):
        sets = dj.Box(-1, 1) & dj.Hyperplane(np.ones(100), 3)
        return dj.project(
            x0, sets, metric=matrix, linear=linear, method=METHODS[method]
        )

    call = as_call(x0, [], clean_options(metric=matrix))
    assert isinstance(call.objective.fitted(call.space(), True)[1], BlockMetric)
    expected = cvxpy_projection(
        x0,
        lambda x: [cp.abs(x) <= 1, cp.sum(x) == 3, linear @ x],
        metric=matrix.toarray(),
    )
    close(project(x0), expected, 1e-6)
    with pytest.raises(ValueError, match="`metric` must be positive semidefinite"):
        dj.project(x0, dj.Box(-1, 1), metric=matrix - sp.eye_array(100))


def test_a_long_horizon_is_a_chain_of_its_steps():
    def solve(A, B, Q, R):
        sets = dj.LinearDynamics(A, B, np.ones(8)) & LIMITS
        return dj.project(zeros(2000, 8, 4), sets, metric=dj.BlockDiagonal((Q, R)))

    arrays = np.eye(8), np.ones((8, 4)), np.eye(8), np.eye(4)
    tiling = core_plan(solve, *arrays).solver.tiling
    assert (tiling.length, tiling.width) == (2000, 12)
    assert largest_array(solve, *arrays) <= 2000 * 24**2


@pytest.mark.parametrize("seed", range(10))
def test_tiles_hold_every_row(seed):
    rng = np.random.default_rng(seed)
    size, reach = rng.integers(20, 60), rng.integers(1, 9)
    rows = rng.integers(0, size, 3 * size)
    columns = rng.permutation(size + 9)[rows + rng.integers(0, reach + 1, rows.size)]
    values = rng.normal(size=rows.size)
    tiling = tile((Pattern(rows, columns, (size, size + 9)),), None, size + 9, 4, 99, 0)
    (tiles,), width = tiling.tiles, tiling.width
    tiled = np.bincount(tiles.places, values, tiles.rows.size * 2 * width)
    found = np.zeros((size + 1, (tiling.length + 1) * width))
    for slot, (row, own) in enumerate(
        zip(tiles.rows, tiled.reshape(-1, 2 * width), strict=True)
    ):
        found[row, slot // tiles.depth * width :][: 2 * width] += own
    matrix = sp.coo_array((values, (rows, columns)), (size, size + 9)).toarray()
    close(found[:size, width + tiling.ranks], matrix)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.eye(2)}, r"`A` must have shape \(3, 3\), or \(20, 3, 3\)"),
        ({"B": np.ones((19, 3, 2))}, r"`B` must have shape \(3, 2\)"),
        ({"start": np.ones((5, 3))}, "`start` must be one state.*vmap"),
        ({"offset": np.ones(2)}, "`offset` must have shape"),
        ({"offset": np.full(3, np.inf)}, "`offset` must be finite"),
        ({"x0": np.zeros((20, 5))}, r"pair \(states, controls\)"),
        ({"x0": dict(enumerate(zeros()))}, "Use `Preimage`"),
        ({"blocks": (np.eye(3), -np.eye(2))}, "`blocks` must be positive semidefinite"),
        ({"blocks": (np.eye(3), np.eye(3))}, r"For a leaf of shape \(20, 2\)"),
        ({"blocks": (np.eye(3),)}, "`blocks` must be a pytree like `x0`"),
    ],
)
def test_mistakes_name_their_cause(change, message):
    def project(x0=None, blocks=None, **given):
        dynamics = {"A": np.eye(3), "B": np.ones((3, 2)), "start": np.ones(3)} | given
        metric = None if blocks is None else dj.BlockDiagonal(blocks)
        dj.project(
            zeros() if x0 is None else x0, dj.LinearDynamics(**dynamics), metric=metric
        )

    with pytest.raises(ValueError, match=message):
        project(**change)


@pytest.mark.slow
def test_interior_steps_see_rows_whose_bounds_are_equal(rng):
    A, B, start = system(rng)
    widths = np.append(0, np.ones(2 * STEPS - 1))
    pinned = dj.Preimage(lambda plan: plan[1], dj.Box(-widths, widths))
    sets = dj.LinearDynamics(A, B, start) & pinned
    solution = dj.solve(zeros(), sets, metric=dj.BlockDiagonal((np.eye(3), np.eye(2))))
    assert solution.converged
    assert solution.num_steps <= 15
    close(solution.value[1][0, 0], 0)
