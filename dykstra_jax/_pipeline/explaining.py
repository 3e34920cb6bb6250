"""From a solved call to its explanation, set by set."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._atoms.costs import AbstractCost
from .._atoms.exponential import is_live
from .._atoms.interval import Interval
from .._core.bends import is_singular_at, nudged
from .._explanation import Explanation
from .._linalg.banded import Differences
from .._linalg.metric import AbstractMetric, Euclidean, Weights
from .._linalg.operators import Identity
from .._lowering.nonlinear import tangent_to
from .._lowering.part_kinds import FlatPart
from .._lowering.rewriting import Rewritten
from .._lowering.scaling import with_unit_rows
from .._metrics import KL, fit_weights
from .._paths.base import Wanted
from .._problem.blocks import Block, Stack
from .._problem.verdict import has_answer, has_status
from .._runtime.arrays import (
    Scalar,
    Vector,
    concatenate,
    constant,
    max_abs,
    nonzero_or_one,
    split,
    tiny,
)
from .._runtime.sharding import whole_on_each_device
from .._runtime.shielding import shielded
from .._sets.base import AbstractSet, members
from .._sets.building import AbstractPreimage
from .._sets.soft import Soft
from .._solution import Solution, Status
from .._space.forms import Form
from .._space.space import Space
from .reasons import conflict_of, lack_of_cost, with_derivatives
from .whole import Call, Solved

_NEEDS_CORE = (
    "a cost is zero, which needs the default `method`, and no lone `Cone`. If `weights`"
    " are traced, pass `metric=dj.LowRank(weights, jnp.zeros((n, 1)))` for n entries"
)


def _name(member: AbstractSet) -> str:
    if not isinstance(member, AbstractPreimage | Soft):
        return type(member).__name__
    return f"{type(member).__name__}({' & '.join(map(_name, members(member.set)))})"


def _as_written(
    member: AbstractSet, space: Space, rows: Vector
) -> tuple[PyTree[Array], PyTree[Form]]:
    """A set's multipliers, shaped as `Explanation` promises, and their forms."""
    in_units = dataclasses.replace(space, keeps_units=True)
    if isinstance(member, Soft):
        inner = members(member.set)
        return _as_written(inner[0] if len(inner) == 1 else member.set, in_units, rows)
    if not member._has_rows:
        if isinstance(member, AbstractPreimage):
            member, space = member.set, member._read(space)[0]
        stack = Stack(tuple(member._lowered(space)))
        if stack.is_nonlinear:  # nested, so that its rows have no fixed force
            return rows, Form(rows.shape)
        force = stack.adjoint(rows) if rows.size else space.origin
        return space.unflatten(force), space.forms()
    stack, forms = Stack(tuple(member._lowered(space))), member._excess_forms(space)
    parts = [
        own * b.operator.row_norms(own) / written.operator.row_norms(own)
        if isinstance(b.operator, Differences)
        else own
        for b, own, written in stack.each(rows, member._lowered(in_units))
    ]
    leaves, structure = jax.tree.flatten(forms)
    runs = split(concatenate(parts, rows), [form.size for form in leaves])
    shaped = [run.reshape(form.shape) for run, form in zip(runs, leaves, strict=True)]
    return structure.unflatten(shaped), forms


def _violation(stack: Stack, x: Vector) -> Scalar:
    def is_cost(node: object) -> bool:
        return isinstance(node, AbstractCost)

    hard = jax.tree.map(
        lambda own: own.atom if is_cost(own) else own, stack, is_leaf=is_cost
    )
    return with_unit_rows(Rewritten.of(hard), x)[0].stack.violation(x)


def _tangent(stack: Stack, x: Vector, space: Space, solved: Solved) -> Stack:
    """Affine rows that have the same multipliers at `x`, with the same derivatives."""
    boxes = [leaf and leaf.box for leaf in solved.leaves]
    far = jnp.array(jnp.inf, x.dtype)
    near = nudged(stack, x, space.spread([b.upper if b else far for b in boxes]))
    space.check(jnp.isfinite(stack.apply(x)), "`f` is not finite at `guess`, or `x0`")
    space.check(~is_singular_at(stack, near), "`f` has no finite derivatives")
    is_valid = ~has_status(solved.status, Status.INVALID_INPUT)
    return tangent_to(*shielded((stack, x, near), is_valid))


def _objective(
    call: Call, space: Space, x: Vector
) -> tuple[AbstractMetric, Vector, list[Block]]:
    """The metric, the force that the sets bear at `x`, and any bounds that it sets."""
    weights, metric, linear, _ = call.objective.fitted(space, call.method._has_core)
    pull = 0 if linear is None else space.finite(space.spread(linear), "linear")
    if not isinstance(metric, KL):
        if weights is not None:
            metric = fit_weights(space.spread(weights), space)
        metric, x0 = metric or Euclidean(), space.finite(space.flatten(call.x0), "x0")
        return metric, metric.force(x0 - x) - pull, []
    logits = metric._logits_of(space.flatten(call.x0), space)
    is_felt = x > tiny(x) ** 0.5
    force = jnp.where(is_felt, logits - jnp.log(jnp.where(is_felt, x, 1)) - pull, 0)
    # The logarithm has lost the smallest entries' derivatives, so they rest on a bound.
    least, most = jnp.where(is_felt, 0, x), jnp.where(is_live(logits), jnp.inf, 0 * x)
    bounds = constant(Interval(jnp.maximum(least, 0), most))
    root = jnp.full_like(x, nonzero_or_one(max_abs(x)) ** -0.5)
    return Weights(constant(root)), force, [Block(Identity(x.size), bounds)]


def explanation_of(call: Call, solved: Solved, solution: Solution) -> Explanation:
    call, values = whole_on_each_device((call, solved.values))
    space, status, given = call.space(), solution.status, jax.tree.leaves(call.x0)
    x = space.flatten(
        [a if b is None else b for a, b in zip(given, values, strict=True)]
    )
    x = jnp.where(jnp.isfinite(x), x, 0) + space.zero
    call.request(space, Wanted.REPORT)
    metric, force, domain = _objective(call, space, x)
    faults = [("argument", *check) for check in space.checks]
    names = tuple(f"{i} {_name(member)}" for i, member in enumerate(call.sets))
    stacks = []
    for name, member in zip(names, call.sets, strict=True):
        own = space.unchecked()
        stacks.append(Stack(tuple(b for b in member._lowered(own) if b.rows)))
        if stacks[-1].is_nonlinear:
            stacks[-1] = _tangent(stacks[-1], x, own, solved)
        faults += [(f"set {name}", *check) for check in own.checks]
    blocks = [*domain, *(block for stack in stacks for block in stack.blocks)]
    part = FlatPart(x, metric, Stack(tuple(blocks)), space.is_valid, space.zero, False)
    is_invalid = has_status(status, Status.INVALID_INPUT)
    is_semidefinite, free = lack_of_cost(part.with_some_rows(), is_invalid)
    faults += [("argument", "`metric` is not positive semidefinite", is_semidefinite)]
    if (is_singular := metric.is_singular) is not None:
        is_valid = jnp.stack([holds for *_, holds in faults]).all() & ~free.any()
        faults += [("argument", _NEEDS_CORE, ~(is_singular & is_valid))]
    part = dataclasses.replace(part, metric=constant(part.frame))
    rows, conflict = _rows(part, solved, force, status)
    sizes = [sum(block.rows for block in domain), *(stack.rows for stack in stacks)]

    def by_set(rows: Vector) -> list[tuple[PyTree[Array], PyTree[Form]]]:
        pairs = zip(call.sets, split(rows, sizes)[1:], strict=True)
        return [_as_written(member, space.unchecked(), own) for member, own in pairs]

    multipliers = by_set(rows)
    forms = [*(own for _, own in multipliers), space.forms()]
    return Explanation(
        solution,
        tuple(own for own, _ in multipliers),
        constant(tuple(_violation(stack, x) for stack in stacks)),
        constant(tuple(own for own, _ in by_set(conflict))),
        ~jnp.stack([holds for *_, holds in faults]),
        space.unflatten(free),
        tuple(fault[:2] for fault in faults),
        names,
        tuple(tuple(form.axes for form in jax.tree.leaves(own)) for own in forms),
    )


def _rows(
    part: FlatPart, solved: Solved, force: Vector, status: Array
) -> tuple[Vector, Vector]:
    """The multipliers and the conflict, for the rows of the whole point."""
    is_sound, stack = has_answer(status), part.stack
    if not stack.blocks:
        return force[:0], force[:0]
    parts = [placed.part for placed in solved.lowered.parts]
    if any(isinstance(own, FlatPart) and own.is_polar for own in parts):
        return jnp.where(is_sound, force, 0), jnp.zeros_like(force)  # a cone alone
    zeros = jnp.zeros(solved.lowered.rows, force.dtype)
    rows = solved.state(zeros, lambda answer: answer.multipliers)
    rows = jnp.pad(jnp.where(is_sound, constant(rows), 0), (stack.rows - rows.size, 0))
    rows = with_derivatives(part, force, rows, is_sound)
    conflict = conflict_of(constant(part), has_status(status, Status.INFEASIBLE))
    if any(isinstance(own, FlatPart) and own.stack.is_nonlinear for own in parts):
        is_stuck = partial(has_status, status=Status.LOCALLY_INFEASIBLE)
        local = solved.state(zeros, lambda answer: answer.multipliers, is_stuck)
        local = stack.with_hard_scaled(local, 1) - stack.with_hard_scaled(local, 0)
        local /= nonzero_or_one(max_abs(local))
        local = jnp.where(jnp.abs(local) > 1e-4, local, 0)
        rows, conflict = (
            jnp.where(is_sound, rows, 0),
            jnp.where(is_stuck(status), local, conflict),
        )
    return rows, conflict
