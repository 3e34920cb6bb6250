"""Costs of zero, which the hard equalities must make up for."""

import control_problems as problems
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import check_module, close, status

import dykstra_jax as dj


def reference(x0, M, q, constraints):
    x = cp.Variable(len(x0))
    demands = constraints(x)
    cost = cp.quad_form(x - x0, sp.csr_array(M), True) / 2 + q @ x
    cost += sum(own for own in demands if isinstance(own, cp.Expression))
    hard = [own for own in demands if not isinstance(own, cp.Expression)]
    gaps = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
    cp.Problem(cp.Minimize(cost), hard).solve(cp.CLARABEL, **gaps)
    return x.value


def objective(kind, n, rng):
    """From a factor to the options, and the matrix, with three flat directions."""
    weights = np.r_[0, 0, 0, rng.uniform(0.5, 2, n - 3)]
    root = rng.normal(size=(n, n - 3)) / n**0.5
    blocks = np.tile(np.array([[2.0, 1], [1, 1]]), (n // 2, 1, 1))
    blocks[:3] = np.outer([0.3, 0.7], [0.3, 0.7])
    slopes = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    smooth = sp.coo_array(slopes.T @ slopes)
    factors = np.r_[np.zeros((2, 2)), rng.normal(size=(n - 2, 2))]

    def sparse(k):
        indices = np.c_[smooth.row, smooth.col]
        with jax.ensure_compile_time_eval():
            indices = jnp.asarray(indices)
        return jax.experimental.sparse.BCOO((k * smooth.data, indices), shape=(n, n))

    return {
        "weights": (lambda k: {"weights": k * weights}, np.diag(weights)),
        "dense": (lambda k: {"metric": k * (root @ root.T)}, root @ root.T),
        "blocks": (
            lambda k: {"metric": dj.BlockDiagonal(k * blocks)},
            sp.block_diag(blocks).toarray(),
        ),
        "low rank": (
            lambda k: {"metric": dj.LowRank(k * weights, k**0.5 * factors)},
            np.diag(weights) + factors @ factors.T,
        ),
        "sparse": (lambda k: {"metric": sparse(k)}, smooth.toarray()),
    }[kind]


CASES = [
    (kind, n) for kind in ("weights", "dense", "blocks", "low rank") for n in (10, 100)
]


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("kind", "n"), [*CASES, ("sparse", 600), ("weights", 600)])
def test_every_metric_under_jit(kind, n, x64, rng):
    import jax.experimental.sparse

    options, M = objective(kind, n, rng)
    E, x0, probe = (rng.normal(size=s) for s in [(4, n), n, n])
    q = 0.3 * rng.normal(size=n) * (n != 100)

    def solve(k, slack):
        sets = dj.Box(-1, 1) & dj.Polyhedron(E, -slack, slack)
        linear = {"linear": q.reshape(-1, 2)} if q.any() else {}
        point = x0.reshape(-1, 2)
        given = {
            a: b.reshape(-1, 2) if a == "weights" else b for a, b in options(k).items()
        }
        return dj.solve(point, sets, **linear, **given)

    def loss(k, slack):
        solution = solve(k, slack)
        return solution.value.ravel() @ jnp.asarray(probe), solution

    def expected(k):
        return reference(x0, k * M, q, lambda x: [cp.abs(x) <= 1, E @ x == 0])

    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
        run = jax.jit(jax.grad(loss, has_aux=True))
        (slope, solution), (_, loose) = run(1.0, 0.0), run(1.0, 0.5)
    assert status(solution) + status(loose) == ["CONVERGED", "INVALID_INPUT"]
    close(np.ravel(solution.value), expected(1), 1e-6 if x64 else 1e-4)
    close(slope, (expected(1.0001) - expected(0.9999)) @ probe / 2e-4, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("spelling", ["weights", "blocks"])
def test_a_plan_whose_only_state_cost_is_the_position(spelling, x64):
    def solve(start, side_cost):
        arguments = problems.quadrotor(start, side_cost)
        if spelling == "blocks":
            costs = tuple(map(jnp.diag, arguments.pop("weights")))
            arguments["metric"] = dj.BlockDiagonal(costs)
        return dj.solve(**arguments)

    with jax.enable_x64(x64):
        starts = problems.hover_starts()
        run = jax.jit(jax.vmap(solve, (0, None)))
        check_module(run.lower(starts, 0.0).as_text())
        solution = jax.device_get(run(starts, 0.0))
        motion, box, *_ = problems.quadrotor(starts[0], 0.1)["constraint"].sets
    assert np.bincount(solution.status).tolist() == [61, 0, 3]
    assert np.median(solution.num_steps) < 25
    A, B, limits = (np.array(own, float) for own in (motion.A, motion.B, box.upper[0]))
    M = np.diag(np.r_[np.tile([10, 10, 0, 0, 0, 0], 30), [np.float32(0.1)] * 60])
    for i, start in enumerate(np.array(starts, float)[:4]):

        def constraints(z, start=start):
            x, u = z[:180].reshape((30, 6), "C"), z[180:].reshape((30, 2), "C")
            return [
                x == cp.vstack([start[None], x[:-1]]) @ A.T + u @ B.T,
                *(cp.abs(x) <= np.tile(limits, (30, 1)), cp.abs(u) <= 2, x[-1] == 0),
                cp.abs(u - cp.vstack([np.zeros((1, 2)), u[:-1]])) <= 0.5,
            ]

        found = np.concatenate([own[i].ravel() for own in solution.value])
        close(found, reference(np.zeros(240), M, np.zeros(240), constraints), 1e-4)


@pytest.mark.slow
def test_the_slope_in_a_weight_of_zero():
    """x₀ = 1 − x₁ − x₂, so the answer has a closed form."""

    def ours(w):
        sets = dj.Affine([[1, 1, 1], [0, 1, -1]], [1, 0]) & dj.Box(-9, 9)
        return dj.project([3.0, 1.0, 2.0], sets, weights=w)[1]

    def exact(w):
        return (w[1] + 2 * w[2] - 4 * w[0]) / (4 * w[0] + w[1] + w[2])

    for order in (jax.grad, jax.hessian):
        w = jnp.array([0.0, 1.0, 2.0])
        close(jax.jit(order(ours))(w), order(exact)(w))


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("sets", "constraints"),
    [
        (dj.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
        (dj.FixedEntries([1, 0, 0], 4), lambda x: [x[0] == 4]),
        (dj.Span([[1, 0], [1, 1], [0, 1]]), lambda x: [x[1] == x[0] + x[2]]),
        (
            dj.Hyperplane([1, 2, 1], 1) & dj.Ball(0.6),
            lambda x: [x @ [1, 2, 1] == 1, cp.norm(x) <= 0.6],
        ),
        (
            dj.Hyperplane([1, 1, 1], 1) & dj.Soft(dj.Box(lower=1), 0.3),
            lambda x: [cp.sum(x) == 1, 0.3 * cp.sum(cp.pos(1 - x))],
        ),
    ],
)
def test_concrete_zeros_beside_other_sets(sets, constraints):
    x0, weights = np.array([50, 0.3, 0.2]), np.array([0, 1, 2.0])
    expected = reference(x0, np.diag(weights), np.zeros(3), constraints)
    close(dj.project(x0, sets, weights=weights), expected, 1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("x0", "sets", "options", "entries"),
    [
        ([1.0, 2.0, 3.0], dj.Simplex(), {"weights": [0, 1, 0]}, r"\[0\], \[2\] of"),
        ([1.0, 2.0], dj.Box(0, 1), {"weights": [1, 0]}, r"entries \[1\] of"),
        ([1.0, 2.0], dj.Ball(), {"metric": [[1, 1], [1, 1]]}, r"\[0\], \[1\] of"),
        ([1.0, 2.0], dj.Cone([[1, 1]]), {"weights": [0, 1]}, r"entries \[0\] of"),
        (
            {"a": [1.0], "b": [2.0]},
            dj.Preimage(lambda p: p["a"], dj.Ball()),
            {"weights": {"a": 1, "b": 0}},
            r"\['b'\]\[0\] of",
        ),
    ],
)
def test_what_has_no_cost_is_named(x0, sets, options, entries):
    with pytest.raises(ValueError, match=f"{entries} `x0` can move at no cost"):
        dj.project(x0, sets, **options)


@pytest.mark.parametrize("n", [3, pytest.param(100, marks=pytest.mark.slow)])
def test_a_traced_zero_beside_a_closed_form_gets_advice_that_helps(n):
    x0, weights = np.linspace(0, 1 / n, n), np.arange(n, dtype=float)
    report = jax.jit(lambda w: dj.explain(x0, dj.Simplex(), weights=w))(weights)
    assert "LowRank(weights" in str(report)
    metric = dj.LowRank(weights, jnp.zeros((n, 1)))
    x = jax.jit(lambda own: dj.project(x0, dj.Simplex(), metric=own))(metric)
    close(x, np.r_[0.5, x0[1:]])


def test_other_methods_refuse_a_weight_of_zero():
    with pytest.raises(ValueError, match="Only the default `method`"):
        dj.solve([1.0, 2.0], dj.Simplex(), weights=[0, 1], method=dj.Cyclic())


@pytest.mark.slow
def test_a_metric_that_is_flat_or_indefinite_harms_no_other():
    def solve(metric):
        sets = dj.Hyperplane([1, 0, 0], 0.5) & dj.Halfspace([1, 1, 1], 1)
        return dj.solve([0.0, 1.0, 1.0], sets, metric=metric)

    diagonals = [[1, 1, 1], [0, 1, 1], [1, 0, 1], [-1e-3, 1, 1], [0, 0, 0]]
    solution = jax.vmap(solve)(jax.vmap(jnp.diag)(jnp.array(diagonals)))
    assert status(solution) == ["CONVERGED"] * 2 + ["INVALID_INPUT"] * 3
    close(solution.value[:2], [[0.5, 0.25, 0.25]] * 2)
