"""Checks a sharded batch against one device. `test_sharding.py` starts it."""

import contextlib
import gc
import re
import sys
from functools import partial

import jax

gc.disable()  # tracing makes many objects, and few cycles
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1] == "distributed" else 4)
if sys.argv[1] == "distributed":
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[3]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import optax  # noqa: E402
from paths import PROBLEMS, arguments, masked_gradients  # noqa: E402

import dykstra_jax as dj  # noqa: E402

rng = np.random.default_rng(0)
A = rng.normal(size=(9, 6))


def mixed(x, A, total):
    sets = dj.Polyhedron(A, upper=1) & dj.Affine(A[:2] + 1, jnp.stack([total, -total]))
    own = dj.FromProjection(optax.projections.projection_l2_ball, 1 + total)
    return dj.project(
        x, sets & own & dj.Preimage(lambda x: total * x[:4].reshape(2, 2), dj.PSD(-0.2))
    )


def shaped(x, A, total):
    curve = dj.project(jnp.repeat(x, 7), dj.NConvex(2) & dj.Box(upper=total))[::7]
    curve = dj.project(curve, dj.Monotone()) + dj.project(np.ones(6), dj.Ball(total))
    return curve + dj.project(x, dj.Cone(A), method=dj.Paired())


def filtered(x, A, total):
    metric = jnp.eye(6) + total * jnp.outer(x, x)
    rows = dj.Soft(dj.Polyhedron(A, upper=-total), 1 + total) & dj.Box(-1, 1)
    balls = dj.Soft(dj.Ball(total, axis=1), 0.3)
    x = dj.project(x, rows, metric=metric) + dj.project(x.reshape(2, 3), balls).ravel()
    return dj.project(x, dj.Soft(dj.Polyhedron(A, upper=total), 0.5) & dj.Ball())


def structured(x, A, total):
    market, held = dj.LowRank(total, jnp.tile(A[:, :2], (8, 1))), total / 30
    sets = dj.Simplex() & dj.Soft(dj.Box(held, held), 0.1)
    x = dj.project(jnp.zeros(72), sets, metric=market, linear=jnp.repeat(x, 12))[::12]
    sets = dj.LinearDynamics(A[:2, :2] / 3, A[:2, 2:3], 99 * x[:2]) & dj.Box(upper=99)
    costs = dj.BlockDiagonal((jnp.eye(2) + total, total))
    plan = dj.project((jnp.zeros((24, 2)), jnp.zeros((24, 1))), sets, metric=costs)
    return x + plan[1][:6, 0]


def explained(x, A, total):
    """A warm plan with a sparse function and a cost of zero, and an empty set."""
    rates = dj.Preimage(lambda plan: jnp.diff(plan[1], axis=0), dj.Box(-total, total))
    sets = dj.LinearDynamics(A[:2, :2] / 3, A[:2, 2:3], 9 * x[:2]) & rates
    rest, costs = (jnp.zeros((24, 2)), jnp.zeros((24, 1))), (jnp.arange(2) * total, 1)
    plan = dj.explain(rest, sets, weights=costs, init=jnp.full(71, total))
    rows = dj.explain(x, dj.Box(0, total) & dj.Hyperplane(1, 2))
    return plan.multipliers[0][:3].ravel() + rows.multipliers[0] + rows.conflict[0]


def entropic(x, A, total):
    project = partial(dj.project, metric=dj.KL(logits=True))
    caps = dj.Preimage(lambda x: x.sum(0), dj.Box(upper=0.6 + total))
    plan = project(x.reshape(2, 3), dj.Simplex(axis=1) & caps & dj.Box(upper=0.8))
    rows = dj.Soft(dj.Polyhedron(A, upper=total), 0.5) & dj.Simplex(total)
    shared = project(np.arange(6.0), dj.Simplex(total) & dj.Box(upper=0.2))
    cycles = project(x, dj.Halfspace(A[0], total), method=dj.Cyclic())
    return plan.ravel() + project(x, rows) + shared + cycles


def cyclic(x, A, total):
    rows = dj.Polyhedron(A, upper=total)
    key = jax.random.fold_in(jax.random.key(0), (100 * total).astype(jnp.int32))
    shuffled = dj.project(x, rows & dj.Ball(), method=dj.Cyclic(key=key))
    return shuffled + dj.project(x, rows, method=dj.Cyclic("certified"))


def check(project, modes, batch):
    def run(points, A, totals):
        layer = jax.vmap(project, (0, None, 0))
        values, pull_back = jax.vjp(layer, points, A, totals)
        return values, *pull_back(points)

    arguments = (2 * rng.normal(size=(batch, 6)), A, rng.uniform(0.1, 0.5, batch))
    expected = jax.jit(run)(*arguments)
    for mode in modes:
        print(mode, flush=True)
        check_mode(run, mode, arguments, expected)


def check_mode(run, mode, arguments, expected):
    batch = len(arguments[0])
    kind = (
        jax.sharding.AxisType.Explicit
        if "explicit" in mode
        else jax.sharding.AxisType.Auto
    )
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
    specs = (jax.P("batch"), jax.P(), jax.P("batch"))
    sharded = [
        jax.make_array_from_callback(
            a.shape, jax.NamedSharding(mesh, spec), a.__getitem__
        )
        for a, spec in zip(arguments, specs, strict=True)
    ]
    if mode == "shard_map":
        run = jax.shard_map(
            run, mesh=mesh, in_specs=specs, out_specs=(specs[0], *specs)
        )
    with contextlib.nullcontext() if "no context" in mode else jax.set_mesh(mesh):
        results = jax.jit(run)(*sharded)
    assert results[0].addressable_shards[0].data.shape == (batch // 4, 6)
    for result, reference in zip(results, expected, strict=True):
        for shard in result.addressable_shards:
            wanted = np.asarray(reference)[shard.index]
            np.testing.assert_allclose(shard.data, wanted, 1e-6, 1e-6, equal_nan=False)


def check_parameters(kind):
    """A box gathers no parameter, and every leaf keeps its sharding."""
    mesh = jax.make_mesh((4,), ("model",), axis_types=(kind,))
    specs = {"rows": jax.P("model"), "columns": jax.P(None, "model"), "small": jax.P()}
    params = {
        name: jax.device_put(rng.normal(size=(8, 12)), jax.NamedSharding(mesh, spec))
        for name, spec in specs.items()
    }
    feasible = dj.Box(0, 1) & dj.Preimage(lambda p: p["small"], dj.Ball())
    transform = dj.constrain(feasible)

    def step(params, state):
        updates, state = transform.update(params, state, params)
        return optax.apply_updates(params, updates), dj.project(params, feasible), state

    with jax.set_mesh(mesh):
        state = transform.init(params)
        compiled = jax.jit(step).lower(params, state).compile()
        *results, new_state = compiled(params, state)
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    assert new_state.state.shape == state.state.shape == (4 * 96,)
    for factor, result in zip((2, 1), results, strict=True):
        for name in ("rows", "columns"):
            assert result[name].sharding.is_equivalent_to(params[name].sharding, 2)
            expected = np.clip(factor * np.asarray(params[name]), 0, 1)
            np.testing.assert_allclose(result[name], expected, 0, 1e-15)


def check_path(name):
    """`pmap`, and `shard_map` without its checks or over part of a mesh.

    The shards take different numbers of steps, and one holds a failed example.
    """
    run, data = partial(masked_gradients, name), arguments()
    expected, kinds = jax.jit(run)(*data), jax.sharding.AxisType
    by_device = jax.pmap(run)(*(own.reshape(4, 2, *own.shape[1:]) for own in data))
    found = {"pmap": [own.reshape(8, *own.shape[2:]) for own in by_device]}
    for mode, kind, options, spec in [
        ("unchecked", kinds.Auto, {"check_vma": False}, jax.P("batch")),
        (
            "part, by entry",
            kinds.Auto,
            {"axis_names": {"batch"}},
            jax.P("batch", "rest"),
        ),
        ("part, explicit", kinds.Explicit, {"axis_names": {"batch"}}, jax.P("batch")),
    ]:
        print(mode, flush=True)
        specs = {"in_specs": jax.P("batch"), "out_specs": jax.P("batch")}
        with jax.set_mesh(jax.make_mesh((2, 2), ("batch", "rest"), (kind, kind))):
            placed = jax.device_put(data, (spec, jax.P("batch"), jax.P("batch")))
            found[mode] = jax.jit(jax.shard_map(run, **specs, **options))(*placed)
    for mode, results in found.items():
        for result, reference in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, reference, 1e-6, 1e-6, err_msg=mode)


def check_factorisations():
    """Every core runs a device, so a call of LAPACK that waits for one never ends."""
    mesh = jax.make_mesh((4,), ("batch",), (jax.sharding.AxisType.Auto,))
    points = rng.normal(size=(256, 20, 20))
    values, vectors = np.linalg.eigh((points + points.mT) / 2)
    expected = vectors * np.maximum(values, 0)[:, None] @ vectors.mT
    project, spec = jax.vmap(dj.PSD().project), jax.P("batch")
    points = jax.device_put(points, jax.NamedSharding(mesh, spec))
    local = jax.shard_map(project, mesh=mesh, in_specs=spec, out_specs=spec)
    for run in 10 * [jax.jit(project), jax.jit(local)]:
        np.testing.assert_allclose(run(points), expected, atol=1e-9)


if sys.argv[1] in PROBLEMS:
    check_path(sys.argv[1])
elif sys.argv[1] == "factorisations":
    check_factorisations()
elif sys.argv[1] == "parameters":
    check_parameters(getattr(jax.sharding.AxisType, sys.argv[2]))
elif sys.argv[1] == "distributed":
    check(mixed, ["automatic", "shard_map"], 8)
else:
    check(globals()[sys.argv[1]], sys.argv[2:], 96)
print("agrees")
