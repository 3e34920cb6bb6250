"""Sets that act once for each position on the other axes."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from helpers import METHODS, close, cvxpy_projection, normal_form

import dykstra_jax as dj


@pytest.mark.sweep
@pytest.mark.parametrize("axis", [0, 1, -1, (0, 2)])
@pytest.mark.parametrize("kind", [dj.Ball, dj.L1Ball, dj.SecondOrderCone])
def test_it_is_the_set_on_each_slice(kind, axis, rng):
    x0, last = 2 * rng.normal(size=(3, 4, 2)), range(-np.size(axis), 0)
    moved = np.moveaxis(x0, axis, last)
    slices = moved.reshape(np.prod(moved.shape[: last[0]]), -1)
    expected = jax.vmap(kind().project)(slices).reshape(moved.shape)
    close(dj.project(x0, kind(axis=axis)), np.moveaxis(expected, last, axis))


def test_monotone_lines_are_fitted_exactly(rng):
    x0, weights = rng.normal(size=(3, 300, 2)), rng.uniform(0.1, 2, (3, 300, 2))
    solution = dj.solve(x0, dj.Monotone(axis=1) & dj.Box(-0.1, 0.2), weights=weights)
    assert solution.num_steps == 0
    for i, j in np.ndindex(3, 2):
        fit = scipy.optimize.isotonic_regression(x0[i, :, j], weights=weights[i, :, j])
        close(solution.value[i, :, j], fit.x.clip(-0.1, 0.2))


@pytest.mark.sweep
@pytest.mark.parametrize("shape", [(4, 3), (15, 12)])
def test_a_lattice_is_monotone_along_each_axis(shape, rng):
    x0 = rng.normal(size=shape) + np.add.outer(*map(np.arange, shape)) / 5
    expected = cvxpy_projection(x0, lambda x: [cp.diff(x, axis=k) >= 0 for k in (0, 1)])
    close(dj.project(x0, dj.Monotone(axis=(0, 1))), expected, 1e-7)


@pytest.mark.parametrize("axis", [0, 1])
def test_many_convex_curves(axis, rng):
    x0 = np.linspace(-1, 1, 80) ** 2 + 0.1 * rng.normal(size=(30, 80))
    x = dj.project(np.moveaxis(x0, 1, axis), dj.NConvex(2, axis=axis))
    expected = cvxpy_projection(x0[7], lambda x: [cp.diff(x, 2) >= 0])
    close(np.moveaxis(x, axis, 1)[7], expected, 1e-6)


def test_a_stack_of_semidefinite_matrices(rng):
    x0, floors = rng.normal(size=(2, 3, 4, 4)), np.array([0, 0.1, 0.5])
    values, vectors = np.linalg.eigh((x0 + x0.mT) / 2)
    expected = vectors * np.maximum(values, floors[:, None])[..., None, :] @ vectors.mT
    close(dj.project(x0, dj.PSD(floors)), expected)


def cones(A):
    return dj.Preimage(
        lambda x: A @ x + jnp.array([[0, 0, 1.0]]), dj.SecondOrderCone(axis=1)
    )


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["default", "increments", "simultaneous"])
def test_cones_from_one_preimage(method, rng):
    x0, A = 2 * rng.normal(size=4), rng.normal(size=(6, 3, 4))
    expected = cvxpy_projection(
        x0, lambda x: [cp.norm(a[:2] @ x) <= a[2] @ x + 1 for a in A]
    )
    close(dj.project(x0, cones(A), method=METHODS[method]), expected, 1e-6)


def test_a_hundred_cones_compile_like_one():
    def length(count):
        project = jax.jit(lambda x, A: dj.project(x, cones(A)))
        return len(
            project.lower(np.ones(8), np.ones((count, 3, 8))).as_text().splitlines()
        )

    assert normal_form(np.ones(8), cones(np.ones((100, 3, 8)))) == [
        ("Dense", "Repeated")
    ]
    assert length(100) < 1.2 * length(1)


def test_radii_follow_their_labels():
    x0 = pd.DataFrame([[3.0, 3], [4, 4]], columns=["a", "b"])
    ball = dj.Ball(pd.Series({"b": 1.0, "a": 5.0}), axis=0)
    close(dj.project(x0, ball), [[3, 0.6], [4, 0.8]])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dj.Ball(axis=2), "out of bounds"),
        (lambda: dj.Ball([1, 2], axis=0), "other axes"),
        (lambda: dj.NConvex(2, [0, 1], axis=1), "3 entries"),
        (lambda: dj.Monotone(), "pass `axis`"),
        (lambda: dj.Monotone(axis=0.5), "integers"),
    ],
)
def test_mistakes_name_their_cause(build, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        dj.project(np.ones((2, 3)), build())
