"""What `compile_for_accelerators.py` compiles, and `check_gpu.py` runs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from batches import Batch, Uniform, points
from catalogue import CATALOGUE, MATRIX
from helpers import METHODS, random_metric
from jax.experimental.sparse import BCOO

import dykstra_jax as dj

rng = np.random.default_rng(0)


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
    n
    for n in CATALOGUE
    if n not in [*MATRIX_SETS, *LINEAR_SETS, *MAPPED_SETS, *CONES, "Nonlinear"]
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
    places = zip([0, 1, 1, 2], built(MATRIX_SETS, shared), strict=True)
    sets = [dj.Preimage(lambda x, i=i: x[i], member) for i, member in places]
    return dj.project(own[0], sets, weights=own[1])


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
    def entries(start, shape, x):
        return x[start : start + np.prod(shape)].reshape(shape)

    places = zip([0, 7, 23], MAPPED_SETS, built(MAPPED_SETS, shared), strict=True)
    sets = [
        dj.Preimage(functools.partial(entries, start, CATALOGUE[name].shape), member)
        for start, name, member in places
    ]
    return dj.project(own[0], sets)


def cones(own, shared):
    return [dj.project(own[0], cone) for cone in built(CONES, shared)]


def subspace(own, shared):
    x0, b, A = own + shared
    return dj.project(x0, dj.Affine(A, b))


def weighted_subspace(own, shared):
    return dj.project(own[0], dj.Affine(*shared), weights=own[1])


def equalities(own, shared):
    x0, b, A = own + shared
    return dj.project(x0, dj.Affine(A, b) & dj.Box(-1, 1))


def inequalities(own, shared):
    x0, b, A = own + shared
    return dj.project(x0, dj.Polyhedron(A, upper=b))


def with_rows(project, rows, columns, size, is_shared, **options):
    own, matrix = (*points(columns), Uniform(rows, 0.3, 0.2)), Uniform((rows, columns))
    if is_shared:
        return Batch(project, size, own, (matrix.draw(rng),), **options)
    return Batch(project, size, (*own, matrix), **options)


def banded(own, _):
    """Wide enough for the chain's blocks to be factorised by a library."""
    x0, b = own
    band = sp.diags_array([1.0] * 7, offsets=range(7), shape=(b.size, x0.size))
    return dj.project(x0, dj.Polyhedron(band, upper=b) & dj.Box(0, 1))


def sparse_metric(own, shared):
    pattern = sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(300, 300)).tocoo()
    with jax.ensure_compile_time_eval():
        indices = jnp.stack([pattern.row, pattern.col], axis=1)
    values = jnp.where(pattern.row == pattern.col, 3, -shared[0])
    metric = BCOO((values, indices), shape=pattern.shape)
    return dj.project(own[0], dj.Box(0, 1), metric=metric)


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


def explained_plan(own, shared):
    """From a warm start, with a limit on the rate, and states that have no cost."""
    (start, init), (A, B, costs) = own, shared
    rest = jnp.zeros((30, 4), start.dtype), jnp.zeros((30, 2), start.dtype)
    rates = dj.Preimage(lambda plan: jnp.diff(plan[1], axis=0), dj.Box(-0.01, 0.01))
    sets = dj.LinearDynamics(A, B, start) & rates
    weights = jnp.pad(costs, (0, 2)), 1.0
    report = dj.explain(rest, sets, weights=weights, init=init)
    return report.solution.value, report.multipliers


def matrix_free(own, _):
    smooth = dj.Preimage(lambda x: x - jnp.roll(x, 1), dj.Ball(own[1]))
    return dj.project(own[0], smooth & dj.Box(0, 1))


def nonlinear_horizon(own, shared):
    """A pendulum with a limit on its torque. Its rows are a band."""

    def defects(plan, start, gravity):
        angles, speeds = jnp.vstack([start, plan[:-1, :2]]).T
        change = jnp.stack([speeds, plan[:, 2] - gravity * jnp.sin(angles)], axis=1)
        return plan[:, :2] - jnp.stack([angles, speeds], axis=1) - 0.1 * change

    limits = np.array([[np.inf, np.inf, 0.5]])
    dynamics = dj.Nonlinear(defects, dj.Box(0, 0), own[1], shared[0])
    return dj.project(own[0], dynamics & dj.Box(-limits, limits))


def nonlinear_field(own, _):
    """Its curvature is known only by its products."""
    energy = dj.Nonlinear(lambda x: jnp.mean(x**2 + x**4), dj.Box(own[1], own[1]))
    return dj.project(own[0], energy & dj.Hyperplane(1, 0))


def papers(own, shared):
    sets = dj.Polyhedron(shared[0], upper=1) & dj.Box(-1, 1)
    # The methods share one rule for the derivative, which is compiled once.
    names = ["no finish", "simultaneous", "paired"]
    values = [dj.project(own[0], sets, method=METHODS[name]) for name in names]
    shuffled = dj.Cyclic(key=jax.random.key(0))
    values.append(dj.project(own[0], sets, method=shuffled))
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


PROGRAMS = {
    "entropic plans": Batch(entropic_plans, 64, points((4, 4), (64, 64))),
    "entropic router": Batch(
        entropic_router,
        8,
        (*points((256, 8)), Uniform(20, 1, 0.5)),
        (np.full(8, 65.0), rng.normal(size=(6, 20))),
    ),
    "a subspace for each example": with_rows(subspace, 8, 20, 256, False),
    "cones": Batch(cones, 256, points(6), parameters(CONES)),
    "mapped sets": Batch(mapped_sets, 32, points(29), parameters(MAPPED_SETS)),
    "matrix sets": Batch(
        matrix_sets,
        64,
        (Uniform((3, *MATRIX)), Uniform((3, *MATRIX), 1, 0.5)),
        parameters(MATRIX_SETS),
    ),
    "chain": Batch(banded, 32, (Uniform(1100, 0.5), Uniform(1094, 3, 0.5))),
    "a sparse metric": Batch(
        sparse_metric, 16, points(300), (np.linspace(0.5, 1.2, 898),)
    ),
    "a plan": Batch(
        plan,
        16,
        points(4, (30, 4)),
        (
            0.8 * np.eye(4) + 0.2 * np.eye(4, k=1),
            rng.normal(size=(4, 2)),
            random_metric(rng, 4),
            random_metric(rng, 2),
        ),
    ),
    "a plan, explained": Batch(
        explained_plan,
        16,
        (*points(4), Uniform(178, 0, 0.1)),
        (0.8 * np.eye(4) + 0.2 * np.eye(4, k=1), np.eye(4, 2, -2) + 0.1, np.ones(2)),
    ),
    "a portfolio": Batch(
        portfolio,
        16,
        (Uniform(200, 0, 0.05), Uniform(200, 0.005, 0.004)),
        (rng.uniform(0.5, 1.5, 200), 0.3 * rng.normal(size=(200, 5))),
    ),
    "closed forms": Batch(
        closed_forms,
        128,
        points(*(CATALOGUE[name].shape for name in CLOSED_FORMS), 200),
        parameters(CLOSED_FORMS),
    ),
    "linear sets": Batch(
        linear_sets,
        128,
        (*points(6, (8, 6)), Uniform((6, 6), np.eye(6), 0.1), Uniform((), 0, 0.1)),
        parameters(LINEAR_SETS),
    ),
    "a layer of a small polyhedron": Batch(
        layers, 128, points(3, (5, 3)), dtypes=("float64", "float32")
    ),
    "the papers' methods": Batch(papers, 32, points(6), (rng.normal(size=(4, 6)),)),
    "matrix-free": Batch(matrix_free, 32, (Uniform(5000, 0.5), Uniform((), 30, 3))),
    "a nonlinear horizon": Batch(
        nonlinear_horizon, 16, (Uniform((30, 3)), Uniform(2)), (np.array(2.0),)
    ),
    "a nonlinear field": Batch(
        nonlinear_field, 16, (Uniform(5000), Uniform((), 1, 0.3))
    ),
    "equalities, 84 rows, sharded under jit": with_rows(
        equalities, 84, 124, 1024, True, spread="jit"
    ),
    "inequalities, under shard_map": with_rows(
        inequalities, 12, 4, 4096, False, spread="shard_map"
    ),
    "wide equalities under own weights": Batch(
        weighted_subspace,
        4096,
        (*points(1000), Uniform(1000, 1, 0.5)),
        (rng.normal(size=(4, 1000)), rng.normal(size=4)),
        most_bytes=8 * 10**8,  # about what a CPU needs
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
    most = 2**26 // sum(int(np.prod(own.shape)) for own in batch.own)
    return batch._replace(size=min(size, most))
