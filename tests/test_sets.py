"""Every set alone, and each operator in the solver, against CVXPY and differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CATALOGUE
from helpers import checked_value, close, cvxpy_projection, normal_form

import dykstra_jax as dj

# `test_atoms.py` has the rest.
THROUGH_THE_SOLVER = [
    "Box",
    "Simplex with axis",
    "NConvex",
    "Ball with axis",
    "Correlation of a stack",
    "Cone",
    "Soft",
    "Soft, squared",
    "Preimage",
    "FromProjection",
    "Nonlinear",
]


def test_the_catalogue_is_complete():
    exported = [getattr(dj, name) for name in dj.__all__]
    sets = [
        c for c in exported if isinstance(c, type) and issubclass(c, dj.AbstractSet)
    ]
    assert {c.__name__ for c in sets} - set(CATALOGUE) == {"Intersection"}


@pytest.mark.parametrize("name", CATALOGUE)
def test_alone(name, rng):
    case = CATALOGUE[name]
    x0 = 2 * rng.normal(size=case.shape)
    expected = cvxpy_projection(x0, lambda x: case.describe(x, *case.parameters))

    def project(arguments):
        return dj.project(arguments[0], case.build(*arguments[1]))

    close(checked_value(project, (x0, case.parameters), rng, order=1), expected, 1e-7)


@pytest.mark.slow
def test_each_operator_goes_through_the_solver():
    def kinds(names):
        found = set()
        for case in map(CATALOGUE.get, set(names) - {"Nonlinear"}):  # it has no rules
            x, own = np.ones(case.shape), case.build(*case.parameters)
            found.update(normal_form(x, own & dj.Ball(1, x), weights=x))
        return found

    assert kinds(THROUGH_THE_SOLVER) == kinds(CATALOGUE)


@pytest.mark.sweep
@pytest.mark.parametrize("name", THROUGH_THE_SOLVER)
def test_in_a_weighted_intersection(name, rng):
    case = CATALOGUE[name]
    x0, weights = 2 * rng.normal(size=case.shape), rng.uniform(0.5, 2, case.shape)

    def own(x):
        return case.describe(x, *case.parameters)

    # A ball around a point of the set, which stops short of the answer.
    center = cvxpy_projection(rng.normal(size=case.shape), own)
    radius = 0.8 * np.linalg.norm(cvxpy_projection(x0, own, weights) - center)
    assert radius > 0.01
    expected = cvxpy_projection(
        x0, lambda x: [*own(x), cp.norm(cp.vec(x - center, "C")) <= radius], weights
    )

    def project(arguments):
        x0, weights, parameters = arguments
        both = case.build(*parameters) & dj.Ball(radius, center)
        return dj.project(x0, both, weights=weights)

    arguments = (x0, weights, case.parameters)
    close(checked_value(project, arguments, rng), expected, 1e-7)

    single = jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), arguments)
    value = jax.jit(project)(single)
    assert value.dtype == jnp.float32
    close(value, expected, 1e-3)
