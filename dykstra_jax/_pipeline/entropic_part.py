"""Solving a part under the Kullback–Leibler divergence."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.exponential import safe_exp, safe_log
from .._derivative.entropic import entropic_derivatives
from .._linalg.metric import Euclidean
from .._lowering.part_kinds import EntropicPart
from .._lowering.rewriting import Rewritten, Setting
from .._lowering.scaling import to_unit_rows
from .._methods.entropic.task import EntropicEnd, EntropicTask
from .._paths.base import Request, Wanted
from .._plan.entropic import MERGING_RULES, EntropicPlan, listing_rules, plan_entropic
from .._plan.grouping import plan_grouping
from .._problem.blocks import Stack
from .._problem.entropic import EntropicProblem
from .._problem.verdict import Code, has_status, status_of
from .._runtime.arrays import Vector, any_of, constant, inner, tiny, with_value
from .._runtime.float64 import in_float64
from .._runtime.lanes import in_one_kernel
from .._runtime.queue import once_in_groups
from .._runtime.sharding import vary_together
from .._solution import Status
from .answer import Answer, Report
from .judge import judge_entropic


def _closed_form(task: EntropicTask) -> EntropicEnd:
    problem, one = task.problem, jnp.ones_like(task.tol)
    response = problem.respond(None, one)
    is_open = has_status(task.status, Status.MAX_STEPS)
    status = jnp.where(is_open, status_of(True), task.status)
    multipliers = problem.extend(response.x[:0], response)
    return EntropicEnd(response.x, multipliers, status, jnp.int32(0))


def _find(task: EntropicTask, request: Request, merged: Rewritten) -> EntropicEnd:
    """`task.warm` and the result have the multipliers of `merged.original`."""
    method, problem, warm = request.method, task.problem, task.warm
    is_direct = len(merged.original.blocks) <= 1 or not request.needs.keeps_sets_apart
    if is_direct and not problem.rest.blocks:
        end = _closed_form(task)
    elif request.needs.keeps_sets_apart:
        apart = EntropicProblem(problem.logits, constant(merged.original))
        return method._run_entropic(task._replace(problem=apart), request.max_steps)
    else:
        task = task._replace(
            warm=None if warm is None else constant(merged.forward(warm))
        )
        end = method._run_entropic(task, request.max_steps)
    return end._replace(multipliers=merged.backward(end.multipliers))


def _report(part: EntropicPart, given: Stack, end: EntropicEnd) -> Report:
    x, logits = end.x, constant(part.logits)
    objective = inner(x, jnp.where(x > tiny(x), safe_log(x) - logits - 1, 0))
    objective += given.soft_cost(given.apply(x))
    least = -jnp.sum(safe_exp(logits))  # that of the unconstrained problem
    objective = jnp.where(has_status(end.status, Status.CONVERGED), objective, least)
    largest = jnp.finfo(x.dtype).max / 4
    distance = jnp.minimum(part.mass, largest) + jnp.clip(objective, -largest, largest)
    return Report(
        end.steps, given.violation(x), 2 * distance, jnp.array(jnp.inf, x.dtype)
    )


class _Posed(NamedTuple):
    """A part's rows as they are `listed`, then `merged`, and with unit length."""

    listed: Rewritten
    merged: Rewritten
    given: Rewritten
    plan: EntropicPlan
    problem: EntropicProblem

    @staticmethod
    def of(part: EntropicPart, request: Request) -> "_Posed":
        setting = Setting(part.logits, Euclidean(), part.zero, request.tol)
        listed = Rewritten.of(part.stack).after(listing_rules(request.needs), setting)
        merged = Rewritten.of(listed.stack).after(MERGING_RULES, setting)
        given = Rewritten.of(constant(listed.stack)).after(
            [to_unit_rows], constant(setting)
        )
        plan = plan_entropic(merged, part.logits.size, request.needs)
        problem = EntropicProblem.of(part.logits, merged.stack, plan.box, plan.sums)
        return _Posed(listed, merged, given, plan, problem)

    def judged(
        self, request: Request, state: Vector | None, status: Code
    ) -> EntropicEnd:
        warm = None if state is None else constant(self.listed.forward(state))
        still, warm, status = vary_together((constant(self.problem), warm, status))
        task = EntropicTask(still, self.plan, request.tol, warm, status)
        end = constant(_find(task, request, self.merged))
        x, status = judge_entropic(still, self.given, request, end)
        return end._replace(x=x, status=status)


def _find_exactly(arguments: tuple) -> EntropicEnd:
    """Multipliers cross as a `state`, since each precision scales the rows its way."""
    part, request, state, status = arguments
    posed = _Posed.of(part, request)
    end = posed.judged(request, state, status)
    return end._replace(multipliers=posed.listed.backward(end.multipliers))


def _handed_over(
    part: EntropicPart,
    posed: _Posed,
    request: Request,
    state: Vector | None,
    status: Code,
) -> EntropicEnd:
    """Float32 gets a fast attempt, unless the user has chosen the method's steps.

    Nor do springs get one, since their forces magnify its rounding by their penalties.
    """
    arguments = constant((part, request, state, status))

    def exactly() -> EntropicEnd:
        end = in_float64(_find_exactly, arguments, request.tol)
        return end._replace(multipliers=constant(posed.listed.forward(end.multipliers)))

    needs, is_single = request.needs, part.logits.dtype == jnp.float32
    has_steps = bool(posed.problem.rest.blocks) or (
        needs.keeps_sets_apart and len(posed.listed.stack.blocks) > 1
    )
    is_chosen = needs.keeps_sets_apart or needs.max_steps is not None
    if is_single and has_steps and (is_chosen or posed.problem.rest.has_springs):
        return exactly()
    play = partial(posed.judged, request, state, status)
    end = in_one_kernel(play, posed.plan.lanes) if posed.plan.lanes else play()
    if not (is_single and has_steps):
        return end
    is_open = has_status(end.status, Status.MAX_STEPS)
    if not posed.problem.has_plain_rows:  # whose listing rounds their bounds apart
        is_open |= has_status(end.status, Status.INFEASIBLE)
    if request.is_draft:
        return end._replace(status=jnp.where(is_open, status_of(False), end.status))
    grouping = posed.plan.grouping._replace(cpu=plan_grouping(1).cpu)
    return once_in_groups(exactly, end, grouping, is_open)


def solve_entropic(
    part: EntropicPart, request: Request, state: Vector | None
) -> Answer:
    request.method._check_entropic()
    listed, merged, given, plan, problem = posed = _Posed.of(part, request)
    flags = [constant(problem).is_empty, *(own.is_empty for own in listed.rewrites)]
    status = vary_together(status_of(False, any_of(flags), ~part.is_valid), part.zero)
    end = _handed_over(part, posed, request, state, status)
    multipliers = merged.forward(end.multipliers)
    x = with_value(end.x, entropic_derivatives(problem, plan, end.x, multipliers))
    answer = Answer(x, end.status, problem.kept.box, None, None)
    if request.wanted == Wanted.VALUE:
        return answer
    if request.wanted == Wanted.REPORT:
        answer = answer._replace(report=constant(_report(part, given.stack, end)))
    state = jnp.nan_to_num(constant(listed.backward(end.multipliers)))
    return answer._replace(state=state, multipliers=state)
