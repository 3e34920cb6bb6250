"""A slice of the generated test. `campaign.py` runs it at length."""

from functools import partial

import jax
import numpy as np
import pytest
from generated import checks
from generated.kinds import KINDS
from generated.programs import (
    ENTROPIC,
    NONLINEAR,
    STRUCTURED,
    Program,
    Result,
    Term,
    flat,
    random_program,
)
from generated.sample import BOX, ROWS, SAMPLE, SOFT_BOX
from helpers import close, cvxpy_projection, iterating, status

import dykstra_jax as dj

PROGRAMS = SAMPLE | {
    "a GPU's active set": Program(
        (ROWS, BOX), 4, "float32", is_warm=True, platform="gpu"
    ),
    "a TPU's active set": Program(
        (ROWS, SOFT_BOX), 4, metric="metric", platform="tpu", has_linear=True
    ),
    "a TPU's iteration": Program(
        (ROWS, Term("Affine"), BOX), 9, "float32", path="iterating", platform="tpu"
    ),
}


@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", PROGRAMS)
def test_planted_answers_and_derivatives(name):
    faults, tally = checks.check(PROGRAMS[name], seed=0, count=150)
    assert not faults
    assert tally["open"] <= 10
    assert tally["derivatives"] >= 40


def test_the_campaign_reaches_every_kind_and_option():
    seeds = *range(STRUCTURED - 200, STRUCTURED + 20), *range(ENTROPIC, ENTROPIC + 9)
    seeds = *seeds, NONLINEAR
    programs = list(map(random_program, seeds))
    assert {"KL", "logits"} < {program.metric for program in programs}
    terms = [term for program in programs for term in program.terms]
    assert {term.kind for term in terms} == set(KINDS)
    assert {term.power for term in terms} == {0, 1, 2}
    for field in Program._fields[1:]:
        assert len({getattr(program, field) for program in programs}) > 1


def test_planted_answers_are_cvxpys():
    program = Program((ROWS, BOX), 4, metric="weights")
    problems = [checks.problem_of(program, 0, index) for index in range(40)]
    plain = [p for p in problems if p.unit == 1 and p.movement < 9 and p.condition < 99]
    assert len(plain) > 3
    for problem in (p for p in plain if not p.is_empty and p.data[0][0].min() > -99):
        x0, weights, (((A, *limits), *_), (box, *_)) = problem.data[0]
        rows, bounds = np.vstack([A, np.eye(4)]), np.hstack([limits, box])
        bounds = np.clip(
            bounds / (lengths := np.abs(rows).sum(1) + ~rows.any(1)), -99, 99
        )
        rows = rows / lengths[:, None]

        def demands(x, rows=rows, bounds=bounds):
            return [rows @ x >= bounds[0], rows @ x <= bounds[1]]

        found = cvxpy_projection(x0, demands, weights / weights.max())
        np.testing.assert_allclose(found, problem.x[0], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "spoil"),
    [
        ("verdict", lambda r: r._replace(status=np.int32(dj.Status.INFEASIBLE))),
        ("violation", lambda r: r._replace(x=r.x + 1e-4)),
        ("value", lambda r: r._replace(x=np.roll(r.x, 1))),
        ("forward derivative", lambda r: r._replace(speed=1.01 * r.speed)),
        ("gradient", lambda r: r),
    ],
)
def test_the_checks_can_fail(kind, spoil):
    program = Program((Term("Simplex"),), 4)
    problem = checks.problem_of(program, 0, 1)
    no_gradient = jax.tree.map(np.zeros_like, problem.data[1])
    right = Result(problem.x[0], 0, None, problem.x[1], no_gradient, no_gradient)
    assert checks.fault_in(program, problem, spoil(right), np.arange(4.0))[0] == kind


@pytest.mark.slow
def test_a_derivative_that_is_a_small_difference_of_large_forces():
    terms = Term("DoublyStochastic"), Term("Simplex", via="dense")
    program = Program((*terms, Term("Polyhedron", via="scaled")), 16, "float32")
    problem = checks.problem_of(program, 1013, 730)
    data, speeds = jax.tree.map(np.float32, problem.data[:2])
    with iterating():
        _, speed = jax.jit(partial(jax.jvp, lambda data: program.solve(data).value))(
            (data,), (speeds,)
        )
    close(speed, problem.x[1], checks.DERIVATIVE_TOL["float32"])


def test_multipliers_that_rounding_holds_still_prove_no_conflict():
    terms = Term("FromProjection"), Term("Polyhedron", 2), Term("Simplex", via="dense")
    program = Program(terms, 4, "float32", path="simultaneous")
    problem = checks.problem_of(program, 2065, 118)
    data = jax.tree.map(lambda a: np.float32([a, a]), problem.data[0])
    assert not problem.is_empty
    assert "INFEASIBLE" not in status(jax.jit(jax.vmap(program.solve))(data))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "index"),
    [
        pytest.param(3037, 860, id="a far point excuses no dependent row"),
        pytest.param(3047, 1344, id="a repeated hard row frees no soft one"),
    ],
)
def test_active_set_in_float32(seed, index):
    program = random_program(seed)
    problem = checks.problem_of(program, seed, index)
    data, speeds = jax.tree.map(lambda a: np.float32([a, a]), problem.data[:2])
    solve = jax.vmap(lambda data: flat(program.solve(data).value))
    x, speed = jax.jit(partial(jax.jvp, solve))((data,), (speeds,))
    close(x[0], problem.x[0], checks.PROMISE["float32"])
    close(speed[0], problem.x[1], checks.DERIVATIVE_TOL["float32"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "indices"),
    [
        pytest.param(10004, [32, 149], id="idle springs and implied rows on a face"),
        pytest.param(22009, [39, 52], id="rows whose length is a power of two"),
        pytest.param(10024, [6, 43], id="a linear term leads to an offset apex"),
        pytest.param(5011, [746], id="masks beside weights"),
        pytest.param(5046, [46, 125], id="an answer of zero on an offset subspace"),
        pytest.param(5024, [91, 390], id="a cone's generators are no lengths"),
        pytest.param(30020, [24, 113], id="a feasible start beside tiny soft rows"),
        pytest.param(30045, [14, 32, 71], id="on the boundary of a user's set"),
    ],
)
def test_problems_that_the_campaign_found(seed, indices):
    check_problems(random_program(seed, "cpu"), seed, indices)


@pytest.mark.slow
def test_sums_that_repeat_each_other_beside_other_rows_under_kl():
    program = random_program(22013)._replace(is_warm=False, in_scan=False)
    check_problems(program, 22013, [82, 174, 213, 267])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "indices"),
    [
        pytest.param(22067, [4], id="rows that cancel an offset move no bound"),
        pytest.param(22065, [75], id="springs beside a subspace"),
    ],
)
def test_problems_that_the_campaign_found_under_kl(seed, indices):
    check_problems(random_program(seed), seed, indices)


@pytest.mark.slow
def test_a_rounded_offset_proves_no_conflict_under_kl():
    check_problems(random_program(22067, "cpu"), 22067, [48, 88], may_be_open=2)


@pytest.mark.slow
def test_steps_with_no_core_that_end_on_nearly_dependent_rows():
    check_problems(random_program(5029, "cpu"), 5029, [1205], may_be_open=1)


@pytest.mark.slow
def test_a_tie_in_an_l1_ball_is_broken_once_for_both_precisions():
    """Each unit rounds the multipliers, which dwarf x, in another way."""
    program = SAMPLE["a portfolio"]._replace(dtype="float32", platform="gpu")
    problem = checks.problem_of(program, 0, 66)
    units = np.random.default_rng(0).uniform(0.5, 2, 2000)

    def in_units(x0, objective, sets):
        each = partial(jax.tree.map, lambda a: np.float32(np.multiply.outer(units, a)))
        metric = jax.tree.map(lambda a: np.float32([a] * units.size), objective[0])
        return each(x0), (metric, each(objective[1])), each(sets)

    data, speeds = (in_units(*own) for own in problem.data[:2])
    with program.compiled():
        solve = jax.vmap(lambda data: program.solve(data).value)
        _, speed = jax.jit(partial(jax.jvp, solve))((data,), (speeds,))
    close(speed / np.float32(units[:, None]), [problem.x[1]] * units.size, 1e-3)


def check_problems(program, seed, indices, may_be_open=0):
    problems = [checks.problem_of(program, seed, index) for index in indices]
    results = checks.results_of(program, problems, seed)
    faults, tally = checks.faults_in(program, problems, *results)
    assert not faults
    assert tally["open"] <= may_be_open


@pytest.mark.slow
def test_a_warm_start_at_a_huge_cap_that_hard_rows_cancel():
    program = random_program(4033)
    problem = checks.problem_of(program, 4033, 1102)
    data = jax.tree.map(np.float32, problem.data[0])
    starts = np.float32(np.outer([-1, 1], np.eye(13)[-1]))
    solutions = jax.jit(jax.vmap(partial(program.solve, data)))(starts)
    assert status(solutions) == 2 * ["CONVERGED"]
    for x in np.asarray(jax.vmap(flat)(solutions.value)):
        close(x / problem.scale, problem.x[0] / problem.scale, 1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("seed", "index"),
    [
        pytest.param(5011, 1340, id="weights excuse no row beside a mask"),
        pytest.param(5024, 62, id="a far point hides no violation of a costly set"),
    ],
)
def test_no_false_verdict(seed, index):
    program = random_program(seed)
    problem = checks.problem_of(program, seed, index)
    data = jax.tree.map(lambda a: np.array(a, program.dtype), problem.data[0])
    solution = jax.jit(program.solve)(data)
    result = Result(np.asarray(flat(solution.value)), solution.status, *4 * [None])
    assert not checks.has_derivative(program, problem)
    assert checks.fault_in(program, problem, result, None) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "index"),
    [
        pytest.param(20104, 232, id="logits that move fast"),
        pytest.param(21056, 48, id="a spring on tiny entries frees no soft row"),
    ],
)
def test_entropic_derivatives(seed, index):
    program = random_program(seed)
    problem = checks.problem_of(program, seed, index)
    derivative = jax.jit(partial(jax.jvp, lambda data: program.solve(data).value))
    _, speed = derivative((problem.data[0],), (problem.data[1],))
    close(speed / problem.scale, problem.x[1] / problem.scale, 1e-7)
