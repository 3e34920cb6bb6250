"""Inputs on which a GPU's arithmetic, compiler or libraries differ from a CPU's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from batches import Batch, Uniform, points

import dykstra_jax as dj

rng = np.random.default_rng(0)
BOUND = 0.1  # the nearest float32 is larger


def tiny_coefficient(own, shared):
    """Its square is subnormal."""
    row = dj.Halfspace(jax.lax.stop_gradient(shared[0]), 1)
    return dj.project(own[0], row & dj.Box(0, 1))


def sharp_rows(own, _):
    x0, logits = own
    return dj.project(x0, dj.Halfspace(jax.nn.softmax(logits), 0.5) & dj.Box(0, 1))


def product_with_a_rule(matrix):
    product = jax.custom_jvp(lambda x: matrix.astype(x.dtype) @ x)
    product.defjvp(lambda x, t: (product(*x), matrix.astype(x[0].dtype) @ t[0]))
    return product


@jax.custom_jvp
def onto_a_ball(x):
    return x / jnp.maximum(jnp.sqrt(x @ x), 1)


@onto_a_ball.defjvp
def _(primals, tangents):
    (x,), (t,), y = primals, tangents, onto_a_ball(*primals)
    along = t - jnp.outer(y, y) @ t
    return y, jnp.where(x @ x > 1, along / jnp.sqrt(x @ x), t)


def custom_rules(matrix, own, _):
    rows = dj.Preimage(product_with_a_rule(matrix), dj.Box(-1, 1))
    ball = dj.FromProjection(onto_a_ball) & dj.Box(lower=0)
    return dj.project(own[0], rows), dj.project(own[0], ball)


def mixed_precisions(own, _):
    point = own[0].astype(jnp.float32), own[1]
    box = dj.Box(-BOUND, BOUND)
    constrain, zeros = dj.constrain(box), jax.tree.map(jnp.zeros_like, point)
    updates, _ = constrain.update(point, constrain.init(zeros), zeros)
    stepped = optax.apply_updates(zeros, updates)
    return dj.project(point, box), dj.project(point, box & dj.Halfspace(1, 0)), stepped


def keeps_the_bound(values):
    return all(np.abs(np.float64(x)).max() <= BOUND for x in jax.tree.leaves(values))


def spectral(kind, own, _):
    return dj.project(own[0], kind())


# `accelerator_programs.py` has the case that a GPU's SVD would exhaust its memory on.
CASES = {
    "a tiny coefficient": Batch(
        tiny_coefficient,
        1,
        (Uniform(2, np.array([2, 0.5]), 0),),
        (np.array([1, 1e-20]),),
    ),
    "sharp softmax rows": Batch(sharp_rows, 20_000, (*points(6), Uniform(6, 0, 70))),
    "custom derivative rules": Batch(
        partial(custom_rules, rng.normal(size=(32, 64))), 256, points(64)
    ),
    "a float32 leaf beside a float64 one": Batch(
        mixed_precisions, 64, points(8, 8), dtypes=("float64",), holds=keeps_the_bound
    ),
    # cuSOLVER finds eigenvectors in one way up to order 32, and in another beyond.
    **{
        f"{kind.__name__} of order {order}": Batch(
            partial(spectral, kind), 16, (Uniform((order, order)),)
        )
        for kind, order in [
            (dj.Correlation, 20),
            (dj.Correlation, 48),
            (dj.DistanceMatrices, 20),
            (dj.PSD, 100),
        ]
    },
}
