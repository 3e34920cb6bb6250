"""A function with few entries in each row is read as the sparse matrix that it is."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import checked_value, close, core_plan, simplified_parts, status
from jax.experimental import sparse
from jax.scipy.signal import convolve2d

import dykstra_jax as dj
from dykstra_jax._linalg.operators import Sparse
from dykstra_jax._linalg.sparsity import entries_of, support_of
from dykstra_jax._linear_solvers.tiled import TiledSolver
from dykstra_jax._solve import as_call, clean_options

EDGES = np.random.default_rng(0).integers(0, 10, (2, 14))
KERNEL = np.random.default_rng(1).normal(size=(3, 3))
SLOPES = np.diff(np.eye(10), axis=0)
FUNCTIONS = {
    "difference": lambda x: jnp.diff(x, axis=0, prepend=0),
    "second difference": lambda x: jnp.diff(x, 2, append=x[:, :1]),
    "roll": lambda x: jnp.roll(x, 1, 0) - 2 * x + jnp.roll(x, -3),
    "gradient": lambda x: tuple(jnp.gradient(x)),
    "pad": lambda x: jnp.pad(x, 1)[2:] - jnp.pad(x, 1, "edge")[:-2],
    "broadcast": lambda x: x - x[:1] - x[:, 2, None] + jnp.tile(x[0], (10, 1)),
    "each step": lambda x: x[1:, :3] - x[:-1, :3] @ KERNEL,
    "einsum": lambda x: jnp.einsum("kij,kj->ik", jnp.stack([KERNEL] * 10), x[:, :3]),
    "dense band": lambda x: (SLOPES @ x, x[:, 0] @ SLOPES.T),
    "sparse matrix": lambda x: MATRIX @ x,
    "convolution": lambda x: convolve2d(x, KERNEL, "same"),
    "strided": lambda x: jax.lax.conv_general_dilated(
        x.reshape(1, 4, 30),
        jnp.stack([KERNEL[:2]] * 4),
        (2,),
        [(3, 1)],
        None,
        (2,),
        feature_group_count=2,
    ),
    "edges": lambda x: x[EDGES[0]] - x[EDGES[1]],
    "segments": lambda x: jax.ops.segment_sum(x[EDGES[0]], EDGES[1], 10),
    "updates": lambda x: x.at[1:].add(x[:-1]).at[0, 0].set(x[3, 3]),
    "slice update": lambda x: x + jax.lax.dynamic_update_slice(x, x[:2], (4, 0)),
    "where": lambda x: jnp.where(np.eye(10, 12) > 0, x[::-1], x) + x[:, ::-1],
}
with jax.enable_x64(True):
    MATRIX = sparse.BCOO.fromdense(SLOPES)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_entries_are_the_jacobian(name):
    def flat(x):
        image = FUNCTIONS[name](x.reshape(10, 12))
        return jnp.concatenate([own.ravel() for own in jax.tree.leaves(image)])

    @eqx.filter_jit
    def matrix(call):
        space = call.space()
        operator = call.sets[0]._lowered(space)[0].operator
        support = support_of(operator)
        assert support.row_counts.max() <= 9
        return Sparse.of(support, entries_of(operator, support, space.zero)).dense(
            space.zero
        )

    call = as_call(
        jnp.zeros((10, 12)),
        dj.Preimage(FUNCTIONS[name], dj.NonNegative()),
        clean_options(),
    )
    close(matrix(call), jax.jacobian(flat)(jnp.zeros(120)), 1e-14)


def plan(start, limit, terminal, rate, **options):
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    sets = [dj.LinearDynamics(A, B, start), dj.Box(-9, 9), rate(limit), terminal]
    return dj.solve((np.zeros((40, 2)), np.zeros((40, 1))), sets, **options)


def by_function(limit):
    return dj.Preimage(lambda z: jnp.diff(z[1], axis=0) / limit, dj.Box(-1, 1))


def by_matrix(limit):
    rows = sp.hstack(
        [sp.csr_array((39, 80)), sp.csr_array(np.diff(np.eye(40), axis=0))]
    )
    return dj.Polyhedron(rows, -limit, limit)


WEDGE = dj.Preimage(lambda z: z[0][-1], dj.Polyhedron([[1, 1], [1, -1]], -0.01, 0.01))
COSTS = {
    "weights": (np.array([1, 0.1]), np.array([0.01])),
    "metric": dj.BlockDiagonal((np.diag([1, 0.1]), np.eye(1) / 100)),
}


@pytest.mark.parametrize("rate", [by_function, by_matrix])
@pytest.mark.parametrize("cost", COSTS)
def test_every_spelling_of_a_plan_takes_one_narrow_band(cost, rate):
    found = core_plan(
        lambda start: plan(start, 0.2, WEDGE, rate, **{cost: COSTS[cost]}), jnp.ones(2)
    )
    assert isinstance(found.solver, TiledSolver)
    assert found.solver.is_exact
    assert found.solver.tiling.width <= 6


@pytest.mark.slow
def test_such_a_plan_and_its_derivatives(rng):
    def controls(rate, cost, arguments):
        return plan(*arguments, WEDGE, rate, **{cost: COSTS[cost]}).value[1]

    arguments = np.array([1.0, 0.3]), 0.2
    found = checked_value(
        lambda own: controls(by_function, "weights", own), arguments, rng, 1
    )
    close(found, controls(by_matrix, "metric", arguments))


def divergence(field):
    return jnp.diff(field[0], axis=0)[:, :-1] + jnp.diff(field[1], axis=1)[:-1]


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_field_without_divergence(x64, rng):
    field, slopes = (
        rng.normal(size=(2, 24, 24)),
        sp.csr_array(np.diff(np.eye(24), axis=0)),
    )
    rows = sp.hstack([sp.kron(slopes, sp.eye(23, 24)), sp.kron(sp.eye(23, 24), slopes)])
    expected = dj.project(field, dj.Affine(rows, 0) & dj.Box(-1, 1))
    with jax.enable_x64(x64):
        found = dj.solve(field, dj.Preimage(divergence, dj.Box(0, 0)) & dj.Box(-1, 1))
    assert (status(found), found.num_steps < 30) == (["CONVERGED"], True)
    close(found.value, expected, 1e-8 if x64 else 1e-5)


def test_a_small_or_dense_function_stays_as_it_is():
    for f, size in [(jnp.diff, 20), (jnp.cumsum, 200)]:
        ((_, stack),) = simplified_parts(jnp.zeros(size), dj.Preimage(f, dj.Box(0, 1)))
        assert not isinstance(stack.blocks[0].operator, Sparse)
