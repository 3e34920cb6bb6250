"""A part with nonlinear rows as the core sees it, and as their tangents show it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.interval import Interval
from .._linalg.metric import Euclidean
from .._linalg.nonlinear import is_nonlinear, linearised
from .._linalg.operators import Identity
from .._linalg.sparsity import support_of
from .._problem.blocks import Block, Problem, Stack
from .._runtime.arrays import Vector, constant, with_value
from .._sets.building import pull_back
from .bystanders import Bystanders
from .lower import Lowering
from .part_kinds import FlatPart
from .scaling import copies_in, divided_by
from .simplify import NormalForm, normal_form


class Posed(NamedTuple):
    """The `problem` is in the part's frame. Its first `rows` are the nonlinear ones."""

    problem: Problem
    rows: int
    form: NormalForm  # of the others
    bystanders: Bystanders
    box: Interval  # in the frame

    @staticmethod
    def of(part: FlatPart, lowering: Lowering) -> "Posed":
        frame, blocks = part.frame, part.stack.blocks
        own = [block for block in blocks if is_nonlinear(block.operator)]
        convex = dataclasses.replace(part, stack=Stack(blocks[len(own) :]))
        form = normal_form(convex, lowering)
        bystanders = Bystanders.of(form.units.stack, convex, None)
        if not isinstance(frame, Euclidean):
            factors = frame.restore(jnp.ones_like(part.x0))
            own = [Block(b.operator.scale_columns(factors), b.atom) for b in own]
        stack = Stack((*own, *form.scaled.stack.blocks))
        slope = None if part.linear is None else frame.restore(part.linear)
        problem = Problem(frame.whiten(part.x0), stack, part.curvature, slope)
        far = jnp.full_like(part.x0, jnp.inf)
        box = (bystanders.box or Interval(-far, far)).map(constant(frame).whiten)
        return Posed(problem, sum(b.rows for b in own), form, bystanders, box)

    def at(self, x0: Vector) -> "Posed":
        return self._replace(problem=dataclasses.replace(self.problem, x0=x0))

    def forward(self, multipliers: Vector) -> Vector:
        """From the part's multipliers to the problem's."""
        form, rest = self.form, multipliers[self.rows :]
        rest = form.scaled.forward(form.plain.forward(form.units.forward(rest)))
        return jnp.concatenate([multipliers[: self.rows], rest])

    def backward(self, multipliers: Vector) -> Vector:
        form, rest = self.form, multipliers[self.rows :]
        rest = form.units.backward(form.plain.backward(form.scaled.backward(rest)))
        return jnp.concatenate([multipliers[: self.rows], rest])

    def of_bounds(self, force: Vector) -> Vector:
        """The problem's multipliers with which bounds bear a force in the part."""
        if not self.bystanders.has_bounds:
            return jnp.zeros(self.problem.stack.rows, force.dtype)
        own = self.form.plain.forward(self.bystanders.multipliers(force))
        return jnp.pad(self.form.scaled.forward(own), (self.rows, 0))


def in_units(stack: Stack, lengths: Vector, given: Stack | None = None) -> Stack:
    """With the rows that are nonlinear, as `given`, divided by their lengths."""
    blocks = [
        divided_by(block, own[:: block.rows // copies_in(block)])
        if is_nonlinear(like.operator)
        else block
        for block, own, like in stack.each(lengths, (given or stack).blocks)
    ]
    return Stack(tuple(blocks))


def tangent_to(stack: Stack, x: Vector, near: Vector) -> Stack:
    """Affine rows with the values of these at `x`, and their slopes `near` it."""

    def tangent(block: Block) -> Block:
        if not is_nonlinear(operator := block.operator):
            return block
        slope = linearised(operator.apply, near)
        slope = dataclasses.replace(slope, support=support_of(operator))
        value = with_value(operator.apply(x), operator.apply(near))
        rows = Block(Identity(block.rows), block.atom)
        return pull_back(rows, slope, value - slope.apply(x))

    return Stack(tuple(map(tangent, stack.blocks)))
