"""A small call outside every transformation compiles only the stages that it needs."""

import itertools
from unittest import mock

import cvxpy as cp
import jax
import numpy as np
import pytest
from helpers import RETRACING, close, cvxpy_projection, iterating, status

import dykstra_jax as dj
from dykstra_jax._paths.base import Wanted
from dykstra_jax._pipeline import eager, whole

POINT = np.array([2.0, 0.3, -1.0])


def feasible():
    return dj.Box(0, 1) & dj.Hyperplane(np.ones(3), 1.5) & dj.Ball(1.0)


def expected(x0):
    return cvxpy_projection(
        x0, lambda x: [x >= 0, x <= 1, x.sum() == 1.5, cp.norm(x) <= 1]
    )


@pytest.fixture
def whole_programs():
    """Stands between an eager call and the whole program, and counts."""
    spy = mock.Mock(side_effect=lambda program, call: program(call))
    programs = {
        wanted: lambda call, own=own: spy(own, call)
        for wanted, own in eager._WHOLE.items()
    }
    with mock.patch.dict(eager._WHOLE, programs):
        yield spy


def test_an_easy_problem_needs_only_the_draft(whole_programs, rng):
    for x0 in [POINT, *rng.normal(size=(5, 3))]:
        with jax.transfer_guard_device_to_host("disallow"):
            solution = dj.solve(x0, feasible())
        assert solution.converged
        close(solution.value, expected(x0), 1e-6)
    close(dj.project(POINT, feasible()), expected(POINT), 1e-6)
    assert not whole_programs.called


def test_a_draft_reports_what_the_whole_program_does():
    draft, jitted = (run(POINT, feasible()) for run in (dj.solve, jax.jit(dj.solve)))
    assert jax.tree.structure(draft) == jax.tree.structure(jitted)
    for ours, theirs in zip(*map(jax.tree.leaves, (draft, jitted)), strict=True):
        assert ours.dtype == theirs.dtype
        close(ours, theirs, 1e-9)


def test_bad_input_and_a_plain_contradiction_are_final(whole_programs):
    assert status(dj.solve(POINT * np.nan, feasible())) == ["INVALID_INPUT"]
    assert status(dj.solve(POINT, feasible() & dj.Box(2, 3))) == ["INFEASIBLE"]
    assert not whole_programs.called


@pytest.mark.slow
def test_a_set_that_is_just_empty_is_proved_so():
    assert status(dj.solve(POINT, feasible() & dj.Ball(0.85))) == ["INFEASIBLE"]


def test_a_far_point_gets_its_second_round(whole_programs):
    x = expected(POINT)
    solution = dj.solve(x + 1e9 * (POINT - x), feasible())
    assert solution.converged and whole_programs.call_count == 1
    close(solution.value.sum(), 1.5, 1e-6)
    close(np.linalg.norm(solution.value), 1, 1e-6)


def test_a_hard_problem_gets_the_finish(whole_programs, rng):
    rows, x0 = np.diff(np.eye(30), 4, axis=0), rng.normal(size=30)
    with iterating():
        solution = dj.solve(x0, dj.Polyhedron(rows, lower=0))
    assert solution.converged and whole_programs.call_count == 1
    close(solution.value, cvxpy_projection(x0, lambda x: [rows @ x >= 0]), 1e-6)


@pytest.mark.parametrize(
    ("size", "rows", "options"),
    [
        pytest.param(65, 1, {}, id="many entries"),
        pytest.param(20, 500, {}, id="many rows"),
        pytest.param(3, 1, {"method": dj.Cyclic()}, id="a slow method"),
        pytest.param(3, 1, {"max_steps": 5}, id="a limit"),
    ],
)
def test_what_would_run_slowly_takes_no_draft(size, rows, options, rng):
    sets = dj.Polyhedron(rng.normal(size=(rows, size)), upper=1) & dj.Ball(1.0)
    stop = mock.Mock(side_effect=InterruptedError)
    with (
        mock.patch.dict(eager._WHOLE, {Wanted.REPORT: stop}),
        pytest.raises(InterruptedError),
    ):
        dj.solve(np.ones(size), sets, **options)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap, jax.checkpoint])
def test_a_transformation_gets_one_pure_program(transform):
    """Even where the call's own arguments are concrete."""

    def function(y):
        return (y * dj.project(POINT, dj.Simplex())).sum()

    with mock.patch.object(eager, "_draft", side_effect=AssertionError):
        result = transform(function)(np.ones(3))
    close(result, [1, 0, 0] if transform is jax.grad else 1)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_point_on_a_mesh_takes_no_draft(kind):
    mesh = jax.make_mesh((1,), ("a",), axis_types=(jax.sharding.AxisType[kind],))
    x0 = jax.device_put(POINT, jax.NamedSharding(mesh, jax.P("a")))
    with mock.patch.object(eager, "_draft", side_effect=AssertionError):
        close(dj.project(x0, dj.Simplex()), [1, 0, 0])


def test_new_values_trace_nothing(rng):
    spy = mock.Mock(wraps=whole.solve_lowered)
    with RETRACING(object()), mock.patch.object(eager, "solve_lowered", spy):
        for total, x0 in itertools.product([1.0, 2.0], rng.normal(size=(2, 3))):
            close(dj.project(x0, dj.Simplex(total)).sum(), total)
    assert spy.call_count == 1
