"""Projections in the Kullback–Leibler divergence."""

import pickle
import warnings
from functools import partial

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from generated import checks
from generated.programs import random_program
from helpers import check_exports, checked_value, close, status

import dykstra_jax as dj
from dykstra_jax._runtime.platforms import choosing_for

LOGITS = dj.KL(logits=True)
solve = partial(dj.solve, metric=LOGITS)
project = partial(dj.project, metric=LOGITS)
INF = np.inf


def sums(axis, constraint):
    return dj.Preimage(partial(jnp.sum, axis=axis), constraint)


@jax.jit
@jax.vmap
def plans(logits, cotangent):
    """The gradient, and the solution."""

    def loss(logits):
        solution = solve(logits, dj.DoublyStochastic())
        return jnp.sum(solution.value * cotangent), solution

    return jax.grad(loss, has_aux=True)(logits)


def normal(*shape, dtype=np.float32, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(dtype)


def test_a_simplex_gives_the_softmax_and_its_gradient():
    logits = normal(6, 5)
    logits[1] += 1e4
    logits[2] -= 1e4
    logits[3] = 1e4, -1e4, 1e4 - 1, 0, -1e9
    logits[4, :2] = -INF, np.finfo(np.float32).min
    logits[5] = -1e9
    layer = partial(project, constraint=dj.Simplex(axis=-1))
    close(layer(logits), jax.nn.softmax(logits), 2e-7)
    close(jax.jacrev(layer)(logits), jax.jacrev(jax.nn.softmax)(logits), 2e-7)
    assert solve(logits, dj.Simplex(axis=-1)).num_steps == 0


@pytest.mark.sweep
@pytest.mark.parametrize("order", [8, 400])
def test_a_triangular_support_leaves_only_the_identity(order):
    logits = np.where(np.tri(order), normal(8, order, order), -INF)
    gradient, solution = plans(logits, normal(8, order, order, seed=1))
    assert status(solution) == 8 * ["CONVERGED"]
    close(solution.value, np.broadcast_to(np.eye(order), logits.shape), 1e-3)
    close(gradient, 0 * gradient, 1e-2)
    assert not np.triu(solution.value, 1).any() and not np.triu(gradient, 1).any()


def test_bad_examples_name_their_cause_and_harm_no_other():
    logits, cotangents = normal(8, 8, 8), normal(8, 8, 8, seed=1)
    expected, healthy = plans(logits, cotangents)
    logits[0, :2, 1:] = -INF  # two rows are finite in one column only
    logits[1, 3] = logits[2, :, 3] = logits[3] = -INF
    logits[4, 0, 0], logits[5, 0, 0] = INF, np.nan
    gradient, solution = plans(logits, cotangents)
    names = 4 * ["INFEASIBLE"] + 2 * ["INVALID_INPUT"] + 2 * ["CONVERGED"]
    assert status(solution) == names
    close(solution.value[6:], healthy.value[6:], 0)
    close(gradient[6:], expected[6:], 0)
    close(gradient[:6], 0 * gradient[:6], 0)


def test_a_point_must_not_be_negative_and_its_zeros_stay():
    def first(x0):
        solution = dj.solve(x0, dj.Simplex(), metric=dj.KL())
        return solution.value[0], solution

    x0 = np.float32([[1, 3, 0], [1, 3, -1e-9], [1, INF, 0], [0, 0, 0]])
    gradient, solution = jax.vmap(jax.grad(first, has_aux=True))(x0)
    assert status(solution) == ["CONVERGED", *2 * ["INVALID_INPUT"], "INFEASIBLE"]
    close(solution.value[0], [0.25, 0.75, 0], 1e-7)
    close(gradient[0], [3 / 16, -1 / 16, 0], 1e-7)
    assert solution.value[0, 2] == gradient[0, 2] == 0
    assert "negative entry" in dj.Status.INVALID_INPUT.message


def test_a_result_that_overflows_is_invalid():
    logits = np.float32([[1e4, 0], [0, 1e4]])
    solution = jax.vmap(partial(solve, constraint=dj.Box(upper=[5, INF])))(logits)
    assert status(solution) == ["CONVERGED", "INVALID_INPUT"]
    close(solution.value[0], [5, 1], 0)


def test_a_capped_simplex_is_a_clipped_exponential():
    spreads = np.float32([0.1, 1, 10, 100, 1e4])[:, None]
    logits = spreads * normal(5, 12)
    layer = partial(project, constraint=dj.Simplex(4) & dj.Box(upper=1))
    for own, found in zip(logits.astype(float), jax.vmap(layer)(logits), strict=True):

        def clipped(level, own=own):
            return np.exp(np.minimum(own - level, 0))

        level = scipy.optimize.brentq(lambda t: clipped(t).sum() - 4, -1e5, 1e5)
        close(found, clipped(level), 2e-6)
        assert found.max() <= 1


@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_totals_of_any_size_that_agree_only_to_rounding(size):
    rows, columns = (np.exp(3 * normal(40, n, dtype=float, seed=n)) for n in (7, 30))
    rows, columns = (np.float32(size * a / a.sum(1)[:, None]) for a in (rows, columns))
    rows[0, 1] += rows[0, 0]
    rows[0, 0] = 0
    assert np.any(rows.sum(1, float) != columns.sum(1, float))
    solution = transport(3 * normal(40, 7, 30), rows, columns)
    assert set(status(solution)) == {"CONVERGED"}
    np.testing.assert_allclose(solution.value.sum(2), rows, rtol=1e-5)
    np.testing.assert_allclose(solution.value.sum(1), columns, rtol=1e-5)
    assert set(status(transport(normal(40, 7, 30), rows, 1.01 * columns))) == {
        "INFEASIBLE"
    }


@jax.jit
@jax.vmap
def transport(logits, rows, columns):
    return solve(logits, dj.Simplex(columns, axis=0) & dj.Simplex(rows, axis=1))


def test_large_logits_cost_no_digit():
    """Offsets that the sums take away leave the plan of the small part, exactly."""
    small, cotangents = np.round(256 * normal(8, 8, 8)) / 256, normal(8, 8, 8, seed=1)
    offsets = np.round(1e4 * np.sign(normal(2, 8, 8, seed=2)) / 2)
    large = small + offsets[0, :, :, None] + offsets[1, :, None]
    (gradient, plain), (found, solution) = (
        plans(a, cotangents) for a in (small, large)
    )
    close(solution.value, plain.value, 1e-5)
    close(found, gradient, 1e-4)


def test_long_steps_do_not_go_in_circles():
    logits = [
        [-45.78744842, 13.89909974, -57.23879308],
        [-62.3929367, -1.63036864, -69.64410544],
        [-60.53802088, -1.03640365, -70.98067607],
    ]
    solution = solve(logits, dj.DoublyStochastic())
    assert solution.converged and solution.num_steps < 30
    close(solution.value[0], [0.477, 0.449, 0.074], 1e-3)


def test_very_sharp_logits_give_the_best_assignment():
    logits = 1e4 * normal(8, 8, 8)
    logits[0, :, 0] = logits[1, 2] = logits[2, :4, :4] = -1e9
    for own, plan in zip(logits, plans(logits, logits)[1].value, strict=True):
        best = scipy.optimize.linear_sum_assignment(own, maximize=True)
        close(plan[best], np.ones(8), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "count"), [(4, 9000), (8, 9000), (24, 2000)])
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_no_false_verdict_on_random_masks_and_spreads(order, count, platform):
    rng = np.random.default_rng(order)
    spreads, shares = 10 ** rng.uniform(-1, 2, count), rng.uniform(0, 0.9, count)
    is_live = rng.random((count, order, order)) > shares[:, None, None]
    logits = np.float32(spreads[:, None, None] * normal(count, order, order))
    logits, cotangents = np.where(is_live, logits, -INF), normal(*is_live.shape, seed=1)
    with choosing_for(platform):
        gradient, solution = jax.device_get(plans(logits, cotangents))
    matchings = map(
        scipy.sparse.csgraph.maximum_bipartite_matching,
        map(scipy.sparse.csr_array, is_live),
    )
    has_plan = np.array([own.min() >= 0 for own in matchings])
    assert 0.1 < has_plan.mean() < 0.95
    due = np.where(has_plan, dj.Status.CONVERGED, dj.Status.INFEASIBLE)
    np.testing.assert_array_equal(solution.status, due)
    assert np.isfinite(gradient).all()
    assert not gradient[~is_live].any() and not solution.value[~is_live].any()

    logits, cotangents = (a[has_plan].astype(float) for a in (logits, cotangents))
    true_gradient, true = jax.device_get(plans(logits, cotangents))
    # These are the conditions for the optimum, whoever found the multipliers.
    rows, columns = np.split(true.state[:, : 2 * order] / order**0.5, 2, axis=1)
    close(np.exp(logits - rows[:, :, None] - columns[:, None]), true.value)
    close([true.value.sum(1), true.value.sum(2)], np.ones((2, len(logits), order)))
    close(solution.value[has_plan], true.value, 1e-4)
    close(gradient[has_plan], true_gradient, 1e-3)


rng = np.random.default_rng(3)
A, W = rng.normal(size=(5, 12)), rng.uniform(0.5, 2, (3, 4))
INSIDE = rng.dirichlet(np.full(12, 5))


def _flat(x):
    return cp.vec(x, "C")


def _excess(x):
    return cp.pos(A @ _flat(x) - A @ INSIDE + 0.2)


# Each set as a function of one array, that array, and the same for CVXPY.
CASES = {
    "caps on the columns": (
        lambda cap: dj.Simplex(axis=1) & sums(0, dj.Box(upper=cap)),
        np.array([0.7, 0.8, 0.9, 2.0]),
        lambda x, cap: [x.sum(1) == 1, x.sum(0) <= cap],
    ),
    "marginals and a box": (
        lambda a: [
            dj.Simplex(a / a.sum(), axis=0),
            dj.Simplex(1 / 3, axis=1),
            dj.Box(0.02 * a[0], 0.15 * a[0]),
        ],
        np.array([1, 1.2, 0.8, 1.1]),
        lambda x, a: [x.sum(0) == a / a.sum(), x.sum(1) == 1 / 3, x >= 0.02, x <= 0.15],
    ),
    "rows": (
        lambda A: dj.Polyhedron(
            A, (A * INSIDE[None]).sum(1) - 0.05, (A * INSIDE[None]).sum(1) + 0.1
        ),
        A,
        lambda x, A: [cp.abs(A @ (_flat(x) - INSIDE) - 0.025) <= 0.075],
    ),
    "weighted sums": (
        lambda w: dj.Preimage(lambda x: (w * x).mean(0) - 1, dj.Simplex(0.5)),
        W,
        lambda x, w: [
            (image := cp.multiply(w, x).sum(0) / 3 - 1) >= 0,
            image.sum() == 0.5,
        ],
    ),
    "soft rows": (
        lambda p: dj.Simplex() & dj.Soft(dj.Polyhedron(A, upper=A @ INSIDE - 0.2), p),
        np.array([0.1, 5, 0.3, 9, 1]),
        lambda x, p: [x.sum() == 1, p @ _excess(x)],
    ),
    "springs": (
        lambda p: [dj.Soft(sums(i, dj.Box(1, 1)), p[i], power=2) for i in (0, 1)],
        np.array([3.0, 0.5]),
        lambda x, p: [p[i] / 2 * cp.sum_squares(x.sum(i) - 1) for i in (0, 1)],
    ),
    "shapes": (
        lambda total: dj.Monotone(axis=1) & dj.NConvex(2, axis=0) & dj.Simplex(total),
        np.array(2.0),
        lambda x, total: [cp.diff(x, 1, 1) >= 0, cp.diff(x, 2) >= 0, x.sum() == total],
    ),
    "a subspace": (
        lambda value: [
            dj.Preimage(lambda x: x[:, :3], dj.Symmetric()),
            dj.FixedEntries(np.eye(3, 4, 2, bool), value),
        ],
        np.array(0.3),
        lambda x, value: [x[:, :3] == x[:, :3].T, x[0, 2] == value, x[1, 3] == value],
    ),
}


def cvxpy_optimum(x0, demands, linear):
    x = cp.Variable(x0.shape)
    demands = demands(x)
    costs = [own for own in demands if isinstance(own, cp.Expression)]
    objective = cp.sum(cp.kl_div(x, x0) + cp.multiply(linear, x)) + sum(costs)
    hard = [own for own in demands if not isinstance(own, cp.Expression)]
    problem = cp.Problem(cp.Minimize(objective), hard)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.SCS, eps=1e-11, max_iters=500_000)
    assert problem.status == cp.OPTIMAL
    return x.value, problem.value


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_values_are_cvxpys_and_derivatives_are_differences(name):
    build, array, demands = CASES[name]
    x0, linear = np.exp(normal(3, 4, dtype=float)), normal(3, 4, dtype=float, seed=1)
    expected, cost = cvxpy_optimum(x0, lambda x: demands(x, array), linear)

    def layer(arguments):
        x0, linear, array = arguments
        return dj.project(x0, build(array), metric=dj.KL(), linear=linear)

    close(checked_value(layer, (x0, linear, array), np.random.default_rng(0)), expected)
    cyclic = dj.solve(
        x0, build(array), metric=dj.KL(), linear=linear, method=dj.Cyclic()
    )
    close(cyclic.value, expected, 1e-7)
    close(cyclic.distance_bound, 2 * cost, 1e-6)
    assert cyclic.converged and cyclic.violation < 1e-8


@pytest.mark.parametrize(
    "constraint", [dj.DoublyStochastic(), dj.Simplex(axis=1) & dj.Simplex(axis=0)]
)
def test_cycles_on_two_marginals_are_sinkhorns_rounds(constraint):
    logits = 3 * normal(5, 5, dtype=float)
    logits[0, 1] = -INF
    plan = np.exp(logits)
    for count in (1, 2, 3, 4):
        plan /= plan.sum(1, keepdims=True)
        plan /= plan.sum(0, keepdims=True)
        if count in (1, 4):
            solution = solve(logits, constraint, method=dj.Cyclic(), max_steps=count)
            close(solution.value, plan, 1e-14)
            assert status(solution) == ["MAX_STEPS"] and solution.num_steps == count


def test_without_the_finish_rows_are_not_factorised():
    build, array, demands = CASES["rows"]
    x0 = np.exp(normal(3, 4, dtype=float))
    expected, _ = cvxpy_optimum(x0, lambda x: demands(x, array), 0)

    def layer(x0, finish=False):
        method = dj.Accelerated(finish=finish)
        return dj.project(x0, build(array), metric=dj.KL(), method=method)

    close(checked_value(layer, x0, np.random.default_rng(0)), expected)
    for finish in (False, True):
        program = jax.make_jaxpr(partial(layer, finish=finish))(x0)
        assert ("cholesky" in str(program)) == finish


def test_cycles_have_the_same_derivatives():
    def entry(logits, total, method):
        feasible = dj.Simplex(total, axis=1) & sums(0, dj.Box(upper=0.8))
        return project(logits, feasible, method=method)[0, 0]

    arguments, gradient = (normal(3, 4, dtype=float), 1.0), jax.grad(entry, (0, 1))
    methods = dj.Cyclic(), dj.Accelerated()
    jax.tree.map(close, *(gradient(*arguments, method) for method in methods))


def test_cycles_prove_a_support_empty():
    logits = normal(2, 4, 4)
    logits[0, :2, 1:] = logits[1, :, 0] = -INF
    cycles = partial(solve, constraint=dj.DoublyStochastic(), method=dj.Cyclic())
    assert status(jax.vmap(cycles)(logits)) == 2 * ["INFEASIBLE"]


def test_a_batch_of_tangents_at_one_point():
    """XLA's CPU backend can miscompile these shapes in float32."""
    logits, tangents = normal(256, 16), normal(16, 256, 16, seed=1)

    def both_modes(layer):
        tangential = jax.linearize(layer, logits)[1]
        transposed = jax.linear_transpose(tangential, logits)
        return jax.vmap(lambda own: (tangential(own), *transposed(own)))(tangents)

    layer = partial(project, constraint=dj.Simplex(axis=1))
    close(jax.jit(partial(both_modes, layer))(), both_modes(jax.nn.softmax), 1e-6)
    caps = dj.Preimage(lambda gates: gates.mean(0), dj.Box(upper=0.07))
    solution = solve(3 * logits + tangents[0, :1], dj.Simplex(axis=1) & caps)
    assert solution.converged and solution.num_steps < 12


def test_memory_does_not_grow_with_the_steps():
    def temporaries(max_steps):
        def loss(logits):
            return project(logits, dj.DoublyStochastic(), max_steps=max_steps)[0, 0]

        program = jax.jit(jax.grad(loss)).lower(normal(100, 100)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert temporaries(10) == temporaries(10_000) < 20 * 4 * 100**2


def test_a_warm_start_changes_only_the_cost():
    feasible = dj.Simplex(axis=1) & sums(0, dj.Box(upper=7))
    layer = jax.jit(lambda logits, init: solve(logits, feasible, init=init))
    logits = 30 * normal(40, 6, dtype=float)
    cold = layer(logits, np.zeros(246))
    warm = layer(logits, cold.state)
    assert warm.num_steps <= 1 < 4 < cold.num_steps
    for junk in (np.nan, 1e30, -5, 1e3):
        close(layer(logits, junk * normal(246, dtype=float)).value, cold.value)
    close(warm.value, cold.value)


def test_the_steps_do_not_depend_on_the_unit():
    """No sum sets the size of x here."""
    x0, upper = np.exp(9 * normal(5, 5)), np.exp(normal(5, 5, seed=1))

    def scaled(unit):
        sets = dj.Toeplitz() & dj.Box(unit * upper.min() / 2, unit * upper)
        return dj.solve(unit * x0, sets, metric=dj.KL())

    units = np.float32([1, 2**-40, 2**40])
    found = jax.vmap(scaled)(units)
    assert found.converged.all() and np.ptp(found.num_steps) <= 2
    close(found.value / units[:, None, None], 3 * [found.value[0]], 1e-5)


def test_second_derivatives_at_a_tiny_point():
    def first(step):
        x0 = np.float32([1e-25, 3e-25]) * (1 + step * np.float32([1, 0]))
        return dj.project(x0, dj.Simplex(), metric=dj.KL())[0]  # (1 + s) / (4 + s)

    zero, one = np.float32([0, 1])
    close(jax.grad(jax.grad(first))(zero), -6 / 64, 1e-6)
    close(
        jax.jvp(jax.value_and_grad(first), (zero,), (one,))[1], [3 / 16, -6 / 64], 1e-6
    )


def test_firm_springs_share_a_force_in_float32():
    """Both hold x₀ below 1, and the firmer one takes three quarters of the force."""

    def first(slope):
        rows = jnp.array([[1, 0], [1, 0]], slope.dtype).at[0, 1].set(slope)
        springs = dj.Soft(dj.Polyhedron(rows, 1, 1), [3e6, 1e6], power=2)
        return project(np.float32([2, 0]), springs)[1]

    # x₁ = exp(−slope · λ₀), and the multipliers add up to 2.
    close(jax.grad(first)(np.float32(0)), -1.5, 1e-3)


@pytest.mark.parametrize("spring", [None, 1e6])
def test_rows_that_depend_on_each_other_but_for_rounding(spring):
    """With `max_steps` or a spring, float32 data are solved in float64."""
    A, inside = (
        normal(200, 3, 8, dtype=float),
        np.exp(normal(200, 8, dtype=float, seed=1)),
    )
    A[:, 2] = 0.3 * A[:, 0] - 0.7 * A[:, 1]
    x0 = np.exp(4 * normal(200, 8, dtype=float, seed=2))

    @jax.jit
    @jax.vmap
    def layer(x0, A, b, level):
        sets = [dj.Affine(A, b), dj.Hyperplane([1, 1, 0, 0, 0, 0, 0, 0], level)]
        sets[1] = dj.Soft(sets[1], spring, power=2) if spring else sets[1]
        return dj.project(x0, sets, metric=dj.KL(), max_steps=500)

    data = x0, A, np.sum(A * inside[:, None], axis=2), inside[:, :2].sum(1)
    found, expected = (
        np.asarray(layer(*map(np.float32, data))),
        np.asarray(layer(*data)),
    )
    close((found - expected) / expected.max(1, keepdims=True), 0, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "indices"),
    [(22013, [11, 143, 337]), (22019, [56]), (22065, [147, 279]), (22153, [5, 295])],
)
def test_large_forces_and_dependent_rows_in_float32(seed, indices):
    program = random_program(seed)
    problems = [checks.problem_of(program, seed, index) for index in indices]
    results = checks.results_of(program, problems, seed)
    faults, tally = checks.faults_in(program, problems, *results)
    assert not faults and not tally["open"]


def test_an_answer_of_zero():
    feasible = dj.Halfspace([1, 2, 0], 0) & dj.Hyperplane([0, 1, -1], 0)
    solution = solve(np.float32([1, 2, 3]), feasible)
    assert solution.converged
    close(solution.value, np.zeros(3), 1e-9)


def test_leaves_are_solved_apart_and_untouched_logits_are_exponentiated():
    point = {name: normal(3, 3, seed=i) for i, name in enumerate("abcd")}
    each = [dj.Preimage(lambda p, n=n: p[n], dj.DoublyStochastic()) for n in "abc"]
    found = project(point, each)
    close(found["d"], np.exp(point["d"]), 1e-5)
    for name in "abc":
        close(found[name], project(point[name], dj.DoublyStochastic()), 1e-5)


def test_many_sparse_rows_need_no_matrix():
    """Raking: each of 3,000 people is in one group of each of three kinds."""
    rng = np.random.default_rng(0)
    groups = rng.integers(200, size=(3, 3000)) + 200 * np.arange(3)[:, None]
    places = groups.ravel(), np.tile(np.arange(3000), 3)
    matrix = scipy.sparse.csr_array((np.ones(9000), places))
    weights = rng.uniform(50, 150, 3000)
    raked = weights * np.exp(matrix.T @ rng.normal(size=600))
    feasible = dj.Affine(matrix, matrix @ raked)
    found = dj.project(np.float32(weights), feasible, metric=dj.KL())
    np.testing.assert_allclose(found, raked, rtol=1e-3)


def test_a_layer_is_pickled_and_takes_extra_sets():
    layer = pickle.loads(pickle.dumps(dj.Projection(dj.Simplex(), metric=LOGITS)))
    logits = jnp.log(jnp.array([6.0, 3, 1], jnp.bfloat16))
    found = eqx.filter_jit(layer)(logits, dj.Box(upper=0.5))
    assert found.dtype == jnp.bfloat16
    close(np.float32(found), [0.5, 0.375, 0.125], 4e-3)


def test_constrain_renormalises_by_a_factor():
    transform = dj.constrain(
        dj.Simplex() & dj.Halfspace([1, 0, 0], 0.5), metric=dj.KL()
    )
    params = jnp.array([0.4, 0.4, 0.2])
    updates, _ = transform.update(
        jnp.array([2, 0.2, 0]), transform.init(params), params
    )
    close(optax.apply_updates(params, updates), [0.5, 0.375, 0.125])


@pytest.mark.sweep
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_an_accelerators_choices_give_the_same_plans(platform):
    logits, cotangents = 10 * normal(8, 8, 8), normal(8, 8, 8, seed=1)
    expected, healthy = plans(logits, cotangents)
    with choosing_for(platform):
        gradient, solution = plans(logits, cotangents)
    close(solution.value, healthy.value, 1e-5)
    close(gradient, expected, 1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("platform", ["gpu", "cpu"])
@pytest.mark.parametrize("shape", [(12, 20), (300, 5), (70, 64)])
def test_each_way_to_solve_for_marginals_gives_sinkhorns_limit(shape, platform):
    """Logits from mild to sharp, with masks, and totals from 1 to 1e-4."""
    logits = np.float32([0.3, 1, 3, 6])[:, None, None] * normal(4, *shape)
    logits[:, 0, 1:3] = -INF
    rows, columns = (np.logspace(0, -4, n) for n in shape)
    rows, columns = rows / rows.sum(), columns / columns.sum()
    sets = dj.Simplex(rows, axis=1) & dj.Simplex(columns, axis=0)
    direction = normal(*logits.shape, seed=1)

    def limit(logits):
        plan = np.exp(logits)
        for _ in range(3000):
            plan *= (columns / plan.sum(1))[:, None]
            plan *= (rows / plan.sum(2))[..., None]
        return plan

    ahead, behind = (limit(logits + h * np.float64(direction)) for h in (1e-4, -1e-4))
    with choosing_for(platform):
        layer = jax.vmap(partial(project, constraint=sets))
        plan, speed = np.array(
            jax.jit(partial(jax.jvp, layer))((logits,), (direction,))
        )
    close(plan / ahead.max(), (ahead + behind) / 2 / ahead.max(), 1e-5)
    close(speed / ahead.max(), (ahead - behind) / 2e-4 / ahead.max(), 1e-4)


def test_a_gpu_squares_matrices_only_in_a_small_batch():
    logits, cotangents = 3 * normal(600, 64, 64), normal(600, 64, 64, seed=1)
    with choosing_for("gpu"):
        few, many = (plans.lower(logits[:n], cotangents[:n]) for n in (4, 600))
    counts = [own.as_text().count("dot_general") for own in (few, many)]
    assert counts[0] > 3 * counts[1]
    expected = few.compile()(logits[:4], cotangents[:4])
    gradient, solution = many.compile()(logits, cotangents)
    close(solution.value[:4], expected[1].value, 1e-5)
    close(gradient[:4], expected[0], 1e-4)


def test_small_plans_in_nested_ragged_and_symbolic_batches():
    logits, totals = 3 * normal(3, 7, 4, 4), np.float32([1, 2, 5])

    def layer(logits, total):
        return project(logits, dj.Simplex(total, axis=0) & dj.Simplex(total, axis=1))

    expected = plans(*2 * [logits.reshape(21, 4, 4)])[1].value.reshape(logits.shape)
    nested = jax.vmap(jax.vmap(layer, (0, None)))(logits, totals)
    close(nested, expected * totals[:, None, None, None], 1e-4)
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 4, 4"), "float32")
    exported = jax.export.export(jax.jit(jax.vmap(partial(layer, total=1))))(symbolic)
    close(exported.call(logits.reshape(21, 4, 4)), expected.reshape(21, 4, 4), 1e-5)
    assert jax.vmap(layer)(logits[0, :0], totals[:0]).shape == (0, 4, 4)


def test_it_lowers_for_accelerators_in_full_precision():
    feasible = dj.DoublyStochastic() & dj.Halfspace(normal(20, 20), 0)
    for constraint in (dj.DoublyStochastic(), feasible):
        check_exports(partial(project, constraint=constraint), normal(20, 20))


def test_masks_make_no_nan_along_the_way():
    logits = np.where(np.tri(4, k=1), normal(4, 4), -INF)
    feasible = dj.DoublyStochastic() & dj.Box(upper=0.6)
    with jax.debug_nans():
        gradient = jax.grad(lambda x: project(x, feasible)[1, 1])(logits)
    assert gradient[1, 1] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": 2.0}, "`metric` and `weights` exclude each other"),
        ({"method": dj.Simultaneous()}, "`Simultaneous` is defined by Euclidean"),
        ({"method": dj.Paired()}, "`Paired` is defined by Euclidean"),
        ({"method": dj.Cyclic("certified")}, "rests on Euclidean distances"),
        ({"constraint": dj.Ball()}, "only linear sets.* got Ball"),
        ({"constraint": dj.Cone(np.eye(4))}, "only linear sets.* got Cone"),
        ({"constraint": 3 * [dj.L1Ball()]}, "only linear sets.* got L1Ball"),
        ({"constraint": sums(0, dj.Soft(dj.Ball(), 1))}, "linear sets.* got Ball"),
        ({"constraint": dj.FromProjection(jnp.abs)}, "got FromProjection"),
    ],
)
def test_mistakes_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        solve(np.ones((2, 2)), **{"constraint": dj.Simplex(), **options})


def test_logits_are_a_flag_and_no_parameters():
    with pytest.raises(TypeError, match="`logits` must be True or False"):
        dj.KL(1.0)
    with pytest.raises(ValueError, match="parameters are the point itself"):
        dj.constrain(dj.Simplex(), metric=LOGITS)
