"""Simplification: what each rule makes of its blocks, and that no answer changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, cvxpy_projection, normal_form, random_like, status

import dykstra_jax as dj

BOX, CUT = ("Identity", "Interval"), [("Identity", "BoxedRows")]
ROWS = ("Dense", "Interval")


def on(index, member):
    return dj.Preimage(lambda x: x[index], member)


def cone(A, c):
    return dj.Preimage(lambda x: jnp.append(A @ x, c @ x + 1), dj.SecondOrderCone())


def draw(rng, *shapes):
    """Arrays in [0.5, 1.5], for which none of the sets below is empty."""
    return [rng.uniform(0.5, 1.5, shape) for shape in shapes]


# The point's shape, the arrays' shapes, the set, and its normal form.
SPELLINGS = {
    "simplex with caps": (
        (12,),
        [(), 12],
        lambda t, u: dj.Simplex(t) & dj.Box(upper=u / 3),
        CUT,
    ),
    "simplex beside a ball": (
        (6,),
        [(), ()],
        lambda t, r: dj.Simplex(t) & dj.Ball(t * (0.3 + r / 4)),
        [BOX, ("Disjoint", "Interval"), ("Identity", "EuclideanBall")],
    ),
    "box and halfspace": (
        (7,),
        [7, 7, 7, ()],
        lambda lo, up, a, b: dj.Halfspace(a - 0.9, b / 9) & dj.Box(-lo, up),
        CUT,
    ),
    "box and weighted sums": (
        (3, 4),
        [(3, 4), 3, 3, ()],
        lambda w, lo, up, cap: (
            dj.Preimage(lambda x: (w * x).sum(1), dj.Box(-lo, up)) & dj.Box(-2, cap)
        ),
        CUT,
    ),
    "simplices on slices": (
        (8,),
        [(), (), 8],
        lambda s, t, u: (
            on(slice(3), dj.Simplex(s))
            & on(np.array([7, 3, 4, 5]), dj.Simplex(t))
            & dj.Box(upper=1.1 * u)
        ),
        CUT,
    ),
    "bounds on entries": (
        (5,),
        [2, 3, ()],
        lambda u, v, k: (
            on(slice(2), dj.Box(0, u))
            & dj.Preimage(lambda x: -k * x[1:4] + 1, dj.Box(upper=v + 0.6))
        ),
        [BOX],
    ),
    "sums along both axes": (
        (3, 4),
        [()],
        lambda t: dj.Simplex(3 * t, axis=0) & dj.Simplex(4 * t, axis=1),
        [BOX, ("Marginals", "Interval")],
    ),
    "bounded monotone fit": (
        (9,),
        [(), ()],
        lambda lo, up: dj.Monotone() & dj.Box(-lo / 3, up / 3),
        [("Identity", "ClippedIsotonic")],
    ),
    "rows of any height": (
        (4,),
        [(3, 4), 3, (2, 4), 2],
        lambda A, b, C, d: dj.Intersection(
            [dj.Halfspace(a - 1, c) for a, c in zip(A, b, strict=True)],
            dj.Polyhedron(C, -d, d),
        ),
        [ROWS],
    ),
    "balls": (
        (4,),
        [(3, 4), 3],
        lambda C, r: [dj.Ball(1 + own, c - 1) for c, own in zip(C, r, strict=True)],
        [("RepeatedOperator", "Repeated")],
    ),
    "cones": (
        (4,),
        [(3, 2, 4), (3, 4)],
        lambda A, C: [cone(a - 0.8, c - 1) for a, c in zip(A, C, strict=True)],
        [("Dense", "Repeated")],
    ),
    "balls on slices": (
        (7,),
        [3],
        lambda r: [on(slice(2 * i, 2 * i + 2), dj.Ball(r[i])) for i in range(3)],
        [("Disjoint", "Repeated")],
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_normal_forms(name, rng):
    shape, shapes, build, expected = SPELLINGS[name]
    assert normal_form(np.zeros(shape), build(*draw(rng, *shapes))) == expected


@pytest.mark.sweep
@pytest.mark.parametrize("name", SPELLINGS)
def test_simplification_changes_neither_value_nor_gradient(name):
    """`Cyclic` sees the sets as they are written, and its multipliers match ours."""
    shape, shapes, build, _ = SPELLINGS[name]

    def run(method, arguments, cotangent):
        def solve(arguments):
            x0, weights, arrays = arguments
            solution = dj.solve(x0, build(*arrays), weights=weights, method=method)
            return solution.value, solution

        value, pull_back, solution = jax.vjp(solve, arguments, has_aux=True)
        report = solution.converged, solution.distance_bound, solution.state
        return value, pull_back(cotangent), *report

    run = jax.jit(run, static_argnums=0)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x0, weights = 2 * rng.normal(size=shape), rng.uniform(0.5, 2, shape)
        arguments = (x0, weights, draw(rng, *shapes)), random_like(rng, x0)
        ours, plain = run(dj.Accelerated(), *arguments), run(dj.Cyclic(), *arguments)
        assert ours[2]
        assert plain[2]
        are_unique = name not in ("sums along both axes", "bounded monotone fit")
        for a, b in zip(
            *(jax.tree.leaves(r[: 4 + are_unique]) for r in (ours, plain)), strict=True
        ):
            close(np.asarray(a, float), np.asarray(b, float), 1e-6)


@pytest.mark.parametrize("method", [dj.Cyclic(), dj.Simultaneous()])
def test_the_papers_methods_see_the_sets_as_given(method):
    sets = [dj.Simplex(), dj.Box(upper=0.5), *(dj.Halfspace(a, 1) for a in np.eye(3))]
    expected = [("Identity", "Simplices"), BOX, ROWS, ROWS, ROWS]
    assert normal_form(np.zeros(3), sets, method=method) == expected


def test_rules_that_must_not_apply():
    x0, ramp = np.zeros((4,)), np.arange(4.0)
    assert normal_form(x0, dj.Monotone() & dj.Box(upper=ramp[::-1])) == [
        ("Banded", "Interval"),
        BOX,
    ]
    overlapping = [
        dj.Preimage(lambda x, i=i: x[i : i + 2].sum(), dj.Box(0, 1)) for i in range(2)
    ]
    assert normal_form(x0, [*overlapping, dj.Box(0, 1)]) == [ROWS, BOX]
    # A budget of a few steps cannot afford the search for a threshold.
    line = dj.Box(0, 1) & dj.Hyperplane(ramp, 1)
    assert normal_form(x0, line, max_steps=3) == [BOX, ROWS]
    assert normal_form(x0, line, max_steps=100) == CUT
    # Under `vmap`, joining these would copy the large matrix for each example.
    mixed = dj.Polyhedron(np.ones((40, 4)), upper=1) & dj.Halfspace(ramp, 1)
    assert normal_form(x0, mixed) == [ROWS, ROWS]


def test_equalities_join_the_sum_of_a_simplex():
    assert normal_form(np.zeros(4), dj.Simplex() & dj.Hyperplane([1, 2, 3, 4], 2)) == [
        BOX,
        ROWS,
    ]


def test_a_list_of_like_sets_is_traced_once():
    def size(count):
        sets = [dj.FromProjection(jnp.maximum, float(i)) for i in range(count)]
        sets += [dj.Halfspace(np.arange(3.0) - i, 1) for i in range(count)]
        lowered = jax.jit(lambda x: dj.project(x, sets)).lower(np.zeros(3))
        return len(lowered.as_text().splitlines())

    assert size(30) < 1.25 * size(5)


def test_tiny_weights_on_a_bounded_monotone_fit():
    x0, weights = np.float32([0.2, 2, -1, 0.9, 0.5, 1.8]), [1, 1, 1e-8, 1, 1, 1]
    x = dj.project(x0, dj.Monotone() & dj.Box(0, 1.5), weights=weights)
    close(x, [0.2, *[17 / 15] * 4, 1.5], 1e-6)


@pytest.mark.parametrize("size", [1, 5, 40])
def test_thresholds_need_no_sort(size, rng):
    points = rng.normal(size=(30, size)) * 10 ** rng.uniform(-3, 3, (30, 1))
    points[:5] = points[:5].round()  # ties
    ranked = -np.sort(-points, axis=1)
    levels = ((ranked.cumsum(axis=1) - 1) / np.arange(1, size + 1)).max(axis=1)
    project = jax.jit(jax.vmap(dj.Simplex().project))
    close(project(points), np.maximum(points - levels[:, None], 0), 1e-10)
    for member in (dj.Simplex(), dj.L1Ball(), dj.Simplex() & dj.Box(upper=1)):
        assert " sort[" not in str(jax.make_jaxpr(member.project)(points[0]))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_box_with_one_row_on_awkward_data(dtype, rng):
    """Coefficients of both signs and many sizes, some zero; bounds absent or equal."""
    a = rng.normal(size=(300, 30)) * 10 ** rng.uniform(-2, 2, (300, 30))
    a[rng.uniform(size=a.shape) < 0.2] = 0
    inside = rng.normal(size=a.shape) * 10 ** rng.uniform(-3, 3, (300, 1))
    lower, upper = (
        inside + side * np.abs(inside) * rng.choice([0, 0.1, 1, np.inf], a.shape)
        for side in (-1, 1)
    )
    x0 = inside + np.abs(inside) * rng.normal(size=a.shape) * 10 ** rng.uniform(
        -9, 2, (300, 1)
    )
    b = np.sum(a * inside, axis=1)

    def solve(x0, lower, upper, a, b):
        return dj.solve(x0, dj.Box(lower, upper) & dj.Hyperplane(a, b))

    solution = jax.vmap(solve)(x0.astype(dtype), lower, upper, a, b)
    assert solution.converged.all()
    low, high = np.full(300, -1e15), np.full(300, 1e15)
    for _ in range(150):
        x = np.clip(x0 - (middle := (low + high) / 2)[:, None] * a, lower, upper)
        is_low = np.sum(a * x, axis=1) > b
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    scale = np.maximum(np.abs(x), np.abs(x0) / 100).max(axis=1, keepdims=True)
    close(
        np.float64(solution.value) / scale,
        x / scale,
        1e-9 if dtype == np.float64 else 1e-3,
    )


def test_caps_that_only_just_reach_the_total(rng):
    def solve(cap):
        return dj.solve(x0, dj.Simplex() & dj.Box(upper=cap))

    x0 = rng.normal(size=10)
    solution = jax.vmap(solve)(np.array([0.1, 0.0999, 0.2]))
    assert status(solution) == ["CONVERGED", "INFEASIBLE", "CONVERGED"]
    close(solution.value[0], 0.1, 1e-15)
    close(
        solution.value[2],
        cvxpy_projection(x0, lambda x: [x >= 0, x <= 0.2, sum(x) == 1]),
    )
