"""Choosing among tight rows that depend on each other, where some are soft.

If a hard bound and a soft one hold an entry together, and the two move apart, the entry
follows the hard one. So a soft row is taken to give way wherever firmer rows imply it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._atoms.base import Face
from .._constants.precision import precision_of
from .._linalg.krylov import conjugate_gradients
from .._linalg.structured import table_of
from .._problem.blocks import Stack
from .._problem.separation import is_entry_cost
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Flag, Mask, Scalar, Vector, max_abs, noise, nonzero_or_one
from .._runtime.loops import while_loop
from .._runtime.sharding import vary_together
from .by_rows import RowSystem

_PROBE_STEPS = 500
_TIE = 1e-6  # penalties this close count as equal


class _Sifting(NamedTuple):
    waiting: Mask
    implied: Mask
    width: Scalar  # of the range of penalties that is tried next, in the logarithm
    is_trial: Flag


def _outranked(stack: Stack, z: Vector, faces: list[Face], penalties: Vector) -> Mask:
    """The soft bounds on entries that a firmer bound holds too, which take no solve."""
    parts = list(
        stack.each(Stiffness.at(stack, z, faces).diagonal, stack.split(penalties))
    )
    firmest = jnp.zeros(stack.blocks[0].operator.shape[1], z.dtype)
    for block, is_tight, own in parts:
        if is_entry_cost(block) and (block.is_linear or block.atom.can_give_way):
            own = own if block.atom.is_soft else jnp.where(is_tight > 0, jnp.inf, own)
            own = jnp.where(block.operator.apply(jnp.ones_like(firmest)) == 0, 0, own)
            firmest = jnp.maximum(firmest, table_of(block.operator).put(own[:, None]))
    return jnp.concatenate(
        [
            (own > 0) & (own < table_of(block.operator).take(firmest)[:, 0])
            if is_entry_cost(block)
            else jnp.zeros(block.rows, bool)
            for block, _, own in parts
        ]
    )


def without_implied_rows(
    stack: Stack, z: Vector, faces: list[Face]
) -> tuple[list[Face], Mask]:
    """The faces without those rows, and the rows.

    Two kinds of pass take turns. One releases the rows to which the face leaves no
    freedom. The other is a trial: it moves the firmest that are waiting at random, and
    they join the face if that is consistent.
    """
    costs, none = (
        [b.atom if b.atom.can_give_way else None for b in stack.blocks],
        jnp.zeros(z.shape, bool),
    )
    if not any(costs):
        return faces, none
    precision, triples = precision_of(z), stack.each(z, costs, faces)
    penalties = jnp.concatenate(
        [cost.firmness(face) if cost else 0 * own for _, own, cost, face in triples]
    )
    levels, tol = jnp.log(nonzero_or_one(penalties)), precision.derivative_tol
    size = stack.blocks[0].operator.shape[1]
    probes = vary_together(noise((3, size), z.dtype), z)  # one may miss a row

    def without(rows: Mask) -> list[Face]:
        parts = stack.each(rows, costs, faces)
        return [cost.released(f, own) if cost else f for _, own, cost, f in parts]

    def sift(old: _Sifting) -> _Sifting:
        depths = jnp.max(jnp.where(old.waiting, levels, -jnp.inf)) - levels
        tried = old.waiting & old.is_trial & (depths <= old.width)
        normal = Stiffness.at(stack, z, without(old.implied | (old.waiting & ~tried)))
        system = RowSystem(normal, lambda move: move)
        shifts = jnp.where(tried, noise(z.shape, z.dtype), 0)

        def respond(probe: Vector) -> tuple[Scalar, Vector]:
            u, error, _ = conjugate_gradients(
                system.matvec,
                jnp.where(old.is_trial, shifts, normal(stack.apply(probe))),
                tol=tol,
                max_steps=_PROBE_STEPS,
                flat=precision.flat**2,
            )
            return error, jnp.abs(stack.apply(probe - system.moved(normal(u))))

        error, freedom = (own.max(axis=0) for own in jax.vmap(respond)(probes))
        is_solved, span = error <= 10 * tol, max_abs(jnp.where(tried, depths, 0))
        is_held = old.waiting & ~old.is_trial & is_solved & (freedom <= 100 * tol)
        joins = is_solved | (span <= _TIE)
        width = jnp.where(joins, 4 * jnp.maximum(old.width, _TIE), span / 4)
        return _Sifting(
            old.waiting & ~is_held & ~(tried & joins),
            old.implied | is_held,
            jnp.where(old.is_trial, jnp.where(span <= _TIE, jnp.inf, width), old.width),
            ~old.is_trial,
        )

    implied, width = _outranked(stack, z, faces, penalties), jnp.array(jnp.inf, z.dtype)
    start = _Sifting((penalties > 0) & ~implied, implied, width, jnp.array(False))
    end = while_loop(lambda old: jnp.any(old.waiting), sift, start, 32 * z.size)
    return without(end.implied), end.implied
