"""Every set, with a second description of it for CVXPY. A new set is one new row."""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

import dykstra_jax as dj

with contextlib.suppress(ImportError):  # `check_gpu.py` only builds the sets
    import cvxpy as cp

rng = np.random.default_rng(1)
normal = lambda *shape: rng.normal(size=shape)  # noqa: E731
later = np.random.default_rng(2)
more = lambda *shape: later.normal(size=shape)  # noqa: E731
VECTOR, MATRIX = (6,), (4, 4)


class Case(NamedTuple):
    shape: tuple[int, ...]
    build: Callable  # from the parameters to our set
    describe: (
        Callable  # from a variable and the parameters to CVXPY's constraints and costs
    )
    parameters: tuple = ()


def combination(x, generators, **sign):
    return [x == generators.T @ cp.Variable(len(generators), **sign)]


def divided_differences(t, order):
    matrix = np.eye(len(t))
    for k in range(1, order + 1):
        matrix = np.diff(matrix, axis=0) / (t[k:] - t[:-k])[:, None]
    return matrix


def cuts(n):
    pairs = list(itertools.combinations(range(n), 2))
    sides = itertools.product([0, 1], repeat=n)
    return np.array([[side[i] != side[j] for i, j in pairs] for side in sides], float)


def distance_matrix(x):
    basis = scipy.linalg.null_space(np.ones((1, x.shape[0])))
    return [x == x.T, cp.diag(x) == 0, basis.T @ x @ basis << 0]


def matrices(stack):
    rows = cp.reshape(stack, (-1, stack.shape[-1]), "C")
    order = stack.shape[-1]
    return [rows[i : i + order] for i in range(0, rows.shape[0], order)]


class Slab(dj.AbstractSet):
    half_width: jnp.ndarray

    def project(self, x):
        return x.at[0].set(jnp.clip(x[0], -self.half_width, self.half_width))


MASK = np.triu(np.ones(MATRIX, bool), 2)
full = lambda M, x: jnp.dot(M.astype(x.dtype), x)  # noqa: E731

CATALOGUE = {
    "Box": Case(
        VECTOR, dj.Box, lambda x, a, b: [x >= a, x <= b], (-0.5 + 0.1 * normal(6), 0.6)
    ),
    "NonNegative": Case(VECTOR, dj.NonNegative, lambda x: [x >= 0]),
    "Halfspace": Case(
        VECTOR, dj.Halfspace, lambda x, a, b: [a @ x <= b], (np.ones(6), -1.0)
    ),
    "Hyperplane": Case(
        VECTOR, dj.Hyperplane, lambda x, a, b: [a @ x == b], (normal(6), 0.4)
    ),
    "Affine": Case(
        VECTOR, dj.Affine, lambda x, A, b: [A @ x == b], (normal(3, 6), normal(3))
    ),
    "Span": Case(VECTOR, dj.Span, lambda x, A: combination(x, A.T), (normal(6, 3),)),
    "Polyhedron": Case(
        VECTOR,
        dj.Polyhedron,
        lambda x, A, a, b: [A @ x >= a, A @ x <= b],
        (normal(4, 6), -np.ones(4), np.full(4, 0.5)),
    ),
    "Simplex": Case(VECTOR, dj.Simplex, lambda x, t: [x >= 0, cp.sum(x) == t], (3.0,)),
    "Simplex with axis": Case(
        (3, 2),
        lambda t: dj.Simplex(t, axis=0),
        lambda x, t: [x >= 0, cp.sum(x, axis=0) == t],
        (np.array([1.0, 3.0]),),
    ),
    "Ball": Case(
        VECTOR, dj.Ball, lambda x, r, c: [cp.norm(x - c) <= r], (1.5, 0.3 * normal(6))
    ),
    "L1Ball": Case(
        VECTOR,
        dj.L1Ball,
        lambda x, r, c: [cp.norm1(x - c) <= r],
        (3.0, 0.3 * normal(6)),
    ),
    "SecondOrderCone": Case(
        VECTOR, dj.SecondOrderCone, lambda x: [cp.norm(x[:-1]) <= x[-1]]
    ),
    "Cone": Case(
        VECTOR, dj.Cone, lambda x, V: combination(x, V, nonneg=True), (normal(7, 6),)
    ),
    "CutCone": Case(
        VECTOR, lambda: dj.CutCone(4), lambda x: combination(x, cuts(4), nonneg=True)
    ),
    "Monotone": Case(VECTOR, dj.Monotone, lambda x: [cp.diff(x) >= 0]),
    "NConvex": Case(
        VECTOR,
        lambda t: dj.NConvex(3, t),
        lambda x, t: [divided_differences(t, 3) @ x >= 0],
        (np.array([0, 0.5, 2, 3, 5, 5.7]),),
    ),
    "Symmetric": Case(MATRIX, dj.Symmetric, lambda x: [x == x.T]),
    "PSD": Case(MATRIX, dj.PSD, lambda x, e: [x == x.T, x >> e * np.eye(4)], (0.1,)),
    "FixedEntries": Case(
        MATRIX,
        lambda values: dj.FixedEntries(MASK, values),
        lambda x, values: [x[MASK] == values[MASK]],
        (normal(4, 4),),
    ),
    "Correlation": Case(
        MATRIX,
        dj.Correlation,
        lambda x, e: [x == x.T, x >> e * np.eye(4), cp.diag(x) == 1],
        (0.1,),
    ),
    "DoublyStochastic": Case(
        MATRIX,
        dj.DoublyStochastic,
        lambda x: [x >= 0, cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1],
    ),
    "Toeplitz": Case((3, 4), dj.Toeplitz, lambda x: [x[1:, 1:] == x[:-1, :-1]]),
    "DiagonallyDominant": Case(
        MATRIX,
        dj.DiagonallyDominant,
        lambda x: [x == x.T, 2 * cp.diag(x) >= cp.sum(cp.abs(x), axis=1)],
    ),
    "DistanceMatrices": Case(MATRIX, dj.DistanceMatrices, distance_matrix),
    "Ball with axis": Case(
        (3, 2),
        lambda r, c: dj.Ball(r, c, axis=0),
        lambda x, r, c: [cp.norm(x - c, axis=0) <= r],
        (np.array([1.0, 1.5]), 0.3 * more(3, 2)),
    ),
    "L1Ball with axis": Case(
        (2, 3),
        lambda r: dj.L1Ball(r, axis=-1),
        lambda x, r: [cp.sum(cp.abs(x), axis=1) <= r],
        (np.array([1.0, 2.5]),),
    ),
    "SecondOrderCone with axis": Case(
        (3, 2),
        lambda: dj.SecondOrderCone(axis=0),
        lambda x: [cp.norm(x[:-1], axis=0) <= x[-1]],
    ),
    "Monotone with axis": Case(
        (3, 2), lambda: dj.Monotone(False, axis=0), lambda x: [cp.diff(x, axis=0) <= 0]
    ),
    "NConvex with axis": Case(
        (2, 4),
        lambda t: dj.NConvex(2, t, axis=1),
        lambda x, t: [divided_differences(t, 2) @ x.T >= 0],
        (np.array([0, 0.5, 2, 3]),),
    ),
    "Correlation of a stack": Case(
        (2, 3, 3),
        dj.Correlation,
        lambda x, e: [
            own
            for m, floor in zip(matrices(x), e, strict=True)
            for own in (m == m.T, m >> floor * np.eye(3), cp.diag(m) == 1)
        ],
        (np.array([0.1, 0.3]),),
    ),
    "Soft": Case(
        VECTOR,
        lambda A, b, p: dj.Soft(dj.Polyhedron(A, b - 1, b), p),
        lambda x, A, b, p: [p @ (cp.pos(A @ x - b) + cp.pos(b - 1 - A @ x))],
        (more(5, 6), more(5), np.array([0.1, 0.3, 5, 0.2, 3])),
    ),
    "Soft, squared": Case(
        VECTOR,
        lambda t, p: dj.Soft(dj.NConvex(2, t), p, power=2),
        lambda x, t, p: [p * cp.sum_squares(cp.neg(divided_differences(t, 2) @ x)) / 2],
        (np.array([0, 0.5, 2, 3, 5, 5.7]), 3.0),
    ),
    "Soft balls": Case(
        (2, 3),
        lambda r, p: dj.Soft(dj.Ball(r, axis=1), p),
        lambda x, r, p: [p @ cp.pos(cp.norm(x, axis=1) - r)],
        (0.3, np.array([0.4, 9])),
    ),
    "Preimage": Case(
        VECTOR,
        lambda M, c: dj.Preimage(lambda x: full(M, x) + c.astype(x.dtype), dj.Ball()),
        lambda x, M, c: [cp.norm(M @ x + c) <= 1],
        (normal(3, 6), 0.3 * normal(3)),
    ),
    "Nonlinear": Case(
        VECTOR,
        lambda c, r: dj.Nonlinear(
            lambda x, c: jnp.sum((x - c) ** 4), dj.Box(upper=r), c
        ),
        lambda x, c, r: [cp.sum(cp.power(x - c, 4)) <= r],
        (np.linspace(-0.5, 0.3, 6), 2.0),
    ),
    "LinearDynamics": Case(
        (3, 3),
        lambda *own: dj.Preimage(
            lambda x: (x[:, :2], x[:, 2:]), dj.LinearDynamics(*own)
        ),
        lambda x, A, B, start, offset: [
            x[t, :2] == A[t] @ (x[t - 1, :2] if t else start) + B @ x[t, 2:] + offset
            for t in range(3)
        ],
        tuple(
            np.random.default_rng(3).normal(size=s) for s in [(3, 2, 2), (2, 1), 2, 2]
        ),
    ),
    "FromProjection": Case(
        VECTOR,
        lambda r: dj.FromProjection(optax.projections.projection_l2_ball, r),
        lambda x, r: [cp.norm(x) <= r],
        (1.5,),
    ),
    "AbstractSet": Case(
        VECTOR, Slab, lambda x, w: [cp.abs(x[0]) <= w], (np.array(0.05),)
    ),
}
