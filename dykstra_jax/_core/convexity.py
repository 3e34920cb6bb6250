"""Whether a singular metric is strictly convex on the hard equalities E."""

import jax.numpy as jnp

from .._atoms.interval import at_most
from .._constants.precision import precision_of
from .._linalg.operators import Identity
from .._lowering.part_kinds import FlatPart
from .._plan.solver import core_solver
from .._problem.blocks import Block, Stack
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Flag, Vector, noise, nonzero_or_one, plain_norm
from .._runtime.loops import repeat, scan
from .._runtime.sharding import vary_together

_PENALTY, _LEAST_CURVATURE = 1e3, 1e-10


def flat_direction(part: FlatPart, scaled: Stack) -> tuple[Flag, Flag, Vector]:
    """Whether C is semidefinite, whether C + ρ EᵀE is definite, and its flattest way.

    With S for what rounding could hide, the power method on (C + ρ EᵀE + S)⁻¹ S finds
    an eigenvalue above a half only if some direction has less curvature than S.
    """
    like, curvature, metric = part.x0, part.curvature, part.metric
    assert curvature is not None
    shift = jnp.full_like(like, _LEAST_CURVATURE)
    if metric.coupled is not None:
        share = metric.stiffness / part.frame.stiffness
        shift += jnp.where(metric.coupled, 16 * precision_of(like).rounding * share, 0)
    blocks = [b for b in scaled.hard_part().blocks if b.is_linear or b.atom.is_affine]
    stack = Stack((*blocks, Block(Identity(like.size), at_most(like))))
    z, solver = 0 * stack.apply(like), core_solver(stack, curvature, like)
    faces = [
        (b.bounds.lower == b.bounds.upper,) * 2 if b.is_linear else face
        for b, face in zip(stack.blocks, stack.faces(z), strict=True)
    ]

    def test(_: None, penalty: Vector) -> tuple[None, tuple[Flag, Vector]]:
        held = Stiffness.at(stack, z, faces).times(penalty)
        held = held._replace(diagonal=held.diagonal.at[-like.size :].set(shift))
        solve = solver.factor(held, 1e-4)

        def advance(carry: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
            rhs = shift * carry[0] / nonzero_or_one(plain_norm(carry[0]))
            move = solve(rhs)
            miss = curvature.apply(move) + held.force(move) - rhs
            return move, carry[1] & (plain_norm(miss) <= plain_norm(rhs) / 2)

        probe = vary_together(noise(like.shape, like.dtype), like)
        move, is_solved = repeat(3, advance, (probe, jnp.array(True)))
        return None, (is_solved & ((penalty == 0) | (plain_norm(move) < 0.5)), move)

    penalties = vary_together(jnp.array([0, _PENALTY], like.dtype), like)
    (is_semidefinite, is_curved), (_, move) = scan(test, None, penalties)[1]
    return is_semidefinite, is_curved, move
