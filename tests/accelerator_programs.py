"""What `compile_for_accelerators.py` compiles. None is run, so only shapes matter."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from catalogue import CATALOGUE, MATRIX
from helpers import METHODS

import dykstra_jax as dj

rng = np.random.default_rng(0)


class Batch(NamedTuple):
    """`project(own, shared)`, for `size` examples with arrays like `own`.

    `spread` is "jit" or "shard_map" for a batch that is sharded over four chips.
    """

    project: Callable
    size: int
    own: tuple
    shared: tuple = ()
    dtype: str = "float32"
    spread: str | None = None


def zeros(*shapes):
    return tuple(np.zeros(shape) for shape in shapes)


# Sets that iterate even alone share a loop, since compiling one takes so long.
MATRIX_SETS = [
    "Correlation",
    "DoublyStochastic",
    "DiagonallyDominant",
    "DistanceMatrices",
]
LINEAR_SETS = ["Polyhedron", "NConvex", "Soft", "Soft, squared"]
MAPPED_SETS = ["NConvex with axis", "Correlation of a stack", "Preimage"]
CONES = ["Cone", "CutCone"]
CLOSED_FORMS = [
    n for n in CATALOGUE if n not in MATRIX_SETS + LINEAR_SETS + MAPPED_SETS + CONES
]


def parameters(names):
    return tuple(CATALOGUE[name].parameters for name in names)


def built(names, shared):
    return [CATALOGUE[n].build(*own) for n, own in zip(names, shared, strict=True)]


def closed_forms(points, shared):
    *points, curve = points
    sets = built(CLOSED_FORMS, shared)
    rewritten = [
        dj.Simplex() & dj.Box(upper=0.05),
        dj.Monotone() & dj.Box(-1, 1),
        dj.NConvex(2),
    ]
    return [*map(dj.project, points, sets), *(dj.project(curve, s) for s in rewritten)]


def matrix_sets(own, shared):
    return dj.project(own[0], built(MATRIX_SETS, shared), weights=own[1])


def linear_sets(own, shared):
    x0, rows, metric, init = own
    sets = [*built(LINEAR_SETS, shared), dj.Polyhedron(rows, upper=1)]
    state = jax.eval_shape(lambda: dj.solve(x0, sets, metric=metric).state)
    return dj.project(x0, sets, metric=metric, init=jnp.full(state.shape, init))


def layers(own, shared):
    """A layer that is built from traced arrays holds them as bits."""
    x0, rows = own
    layer = dj.Projection(dj.Polyhedron(jax.lax.stop_gradient(rows), upper=1))
    return layer(x0)


def mapped_sets(own, shared):
    def first_entries(x, shape):
        return x[: np.prod(shape)].reshape(shape)

    sets = [
        dj.Preimage(functools.partial(first_entries, shape=CATALOGUE[name].shape), s)
        for name, s in zip(MAPPED_SETS, built(MAPPED_SETS, shared), strict=True)
    ]
    return dj.project(own[0], sets)


def cones(own, shared):
    return [dj.project(own[0], cone) for cone in built(CONES, shared)]


def subspace(own, shared):
    x0, b, A = own + shared
    return dj.project(x0, dj.Affine(A, b))


def equalities(own, shared):
    x0, b, A = own + shared
    return dj.project(x0, dj.Affine(A, b) & dj.Box(-1, 1))


def inequalities(own, shared):
    x0, b, A = own + shared
    return dj.project(x0, dj.Polyhedron(A, upper=b))


def with_rows(project, rows, columns, size, is_shared, **options):
    own, matrix = zeros(columns, rows), zeros((rows, columns))
    if is_shared:
        return Batch(project, size, own, matrix, **options)
    return Batch(project, size, own + matrix, **options)


def banded(own, _):
    """Wide enough for the chain's blocks to be factorised by a library."""
    x0, b = own
    band = sp.diags_array([1.0] * 7, offsets=range(7), shape=(b.size, x0.size))
    return dj.project(x0, dj.Polyhedron(band, upper=b) & dj.Box(0, 1))


def portfolio(own, shared):
    linear, held = own
    sets = dj.Simplex() & dj.Soft(dj.Box(held, held), 1e-3) & dj.L1Ball(0.5, held)
    return dj.project(0 * held, sets, metric=dj.LowRank(*shared), linear=linear)


def plan(own, shared):
    (start, linear), (A, B, *costs) = own, shared
    limits = dj.Preimage(lambda plan: plan[1], dj.Soft(dj.Box(-1, 1), 10))
    return dj.project(
        (jnp.zeros_like(linear), jnp.zeros((len(linear), 2), linear.dtype)),
        dj.LinearDynamics(A, B, start) & limits,
        metric=dj.BlockDiagonal(tuple(costs)),
        linear=(linear, 0.0),
    )


def matrix_free(own, _):
    smooth = dj.Preimage(lambda x: x - jnp.roll(x, 1), dj.Ball(own[1]))
    return dj.project(own[0], smooth & dj.Box(0, 1))


def papers(own, shared):
    sets = dj.Polyhedron(shared[0], upper=1) & dj.Box(-1, 1)
    # The methods share one rule for the derivative, which is compiled once.
    names = ["no finish", "simultaneous", "paired"]
    values = [dj.project(own[0], sets, method=METHODS[name]) for name in names]
    start = jax.lax.stop_gradient(sum(values)) + own[0]
    return dj.solve(start, sets, method=METHODS["certified"]).value


def entropic_plans(own, _):
    return [dj.project(z, dj.DoublyStochastic(), metric=dj.KL(True)) for z in own]


def entropic_router(own, shared):
    (logits, x0), (caps, rows) = own, shared
    loads = dj.Preimage(lambda gates: gates.sum(0), dj.Box(upper=caps))
    top_two = dj.Simplex(2, axis=1) & dj.Box(upper=1) & loads
    soft = dj.Simplex() & dj.Soft(dj.Polyhedron(rows, upper=0), 1)
    start = jax.lax.stop_gradient(x0)
    return (
        dj.project(logits, top_two, metric=dj.KL(True)),
        dj.project(x0, soft, metric=dj.KL()),
        dj.project(
            start, jax.lax.stop_gradient(soft), metric=dj.KL(), method=dj.Cyclic()
        ),
    )


GATE = {
    "entropic plans": Batch(entropic_plans, 64, zeros((4, 4), (64, 64))),
    "entropic router": Batch(
        entropic_router, 8, zeros((256, 8), 20), zeros(8, (6, 20))
    ),
    "a subspace for each example": with_rows(subspace, 8, 20, 256, False),
    "cones": Batch(cones, 256, zeros(6), parameters(CONES)),
    "mapped sets": Batch(mapped_sets, 32, zeros(18), parameters(MAPPED_SETS)),
    "matrix sets": Batch(
        matrix_sets, 64, zeros(MATRIX, MATRIX), parameters(MATRIX_SETS)
    ),
    "chain": Batch(banded, 32, zeros(1100, 1094)),
    "a plan": Batch(plan, 16, zeros(4, (30, 4)), zeros((4, 4), (4, 2), (4, 4), (2, 2))),
    "a portfolio": Batch(portfolio, 16, zeros(200, 200), zeros(200, (200, 5))),
    "closed forms": Batch(
        closed_forms,
        128,
        zeros(*(CATALOGUE[name].shape for name in CLOSED_FORMS), 200),
        parameters(CLOSED_FORMS),
    ),
    "linear sets": Batch(
        linear_sets,
        128,
        zeros(6, (8, 6), (6, 6), ()),
        parameters(LINEAR_SETS),
    ),
    "a layer of a small polyhedron, in float64": Batch(
        layers, 128, zeros(3, (5, 3)), dtype="float64"
    ),
    "the papers' methods": Batch(papers, 32, zeros(6), zeros((4, 6))),
    "matrix-free": Batch(matrix_free, 32, zeros(5000, ())),
    "equalities, 84 rows, sharded under jit": with_rows(
        equalities, 84, 124, 1024, True, spread="jit"
    ),
    "inequalities, under shard_map": with_rows(
        inequalities, 12, 4, 4096, False, spread="shard_map"
    ),
}

# Powers of two, their neighbours, and where a TPU's own triangular solve fails.
ROWS = [
    1,
    2,
    3,
    8,
    17,
    31,
    32,
    50,
    64,
    82,
    83,
    84,
    85,
    86,
    100,
    127,
    128,
    129,
    170,
    212,
]
ROWS += [255, 256, 257, 340, 384, 512]
BATCHES = [1, 2, 7, 32, 128, 256, 1000, 4096]
FAMILIES = {
    "shared equalities": lambda m, b: with_rows(equalities, m, m + 40, b, True),
    "own equalities": lambda m, b: with_rows(subspace, m, m + 40, b, False),
    "own inequalities": lambda m, b: with_rows(inequalities, m, 2 + m // 8, b, False),
}


def swept(family, rows, size):
    batch = FAMILIES[family](rows, size)
    # A chip has only so much memory for the inputs and their gradients.
    most = 2**26 // sum(array.size for array in batch.own)
    return batch._replace(size=min(size, most))
