"""The papers' methods, and the tables and examples that they printed."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from catalogue import cuts
from helpers import METHODS, check_exports, close, cvxpy_projection, status

import dykstra_jax as dj

CORNER = ([-49, 50], dj.Halfspace([-1, -1], -10) & dj.Box([3, 0], [10, 4]))


def printed(values, digits):
    return [float(f"{value:.{digits}E}") for value in np.asarray(values)]


def test_birgin_and_raydans_table_1():
    rows = dj.history(*CORNER, 53)
    first = [
        3.5,
        4.75,
        5.375,
        5.688,
        5.844,
        5.922,
        5.961,
        5.98,
        5.99,
        5.995,
        5.998,
        5.999,
        5.999,
    ]
    close(rows.value[:, 0], [3] * 32 + first + [6] * 8, 5.001e-4)
    close(rows.value[:, 1], 4, 0)
    c = [
        5134.75,
        5139.4375,
        5140.6094,
        5140.9023,
        5140.9756,
        5140.9939,
        5140.9985,
        5140.9996,
    ]
    assert (
        printed(rows.distance_bound, 7)
        == [*range(4847, 5127, 9), *c, 5140.9999] + [5141] * 12
    )
    c_I = [
        *[
            4847,
            *[9] * 31,
            7.75,
            4.6875,
            1.171875,
            2.9296875e-01,
            7.3242188e-02,
            1.8310547e-02,
        ],
        *[4.5776367e-03, 1.1444092e-03, 2.8610229e-04, 7.1525574e-05, 1.7881393e-05],
        *[4.4703484e-06, 1.1175871e-06, 2.7939677e-07, 6.9849193e-08, 1.7462298e-08],
        *[4.3655746e-09, 1.0913936e-09, 2.7284841e-10, 6.8212103e-11, 1.7053026e-11],
    ]
    last_digit = 10.0 ** (np.floor(np.log10(c_I)) - 7)
    close((rows.increment_change - np.array(c_I)) / last_digit, 0, 0.6)


@pytest.mark.parametrize("stop", ["increments", "distance"])
def test_robust_rules_outlast_the_stall(stop):
    solution = dj.solve(*CORNER, method=dj.Cyclic(stop), tol=1e-5)
    # They stop at the first c_I of the table below (tol · scale)², which is 3.6e-9.
    assert solution.num_steps == 50
    close(solution.distance_bound, 5141, 1e-6)


@pytest.mark.parametrize(
    "constraint", [dj.Monotone(), dj.Polyhedron(-np.diff(np.eye(31), axis=0), upper=0)]
)
def test_perkinss_table_3_1(constraint):
    rows = dj.history(16.0 - np.arange(1, 32), constraint, 2000)
    shown = slice(199, None, 200)  # his m counts projections, 30 to a cycle
    assert printed(np.linalg.norm(rows.value[shown], axis=1), 4) == [
        *[6.3504, 8.1138e-1, 1.0367e-1, 1.3245e-2, 1.6923e-3],
        *[2.1622e-4, 2.7625e-5, 3.5296e-6, 4.5096e-7, 5.7617e-8],
    ]
    # He prints 2.0854e-1 in the third row, a slip: his other rows shrink by one ratio.
    assert printed(rows.error_bound[shown], 4) == [
        *[1.2778e1, 1.6326, 2.0859e-1, 2.6651e-2, 3.4051e-3],
        *[4.3506e-4, 5.5586e-5, 7.1020e-6, 9.0740e-7, 1.1593e-7],
    ]


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_never_below_the_error(seed):
    rng = np.random.default_rng(seed)
    x0, A = 3 * rng.normal(size=5), rng.normal(size=(9, 5))
    upper = A.mean(axis=1) + rng.uniform(0.1, 1, 9)
    A[7:], upper[7:] = [A[0], A[1] + A[2]], [upper[0], upper[1] + upper[2]]
    feasible = dj.Polyhedron(A, upper=upper) & dj.Box(upper=0.6) & dj.Simplex()
    exact = cvxpy_projection(
        x0, lambda x: [A @ x <= upper, x <= 0.6, x >= 0, sum(x) == 1]
    )

    rows = dj.history(x0, feasible, 3000)
    assert (
        np.linalg.norm(rows.value - exact[None], axis=1) <= rows.error_bound + 1e-10
    ).all()
    assert rows.error_bound[-1] < 1e-6
    assert (rows.distance_bound <= np.sum((x0 - exact) ** 2) + 1e-8).all()

    solution = dj.solve(x0, feasible, method=dj.Cyclic("certified"), tol=1e-3)
    assert solution.converged
    assert (
        np.linalg.norm(solution.value - exact) - 1e-10 <= solution.error_bound <= 1e-3
    )
    assert solution.violation < 1e-13


def test_the_bound_is_infinite_until_its_conditions_hold():
    bounds = dj.history(*CORNER, 53).error_bound
    assert np.isinf(bounds[:32]).all()
    assert bounds[-1] < 1e-4
    assert np.isinf(
        dj.history([3, 4], dj.Ball() & dj.NonNegative(), 2).error_bound
    ).all()


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("x0", "normals", "dropped", "whole", "without"),
    [
        (
            [-1, -1, -2],
            [[1, -1, -1], [-1, 1, -1], [-1, -1, 1]],
            2,
            [0, 0, 0],
            [-1, -1, 0],
        ),
        ([0, 1, 1], [[1, 0, 0], [0, 1, 0], [-1, 1, 1]], 0, [0, 0, 0], [0.5, 0, 0.5]),
        ([1, 2], [[0, 1], [1, -1]], 1, [0, 0], [1, 0]),
    ],
)
def test_morillass_remark_3_6(x0, normals, dropped, whole, without):
    """`x0` satisfies one halfspace, and yet discarding it would change the answer."""
    assert np.dot(normals[dropped], x0) <= 0
    for rows, expected in [(normals, whole), (np.delete(normals, dropped, 0), without)]:
        close(
            dj.project(x0, dj.Polyhedron(rows, upper=0), method=dj.Paired()), expected
        )


@pytest.mark.slow
def test_two_halfspaces_take_one_cycle(rng):
    A, upper = rng.normal(size=(60, 2, 3)), rng.uniform(size=(60, 2))
    A[:20, 1], A[20:40, 1] = 2 * A[:20, 0], -A[20:40, 0]
    points = 4 * rng.normal(size=(60, 3))

    def first_cycle(x0, A, upper):
        pair = dj.Polyhedron(A, upper=upper)
        return dj.history(x0, pair, 1, method=dj.Paired()).value[0], dj.project(
            x0, pair
        )

    close(*jax.jit(jax.vmap(first_cycle))(points, A, upper))


@pytest.mark.sweep
@pytest.mark.parametrize("options", list(itertools.product([False, True], repeat=3)))
def test_every_strategy_finds_the_cut_cone(options, rng):
    points = rng.normal(size=(8, 10)) + 0.5
    x = jax.vmap(lambda x: dj.project(x, dj.CutCone(5), method=dj.Paired(*options)))(
        points
    )
    close(x, [cuts(5).T @ scipy.optimize.nnls(cuts(5).T, x0)[0] for x0 in points], 1e-7)


@pytest.mark.slow
def test_pairing_saves_cycles_inside_the_cut_cone(rng):
    points = rng.uniform(size=(5, 64)) @ cuts(6)

    def cycles(method):
        return jax.vmap(lambda x: dj.solve(x, dj.CutCone(6), method=method).num_steps)(
            points
        )

    assert int(cycles(dj.Paired()).sum()) < 0.7 * int(cycles(dj.Cyclic()).sum())


def test_simultaneous_averages_the_projections():
    sets = dj.Halfspace([0, 1], 0) & dj.Halfspace([1, 1], 0)
    close(dj.history([2, 1], sets, 1, method=dj.Simultaneous()).value, [[1.25, -0.25]])


def test_history_of_the_default_method():
    rows = dj.history({"p": CORNER[0]}, CORNER[1], 200, method=dj.Accelerated())
    close(rows.value["p"][-1], [6, 4])
    assert rows.distance_bound.max() == pytest.approx(5141)


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("name", [name for name in METHODS if name != "default"])
def test_every_method_agrees_with_the_default(name, curved, rng):
    A, E, weights = (
        rng.normal(size=(7, 6)),
        rng.normal(size=(2, 6)),
        rng.uniform(0.5, 2, 6),
    )
    points = 2 * rng.normal(size=(4, 6))

    def project(A, method):
        sets = dj.Polyhedron(A, -2, 1) & dj.Affine(E, 0.1) & dj.Box(-1, 1)
        sets = sets & dj.Ball(1.1) if curved else sets
        return jax.vmap(lambda x: dj.project(x, sets, weights=weights, method=method))(
            points
        )

    if curved and name in ("certified", "paired"):
        with pytest.raises(ValueError, match="halfspaces"):
            project(A, METHODS[name])
        return
    results = []
    for method in (METHODS[name], METHODS["default"]):
        value, pull_back = jax.vjp(lambda A, method=method: project(A, method), A)
        results.append({"value": value, "gradient": pull_back(points)[0]})
    close(*results, 1e-6)
    if not curved:
        check_exports(lambda A: project(A, METHODS[name]), A)


def test_alternating_projections_find_only_a_feasible_point():
    wedge = dj.Halfspace([0, 1], 0) & dj.Halfspace([1, 1], 0)
    close(dj.alternating_projections([2, 1], wedge).value, [1, -1])
    with pytest.raises(TypeError, match="affine"):
        jax.grad(lambda x: dj.alternating_projections(x, wedge).value[0])(
            np.array([2.0, 1.0])
        )
    assert status(dj.alternating_projections([2, 1], dj.Ball() & dj.Box(2, 3))) == [
        "INFEASIBLE"
    ]


@pytest.mark.slow
def test_alternating_projections_onto_subspaces_find_the_nearest_point():
    planes = dj.Span([[1, 0], [1, 0], [0, 1]]) & dj.Hyperplane([1, 0, -1], 0)
    x, tangent = jax.jvp(
        lambda x: dj.alternating_projections(x, planes).value,
        (np.array([3.0, 0, 0]),),
        (np.array([0, 6.0, 0]),),
    )
    close(x, [1, 1, 1])
    close(tangent, [2, 2, 2])
