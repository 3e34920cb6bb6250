"""Checking the end of a search against the rows themselves, since W drifts."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._constants.precision import precision_of
from ..._problem.verdict import is_certificate
from ..._runtime.arrays import epsilon
from .algebra import (
    Flags,
    Masks,
    Matrices,
    Scalars,
    Vectors,
    combined,
    entry,
    largest,
    precisely_combined,
    times,
)
from .basis import Basis, State
from .polytope import Polytope
from .search import Entering, significant


class Review(NamedTuple):
    """A refined state.

    Attributes:
        is_settled: Whether x was the projection onto the face already, near enough.
        beyond: For each slot, 1 or −1 if its multiplier has left its range at that end.
    """

    state: State
    is_settled: Flags
    beyond: Vectors


def _active_rows(polytope: Polytope, state: State) -> Matrices:
    """A free slot gets any row."""
    return jax.vmap(partial(entry, polytope.rows.matrix))(state.basis.held.row_index)


def _imbalance(polytope: Polytope, state: State, normals: Matrices) -> Vectors:
    """M (x0 − x) − q − Aᵀλ."""
    basis, geometry, rows = state.basis, polytope.geometry, polytope.rows
    terms = [(normals, jnp.where(basis.is_active, basis.held.multiplier, 0))]
    if rows.caps is not None:
        terms.append((rows.matrix, rows.capped(state.codes)))
    if polytope.linear is not None:
        terms.append((polytope.linear[None], jnp.ones_like(state.x[:1])))
    if geometry.matrix is None:
        return geometry.force(polytope.x0 - state.x) - precisely_combined(*terms)
    return -precisely_combined(*terms, (geometry.matrix, state.x - polytope.x0))


def condition_of(polytope: Polytope, basis: Basis) -> Scalars:
    """Roughly by how much the active rows magnify an error in their bounds."""
    lengths = basis.lengths(polytope.softness) * basis.held.length
    return largest(jnp.where(basis.is_active, lengths, 0))


def review(polytope: Polytope, state: State) -> Review:
    """One step of iterative refinement."""
    basis, held, precision = state.basis, state.basis.held, precision_of(state.x)
    normals = _active_rows(polytope, state)
    gap = held.bound - times(normals, state.x)
    is_real = jnp.abs(gap) > epsilon(gap) * jnp.abs(held.bound)
    gap = jnp.where(basis.is_active & is_real, gap, 0)
    onto = combined(basis.directions, gap)
    imbalance = _imbalance(polytope, state, normals) - polytope.geometry.force(onto)
    shares = times(basis.directions, imbalance)
    along = combined(basis.directions, jnp.where(basis.is_active, 0, shares))
    multipliers = jnp.clip(held.multiplier + shares, held.least, held.most)
    state = state._replace(
        x=state.x + onto + along,
        basis=basis.with_multipliers(jnp.where(basis.is_active, multipliers, 0)),
    )

    scale = polytope.scale.of(state.x)
    allowed = jnp.maximum(polytope.tol, precision.promise / 10) * scale
    # Dropping a row would move x by its multiplier, over the length of its slot.
    lengths = basis.lengths(polytope.softness)
    reach = jnp.sqrt(jnp.max(polytope.softness, axis=0))
    slack = (precision.rounding_cap / 10 * scale / reach)[None] * lengths
    is_above = (held.multiplier - held.most) + shares > slack
    is_below = (held.least - held.multiplier) - shares > slack
    beyond = jnp.where(is_above, 1, jnp.where(is_below, -1, 0)).astype(gap.dtype)

    length = polytope.scale.length
    is_on_face = (length(onto) <= allowed) | (
        largest(gap) <= polytope.scale.rounding(state.x)
    )
    is_settled = is_on_face & (length(along) <= allowed)
    is_settled &= condition_of(polytope, basis) <= precision.max_condition
    return Review(state, is_settled, jnp.where(basis.is_active, beyond, 0))


def is_stuck_for_good(polytope: Polytope, state: State, entering: Entering) -> Flags:
    """Whether the stuck row and the active ones are a Farkas certificate."""
    basis, own = state.basis, entering.held
    normals, parts = (
        _active_rows(polytope, state),
        basis.split(entering.normal, own.length),
    )
    used: Masks = significant(state, parts)

    def left_by(weights: Vectors) -> Vectors:
        return entering.normal - combined(normals, weights)

    def length_of(vectors: Vectors) -> Scalars:
        return jnp.sqrt(jnp.sum(vectors**2, axis=0))

    weights = jnp.where(used, parts.shares, 0)
    weights += jnp.where(used, times(basis.directions, left_by(weights)), 0)
    weights = jnp.where(weights * parts.shares > 0, weights, 0)
    imbalance, length = length_of(left_by(weights)), jnp.hypot(1, length_of(weights))
    bounds = jnp.where(used, basis.held.bound, 0)
    terms = jnp.concatenate([weights * bounds, -own.bound[None]])
    gap = jnp.sum(
        entering.direction[None] * terms - 16 * epsilon(terms) * jnp.abs(terms), 0
    )
    size = jnp.maximum(polytope.scale.x0_size, largest(bounds))
    return is_certificate(imbalance, length, gap, jnp.maximum(size, jnp.abs(own.bound)))
