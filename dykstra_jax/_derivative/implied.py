"""Choosing among tight rows that depend on each other, where some are soft.

If a hard bound and a soft one hold an entry together, and the two move apart, the entry
follows the hard one. So a soft row is taken to give way wherever firmer rows imply it.
"""

import jax
import jax.numpy as jnp

from .._atoms.base import Face
from .._constants.precision import precision_of
from .._linalg.krylov import conjugate_gradients
from .._linear_solvers.linearised import Linearised
from .._problem.blocks import Stack
from .._runtime.arrays import Count, Mask, Scalar, Vector, max_abs, noise
from .._runtime.loops import while_loop
from .._runtime.sharding import vary_together

_LEVELS = 16  # of penalty that are told apart, evenly in the logarithm
_PROBE_STEPS = 500


def without_implied_rows(stack: Stack, z: Vector, faces: list[Face]) -> list[Face]:
    """Rows join the face from the firmest down, unless it leaves them no freedom."""
    costs = [b.atom if b.atom.can_give_way else None for b in stack.blocks]
    if not any(costs):
        return faces
    precision, triples = precision_of(z), list(stack.each(z, costs, faces))
    penalties = jnp.concatenate(
        [cost.firmness(face) if cost else 0 * own for _, own, cost, face in triples]
    )
    tol = precision.derivative_tol
    probes = noise(
        (3, stack.blocks[0].operator.shape[1]), z.dtype
    )  # one may miss a row

    def without(rows: Mask) -> list[Face]:
        parts = stack.each(rows, costs, faces)
        return [cost.released(f, own) if cost else f for _, own, cost, f in parts]

    def sift(carry: tuple[Mask, Mask, Count]) -> tuple[Mask, Mask, Count]:
        # Level 0 moves the soft rows at random. If that is consistent, all may stay.
        waiting, implied, level = carry
        is_trial = level == 0
        face = Linearised.at(stack, z, without(implied | (waiting & ~is_trial)))
        shifts = jnp.where(waiting, noise(z.shape, z.dtype), 0)

        def respond(probe: Vector) -> tuple[Scalar, Vector]:
            u, error, _ = conjugate_gradients(
                face.matvec,
                jnp.where(is_trial, shifts, face.normal(stack.apply(probe))),
                tol=tol,
                max_steps=_PROBE_STEPS,
                flat=precision.flat**2,
            )
            return error, jnp.abs(stack.apply(probe - face.push(u)))

        error, freedom = (
            own.max(axis=0) for own in jax.vmap(respond)(vary_together(probes, z))
        )
        is_solved = error <= 10 * tol
        is_held = waiting & ~is_trial & is_solved & (freedom <= 100 * tol)
        waiting &= ~is_held
        most = max_abs(jnp.where(waiting, penalties, 0))
        least = jnp.min(jnp.where(waiting, penalties, most))
        share = 1 / (_LEVELS + 1 - level).astype(z.dtype)
        joins = penalties >= 0.999 * most ** (1 - share) * least**share
        return (
            waiting & ~jnp.where(is_trial, is_solved, joins),
            implied | is_held,
            level + 1,
        )

    start = penalties > 0, jnp.zeros(z.shape, bool), jnp.int32(0)
    end = while_loop(lambda c: jnp.any(c[0]), sift, start, _LEVELS + 1, lambda c: c[2])
    return without(end[1])
