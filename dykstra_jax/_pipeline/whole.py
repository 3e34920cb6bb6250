"""Solving all parts of a point, and putting their answers together."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._lowering.lower import Lowered, Objective, Placed, lower
from .._lowering.part_kinds import BoxPart, EntropicPart, Hints, Part
from .._methods.base import AbstractMethod
from .._metrics import KL
from .._objective import GivenObjective
from .._paths.base import Request, Wanted
from .._paths.polar import project_on_polar
from .._plan.entropic import ENTROPIC_LOWERING
from .._plan.path import plan_batches
from .._plan.rewrites import plan_lowering
from .._problem.verdict import Code, has_answer, has_status, status_of, worst
from .._runtime.arrays import Flag, Vector, concatenate, constant, split, stacked
from .._runtime.sharding import vary_together, whole_on_each_device
from .._sets.base import AbstractSet
from .._solution import Solution, Status
from .._space.forms import SCALAR, Written, matched
from .._space.matching import Labels
from .._space.space import Space
from .answer import Answer
from .box_part import solve_box
from .entropic_part import solve_entropic
from .flat_part import solve_flat
from .judge import judge_value
from .leaves import Leaf, leaves_of
from .nonlinear_part import solve_nonlinear


class Call(NamedTuple):
    """The checked arguments of `solve`. `fixed` lists the leaves that may not move."""

    x0: PyTree[Array]
    sets: tuple[AbstractSet, ...]
    method: AbstractMethod
    objective: GivenObjective
    tol: Array | None = None
    max_steps: int | None = None
    init: Array | None = None
    labels: Labels | None = None  # of `x0`
    fixed: tuple[int, ...] = ()
    hints: Hints = Hints()

    def space(self) -> Space:
        is_double = any(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(self.x0))
        zero = jnp.zeros((), jnp.float64 if is_double else jnp.float32)
        axes = self.labels.leaves if self.labels else ()
        may_be_zero = self.hints.has_zero_weights is not False
        may_be_zero |= self.objective.metric is not None
        space = Space(None, vary_together(zero, self), project_on_polar)
        space = dataclasses.replace(
            space, takes_zero_costs=may_be_zero and self.method._has_core
        )
        space.matcher.met.extend(("x0", axis) for own in axes for axis in own if axis)
        return space.holding(self.x0, axes=axes)

    def request(self, space: Space, wanted: Wanted) -> Request:
        if self.tol is None:
            tol = jnp.asarray(self.method._default_tol(space.zero), space.dtype)
        else:
            tol = space.positive(
                matched(Written(self.tol), SCALAR, "tol", space.matcher), "tol"
            )
        return Request(
            self.method, constant(tol), self.tol is None, self.max_steps, wanted
        )

    def lower(self, space: Space, request: Request) -> Lowered:
        objective = Objective(*self.objective.fitted(space, request.needs.has_core))
        is_entropic = isinstance(objective.metric, KL)
        lowering = ENTROPIC_LOWERING if is_entropic else plan_lowering(request.needs)
        lowering = lowering._replace(hints=self.hints)
        lowered = lower(self.x0, self.sets, space, lowering, objective, self.fixed)
        if self.init is not None and self.init.shape != (lowered.rows,):
            raise ValueError(
                "`init` must be the `state` of a solution for sets of the same shapes, "
                f"which has shape {(lowered.rows,)}, but got shape {self.init.shape}."
            )
        return lowered


def _solve_part(part: Part, request: Request, state: Vector | None) -> Answer:
    if isinstance(part, BoxPart):
        return solve_box(part, request)
    part, state = whole_on_each_device((part, state))
    if isinstance(part, EntropicPart):
        answer = solve_entropic(part, request, state)
    elif part.stack.is_nonlinear:
        answer = solve_nonlinear(part, request, state)
    else:
        answer = solve_flat(part, request, state)
    return whole_on_each_device(judge_value(answer))


def _solve_parts(
    lowered: Lowered, request: Request, init: Vector | None
) -> list[Answer]:
    runs = {} if init is None else lowered.runs(init)

    def problem(placed: Placed) -> tuple[Part, Vector | None]:
        if init is None or isinstance(placed.part, BoxPart):
            return placed.part, None
        return placed.part, placed.state_from(runs, init)

    def solve(problem: tuple) -> Answer:
        return _solve_part(problem[0], request, problem[1])

    answers: dict[int, Answer] = {}
    for batch in plan_batches([placed.part for placed in lowered.parts]):
        problems = [problem(lowered.parts[i]) for i in batch]
        if len(batch) == 1:
            answers[batch[0]] = solve(problems[0])
            continue
        together = eqx.filter_vmap(solve)(stacked(problems))
        for k, i in enumerate(batch):
            answers[i] = jax.tree.map(lambda array, k=k: array[k], together)
    return [answers[i] for i in range(len(answers))]


class Solved(NamedTuple):
    """`leaves` has `None` for those of the point that no set touches."""

    leaves: list[Leaf | None]
    status: Code
    lowered: Lowered
    answers: list[Answer]

    @property
    def values(self) -> list[Array | None]:
        return [leaf and leaf.value for leaf in self.leaves]

    def state(
        self,
        otherwise: Vector,
        pick: Callable[[Answer], Vector | None] = lambda a: a.state,
        counts: Callable[[Code], Flag] = has_answer,
    ) -> Vector:
        """All multipliers, with those that no part has found taken from `otherwise`."""
        found = {}
        for placed, answer in zip(self.lowered.parts, self.answers, strict=True):
            if (own := pick(answer)) is not None:
                state = jnp.where(counts(answer.status), own, 0)
                lengths = [self.lowered.lengths[s] for s in placed.segments]
                found.update(zip(placed.segments, split(state, lengths), strict=True))
        if not found:
            return otherwise
        runs = self.lowered.runs(otherwise)
        return concatenate(
            [found.get(s, run).astype(run.dtype) for s, run in runs.items()], otherwise
        )

    def solution(self, like: Array) -> Solution:
        """Everything but the value."""
        reports = [answer.report for answer in self.answers if answer.report]
        zero, status = jnp.zeros((), like.dtype), self.status
        is_invalid = has_status(status, Status.INVALID_INPUT)
        violation = functools.reduce(jnp.maximum, [r.violation for r in reports], zero)
        errors = [r.error_bound for r in reports if r.error_bound is not None]
        error = functools.reduce(jnp.hypot, errors) if errors else zero + jnp.inf
        return Solution(
            value=None,
            status=status,
            converged=has_status(status, Status.CONVERGED),
            num_steps=functools.reduce(
                jnp.maximum, [r.num_steps for r in reports], jnp.int32(0)
            ),
            violation=jnp.where(is_invalid, jnp.inf, violation),
            distance_bound=jnp.where(
                is_invalid, 0, sum((r.distance_bound for r in reports), zero)
            ),
            error_bound=jnp.where(has_answer(status), error, jnp.inf),
            state=self.state(jnp.zeros(self.lowered.rows, like.dtype)),
        )


def solve_whole(call: Call, space: Space, wanted: Wanted) -> Solved:
    request = call.request(space, wanted)
    return solve_lowered(call, space, request, call.lower(space, request))


def solve_lowered(
    call: Call, space: Space, request: Request, lowered: Lowered
) -> Solved:
    init = None if call.init is None else constant(call.init).astype(space.dtype)
    floor = status_of(True, invalid=~space.is_valid)
    answers = [
        a._replace(status=worst(a.status, floor))
        for a in _solve_parts(lowered, request, init)
    ]
    point = jax.tree.leaves(call.x0)
    leaves: list[Leaf | None] = [None] * len(point)
    for placed, answer in zip(lowered.parts, answers, strict=True):
        own = leaves_of(answer, [point[i] for i in placed.leaves])
        for i, leaf in zip(placed.leaves, own, strict=True):
            leaves[i] = None if i in call.fixed else leaf
    status = functools.reduce(worst, [answer.status for answer in answers], floor)
    return Solved(leaves, status, lowered, answers)
