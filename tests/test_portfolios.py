"""A low-rank metric, and costs on single entries beside a few rows."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import (
    METHODS,
    checked_value,
    close,
    core_plan,
    cvxpy_projection,
    largest_array,
    status,
)

import dykstra_jax as dj
from dykstra_jax._atoms.separable import Separable
from dykstra_jax._linalg.structured_metrics import (
    LowRankMetric,
)


def market(rng, n, k=4, dust=0.0):
    factors = 0.013 * rng.normal(size=(n, k)) + 0.04 * (np.arange(k) == 0)
    held = rng.random(n) * (rng.random(n) < 0.3)
    held = np.where(held > 0, held / held.sum(), dust * rng.normal(size=n))
    return rng.uniform(3e-4, 5e-3, n), factors, 5e-4 * rng.normal(size=n), held


def rebalance(allowed, diagonal, factors, linear, held, **options):
    sets = allowed & dj.Soft(dj.Box(held, held), 5e-4)
    metric = dj.LowRank(diagonal, factors)
    return dj.solve(
        jnp.zeros_like(linear), sets, metric=metric, linear=linear, **options
    )


def reference(demands, diagonal, factors, linear, held):
    """Scaled up, to suit the solver's tolerance."""

    def all_of(x):
        costs = linear @ x + 5e-4 * cp.norm1(x - held)
        return [
            1e3 * d if isinstance(d, cp.Expression) else d for d in [*demands(x), costs]
        ]

    matrix = np.diag(diagonal) + factors @ factors.T
    return cvxpy_projection(0 * held, all_of, metric=1e3 * matrix)


@pytest.mark.slow
def test_a_book_and_its_derivatives_in_every_array(rng):
    n = 80
    diagonal, factors, linear, held = market(rng, n)
    sectors, held = np.eye(4)[:, np.arange(n) % 4], held + 1e-3 * rng.random(n)
    limits = np.array([0.2, 0.3, 0.3, 0.4])
    arrays = diagonal, factors, linear, held, sectors, limits, np.array(0.3), 0 * held

    def project(changes):
        *data, sectors, limits, turnover, x0 = jax.tree.map(
            lambda own, change: own + 1e-4 * np.abs(own).max().clip(1e-4, 1) * change,
            arrays,
            changes,
        )
        diagonal, factors, linear, held = data
        sets = [
            dj.Simplex() & dj.Polyhedron(sectors, upper=limits),
            dj.L1Ball(turnover, held),
            dj.Soft(dj.Box(held, held), 1e-4) & dj.Soft(dj.Box(upper=0.04), 0.01, 2),
        ]
        metric = dj.LowRank(diagonal, factors)
        return 1e4 * dj.project(x0, sets, metric=metric, linear=linear)

    def demands(x):
        trades = cp.norm1(x - held)
        costs = linear @ x + 1e-4 * trades + 0.005 * cp.sum_squares(cp.pos(x - 0.04))
        return [
            x >= 0,
            cp.sum(x) == 1,
            sectors @ x <= limits,
            trades <= 0.3,
            1e3 * costs,
        ]

    matrix = 1e3 * (np.diag(diagonal) + factors @ factors.T)
    expected = cvxpy_projection(0 * held, demands, metric=matrix)
    close(np.abs(expected - held).sum(), 0.3)
    found = checked_value(project, jax.tree.map(np.zeros_like, arrays), rng)
    close(found / 1e4, expected)


@pytest.mark.slow
def test_dust_in_the_holdings_costs_no_step():
    allowed = dj.L1Ball(3) & dj.Soft(dj.NonNegative(), 1e-4)
    books = [
        market(np.random.default_rng(seed), 500, 20, dust)
        for dust in (1e-11, 0)
        for seed in range(8)
    ]
    batch = jax.tree.map(lambda *own: np.stack(own), *books)
    solutions = jax.vmap(lambda *own: rebalance(allowed, *own))(*batch)
    assert set(status(solutions)) == {"CONVERGED"}
    dusty, exact = solutions.num_steps.reshape(2, -1)
    assert np.all(dusty <= exact + 1)
    assert exact.max() <= 20
    expected = reference(
        lambda x: [cp.norm1(x) <= 3, 1e-4 * cp.sum(cp.neg(x))], *books[0]
    )
    close(solutions.value[0], expected)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "atol"), [("float64", 1e-8), ("float32", 5e-5)])
def test_each_example_gets_its_own_verdict(dtype, atol, rng):
    """The second starts from the answer, and the last three have none."""
    book = market(rng, 100)
    diagonal, factors, linear, held = (
        np.stack([own] * 5).astype(dtype) for own in book
    )
    diagonal[2, 7], factors[3, 0, 0] = -1e-6, np.nan
    caps = np.array([0.05] * 4 + [0.009], dtype)

    @jax.jit
    @jax.vmap
    def solve(cap, init, *own):
        return rebalance(dj.Simplex() & dj.Box(upper=cap), *own, init=init)

    starts = np.zeros((5, 300), dtype)
    starts[1] = solve(caps, starts, diagonal, factors, linear, held).state[0]
    solutions = solve(caps, starts, diagonal, factors, linear, held)
    assert status(solutions) == [
        *["CONVERGED"] * 2,
        *["INVALID_INPUT"] * 2,
        "INFEASIBLE",
    ]
    assert solutions.num_steps[1] <= 2 < solutions.num_steps[0] <= 20
    expected = reference(lambda x: [x >= 0, x <= 0.05, cp.sum(x) == 1], *book)
    close(solutions.value[:2], [expected] * 2, atol)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["default", "simultaneous"])
def test_factors_beside_a_curved_set(method, rng):
    diagonal, factors = rng.uniform(0.5, 2, 80), rng.normal(size=(80, 3)) / 9
    x0, linear = rng.normal(size=(2, 80))
    expected = cvxpy_projection(
        x0,
        lambda x: [cp.norm(x) <= 4, x >= -0.5, linear @ x],
        metric=np.diag(diagonal) + factors @ factors.T,
    )
    sets, metric = dj.Ball(4) & dj.Box(lower=-0.5), dj.LowRank(diagonal, factors)
    found = dj.project(x0, sets, metric=metric, linear=linear, method=METHODS[method])
    close(found, expected, 1e-6)


def test_no_matrix_of_the_assets_is_formed(rng):
    def loss(*book):
        return jnp.sum(rebalance(dj.Simplex(), *book).value ** 2)

    book = market(rng, 500, 20)
    assert core_plan(loss, *book).start.name == "SEPARATED"
    assert largest_array(jax.grad(loss, range(4)), *book) <= 500 * 25


def test_the_root_of_a_low_rank_metric(rng):
    diagonal, factors = rng.uniform(0.1, 2, 7), rng.normal(size=(7, 3))
    factors[:, 2] = factors[:, 0]
    metric, identity = LowRankMetric.of(diagonal, factors), jnp.eye(7)
    root, matrix = (
        jax.vmap(metric.whiten)(identity),
        np.diag(diagonal) + factors @ factors.T,
    )
    close(root @ root.T, matrix, 1e-12)
    close(jax.vmap(metric.displacement)(matrix), identity, 1e-12)


def test_the_proximal_map_of_kinks_that_coincide(rng):
    """Against the least cost on a grid that holds every kink."""
    kinks = np.sort(rng.integers(-2, 3, (4, 2, 300)), axis=1).reshape(8, -1) / 2
    penalties = np.repeat(rng.integers(0, 4, (4, 300)) / 2, 2, axis=0)
    penalties[6:], kinks[6, ::2], kinks[1, ::3] = np.inf, -np.inf, np.inf
    springs, z = (
        (False,) * 4 + (True, True, False, False),
        rng.integers(-20, 20, 300) / 4,
    )
    atom = Separable(jnp.array(kinks), jnp.array(penalties), springs)
    x = atom.on_face(atom.pieces(z, atom.onsets()), z)
    grid = np.linspace(-8, 8, 3201)[:, None, None]
    excess = np.maximum(np.resize([-1, 1], (8, 1)) * (grid - kinks), 0)
    excess[:, 4:6] *= excess[:, 4:6] / 2
    costs = (np.where(excess > 1e-9, penalties, 0) * excess).sum(1) + (
        grid[:, 0] - z
    ) ** 2 / 2
    close(x, grid.ravel()[costs.argmin(0)], 3e-3)
    close(atom.forces(z, x).sum(0), z - x, 1e-12)


@pytest.mark.slow
def test_labels_and_mistakes():
    names, factors = ["a", "b", "c"], pd.DataFrame([0.0, 1, 1], index=["c", "a", "b"])
    metric = dj.LowRank(pd.Series({"b": 1.0, "c": 2, "a": 1}), factors)
    close(
        dj.project(pd.Series(0.0, names), dj.Simplex(), metric=metric),
        [2 / 7, 2 / 7, 3 / 7],
    )
    with pytest.raises(ValueError, match="`diagonal` must be finite and not negative"):
        dj.LowRank([1.0, -1.0], np.ones((2, 1)))
    with pytest.raises(
        ValueError, match="`factors` must have one row for each of the 2"
    ):
        dj.project(np.zeros(2), dj.Simplex(), metric=dj.LowRank(1, np.ones((1, 2))))
    with pytest.raises(ValueError, match="`diagonal` must be a scalar or fit"):
        dj.project(np.zeros(2), dj.Simplex(), metric=dj.LowRank([1, 2, 3], np.ones(2)))
