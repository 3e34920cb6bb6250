"""JAX's debugging modes, export, and the program that an accelerator would get."""

import collections
import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from helpers import PATHS, close, iterating

import dykstra_jax as dj
from dykstra_jax._constants import thresholds
from dykstra_jax._linalg import lapack, structured, threads
from dykstra_jax._runtime.platforms import choosing_for

SETS = {
    "box": lambda: dj.Box(0),
    "closed form": lambda: dj.Simplex() & dj.Box(upper=[0.6, 0.6, np.inf]),
    "iterated": lambda: dj.Polyhedron([[0, 1, 0], [1, 1, 0]], upper=0) & dj.Ball(0.5),
}
MODES = {
    "nans": lambda: [jax.debug_nans(), jax.disable_jit()],
    "infs": lambda: [jax.debug_infs()],
    "transfers": lambda: [jax.transfer_guard("disallow")],
}


@pytest.fixture(autouse=True)
def choices_of_every_platform(choices_of_a_cpu):
    with choosing_for(None):
        yield


@pytest.mark.sweep
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", SETS)
def test_a_healthy_call_trips_no_guard(name, mode):
    x0 = np.array([2.0, 1.0, -0.5])
    expected = dj.project(x0, SETS[name]())
    with contextlib.ExitStack() as stack:
        for context in MODES[mode]():
            stack.enter_context(context)
        results = dj.project(x0, SETS[name]()), dj.Projection(SETS[name]())(x0)
    close(results, [expected, expected])


def test_an_exported_solution_is_serialised():
    feasible, x0 = dj.Box(0, 1) & dj.Hyperplane([1, 1], 1), jnp.array([2.0, 0.5])
    transform = dj.constrain(feasible)

    @jax.jit
    def run(x0):
        state = transform.update(x0, transform.init(x0), x0)[1]
        return dj.solve(x0, feasible), dj.history(x0, feasible, 2), state

    stored = jax.export.export(run)(x0).serialize()
    solution, rows, state = jax.export.deserialize(stored).call(x0)
    close(solution.value, [1, 0])
    assert rows.value.shape == (2, 2)
    assert state.status == solution.status == dj.Status.CONVERGED


def polytope(rng, rows, columns):
    return dj.Polyhedron(rng.normal(size=(rows, columns)), upper=1)


def test_each_platform_gets_its_own_grouping(rng):
    project = jax.jit(jax.vmap(polytope(rng, 200, 5).project))

    def batches(platform):
        export = jax.export.export(project, platforms=[platform])
        module = export(jax.ShapeDtypeStruct((4096, 5), np.float32)).mlir_module()
        return set(
            map(int, re.findall(r"dot_general.*-> tensor<(\d+)x200xf32>", module))
        )

    with iterating():
        assert min(batches("cpu")) < 100
        assert min(batches("cuda") - {1, 2, 5, 200}) == 4096


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_an_accelerators_groups_and_chains(platform, rng, monkeypatch):
    """Little memory makes the finish queue here, as a large batch would there."""
    monkeypatch.setattr(thresholds, "MEMORY", 2**18)
    monkeypatch.setattr(thresholds, "SCRATCH", 2**17)
    rows, points = np.diff(np.eye(80), 4, axis=0), rng.normal(size=(100, 80))
    feasible = dj.Polyhedron(sp.csr_array(rows), lower=0) & dj.Box(-1, 1)
    monkeypatch.setattr(structured, "SMALL_SPARSE", 0)
    with iterating(), choosing_for(platform):
        values, pull_back = jax.vjp(jax.jit(jax.vmap(feasible.project)), points)
        (gradients,) = pull_back(points[::-1])
    for i in (0, 50, 99):
        x = np.asarray(values[i])
        normals = np.vstack([-rows, np.eye(80), -np.eye(80)])
        slack = np.repeat([0, 1], [76, 160]) - normals @ x
        face = normals[slack < 1e-9]
        assert slack.min() > -1e-8
        assert scipy.optimize.nnls(face.T, points[i] - x, maxiter=10**4)[1] < 1e-6
        along = scipy.linalg.null_space(face)
        close(gradients[i], along @ along.T @ points[99 - i], 1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_an_accelerators_scans_serve_short_and_long_runs_at_once(platform, rng):
    grid = np.linspace(-1, 1, 33)
    points = np.stack([grid**2, -(grid**2), -grid, rng.normal(size=33)])
    for feasible, order in [(dj.Monotone(), 1), (dj.NConvex(2), 2)]:
        with choosing_for(platform):
            values = jax.jit(jax.vmap(feasible.project))(points)
        rows = np.diff(np.eye(33), order, axis=0)
        for x, x0 in zip(values, points, strict=True):
            close(x, x0 + rows.T @ scipy.optimize.nnls(rows.T, -x0, maxiter=999)[0])


def lowered_for(platform, feasible, *shape):
    """Value and gradient for a batch of points, and of the arrays of `feasible`."""

    def loss(x0, *arrays):
        return jnp.sum(feasible(*arrays).project(x0) ** 2)

    gradient = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    export = jax.export.export(gradient, platforms=[platform])
    return export(*(jax.ShapeDtypeStruct(own, float) for own in shape)).mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
def test_one_trace_gives_each_platform_its_own_choices(path):
    def loss(x0, A):
        return jnp.sum(dj.project(x0, dj.Polyhedron(A, upper=1)) ** 2)

    def operations(gradient, platform):
        shapes = [jax.ShapeDtypeStruct(own, float) for own in [(600, 4), (600, 12, 4)]]
        module = jax.export.export(gradient, platforms=[platform])(
            *shapes
        ).mlir_module()
        kinds = r"stablehlo\.(while|gather|scatter|dot_general|custom_call|bitcast\w+)"
        return collections.Counter(re.findall(kinds, module))

    gradient, found = jax.jit(jax.vmap(jax.value_and_grad(loss))), []
    with PATHS[path]():
        for platform, choices in [("cpu", "cpu"), ("cuda", "gpu"), ("tpu", "tpu")]:
            found.append(operations(gradient, platform))
            with choosing_for(choices):
                assert found[-1] == operations(gradient, platform)
    assert found[0] != found[1] != found[2]


@pytest.mark.slow
def test_nested_batches_and_tangents_reach_what_waits_for_lowering(rng):
    feasible, points = polytope(rng, 30, 14), rng.normal(size=(3, 40, 14))
    project = jax.vmap(jax.vmap(feasible.project), in_axes=1, out_axes=1)

    def both(points):
        return jax.jvp(project, (points,), (points[::-1],))

    with iterating():
        results = jax.jit(both)(points)
        with choosing_for("cpu"):
            close(results, jax.jit(both)(points), 1e-12)


@pytest.mark.slow
def test_a_tpu_gets_no_batched_factorisation():
    """Its compiler refuses some: 84 rows in a batch of 256, for one."""

    def feasible(A, b):
        return dj.Affine(A, b) & dj.Box(-1, 1)

    shapes = (256, 124), (256, 84, 124), (256, 84)
    library = r"cholesky|triangular_solve|svd|potrf|Qr|Eigh"
    assert re.search(library, lowered_for("cuda", feasible, *shapes))
    assert not re.search(library, lowered_for("tpu", feasible, *shapes))


def test_a_tpus_active_set_reads_no_bits_of_a_float64():
    def feasible(A):
        return dj.Polyhedron(A, upper=1)

    shapes, bits = ((64, 4), (64, 12, 4)), r"bitcast_convert.*f64"
    assert re.search(bits, lowered_for("cuda", feasible, *shapes))
    assert not re.search(bits, lowered_for("tpu", feasible, *shapes))


def test_a_symbolic_batch_has_bounded_memory(rng):
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 1000"), float)
    project = jax.jit(lambda points, sets: jax.vmap(sets.project)(points))
    feasible = polytope(rng, 1000, 1000)
    exported = jax.export.export(jax.jit(lambda points: project(points, feasible)))(
        symbolic
    )
    compiled = jax.jit(exported.call).lower(np.zeros((1024, 1000))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3e8


@pytest.mark.slow
def test_a_symbolic_batch_has_the_right_values(rng):
    feasible = dj.Polyhedron([[0, 1], [1, 1]], upper=0)
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), float)
    call = jax.export.export(jax.jit(jax.vmap(feasible.project)))(symbolic).call
    sizes = rng.uniform(1, 2, (300, 1))
    close(call(sizes * [2, 1]), sizes * [0.5, -0.5])


@pytest.mark.slow
@pytest.mark.parametrize("cores", [2, 64])
def test_no_machine_gets_a_large_batch_of_lapack(cores, monkeypatch, rng):
    def turn(A, x0, metric):
        def loss(A):
            return dj.project(x0, dj.Span(A), metric=metric)[0]

        return jax.jvp(jax.grad(loss), (A,), (A[::-1],))[1]

    def compiled(cores):
        monkeypatch.setattr(threads, "usable_cores", lambda: cores)
        jax.clear_caches()
        program = jax.jit(jax.vmap(jax.vmap(turn))).lower(*data).compile()
        calls = [line for line in program.as_text().splitlines() if '="lapack' in line]
        shapes = [re.search(r"f64\[([\d,]+)\]", line)[1].split(",") for line in calls]
        return program, max(np.prod(np.int64(shape[:-2])) for shape in shapes)

    metrics = np.eye(16) * rng.uniform(1, 2, (20, 50, 16, 1))
    data = rng.normal(size=(20, 50, 16, 8)), rng.normal(size=(20, 50, 16)), metrics
    program, largest = compiled(cores)
    assert largest <= thresholds.LAPACK_TASK // 8**3
    close(program(*data)[-1, -1], jax.jit(turn)(*(a[-1, -1] for a in data)), 1e-8)


def test_nested_batches_share_the_calls_that_stand_abreast(monkeypatch, rng):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    matrices = rng.normal(size=(19, 3, 20, 20))
    matrices += matrices.mT
    nested = jax.jit(jax.vmap(jax.vmap(lambda matrix: lapack.eigen(matrix)[0])))
    program = nested.lower(matrices).compile()
    assert 3 < program.as_text().count('="lapack') <= 2 * thresholds.CALLS_ABREAST
    close(program(matrices), np.linalg.eigvalsh(matrices), 1e-10)


def test_few_cores_decompose_a_batch_of_matrices_in_turns(monkeypatch, rng):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    jax.clear_caches()
    points = rng.normal(size=(50, 20, 20))
    program = jax.jit(jax.vmap(dj.PSD().project)).lower(points).compile()
    calls = [line for line in program.as_text().splitlines() if '="lapack' in line]
    assert calls and not any("f64[50," in line for line in calls)
    values, vectors = np.linalg.eigh((points + points.mT) / 2)
    close(program(points), vectors * np.maximum(values, 0)[:, None] @ vectors.mT)
