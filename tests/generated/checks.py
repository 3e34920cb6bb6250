"""Runs a program on many problems, and holds each result against the promises."""

import collections
from math import isqrt
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import dykstra_jax as dj

from .kinds import KINDS
from .problems import random_problem

PROMISE = {"float64": 1e-6, "float32": 1e-4}
DERIVATIVE_TOL = {"float64": 1e-4, "float32": 1e-3}
# Beyond this, the planted slacks and multipliers are too small to tell a face by.
MAX_CONDITION = {"float64": 1e5, "float32": 1e2}


class Fault(NamedTuple):
    index: int
    kind: str
    detail: str


def violation(program, sets, x):
    worst = 0
    for term, (arrays, _, mapping) in zip(program.terms, sets, strict=True):
        if term.power:
            continue
        y, gain, miss = x, 1, KINDS[term.kind].miss
        if term.is_mapped:
            matrix = mapping[0] if term.via == "dense" else np.diag(mapping[0])
            y, gain = matrix @ x + mapping[1], np.linalg.norm(matrix, 2)
        slices = [(y, *arrays)]
        if term.via == "rows":
            slices = zip(y.reshape(isqrt(y.size), -1), *arrays, strict=True)
        worst = max(worst, *(miss(*own) / gain for own in slices))
    return worst


def _value_fault(program, problem, x):
    promise, answer = PROMISE[program.dtype], problem.x[0]
    movement = problem.movement * np.finfo(program.dtype).eps
    # The planted sets are about a `unit` wide. An apex has no size but the point's.
    size = max(np.abs(x).max(), problem.unit)
    is_cone = [term.kind for term in program.terms] == ["Cone"]
    if (is_cone or not answer.any()) and not program.is_entropic:
        size = max(size, np.abs(problem.data[0][0]).max() / 100)
        size = max(size, problem.scale * program.has_linear)
    if not (miss := violation(program, problem.data[0][2], x) / size) <= promise:
        return "violation", f"{miss:.1e} of the size of x"
    scale = max(problem.scale, problem.unit / 10)
    errors = np.abs(x - answer) - np.finfo(program.dtype).eps * np.abs(answer)
    if movement <= promise / 100 * scale and not errors.max() <= promise * scale:
        return "value", f"off by {errors.max() / scale:.1e} of the scale"
    return None


def _dot(gradient, speeds):
    """Arrays that stand still may have any gradient. Also the size of the terms."""
    pairs = zip(*map(jax.tree.leaves, (gradient, speeds)), strict=True)
    terms = np.concatenate([(np.where(v != 0, g, 0) * v).ravel() for g, v in pairs])
    return terms.sum(), np.abs(terms).sum()


def has_derivative(program, problem):
    limit = MAX_CONDITION[program.dtype]
    return (
        problem.condition <= limit
        and max(problem.scale, problem.movement) <= limit * problem.unit
        and problem.scale >= problem.unit / 10
    )


def derivative_tolerance(program, problem, result):
    """The relative error that is allowed, and the size that it is relative to."""
    _, speed, bend = problem.x
    # They are taken at the x that was found, whose error a thin face magnifies.
    error = np.abs(result.x - problem.x[0]).max() / max(problem.unit, problem.scale)
    tol = DERIVATIVE_TOL[program.dtype] + problem.condition * error
    size = max(np.abs(speed).max(), np.abs(bend).max(), problem.unit, problem.scale)
    return tol, size


def _derivative_fault(program, problem, result, cotangent):
    _, speed, bend = problem.x
    tol, size = derivative_tolerance(program, problem, result)
    if not (error := np.abs(result.speed - speed).max() / size) <= tol:
        return "forward derivative", f"off by {error:.1e}"
    first = _dot(result.gradient, problem.data[1])
    second = np.add(
        _dot(result.gradient_speed, problem.data[1]),
        _dot(result.gradient, problem.data[2]),
    )
    for kind, (found, bulk), expected in [
        ("gradient", first, speed),
        ("second derivative", second, bend),
    ]:
        error = abs(found - cotangent @ expected)
        if not error <= tol * (size * np.abs(cotangent).sum() + bulk / 100) < np.inf:
            return kind, f"{found:.6g}, and not {cotangent @ expected:.6g}"
    return None


def fault_in(program, problem, result, cotangent):
    status = dj.Status(int(result.status))
    due = dj.Status.INFEASIBLE if problem.is_empty else dj.Status.CONVERGED
    if status == dj.Status.MAX_STEPS:
        return None
    if status == dj.Status.LOCALLY_INFEASIBLE:  # which convex sets are only if empty
        status = dj.Status.INFEASIBLE
    if status != due:
        is_lost = status == dj.Status.CONVERGED and problem.unit < (
            10 * PROMISE[program.dtype] * np.abs(result.x).max()
        )  # the gap between the sets is within the promise
        return None if is_lost else ("verdict", status.name)
    if problem.is_empty:
        return None
    fault = _value_fault(program, problem, result.x.astype(float))
    if fault is None and has_derivative(program, problem):
        return _derivative_fault(program, problem, result, cotangent)
    return fault


def problem_of(program, seed, index):
    return random_problem(program, np.random.default_rng([seed, 1, index]))


def _warm_starts(rng, states, problems):
    """The answer's own, that of another problem, or either with noise of any size."""
    noise = rng.normal(size=states.shape) * [[problem.unit] for problem in problems]
    noise *= rng.choice([0, 0, 1e-3, 1, 1e3], (len(states), 1))
    is_own = rng.random((len(states), 1)) < 0.7
    with np.errstate(over="ignore"):
        starts = np.where(is_own, states, np.roll(states, 1, axis=0)) + noise
        return starts.astype(states.dtype)


def results_of(program, problems, seed):
    """The results from a cold start and from any warm one, and their cotangents."""
    rng, dtype, count = np.random.default_rng([seed, 2]), program.dtype, len(problems)
    cotangents = rng.normal(size=(count, program.size)).astype(dtype)
    data, speeds = (
        jax.tree.map(lambda *own: np.array(own, dtype), *(p.data[k] for p in problems))
        for k in range(2)
    )
    with program.compiled() as run:
        init = None
        if program.is_warm:
            first = jax.tree.map(lambda rows: rows[0], data)
            rows = eqx.filter_eval_shape(program.solve, first).state.size
            init = np.zeros((count, rows), dtype)
        results = [jax.device_get(run(data, speeds, init, cotangents))]
        if program.is_warm:
            init = _warm_starts(rng, results[0].state, problems)
            results.append(jax.device_get(run(data, speeds, init, cotangents)))
    return results, cotangents


def check(program, seed, count):
    problems = [problem_of(program, seed, index) for index in range(count)]
    return faults_in(program, problems, *results_of(program, problems, seed))


def faults_in(program, problems, results, cotangents):
    """The faults, and a tally of what was checked."""
    faults, tally = [], collections.Counter(problems=len(problems))
    for index, problem in enumerate(problems):
        own = jax.tree.map(lambda rows, index=index: rows[index], results)
        is_open = any(result.status == dj.Status.MAX_STEPS for result in own)
        tally["open"] += is_open
        tally["empty"] += problem.is_empty
        tally["derivatives"] += has_derivative(program, problem) and not (
            is_open or problem.is_empty
        )
        for start, result in zip(("", " from a warm start"), own, strict=False):
            with np.errstate(all="ignore"):
                fault = fault_in(program, problem, result, cotangents[index])
            if fault:
                faults.append(Fault(index, fault[0], fault[1] + start))
                break
    return faults, tally
