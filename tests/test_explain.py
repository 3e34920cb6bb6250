"""Multipliers against CVXPY's dual values, certificates, and the causes of failures."""

import contextlib
import warnings

import control_problems as problems
import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import paths
import pytest
from catalogue import CATALOGUE, divided_differences
from helpers import METHODS, checked_value, close, iterating, random_metric, status

import dykstra_jax as dj


def solved(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=cp.SCS, eps=1e-11, max_iters=500_000)
    assert problem.status == cp.OPTIMAL


def two_sided(lower, upper):
    return upper.dual_value - lower.dual_value


# From the dual values of a case's description to its multipliers, if it has rows or is
# a `Preimage`. `force` is what it bears in all, and `p` lists its parameters.
OWN_SHAPES = {
    "Halfspace": lambda c, force, p: c[0].dual_value,
    "Hyperplane": lambda c, force, p: c[0].dual_value,
    "Affine": lambda c, force, p: c[0].dual_value,
    "Polyhedron": lambda c, force, p: two_sided(*c),
    "Monotone": lambda c, force, p: -c[0].dual_value,
    "NConvex": lambda c, force, p: -c[0].dual_value,
    "Monotone with axis": lambda c, force, p: -c[0].dual_value,
    "NConvex with axis": lambda c, force, p: -c[0].dual_value.T,
    "Soft": lambda c, force, p: np.linalg.pinv(p[0].T) @ force,
    "Soft, squared": lambda c, force, p: (
        np.linalg.pinv(divided_differences(p[0], 2).T) @ force
    ),
    "Preimage": lambda c, force, p: np.linalg.pinv(p[0].T) @ force,
    "Nonlinear": lambda c, force, p: c[0].dual_value,
    "LinearDynamics": lambda c, force, p: np.r_[force[:, :2].ravel(), force[:, 2]],
}


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_set_has_the_dual_values_and_their_derivatives(name, rng):
    case = CATALOGUE[name]
    x0, normal = 2 * rng.normal(size=case.shape), rng.normal(size=case.shape)
    weights, x = rng.uniform(0.5, 2, case.shape), cp.Variable(case.shape)
    demands = case.describe(x, *case.parameters)
    cost = cp.sum_squares(cp.multiply(weights**0.5, x - x0)) / 2
    cost += sum(own for own in demands if isinstance(own, cp.Expression))
    hard = [own for own in demands if not isinstance(own, cp.Expression)]
    solved(cost + 0.4 * cp.sum(cp.multiply(normal, x)), hard)
    limit = np.sum(normal * x.value)
    solved(cost, [*hard, cut := cp.sum(cp.multiply(normal, x)) <= limit + 1e-2])

    def multipliers(arguments):
        x0, weights, limit, parameters = arguments
        sets = case.build(*parameters), dj.Halfspace(normal, limit)
        return dj.explain(x0, sets, weights=weights).multipliers

    arguments = x0, weights, limit + 1e-2, case.parameters
    own, other = checked_value(multipliers, arguments, rng, order=1)
    close(other, cut.dual_value, 1e-5)
    force = weights * (x0 - x.value) - cut.dual_value * normal
    if name in OWN_SHAPES:
        force = OWN_SHAPES[name](hard, force, case.parameters)
    close(flat(own) if name == "LinearDynamics" else own, force, 1e-5)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    "kind",
    [
        *("dense", "none", "weights", "low rank", "blocks", "sparse", "iterating"),
        *("far", "float32", "no finish", "increments", "simultaneous"),
    ],
)
def test_every_metric_and_method(kind, rng):
    n = 300 if kind == "sparse" else 80 if kind in ("low rank", "blocks") else 8
    A, a, x0, q = (rng.normal(size=s) for s in [(4, n), n, n, n])
    A *= np.array([[1], [100], [0.01], [1]])
    upper, factors = 0.1 * np.linalg.norm(A, axis=1) - 0.02, rng.normal(size=(n, 2))
    block, M = random_metric(rng, 2), random_metric(rng, n)
    given, M = {
        "none": ({}, np.eye(n)),
        "far": ({}, np.eye(n)),
        "weights": ({"weights": np.diag(M)}, np.diag(np.diag(M))),
        "low rank": (
            {"metric": dj.LowRank(1, factors)},
            np.eye(n) + factors @ factors.T,
        ),
        "blocks": ({"metric": dj.BlockDiagonal(block)}, np.kron(np.eye(n // 2), block)),
        "sparse": ({"metric": paths.SMOOTH}, paths.SMOOTH.toarray()),
    }.get(kind, ({"metric": M}, M))
    x = cp.Variable(n)
    rows = [x >= -1, x <= 1, A @ x <= upper, a @ x == 0.5]
    x0[0] = 50 if kind == "far" else x0[0]
    solved(cp.quad_form(x - x0, M, True) / 2 + q @ x, rows)
    expected = [two_sided(*rows[:2]), rows[2].dual_value, rows[3].dual_value]
    if kind == "far":  # a bound bears all the rest
        x0[0], expected[0][0] = 1e9, expected[0][0] + 1e9 - 50
    options = given | {"method": METHODS.get(kind, METHODS["default"])}

    def multipliers(arguments):
        x0, q, A, upper = arguments
        sets = dj.Box(-1, 1), dj.Polyhedron(A, upper=upper), dj.Hyperplane(a, 0.5)
        shaped = x0.reshape(-1, 2), q.reshape(-1, 2)
        found = dj.explain(shaped[0], sets, linear=shaped[1], **options).multipliers
        return jnp.concatenate([own.ravel() for own in found])

    with iterating() if kind == "iterating" else contextlib.nullcontext():
        if kind in ("dense", "weights", "blocks"):
            found = checked_value(
                lambda own: multipliers((*own, A, upper)), (x0, q), rng
            )
        else:
            with jax.enable_x64(kind != "float32"):
                found = multipliers((x0, q, A, upper))
    tol = 1e-3 if kind == "float32" else 1e-5
    np.testing.assert_allclose(flat(found), flat(expected), rtol=tol, atol=tol)


def test_shapes_follow_the_sets_on_a_pytree():
    x0 = {"a": jnp.array([2.0, -3.0]), "b": jnp.array([[4.0], [1.0]]), "c": 7.0}
    sets = [
        dj.Box({"a": -1, "b": None, "c": None}, {"a": 1, "b": None, "c": None}),
        dj.Preimage(lambda p: {"gap": 2 * (p["b"][0] - p["b"][1])}, dj.Box(upper=2)),
        dj.Soft(dj.Preimage(lambda p: p["c"], dj.Box(upper=0)), 3),
    ]
    found = dj.explain(x0, sets, weights={"a": 2.0, "b": 1.0, "c": 1.0})
    close(found.multipliers[0], {"a": np.array([2, -4]), "b": np.zeros((2, 1)), "c": 0})
    close(found.multipliers[1], {"gap": np.array([0.5])})
    close(found.multipliers[2], 3)
    close(found.violations, [0, 0, 4])
    assert not flat(found.conflict).any()
    assert "['gap'][0]" in str(found)


def test_a_cone_alone_and_no_set():
    close(dj.explain([0.0, 2.0], dj.Cone([[1, 0], [1, 1]])).multipliers[0], [-1, 1])
    assert dj.explain([1.0], []).multipliers == ()


@pytest.mark.slow
def test_the_potentials_of_a_transport_plan(rng):
    logits, caps = rng.normal(size=(3, 4)), np.array([0.5, 0.6, 2, 2])
    logits[0, 3] = -np.inf
    is_live = np.isfinite(logits)

    def multipliers(arguments):
        sets = [
            dj.Preimage(lambda x: x.sum(1), dj.Box(1, 1)),
            dj.Preimage(lambda x: x.sum(0), dj.Box(upper=arguments[1])),
        ]
        point = jnp.where(is_live, arguments[0], -np.inf)
        return jnp.concatenate(
            dj.explain(point, sets, metric=dj.KL(logits=True)).multipliers
        )

    known = np.where(is_live, logits, 0)
    found = checked_value(multipliers, (known, caps), rng)
    x = cp.Variable((3, 4))
    rows = [cp.sum(x, 1) == 1, cp.sum(x, 0) <= caps, x[0, 3] == 0]
    solved(cp.sum(cp.kl_div(x[is_live], np.exp(known[is_live]))), rows)
    close(flat(found), flat([own.dual_value for own in rows[:2]]), 1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("spread", [1, 6])
@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-3), ("float64", 1e-6)])
def test_the_multipliers_of_two_simplices_are_sinkhorns_potentials(
    spread, dtype, tol, rng
):
    logits, change = spread * rng.normal(size=(3, 4)), rng.normal(size=(3, 4))
    logits[0, 1] = -np.inf
    a, b = np.array([0.2, 0.3, 0.5]), np.array([0.15, 0.2, 0.25, 0.4])

    def sinkhorn(logits):
        """f ⊕ g, since a constant can move from one to the other."""
        kernel, v = np.exp(logits), 1 + 0 * b
        for _ in range(20_000):
            v = b / ((u := a / (kernel @ v)) @ kernel)
        return -np.log(np.outer(u, v))

    def potentials(logits):
        sets = dj.Simplex(a, axis=1) & dj.Simplex(b, axis=0)
        f, g = dj.explain(logits, sets, metric=dj.KL(logits=True)).multipliers
        return f[:, :1] + g[:1]

    with jax.enable_x64(dtype == "float64"):
        arguments = ((own.astype(dtype),) for own in (logits, change))
        found, speed = jax.jvp(potentials, *arguments)
    ahead, behind = sinkhorn(logits + 1e-4 * change), sinkhorn(logits - 1e-4 * change)
    close(found, (ahead + behind) / 2, tol)
    close(speed, (ahead - behind) / 2e-4, tol)


def check_certificate(rows, lower, upper, conflict, tol):
    """Its rows cancel, and its bounds add up to less than zero."""
    bounds = np.where(conflict > 0, upper, np.where(conflict < 0, lower, 0))
    sizes = np.abs(conflict) @ np.abs(rows)
    assert np.abs(conflict @ rows).max() <= tol * max(sizes.max(), 1e-300)
    assert conflict @ bounds < 0


@pytest.mark.sweep(2)
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kind", ["default", "weights", "sparse", "increments"])
def test_a_conflict_is_a_certificate_on_the_rows_that_take_part(kind, x64, rng):
    n = 90 if kind == "sparse" else 6
    A = rng.normal(size=(20, 9, n)) * 10 ** rng.uniform(-2, 2, (20, 9, 1))
    shares = rng.uniform(0.5, 2, (20, 3)) / np.linalg.norm(A[:, :3], axis=2)
    A[:, 3] = -np.einsum("bk,bkn->bn", shares, A[:, :3])
    upper = np.linalg.norm(A, axis=2) * np.r_[[-0.3] * 4, [0.2] * 5]
    options = {"method": METHODS.get(kind, METHODS["default"])}
    options |= {"weights": 10 ** rng.uniform(-2, 2, n)} if kind == "weights" else {}

    def explained(x0, A, upper):
        return dj.explain(
            x0, dj.Polyhedron(A, upper=upper) & dj.Box(-1e3, 1e3), **options
        )

    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(explained))(5 * rng.normal(size=(20, n)), A, upper)
    is_empty = np.asarray(found.solution.status) == dj.Status.INFEASIBLE
    assert is_empty.all() or (kind == "increments" and is_empty.any())
    for i in np.flatnonzero(is_empty):
        conflict = np.asarray(found.conflict[0][i], float)
        check_certificate(A[i], -np.inf, upper[i], conflict, 1e-8 if x64 else 1e-4)
        assert np.flatnonzero(conflict).tolist() == [0, 1, 2, 3]
    assert not np.any(found.conflict[1])


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        ([dj.Box(lower=[0, 1]), dj.Box(upper=[5, 1 - 1e-13])], [0, -1, 0, 1]),
        ([dj.Box(0, 1), dj.Hyperplane([2, 2], 6)], [1, 1, -0.5]),
        ([dj.Polyhedron([[1, 1], [0, 0]], upper=[1, -1]), dj.Ball()], [0, 1, 0, 0]),
        ([dj.Affine([[1, 1], [2, 2], [1, -1]], [1, 1, 0])], [-1, 0.5, 0]),
        ([dj.Simplex(), dj.Box(upper=0.4)], [-1, -1, 1, 1]),
        ([dj.Ball(1), dj.Ball(1, [0, 3]), dj.Soft(dj.Box(9), 1)], [0, 1, 0, -1, 0, 0]),
        ([dj.Monotone(), dj.Box([2, None], [None, 1])], [-1, -1, 1]),
    ],
)
def test_conflicts_that_need_no_step_or_are_curved(sets, expected):
    found = dj.explain([0.3, 2.0], sets)
    assert status(found.solution) == ["INFEASIBLE"]
    close(flat(found.conflict), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_infeasible_starts_of_a_plan(x64):
    with jax.enable_x64(x64):
        starts = problems.hover_starts()
        motion, box, *_ = problems.quadrotor(starts[0], 0.1)["constraint"].sets
        found = jax.jit(jax.vmap(lambda s: dj.explain(**problems.quadrotor(s, 0.1))))(
            starts
        )
        assert str(found).startswith(
            "64 examples: 61 CONVERGED, 3 INFEASIBLE\nFailed: 15, 18, 28"
        )
    A, B, one = np.array(motion.A, float), np.array(motion.B, float), np.eye(240)
    moves = one[:180] - np.c_[np.kron(np.eye(30, k=-1), A), np.kron(np.eye(30), B)]
    rates = one[180:] - np.pad(one[180:-2], ((2, 0), (0, 0)))
    rows = np.r_[moves, one, rates, one[174:180]]
    limits = np.r_[np.tile(box.upper[0], 30), [2] * 60, [0.5] * 60, [0] * 6]
    for i in (15, 18, 28):
        values = np.r_[A @ np.array(starts[i], float), np.zeros(174)]
        conflict = flat(
            jax.tree.map(
                lambda own, i=i: np.array(own[i], float), jax.device_get(found.conflict)
            )
        )
        bounds = np.r_[values, -limits], np.r_[values, limits]
        check_certificate(rows, *bounds, conflict, 1e-8 if x64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", paths.PROBLEMS)
def test_every_path_explains_a_batch(name):
    def both(x, top):
        x0, sets, options = paths.PROBLEMS[name](x, top)
        return dj.explain(x0, sets, **options), dj.solve(x0, sets, **options)

    found, solution = jax.jit(jax.vmap(both))(*paths.arguments()[:2])
    assert status(found.solution) == status(solution)
    close(flat(found.solution.value), flat(solution.value), 1e-9)
    sizes = sum(
        np.abs(own).reshape(8, -1).sum(1) for own in jax.tree.leaves(found.conflict)
    )
    assert np.array_equal(sizes > 0, solution.status == dj.Status.INFEASIBLE.value)
    assert np.isfinite(flat(found.multipliers)).all()
    assert "Failed: 3, 6\nExample 3: IN" in str(found)
    assert dj.Status.INVALID_INPUT.message not in str(found)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda b: (dj.Ball(b - 1), {}), "set 1 Ball: `radius`"),
        (lambda b: (dj.Ball(), {"weights": b - 1}), "argument: `weights`"),
        (lambda b: (dj.Box(b + 1, 0), {}), "set 1 Box: `lower` exceeds `upper`"),
        (lambda b: (dj.Halfspace([1, 1], b / b), {}), "set 1 Halfspace: `b`"),
        (lambda b: (dj.FixedEntries([1, 0], 1 / b), {}), "FixedEntries: `values`"),
        (lambda b: (dj.Affine(jnp.ones((1, 2)) / b, 1), {}), "set 1 Affine: `A`"),
        (lambda b: (dj.Soft(dj.Box(1), b - 1), {}), "Soft(Box): `penalty`"),
        (lambda b: (dj.Preimage(jnp.sign, dj.Box(b)), {}), "`f` is not affine"),
        (lambda b: (dj.Ball(), {"linear": 1 / b}), "argument: `linear`"),
        (lambda b: (dj.Ball(), {"tol": b}), "argument: `tol`"),
        (lambda b: (dj.Ball(), {"metric": jnp.eye(2) - 1 + b}), "not positive semi"),
        (lambda b: (dj.Ball(), {"weights": jnp.array([1, b])}), "entries [1] of `x0`"),
    ],
)
def test_invalid_input_is_named(build, cause):
    def explained(bad):
        member, options = build(bad)
        return dj.explain([1.0, 2.0], [dj.Box(-9, 9), member], **options)

    text = str(jax.jit(explained)(0.0))
    assert text.startswith("INVALID_INPUT")
    assert cause in text


def test_the_table_names_rows_by_their_labels():
    x0 = pd.Series({"bonds": 0.2, "stocks": 0.9})
    rules = pd.DataFrame([[1, 1], [0, 1], [1, 0]], ["budget", "risk", "idle"], x0.index)
    sets = dj.Polyhedron(rules, [1, None, None], [None, 0.3, 5]), dj.Box(upper=0.5)
    header, _, first, second = str(dj.explain(x0, sets)).splitlines()
    assert header.startswith("INFEASIBLE")
    assert first.startswith("0 Polyhedron")
    assert first.endswith("['budget'], ['risk']")
    assert second.endswith(" ['bonds']")


def capped(total, **options):
    return dj.project(
        [0.3, 0.1], dj.Box(0, 1) & dj.Hyperplane([1, 1], total), **options
    )


TOTALS = np.array([1, 0.5, 3, 1, 4])
REPORT = "2 of 5 examples, first at index 2, with status INFEASIBLE.*dj.explain"


def test_a_warning_gives_the_count_and_the_first_index():
    with pytest.warns(RuntimeWarning, match=REPORT):
        jax.vmap(capped)(TOTALS)
    with pytest.warns(
        RuntimeWarning, match=r"1 of 4 examples, first at index \[1, 0\]"
    ):
        jax.vmap(jax.vmap(capped))(TOTALS[:4].reshape(2, 2))


@pytest.mark.parametrize("compiled", [lambda f: f, eqx.filter_jit])
def test_so_does_an_error(compiled):
    raising = jax.vmap(
        jax.value_and_grad(lambda total: capped(total, on_failure="raise")[0])
    )
    with pytest.raises(eqx.EquinoxRuntimeError, match=REPORT):
        compiled(raising)(jnp.array(TOTALS))
    close(compiled(raising)(jnp.array(TOTALS[:2]))[1], [0.5, 0.5])


def test_debug_nans_shows_the_failure_itself():
    with jax.debug_nans(), pytest.raises(FloatingPointError, match=REPORT):
        jax.jit(jax.vmap(capped))(TOTALS)


def test_the_layer_gives_a_status_and_takes_a_warm_start(rng):
    layer, x0 = (
        dj.Projection(dj.Polyhedron(paths.ROWS, upper=1)),
        3 * rng.normal(size=6),
    )
    cold = layer.solve(x0)
    warm = layer.solve(x0, init=cold.state)
    assert status(cold) == status(warm) == ["CONVERGED"]
    assert warm.num_steps == 0 < cold.num_steps
    close(layer(x0, init=cold.state), cold.value)
    close(x0 - paths.ROWS.T @ layer.explain(x0).multipliers[0], cold.value)


def test_a_failure_reaches_an_array_that_a_function_closes_over():
    def loss(W, least):
        sets = dj.Preimage(lambda z: W @ z, dj.Box(lower=least)) & dj.Box(upper=0.1)
        return dj.project(jnp.zeros(3), sets)[0]

    gradient, W = jax.jit(jax.grad(loss)), np.eye(3) + 0.1
    assert np.isnan(gradient(W, 5.0)).all()
    close(
        gradient(W, 0.01),
        jax.grad(lambda W: jnp.linalg.solve(W, np.full(3, 0.01))[0])(W),
    )
