"""Costs in place of constraints."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import (
    METHODS,
    PATHS,
    checked_value,
    close,
    cvxpy_projection,
    normal_form,
    random_metric,
    simplified_parts,
    status,
)

import dykstra_jax as dj

BELOW, ABOVE = dj.Box(upper=0), dj.Box(lower=1)


def test_one_soft_bound():
    def project(penalty, power=1):
        return dj.project(3.0, dj.Soft(BELOW, penalty, power))

    close(jax.value_and_grad(project)(1.0), (2, -1))
    close(jax.value_and_grad(project)(5.0), (0, 0))
    close(jax.value_and_grad(project)(0.0), (3, -1))
    close(project(2.0, power=2), 1)


def test_the_excess_is_in_the_users_units():
    close(dj.project([3.0], dj.Soft(dj.Halfspace([2], 0), 1)), [1])
    close(dj.project([3.0], dj.Preimage(lambda x: 2 * x, dj.Soft(BELOW, 1))), [1])
    close(dj.project([3.0], dj.Soft(BELOW, 1), weights=0.5), [1])


def test_a_conflict_still_has_an_answer():
    solution = dj.solve([0.0], dj.Soft(BELOW, 1) & dj.Soft(ABOVE, 3))
    assert status(solution) == ["CONVERGED"]
    close([solution.value[0], solution.violation, solution.distance_bound], [1, 0, 3])


def test_a_penalty_of_zero_turns_a_row_off():
    def project(penalties):
        return dj.project(
            [3.0, 1], dj.Soft(dj.Polyhedron([[1, 1], [1, 0]], upper=0), penalties)
        )

    close(project(np.array([0, 1.0])), [2, 1])
    close(jax.jacobian(project)(np.array([0, 1.0])), [[-1, -1], [-1, 0]])


def test_total_variation_denoising(rng):
    def flat(penalty):
        return dj.Soft(dj.Preimage(jnp.diff, dj.Box(0, 0)), penalty)

    close(dj.project([0.0, 3.0], flat(1)), [1, 2])
    y = np.repeat(rng.normal(size=6), 100) + 0.2 * rng.normal(size=600)
    close(dj.project(y, flat(2)), cvxpy_projection(y, lambda x: [2 * cp.tv(x)]), 1e-6)


def mixed(A, b, penalty, power):
    rows = dj.Soft(dj.Polyhedron(A, upper=b), penalty, power)
    return rows & dj.Soft(dj.Hyperplane(1, 2), 0.5, 3 - power) & dj.Box(-1, 1)


def mixed_for_cvxpy(A, b, penalty, power):
    def demands(x):
        rows = penalty @ cp.pos(A @ x - b) ** power / power
        total = 0.5 * cp.abs(cp.sum(x) - 2) ** (3 - power) / (3 - power)
        return [rows + total, cp.abs(x) <= 1]

    return demands


def conflicting(rng):
    return (
        2 * rng.normal(size=4),
        rng.normal(size=(9, 4)),
        rng.normal(size=9) - 0.3,
        rng.uniform(0.2, 3, 9),
    )


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("path", PATHS)
def test_derivatives_in_every_array(path, power, rng):
    def project(arguments):
        x0, *rows, metric = arguments
        return dj.project(x0, mixed(*rows, power), metric=metric)

    (x0, *rows), metric = conflicting(rng), random_metric(rng, 4)
    with PATHS[path]():
        value = checked_value(project, (x0, *rows, metric), rng)
    close(
        value, cvxpy_projection(x0, mixed_for_cvxpy(*rows, power), metric=metric), 1e-7
    )


@pytest.mark.sweep
@pytest.mark.parametrize("method", METHODS)
def test_a_method_takes_it_or_says_why_not(method, rng):
    x0, *rows = conflicting(rng)
    sets = mixed(*rows, 1) & dj.Soft(dj.Ball(0.3), 0.7)
    if method in ("certified", "paired"):
        with pytest.raises(ValueError, match="`Soft` set"):
            dj.solve(x0, sets, method=METHODS[method])
        return

    def demands(x):
        return [*mixed_for_cvxpy(*rows, 1)(x), 0.7 * cp.pos(cp.norm(x) - 0.3)]

    solve = jax.jit(
        lambda state: dj.solve(x0, sets, method=METHODS[method], init=state)
    )
    cold = solve(np.zeros(18))
    close(cold.value, cvxpy_projection(x0, demands), 1e-6)
    costs = sum(own.value for own in demands(cp.Constant(np.asarray(cold.value)))[::2])
    close(cold.distance_bound, np.sum((cold.value - x0) ** 2) + 2 * costs, 1e-5)
    assert solve(cold.state).num_steps <= 8 < cold.num_steps


@pytest.mark.parametrize("power", [1, 2])
def test_soft_and_preimage_nest_both_ways(power, rng):
    x0, M, c = 2 * rng.normal(size=4), rng.normal(size=(3, 4)), np.array([1, 0, -2.0])

    def demands(x):
        nearest = cp.Variable(3)
        cost = 0.3 * cp.norm(M @ x + c - nearest) ** power / power
        return [cost, cp.norm(nearest[:2]) <= nearest[2]]

    def f(x):
        return M @ x + c

    expected, cone = cvxpy_projection(x0, demands), dj.SecondOrderCone()
    close(dj.project(x0, dj.Soft(dj.Preimage(f, cone), 0.3, power)), expected, 1e-6)
    close(dj.project(x0, dj.Preimage(f, dj.Soft(cone, 0.3, power))), expected, 1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("path", PATHS)
def test_a_large_penalty_costs_no_accuracy_in_float32(path, power):
    row, x0 = np.array([0.3, -1.1, 0.7]), np.array([0.4, 0.2, 0.9])

    def solve(first, second, gap):
        sets = [dj.Halfspace(row, 0), dj.Halfspace(-row, -gap)]
        costs = [
            dj.Soft(*pair, power) for pair in zip(sets, (first, second), strict=True)
        ]
        return dj.solve(x0.astype(np.float32), costs)

    # Without a conflict, with a winner, and with a draw.
    cases = np.array([[1e6, 1e6, -1], [1e6, 3e6, 1], [1e6, 1e6, 1]])
    heights = [0, 1, row @ x0] if power == 1 else [0, 0.75, 0.5]
    expected = x0 + np.outer(heights - row @ x0, row) / (row @ row)
    with PATHS[path]():
        solutions = jax.vmap(solve)(*cases.T)
    is_due = solutions.converged | np.array([True, *2 * [path == "active set"]])
    assert solutions.converged[is_due].all()
    close(solutions.value[is_due], expected[is_due], 1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("path", PATHS)
def test_only_hard_sets_can_be_empty_and_a_bad_penalty_stays_in_its_example(path):
    def solve(penalty, total):
        hard = dj.Box(0, 1) & dj.Hyperplane([1, 1], total)
        return dj.solve([1.0, 0], hard & dj.Soft(dj.Halfspace([1, 0], -5), penalty))

    with PATHS[path]():
        solutions = jax.vmap(solve)(
            np.array([1, 1, -1, np.nan]), np.array([1, 3, 1, 1])
        )
    assert status(solutions) == ["CONVERGED", "INFEASIBLE"] + 2 * ["INVALID_INPUT"]
    close(solutions.value[0], [0.5, 0.5])
    close(solutions.violation[0], 0)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2])
def test_a_long_soft_band_has_a_gradient(power, rng):
    y = np.linspace(-1, 1, 300) ** 2 + 0.1 * rng.normal(size=300)

    def project(arguments):
        return dj.project(
            y, dj.Soft(dj.NConvex(2), 1e3 ** (power - 1) * arguments, power)
        )

    def demands(x):
        return [
            1e3 ** (power - 1) * 3 * cp.sum(cp.neg(cp.diff(x, 2) / 2) ** power) / power
        ]

    close(checked_value(project, 3.0, rng, order=1), cvxpy_projection(y, demands), 1e-6)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dj.Soft(BELOW, -1), "not negative"),
        (lambda: dj.Soft(BELOW, np.inf), "finite"),
        (lambda: dj.Soft(BELOW, 1, power=3), "1 or 2"),
        (lambda: dj.Soft(dj.Preimage(jnp.diff, dj.Correlation()), 1), "Correlation"),
        (lambda: dj.Soft(dj.Soft(BELOW, 1), 1), "got Soft"),
        (lambda: dj.project([1, 1], dj.Soft(dj.Ball(), [1, 2])), "each of the 1 "),
        (lambda: dj.alternating_projections([1], dj.Soft(BELOW, 1)), "`Soft` set"),
    ],
)
def test_mistakes_name_their_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_penalties_follow_the_point_and_its_labels():
    close(
        dj.project({"a": [3, 3], "b": 3}, dj.Soft(BELOW, {"a": 1, "b": 2})),
        {"a": np.array([2, 2]), "b": 1},
    )
    x0, penalty = pd.Series({"a": 3.0, "b": 3.0}), pd.Series({"b": 2.0, "a": 1.0})
    close(dj.project(x0, dj.Soft(BELOW, penalty)), [2, 1])
    rows = dj.Polyhedron(pd.DataFrame(np.eye(2), index=["a", "b"]), upper=0)
    close(dj.project([3, 3], dj.Soft(rows, penalty)), [2, 1])


def test_spelling_does_not_matter(rng):
    rows = [dj.Halfspace(a, 1) for a in rng.normal(size=(20, 3))]
    for sets in (
        dj.Soft(rows, 2),
        [dj.Soft(row, 2) for row in rows],
        dj.Soft(rows, np.ones(20)),
    ):
        assert normal_form(np.ones(3), sets) == [("Dense", "SoftInterval")]
    apart = [dj.Preimage(lambda p, k=k: p[k], dj.Ball()) for k in "ab"]
    point = dict.fromkeys("abc", np.ones(2))
    assert [leaves for leaves, _ in simplified_parts(point, dj.Soft(apart, 1))] == [
        (0,),
        (1,),
    ]


@pytest.mark.slow
def test_a_layer_learns_its_penalty_and_constrain_takes_it():
    layer, x0 = dj.Projection(dj.Soft(BELOW, 1.0), learn=True), jnp.array([3.0])
    close(jax.grad(lambda layer: layer(x0).sum())(layer).constraint.penalty, -1)
    transform = dj.constrain(dj.Soft(BELOW, 1.0) & dj.Box(lower=-1))
    updates, _ = transform.update(x0, transform.init(0 * x0), 0 * x0)
    close(optax.apply_updates(0 * x0, updates), [2])
