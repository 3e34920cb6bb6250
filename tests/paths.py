"""One small problem for each way that a call can take, from a point of six entries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp

import dykstra_jax as dj

ROWS = np.random.default_rng(0).normal(size=(9, 6))
SLOPES = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(89, 90))
SMOOTH = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300))


def _plan(x, top):
    sets = dj.LinearDynamics(ROWS[:2, :2] / 3, ROWS[:2, 2:3], np.ones(2))
    wish = jnp.tile(x.reshape(3, 2), (8, 1)), jnp.zeros((24, 1), x.dtype)
    costs = dj.BlockDiagonal((np.eye(2) + 0.5, np.eye(1)))
    return wish, sets & dj.Box(-3, top), {"metric": costs}


def _portfolio(x, top):
    market = dj.LowRank(1, np.tile(ROWS[:, :2], (4, 1)))
    return jnp.repeat(x, 6), dj.Simplex() & dj.Box(upper=top), {"metric": market}


def _own(x, top):
    ball = dj.FromProjection(optax.projections.projection_l2_ball, 2.0)
    return x, ball & dj.Preimage(jnp.cumsum, dj.Box(0, top)), {}


def _rows(top):
    return dj.Polyhedron(ROWS, upper=1) & dj.Box(lower=-0.3) & dj.Box(upper=top)


def _transport(top):
    return dj.Simplex(axis=1) & dj.Preimage(lambda x: x.sum(0), dj.Box(upper=top))


# Each gives the point, the sets and the options. `top` = 1 is feasible, and −9 is not.
PROBLEMS = {
    "active set": lambda x, top: (x, _rows(top), {}),
    "clip": lambda x, top: (x, dj.Box(lower=0) & dj.Box(upper=top), {}),
    "closed form": lambda x, top: (x, dj.Monotone() & dj.Box(0, top), {}),
    "search": lambda x, top: (x, dj.Simplex() & dj.Box(upper=top / 3), {}),
    "first order": lambda x, top: (x, _rows(top) & dj.Ball(0.8), {}),
    "eigenvalues": lambda x, top: (
        x[:4].reshape(2, 2) + x[4:].sum(),
        dj.Correlation() & dj.Box(upper=2 * top),
        {},
    ),
    "band": lambda x, top: (
        jnp.repeat(x, 15),
        dj.Polyhedron(SLOPES, -0.1, 0.1) & dj.Box(lower=0) & dj.Box(upper=top),
        {},
    ),
    "sparse metric": lambda x, top: (
        jnp.repeat(x, 50),
        dj.Box(lower=0) & dj.Box(upper=top),
        {"metric": SMOOTH},
    ),
    "plan": _plan,
    "portfolio": _portfolio,
    "own functions": _own,
    "nonlinear": lambda x, top: (
        x,
        dj.Nonlinear(lambda x, top: jnp.sqrt(x**2 + top).sum(), dj.Box(upper=7), top)
        & dj.Box(-0.3),
        {},
    ),
    "cone": lambda x, top: (
        x,
        dj.Cone(ROWS[:4] * jnp.where(top > 0, top, jnp.inf)),
        {},
    ),
    "cyclic": lambda x, top: (x, _rows(top), {"method": dj.Cyclic()}),
    "softmax": lambda x, top: (
        jnp.exp(x),
        dj.Simplex() & dj.Box(upper=top / 3),
        {"metric": dj.KL()},
    ),
    "sinkhorn": lambda x, top: (
        jnp.exp(x).reshape(2, 3),
        _transport(0.8 * top),
        {"metric": dj.KL()},
    ),
}


def arguments():
    """Points, limits and masks. Examples 3 and 6 fail, and the loss masks out 6."""
    points = np.random.default_rng(1).normal(size=(8, 6))
    return points, np.where(np.isin(range(8), (3, 6)), -9.0, 1.0), np.arange(8) != 6


def masked_gradients(name, points, tops, counts):
    """Those of a loss on the first entry, in the points and in the limits."""

    def first_entry(x, top):
        x0, sets, options = PROBLEMS[name](x, top)
        return jax.tree.leaves(dj.project(x0, sets, **options))[0].ravel()[0]

    def loss(points, tops):
        return jnp.where(counts, jax.vmap(first_entry)(points, tops), 0).sum()

    return jax.grad(loss, (0, 1))(points, tops)
