"""Sets that share no leaf are solved apart, and the plan's choices for each."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, core_plan, iterating, normal_form, simplified_parts, status

import dykstra_jax as dj
from dykstra_jax._linalg.metric import Euclidean
from dykstra_jax._linear_solvers.dense import DenseSolver
from dykstra_jax._linear_solvers.matrix_free import MatrixFreeSolver
from dykstra_jax._plan.iteration import plan_iteration
from dykstra_jax._plan.path import plan_active_set
from dykstra_jax._plan.rewrites import Needs

POINT = {
    "a": np.array([1.2, 0.7, 0.4, 0.9]),
    "b": np.arange(6.0).reshape(2, 3),
    "c": 5.0,
}
CAPPED = dj.Simplex() & dj.Box(upper=0.4)


def at(key, member):
    return dj.Preimage(lambda p: p[key], member)


@pytest.mark.parametrize(
    ("constraint", "leaves"),
    [
        (dj.Box(0, 1), [(0,), (1,), (2,)]),
        (dj.Box(upper={"a": 1, "b": None, "c": None}), [(0,)]),
        (dj.Ball(), [(0, 1, 2)]),
        (at("a", CAPPED) & at("c", dj.Ball()), [(0,), (2,)]),
        (
            dj.Preimage(lambda p: (p["c"], p["a"]), dj.Ball()) & dj.NonNegative(),
            [(1,), (2, 0)],
        ),
        (
            dj.Preimage(jax.jit(lambda p: jnp.diff(p["a"]) - p["c"]), dj.Box(0, 1)),
            [(0, 2)],
        ),
        (dj.FromProjection(lambda p: {**p, "b": jnp.maximum(p["b"], 1)}), [(1,)]),
        ([], []),
    ],
)
def test_which_leaves_are_linked(constraint, leaves):
    assert [own for own, _ in simplified_parts(POINT, constraint)] == leaves


@pytest.mark.parametrize("stiffness", [1e5, 1e7])
def test_a_large_leaf_beside_a_capped_simplex(stiffness):
    point = {"mix": jnp.float32(POINT["a"]), "stiffness": jnp.float32(stiffness)}
    solution = dj.solve(point, at("mix", CAPPED))
    assert (status(solution), solution.num_steps) == (["CONVERGED"], 0)
    close(solution.value["mix"], [0.4, 0.2, 0, 0.4], 1e-6)
    assert solution.value["mix"].min() == 0
    assert solution.value["stiffness"] is point["stiffness"]


def test_an_untouched_leaf_costs_nothing():
    point = {"w": jnp.ones(3), "big": jax.ShapeDtypeStruct((1000, 1000), float)}
    project = jax.jit(lambda p: dj.project(p, at("w", dj.Simplex()))["w"])
    memory = project.lower(point).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < 10_000


@pytest.mark.sweep
@pytest.mark.parametrize(
    "pick",
    [
        lambda b: b,
        jnp.transpose,
        jnp.ravel,
        lambda b: b[::-1, 1:],
        lambda b: b[0, np.array([2, 0])],
    ],
)
@pytest.mark.parametrize(
    "member", [dj.Box(0.1, 0.3), dj.Simplex(axis=0), dj.Hyperplane(1, 2)]
)
def test_picking_entries_keeps_the_closed_form(pick, member):
    point = jax.tree.map(jnp.asarray, POINT)
    solution = dj.solve(point, dj.Preimage(lambda p: pick(p["b"]), member))
    assert (status(solution), solution.num_steps) == (["CONVERGED"], 0)
    atol = 0 if isinstance(member, dj.Box) else 1e-14
    close(pick(solution.value["b"]), dj.project(pick(point["b"]), member), atol)
    is_left = ~np.isin(POINT["b"], pick(point["b"]))
    close(np.asarray(solution.value["b"])[is_left], POINT["b"][is_left], 0)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "f",
    [
        lambda x: x.reshape(2, 3).sum(0) - 1,
        lambda x: x.reshape(2, 3).T @ jnp.array([1.0, -2]),
        lambda x: jnp.einsum(
            "ij,ij->j", x.reshape(2, 3), jnp.arange(6.0).reshape(2, 3) + 1
        ),
        lambda x: [x[0] - x[5], x[2:4].mean()],
        lambda x: (x[:2] / 3, -jnp.flip(x)[:3].sum()),
        lambda x: jnp.concatenate(jnp.split(x, 3)[::-2]),
        lambda x: jnp.take(x, np.array([1, 9]), mode="fill", fill_value=0.5),
        lambda x: jnp.append(x[:2], 0.5),
        lambda x: jnp.pad(x[:2], 1, constant_values=x[3]),
        lambda x: x[:3] + x[0],
        lambda x: jnp.where(np.arange(6) < 2, x, 0),
        lambda x: jax.lax.reshape(x.reshape(2, 3), (6,), (1, 0))[:2],
    ],
)
def test_what_is_read_from_a_function_is_its_matrix(f, rng):
    def flat(x):
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(f(x))])

    x0, zero = 3 * rng.normal(size=6), jnp.zeros(6)
    A, offset = np.asarray(jax.jacobian(flat)(zero)), np.asarray(flat(zero))
    target = A @ rng.normal(size=6) + offset
    expected = x0 + np.linalg.pinv(A) @ (target - A @ x0 - offset)
    close(dj.project(x0, dj.Preimage(f, dj.Affine(np.eye(len(A)), target))), expected)


def test_a_failed_part_fails_the_example():
    sets = at("a", dj.Box(0, 0.1) & dj.Hyperplane(1, 1)) & at("c", dj.Box(0, 1))
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        x = dj.project(POINT, sets)
    assert np.isnan(x["a"]).all()
    assert np.isnan(x["c"])
    close(x["b"], POINT["b"], 0)


@pytest.mark.slow
def test_like_parts_compile_as_one(rng):
    def project(points, radii):
        sets = [at(i, dj.NonNegative() & dj.Ball(r)) for i, r in enumerate(radii)]
        return dj.solve(points, sets)

    points, radii = list(rng.normal(size=(5, 4))), rng.uniform(0.3, 1, 5)
    lowered = jax.jit(project).lower(points, radii)
    assert lowered.as_text().count("potrf") == 1
    solution = lowered.compile()(points, radii)
    for x, x0, radius in zip(solution.value, points, radii, strict=True):
        close(x, optax.projections.projection_l2_ball(np.maximum(x0, 0), radius))
    close(solution.state.reshape(5, 2, 4).sum(1), np.subtract(points, solution.value))


def plan(size, constraint):
    ((_, stack),) = simplified_parts(np.zeros(size), constraint)
    return plan_iteration(stack, size)


def test_the_plan_chooses_solvers_by_structure(rng):
    def solver(size, constraint):
        with iterating():
            return core_plan(dj.project, np.zeros(size), constraint).solver

    assert solver(100, dj.NConvex(2) & dj.Box(0, 1)).is_exact
    assert solver(5, dj.Polyhedron(rng.normal(size=(50, 5)), upper=1)) == DenseSolver(
        (True,)
    )
    assert isinstance(solver(5000, dj.Ball() & dj.Box(0, 1)), MatrixFreeSolver)
    wide = plan(
        50,
        dj.Affine(rng.normal(size=(9, 50)), 0) & dj.Polyhedron(np.eye(5, 50), upper=1),
    )
    assert (wide.kept, wide.uses_gram) == (0, True)


@pytest.mark.parametrize(
    ("rows", "size", "has_box", "is_soft", "expected"),
    [
        (2, 7, True, False, True),
        (50, 50, False, False, True),
        (2000, 200, False, False, True),
        (50, 50, True, False, False),
        (50, 50, True, True, True),
        (5, 50, False, False, False),
        (2000, 300, False, False, False),
    ],
)
def test_the_plan_chooses_the_active_set(rows, size, has_box, is_soft, expected, rng):
    sets = dj.Polyhedron(rng.normal(size=(rows, size)), upper=1)
    sets = [dj.Soft(sets, 3.0) if is_soft else sets, *[dj.Box(-1, 1)] * has_box]
    ((_, stack),) = simplified_parts(np.zeros(size), sets)
    needs = Needs(has_core=True)
    assert bool(plan_active_set(stack, size, Euclidean(), needs)) == expected


def test_a_lone_simplex_keeps_its_own_projection():
    assert normal_form(np.zeros(3), dj.Simplex()) == [("Identity", "Simplices")]
