"""From the inputs to the first iterate, cold or warm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._constants.precision import precision_of
from ..._problem.scale import Scale
from ..._runtime.arrays import epsilon
from .algebra import Codes, Flags, Scalars, Vectors, combined, times
from .basis import State
from .loading import empty_basis
from .polytope import Geometry, Polytope, Rows, least_penalty


class Inputs(NamedTuple):
    """Rows come block by block, so that the batch may share some and not others."""

    x0: Vectors
    scale: Scale
    blocks: list[Rows]
    geometry: Geometry
    warm: Vectors | None
    tol: Scalars
    is_open: Flags
    linear: Vectors | None


def _on_all_lanes(array: Array, others: list[Array]) -> Array:
    lanes = jnp.broadcast_shapes(*(other.shape[-1:] for other in others))
    return jnp.broadcast_to(array, (*array.shape[:-1], *lanes))


def prepared(inputs: Inputs) -> Polytope:
    x0 = _on_all_lanes(inputs.x0, jax.tree.leaves(inputs))
    rows: Rows = jax.tree.map(
        lambda *own: jnp.concatenate([_on_all_lanes(a, list(own)) for a in own]),
        *inputs.blocks,
    )
    if rows.caps is not None:
        rows = rows._replace(caps=jnp.maximum(rows.caps, least_penalty(x0)))
    geometry, tol, linear = inputs.geometry, inputs.tol, inputs.linear
    return Polytope(
        x0, inputs.scale, rows, geometry, geometry.softness(x0), tol, linear
    )


def _face_of(warm: Vectors, polytope: Polytope, zeros: Codes) -> tuple[Codes, Codes]:
    """The side of each row that the multipliers hold active, and of each capped one."""
    rows = polytope.rows
    has_bound = jnp.isfinite(jnp.where(warm > 0, rows.upper, rows.lower) + warm)
    sides = zeros + jnp.where(has_bound, jnp.sign(warm), 0).astype(jnp.int32)
    if rows.caps is None:
        return sides, zeros
    is_capped = jnp.abs(warm) >= (1 - 16 * epsilon(warm)) * rows.caps
    # Other rows could cancel a huge cap that is not needed, and leave its rounding.
    blur = epsilon(warm) * rows.caps * jnp.max(polytope.softness, axis=0)[None]
    harmless = precision_of(warm).promise / 100 * polytope.scale.of(polytope.x0)
    stays_capped = is_capped & (blur <= harmless[None])
    return jnp.where(is_capped, 0, sides), jnp.where(stays_capped, sides, 0)


def first_iterate(
    polytope: Polytope, warm: Vectors | None
) -> tuple[State, Codes, Flags]:
    """It, the rows to load into it, and whether it is warm."""
    x = polytope.x0
    if polytope.linear is not None:  # a review takes the rounding of this solve out
        axes = polytope.geometry.axes(x)
        x -= combined(axes, times(axes, polytope.linear))
    wanted = codes = jnp.zeros((len(polytope.rows.matrix), x.shape[1]), jnp.int32)
    if warm is not None:
        wanted, codes = _face_of(warm, polytope, codes)
    dependence = jnp.full_like(x[0], precision_of(x).dependence)
    state = State(
        x, empty_basis(polytope), codes, dependence, jnp.zeros(x.shape[1], jnp.int32)
    )
    return state, wanted, jnp.any((wanted != 0) | (codes != 0), axis=0)
