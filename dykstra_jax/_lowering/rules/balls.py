"""The rule about rows that a ball implies."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp

from ..._atoms.interval import Interval, intersect
from ..._atoms.repeated import Repeated
from ..._atoms.round import EuclideanBall
from ..._constants.precision import precision_of
from ..._linalg.operators import Identity
from ..._linalg.structured import is_selection, table_of
from ..._problem.blocks import Block
from ..._runtime.arrays import Vector, constant
from ..rewriting import Rewrite, Setting


def _reach(block: Block, rows: Block, like: Vector) -> Interval | None:
    """The range of each of the `rows` over a block's balls, if that is plain."""
    atom, operator = block.atom, block.operator
    ball = atom.copies if isinstance(atom, Repeated) else atom
    if not (isinstance(ball, EuclideanBall) and is_selection(operator)):
        return None
    if not (rows.is_diagonal or (ball is atom and isinstance(operator, Identity))):
        return None
    radii = jnp.broadcast_to(ball.radius[..., None], ball.center.shape).ravel()
    table, own = table_of(operator), rows.operator
    middle, radii = (
        own.apply(table.put(ball.center.reshape(-1, 1))),
        table.put(radii[:, None], jnp.inf),
    )
    radii = table_of(own).take(radii)[:, 0] if rows.is_diagonal else radii[0]
    return Interval(middle - radii, middle + radii)


def drop_implied_rows(blocks: tuple[Block, ...], setting: Setting) -> Iterator[Rewrite]:
    """One that touched the ball would share its force, and hide its curvature."""
    for i, rows in enumerate(blocks):
        if not rows.is_linear or rows.is_equalities:
            continue
        reaches = [
            _reach(constant(own), constant(rows), setting.like) for own in blocks
        ]
        if not any(reaches):
            continue
        reach, bounds = intersect([*filter(None, reaches)]), rows.bounds
        slack = (
            4
            * precision_of(setting.like).rounding
            * jnp.maximum(-reach.lower, reach.upper)
        )
        slack = jnp.where(slack < jnp.inf, slack, 0)
        lower = jnp.where(bounds.lower <= reach.lower + slack, -jnp.inf, bounds.lower)
        upper = jnp.where(bounds.upper >= reach.upper - slack, jnp.inf, bounds.upper)
        kept = dataclasses.replace(rows, atom=Interval(lower, upper))
        yield Rewrite([i], [kept], list, list)
