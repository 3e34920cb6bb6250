"""Whether a small residual of first-order steps means a small error in x.

Where tight normals all but repeat or cancel, that error is the residual's root.
"""

import jax.numpy as jnp

from .._constants.precision import max_penalty, precision_of, promise_at
from .._constants.thresholds import MAX_SOLVE_STEPS
from .._derivative.by_rows import RowSystem
from .._linalg.krylov import conjugate_gradients
from .._linalg.operators import Identity
from .._linalg.structured import Marginals
from .._methods.base import Iterate, Task
from .._problem.blocks import Stack
from .._problem.split import Split
from .._problem.stiffness import Stiffness
from .._problem.verdict import has_status
from .._runtime.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    max_abs,
    noise,
    nonzero_or_one,
    norm,
)
from .._runtime.float64 import coarsest_epsilon
from .._runtime.loops import largest_in_batch, repeat, while_loop
from .._runtime.sharding import vary_together
from .._solution import Status

_REACHED = 1e-5  # of random values. The chance that they miss a direction is as small
_FINE_PROBES = 4


def _is_network(stack: Stack) -> bool:
    """Bounds and marginals are either dependent, or far from it."""
    operators = [block.operator for block in stack.blocks]
    return stack.is_linear and all(
        isinstance(own, Identity | Marginals) for own in operators
    )


def is_regular(task: Task, end: Iterate) -> Flag:
    """Whether tight normals are clearly independent, or else repeat exactly.

    Conjugate gradients reach random values of the rows only in the first case. In the
    second they reach, finely, those of a random move. Rounding lets one such probe
    overlook an angle now and then, so all of several must pass. The larger the force,
    the smaller the angle that matters.
    """
    stack, x = task.problem.stack, end.x
    split, z = Split(task.problem, task.plan.kept), stack.apply(x) + end.multipliers
    if not (rest := split.rest).blocks or _is_network(stack):
        return jnp.array(True)
    threshold, gram = task.tolerance.threshold(x, max_abs(x)), task.gram
    forces, unit = split.restrict(end.multipliers), task.tolerance.unit(x)
    strength = jnp.maximum(max_abs(forces) / nonzero_or_one(unit), 10)
    fine = precision_of(x).promise / 10 / strength

    def probe(carry: tuple[Flag, Flag, Count]) -> tuple[Flag, Flag, Count]:
        is_open, has_passed, count = carry
        # The residuals of rows that all but imply another add up to its slack. A
        # slack row may also hide the angle between others, so the last leaves it out.
        faces = stack.faces(z, jnp.where(count < _FINE_PROBES, 25 * threshold, 0))
        system = RowSystem.at(split, z, faces)._replace(gram=gram and gram.matrix)
        values, move = vary_together(
            [noise(own.shape, x.dtype, count) for own in (forces, x)], z
        )
        move, is_first = system.kept(move), count == 0
        if not stack.is_polyhedral:  # a curved set may touch the kept one exactly
            move += 300 * fine * jnp.sign(rest.adjoint(forces))
        rhs = system.normal(jnp.where(is_first, values, rest.apply(move)))
        tol = jnp.where(is_first, _REACHED, fine).astype(x.dtype)
        passes = system.solve(jnp.where(is_open, rhs, 0), task.plan, tol)[1]
        goes_on = jnp.where(is_first, ~passes, passes)
        return is_open & goes_on, jnp.where(is_open, passes, has_passed), count + 1

    start = has_status(end.status, Status.CONVERGED), jnp.array(False), jnp.int32(0)
    return while_loop(
        lambda carry: largest_in_batch(carry[0]),
        probe,
        start,
        1 + _FINE_PROBES,
        lambda carry: carry[2],
    )[1]


def is_near_its_face(task: Task, end: Iterate) -> Flag:
    """Whether Newton's steps would barely move x, for a method that takes none.

    It needs float64. The penalty is the firmest at which the rounding of the data does
    not part dependent rows. The matrix is at least the identity, so what conjugate
    gradients leave of the force bounds what they leave of the step.
    """
    stack, tolerance, precision = (
        task.problem.stack,
        task.tolerance,
        precision_of(end.x),
    )
    penalty = min(
        max_penalty(coarsest_epsilon(stack, end.x)),
        precision.promise / 10 / precision.rounding**2,
    )
    allowed = promise_at(tolerance.relative) / 2 * tolerance.unit(end.x)

    def advance(carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        x, firm = carry[0], stack.at_step(penalty)
        force, anchor = stack.normal_at(stack.apply(x) + end.multipliers)
        z = anchor + force / penalty
        normal = Stiffness.at(firm, z, firm.faces(z)).times(penalty)
        gradient = task.problem.imbalance(x, force + normal(stack.apply(x) - anchor))
        gradient = jnp.where(has_status(end.status, Status.CONVERGED), gradient, 0)
        step, left, _ = conjugate_gradients(
            lambda move: move + normal.force(move),
            gradient,
            tol=allowed / 10 / nonzero_or_one(norm(gradient)),
            max_steps=MAX_SOLVE_STEPS,
        )
        return x - step, left * norm(gradient)

    # The second step sees any row that only the residual kept slack.
    x, left = repeat(2, advance, (end.x, allowed))
    return max_abs(x - end.x) + left <= allowed
