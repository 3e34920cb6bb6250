"""The loops that stand in for a TPU's batched factorisations, against NumPy."""

import re

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import close, random_metric

from dykstra_jax._linalg import lapack, panels
from dykstra_jax._linalg.jacobi import singular_by_rotations


@pytest.mark.parametrize("order", [1, 2, 7, 8, 9, 23])
def test_panels(order, rng, monkeypatch):
    """Only lower triangles may be read."""
    monkeypatch.setattr(panels, "PANEL", 8)
    matrix, rhs = random_metric(rng, order), rng.normal(size=(order, 3))
    root, junk = np.linalg.cholesky(matrix), np.triu(np.full_like(matrix, np.nan), 1)

    @jax.jit
    def run(matrix, root):
        factors = panels.root_by_panels(matrix), panels.inverse_root_by_panels(matrix)
        solutions = [panels.divided_by_panels(root, rhs, t) for t in (False, True)]
        return *factors, panels.inverse_by_panels(root), *solutions

    inverse = np.linalg.inv(root)
    expected = root, inverse, inverse, inverse @ rhs, inverse.T @ rhs
    for found, right in zip(run(matrix + junk, root + junk), expected, strict=True):
        close(found, right, 1e-12)
    for pivot in (0, -1):
        matrix[-1], matrix[:, -1], matrix[-1, -1] = 0, 0, pivot
        found = run(matrix, root)
        assert np.isnan(found[0]).all() and not np.isfinite(found[1]).all()


def test_panels_survive_the_firmest_penalty_in_float32(rng):
    rows = scipy.linalg.orth(rng.normal(size=(200, 150)))
    matrix = np.float32(np.eye(200) + 1e6 * rows @ rows.T)
    root = np.float64(jax.jit(panels.root_by_panels)(matrix))
    close(root @ root.T, matrix, 1.0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (2, 2), (7, 12), (31, 10), (40, 40)])
def test_rotations(shape, dtype, rng):
    count, eps = min(shape), np.finfo(dtype).eps
    spectra = [
        np.geomspace(1, 1e-12, count),
        np.ones(count),
        np.arange(count) % 2,
        np.zeros(count),
    ]
    left, right = (np.linalg.qr(rng.normal(size=(n, count)))[0] for n in shape)
    matrices = np.array([left * own @ right.T for own in spectra], dtype)
    vectors, values = jax.jit(jax.vmap(singular_by_rotations))(matrices)
    vectors, values = np.float64(vectors), np.float64(values)
    close(values, np.sort(spectra)[:, ::-1], 200 * eps)
    close(
        vectors * values[:, None] ** 2 @ vectors.mT, matrices @ matrices.mT, 200 * eps
    )
    kept = vectors * (values > 100 * eps)[:, None]
    close(kept.mT @ kept, np.eye(count) * (values > 100 * eps)[:, None], 200 * eps)


@pytest.mark.parametrize("order", [31, 50, 128, 254])
def test_a_cpus_calls_stay_below_the_limits_of_its_threads(order, rng):
    """The batch shares the matrix, so its examples become columns."""
    matrix, sides = random_metric(rng, order), rng.normal(size=(5, 9, order))

    def solve(matrix, sides):
        return jax.vmap(jax.vmap(lapack.cholesky(matrix)))(sides)

    lowered = jax.jit(solve).lower(matrix, sides)
    close(lowered.compile()(matrix, sides), sides @ np.linalg.inv(matrix), 1e-10)
    calls = re.findall(
        r"lapack_d(potrf|trsm).*-> \(?tensor<(\d+)x(\d+)x", lowered.as_text()
    )
    assert {kind for kind, *_ in calls} == {"potrf", "trsm"}
    for kind, rows, columns in calls:
        if kind == "potrf":
            assert int(rows) < 128
        elif int(rows) <= 256:
            assert int(rows) * int(columns) < 1024
