"""From the inputs to the first iterate, cold or warm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._runtime.arrays import epsilon
from ..._runtime.precision import precision_of
from .algebra import Codes, Flags, Scalars, Vectors, largest
from .basis import State
from .loading import Rests
from .problem import Geometry, Polytope, Rows, least_cap


class Inputs(NamedTuple):
    """Rows come block by block, so that the batch may share some and not others."""

    x0: Vectors
    blocks: list[Rows]
    geometry: Geometry
    warm: Vectors | None
    tol: Scalars
    is_open: Flags


def _on_all_lanes(array: Array, others: list[Array]) -> Array:
    lanes = jnp.broadcast_shapes(*(other.shape[-1:] for other in others))
    return jnp.broadcast_to(array, (*array.shape[:-1], *lanes))


def prepared(inputs: Inputs) -> tuple[Polytope, Rests]:
    x0 = _on_all_lanes(inputs.x0, jax.tree.leaves(inputs))
    rows: Rows = jax.tree.map(
        lambda *own: jnp.concatenate([_on_all_lanes(a, list(own)) for a in own]),
        *inputs.blocks,
    )
    if rows.caps is not None:
        rows = rows._replace(caps=jnp.maximum(rows.caps, least_cap(x0)))
    rests, softness = Rests.of(x0, rows, inputs.geometry), inputs.geometry.softness(x0)
    edge = rests.edge(x0)
    # A masked score may be the lowest float, and its multiplier must not overflow.
    far = float(jnp.finfo(x0.dtype).max) / 2**12 * jnp.minimum(softness, 1)
    x0 = jnp.clip(x0, edge - far, edge + far)
    return Polytope(x0, edge, rows, inputs.geometry, softness, inputs.tol), rests


def _face_of(warm: Vectors, rows: Rows, zeros: Codes) -> tuple[Codes, Codes]:
    """The side of each row that the multipliers hold active, and of each capped one."""
    has_bound = jnp.isfinite(jnp.where(warm > 0, rows.upper, rows.lower) + warm)
    sides = zeros + jnp.where(has_bound, jnp.sign(warm), 0).astype(jnp.int32)
    if rows.caps is None:
        return sides, zeros
    is_capped = jnp.abs(warm) >= (1 - 16 * epsilon(warm)) * rows.caps
    return jnp.where(is_capped, 0, sides), jnp.where(is_capped, sides, 0)


def first_state(
    polytope: Polytope, rests: Rests, warm: Vectors | None
) -> tuple[State, Codes, Flags]:
    """It, the rows to load into it, and whether it is warm."""
    x, chosen = polytope.edge, rests.row >= 0
    wanted = codes = jnp.zeros((len(polytope.rows.matrix), x.shape[1]), jnp.int32)
    if warm is not None:
        wanted, codes = _face_of(warm, polytope.rows, codes)
    is_warm = jnp.any((wanted != 0) | (codes != 0), axis=0)
    if warm is not None:
        is_far = jnp.abs(polytope.x0 - x) * epsilon(x) ** 0.5 > largest(x)[None]
        chosen &= ~is_warm[None] | is_far | rests.among(polytope, wanted)
    state = State(
        x,
        *rests.restart(polytope, codes, chosen),
        met=jnp.zeros(x.shape, bool),
        dependence=jnp.full_like(x[0], precision_of(x).dependence),
        steps=jnp.zeros(x.shape[1], jnp.int32),
    )
    return state, wanted, is_warm
