"""Every set in float32, batched, and compiled as users compile it.

    OPTIMISE=1 python -m pytest tests/optimised_catalogue.py

The other tests turn optimisation off, and would miss a fault of the optimiser.
`-m "not long"` keeps every set alone, and the intersections of `EACH_OPERATOR`.
"""

import os

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CATALOGUE
from helpers import close, cvxpy_projection, dot, random_like

import dykstra_jax as dj

BATCH, CHECKED, STEP = 40, 3, 1e-4
# With the sets that iterate alone, these bring the catalogue's operators into the loop.
EACH_OPERATOR = ["Soft", "NConvex", "Simplex", "Ball with axis"]


@pytest.mark.parametrize("name", CATALOGUE)
def test_alone(name, rng):
    case = CATALOGUE[name]

    def project(x0, parameters):
        return case.build(*parameters).project(x0)

    check_values_and_gradients(case, project, case.describe, rng)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in EACH_OPERATOR else pytest.mark.long)
        for name in CATALOGUE
    ],
)
def test_in_an_intersection(name, rng):
    case = CATALOGUE[name]
    center = cvxpy_projection(
        rng.normal(size=case.shape), lambda x: case.describe(x, *case.parameters)
    )

    def project(x0, parameters):
        return dj.project(x0, case.build(*parameters) & dj.Ball(1, center))

    def describe(x, *parameters):
        return [*case.describe(x, *parameters), cp.norm(cp.vec(x - center, "C")) <= 1]

    check_values_and_gradients(case, project, describe, rng)


def check_values_and_gradients(case, project, describe, rng):
    assert "optimization_level" not in os.environ.get("XLA_FLAGS", "")
    points, cotangents = 2 * rng.normal(size=(2, BATCH, *case.shape))

    def expected(x0, parameters):
        return cvxpy_projection(x0, lambda x: describe(x, *parameters))

    def run(x0, parameters, cotangent):
        value, pull_back = jax.vjp(project, x0, parameters)
        return value, pull_back(cotangent)

    single = jax.tree.map(
        lambda a: jnp.asarray(a, jnp.float32), (points, case.parameters, cotangents)
    )
    values, gradients = jax.jit(jax.vmap(run, (0, None, 0)))(*single)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((values, gradients)))
    for i in np.linspace(0, BATCH - 1, CHECKED, dtype=int):
        arguments = points[i], case.parameters
        direction = random_like(rng, arguments)
        ahead, behind = (
            expected(*jax.tree.map(lambda a, d, s=s: a + s * d, arguments, direction))
            for s in (STEP, -STEP)
        )
        close(values[i], (ahead + behind) / 2, 1e-4)
        slope = dot(jax.tree.map(lambda g, i=i: np.float64(g[i]), gradients), direction)
        np.testing.assert_allclose(
            slope, np.sum((ahead - behind) * cotangents[i]) / (2 * STEP), 1e-2, 1e-2
        )


@pytest.mark.parametrize(
    ("kind", "rows", "size"),
    [("plain", 1, 2), ("plain", 44, 45), ("soft", 150, 12), ("spring", 33, 12)],
)
def test_one_small_example_is_judged_in_the_same_kernel(kind, rows, size, rng):
    """Not every operation can join that kernel, and a batch keeps the judge apart."""
    A, x0 = rng.normal(size=(rows, size)), np.float32(3 * rng.normal(size=size))
    sets, options = [dj.Polyhedron(A, upper=1), dj.Hyperplane(1, 0)], {}
    if kind == "soft":
        sets, options = (
            [*sets, dj.Soft(dj.Box(0, 1), 0.5)],
            {"metric": 0.1 + np.eye(size)},
        )
    elif kind == "spring":
        sets = [*sets, dj.Box(-2, 2), dj.Soft(dj.Halfspace(A[0], -1), 2, 2)]
        options = {"weights": 1 + np.arange(size), "init": np.ones(rows + size + 2)}
    batch = jax.vmap(lambda x0: dj.project(x0, sets, **options))(np.stack([x0, x0]))
    close(jax.jit(lambda x0: dj.solve(x0, sets, **options).value)(x0), batch[0], 1e-5)
