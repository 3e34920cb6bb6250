"""Derivatives, above all where constraints are degenerate."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import METHODS, checked_value, close, random_like
from jax.test_util import check_grads

import dykstra_jax as dj


@jax.jit
def jacobians(x0, A, upper):
    """Of the projection onto A x ≤ upper: both modes, in the point and in the bound."""

    def project(x0, upper):
        return dj.project(x0, dj.Polyhedron(A, upper=upper))

    return [mode(project, (0, 1))(x0, upper) for mode in (jax.jacfwd, jax.jacrev)]


def polygon_jacobians(x0, A, upper):
    forward, reverse = jacobians(*(np.array(a, float) for a in (x0, A, upper)))
    close(forward[0], reverse[0])
    return forward, reverse


def test_duplicated_rows():
    A, upper = [[1, 1], [1, 1], [2, 2]], [1, 1, 2]
    close(dj.project([2, 1], dj.Polyhedron(A, upper=upper)), [1, 0])
    forward, reverse = polygon_jacobians([2, 1], A, upper)
    close(forward[0], [[0.5, -0.5], [-0.5, 0.5]])
    # Moving one copy is a kink, which is finite. Moving all of them is smooth.
    close(forward[1], reverse[1])
    close(forward[1] @ np.array([1.0, 1, 2]), [0.5, 0.5])


def test_zero_and_badly_scaled_rows():
    forward, _ = polygon_jacobians(
        [2, 1], [[0, 0], [1e-12, 1e-12], [1e12, 0]], [0, 1e-12, 5e12]
    )
    close(forward[0], [[0.5, -0.5], [-0.5, 0.5]])
    close(forward[1][:, 0], 0)


@pytest.mark.parametrize("slope", [1e-2, 1e-4, 1e-5])
def test_an_ill_conditioned_corner(slope):
    forward, reverse = polygon_jacobians(
        [1, 0], [[0, 1], [slope, -1], [0, 0]], [0, 0, 1]
    )
    close(forward[0], 0, 1e-6)
    for mode in (forward, reverse):
        np.testing.assert_allclose(mode[1][0, :2], 1 / slope, 1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("method", METHODS)
def test_tight_rows_with_zero_multipliers(method):
    def project(x0, A):
        return dj.project(x0, [dj.Halfspace(a, 0) for a in A], method=METHODS[method])

    orders = np.array(list(itertools.permutations([[1.0, 1], [1, 0], [0, 1]])))
    close(jax.jit(jax.vmap(jax.jacrev(project), (None, 0)))(jnp.ones(2), orders), 0)


def test_infinite_bounds():
    def project(lower, upper, rows):
        feasible = dj.Box(lower, upper) & dj.Polyhedron([[1, 1], [1, -3]], upper=rows)
        return 2 * (dj.project([3, -2], feasible),)

    bounds = jnp.array([-np.inf, 0]), jnp.full(2, np.inf), jnp.array([1, np.inf])
    (lower, upper, rows), x = jax.jit(jax.jacrev(project, (0, 1, 2), has_aux=True))(
        *bounds
    )
    close(x, [1, 0])
    close(lower, [[0, -1], [0, 1]])
    close(upper, 0, 0)
    close(rows, [[1, 0], [0, 0]])


def test_hessian_on_a_ball():
    hessian = jax.jit(
        jax.hessian(lambda x: dj.project(x, dj.Ball() & dj.Box(-5, 5))[0])
    )
    close(hessian(jnp.array([3.0, 4.0])), [[-0.04608, 0.00256], [0.00256, 0.02208]])


@pytest.mark.sweep
@pytest.mark.parametrize("others", [[], [dj.Box(-9, 9)]], ids=["alone", "intersected"])
@pytest.mark.parametrize(
    ("constraint", "x0"),
    [
        (dj.Ball(), np.zeros(3)),
        (dj.SecondOrderCone(), np.eye(3)[2]),
        (dj.PSD(), np.eye(3)),
    ],
)
def test_identity_at_singular_interior_points(constraint, x0, others, rng):
    tangent = rng.normal(size=x0.shape)
    tangent = tangent + tangent.T
    gradient = jax.grad(
        lambda x: jnp.sum(tangent * dj.project(x, [constraint, *others]))
    )
    with jax.debug_nans():
        close(jax.vmap(gradient)(np.stack([x0, x0])), [tangent, tangent])


def test_psd_at_repeated_eigenvalues(rng):
    x0 = np.diag([2.0, 2.0, -1.0])
    for column, factor in [(1, 1), (2, 2 / 3)]:
        tangent = np.zeros((3, 3))
        tangent[0, column] = tangent[column, 0] = 1
        close(jax.jvp(dj.PSD().project, (x0,), (tangent,))[1], factor * tangent)
    checked_value(dj.PSD().project, np.diag([2.0, 2.0, -1.0, -1.0]), rng)


def test_psd_gradient_reuses_one_eigendecomposition():
    gradient = jax.jit(jax.grad(lambda x: jnp.sum(dj.project(x, dj.PSD()) ** 2)))
    assert (
        gradient.lower(jnp.eye(3)).compile().as_text().count('target="lapack_dsyevd')
        == 1
    )


def test_cotangents_of_any_size(rng):
    feasible = dj.Polyhedron(rng.normal(size=(4, 6)), upper=0.1) & dj.Ball()
    _, pull_back = jax.vjp(lambda x: dj.project(x, feasible), 3 * rng.normal(size=6))
    cotangent = rng.normal(size=6)
    (gradient,) = pull_back(cotangent)
    assert np.abs(gradient).max() > 0.01
    close(pull_back(0 * cotangent)[0], 0, 0)
    for scale in (1e-12, 1e-200, 1e200):
        close(pull_back(scale * cotangent)[0] / scale, gradient)


@pytest.mark.slow
def test_check_grads_for_every_parameter(rng):
    parameters = {
        "x0": 3 * rng.normal(size=12),
        "weights": rng.uniform(0.5, 2, 12),
        "box": (np.full(12, -0.2), np.full(12, 0.9)),
        "halfspace": (rng.normal(size=12), -0.5),
        "hyperplane": (rng.normal(size=12), 0.1),
        "affine": (rng.normal(size=(2, 12)), rng.normal(size=2) / 3),
        "polyhedron": (rng.normal(size=(3, 12)), np.full(3, -0.7), np.full(3, 0.7)),
        "ball": (1.3, rng.normal(size=12) / 20),
        "total": 3.0,
    }
    directions = [random_like(rng, parameters) for _ in range(2)]

    @jax.jit
    def project(amounts):
        move = lambda value, a, b: value + (amounts[0] * a + amounts[1] * b) / 10  # noqa: E731
        p = jax.tree.map(move, parameters, *directions)
        sets = [
            dj.Box(*p["box"]),
            dj.Halfspace(*p["halfspace"]),
            dj.Hyperplane(*p["hyperplane"]),
            dj.Affine(*p["affine"]),
            dj.Polyhedron(*p["polyhedron"]),
            dj.Ball(*p["ball"]),
            dj.Simplex(p["total"]),
        ]
        return dj.project(p["x0"], sets, weights=p["weights"])

    check_grads(project, (jnp.zeros(2),), order=2, modes=["fwd", "rev"], eps=1e-3)


@pytest.mark.slow
def test_second_order_with_every_row_duplicated(rng):
    def project(arguments):
        x0, A, b, E, d = arguments
        twice = lambda a: jnp.concatenate([a, 3 * a])  # noqa: E731
        rows = dj.Polyhedron(twice(A), upper=twice(b)) & dj.Affine(twice(E), twice(d))
        return dj.project(x0, rows & dj.Ball(2) & dj.Polyhedron(E, upper=d))

    matrices = (
        rng.normal(size=(4, 8)),
        np.full(4, -0.2),
        rng.normal(size=(2, 8)),
        np.ones(2),
    )
    checked_value(project, (3 * rng.normal(size=8), *matrices), rng)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["banded", "tall"])
def test_gradient_is_the_projector_onto_the_face(shape, rng):
    if shape == "banded":
        x0 = np.linspace(-1, 1, 300) ** 2 + 0.1 * rng.normal(size=300)
        constraint = dj.NConvex(2) & dj.Box(upper=0.8)
        A, upper = (
            np.vstack([-np.diff(np.eye(300), 2, axis=0), np.eye(300)]),
            [0] * 298 + [0.8] * 300,
        )
    else:
        x0, A, upper = rng.normal(size=12), rng.normal(size=(300, 12)), np.ones(300)
        constraint = dj.Polyhedron(A, upper=upper) & dj.Hyperplane(A[0], 1)
    cotangent = rng.normal(size=x0.size)
    x, pull_back = jax.vjp(lambda x: dj.project(x, constraint), x0)
    face = scipy.linalg.null_space(A[upper - A @ np.asarray(x) < 1e-9])
    assert 0 < face.shape[1] < x0.size / 2
    close(pull_back(cotangent)[0], face @ (face.T @ cotangent), 1e-6)


def test_a_failed_derivative_solve_gives_nan():
    # The Jacobian that this set claims is that of no projection.
    @jax.custom_jvp
    def broken(x):
        return x

    broken.defjvp(lambda x, t: (x[0], jnp.array([[0.0, 9], [-9, 0]]) @ t[0]))
    feasible = dj.FromProjection(lambda x: x) & dj.FromProjection(broken)
    assert np.isnan(
        jax.jit(jax.grad(lambda x: dj.project(x, feasible)[0]))(jnp.ones(2))
    ).all()


@pytest.mark.slow
def test_gradient_through_scan_and_checkpoint(rng):
    feasible = dj.Box(-1, 1) & dj.Ball(1.5)

    def rollout(start):
        step = jax.checkpoint(lambda x, push: (dj.project(x + push, feasible), None))
        pushes = np.random.default_rng(1).normal(size=(3, 4))
        return jax.vmap(lambda x: jax.lax.scan(step, x, pushes)[0])(start)

    checked_value(rollout, rng.normal(size=(2, 4)), rng, order=1)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("sets", "derivative"),
    [(dj.PSD(), jax.jacfwd), (dj.PSD(), jax.grad), (dj.Correlation(), jax.grad)],
)
def test_a_third_derivative_through_eigenvalues_is_nan(sets, derivative, rng):
    x0, direction, cotangent = rng.normal(size=(3, 3, 3))

    def along(t):
        return jnp.sum(cotangent * dj.project(x0 + t * direction, sets))

    second = derivative(derivative(along))
    value, third = jax.jit(lambda t: jax.jvp(second, (t,), (1.0,)))(0.0)
    assert np.isfinite(value) and np.isnan(third)
