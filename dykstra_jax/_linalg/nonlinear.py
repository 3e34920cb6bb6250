"""A function that stands where an operator would, and its derivatives as operators."""

from collections.abc import Callable

import jax

from .._runtime.arrays import Vector
from .._runtime.sharding import vary_together
from .operators import AbstractOperator, LinearPart


class NonlinearMap(LinearPart):
    """The function itself. Only `apply` may be used, until it is `linearised`."""

    def apply(self, x: Vector) -> Vector:
        return self.function(vary_together(x, self))


def is_nonlinear(operator: AbstractOperator) -> bool:
    nodes = jax.tree.leaves(operator, lambda node: isinstance(node, NonlinearMap))
    return any(isinstance(node, NonlinearMap) for node in nodes)


def linearised(function: Callable[[Vector], Vector], x: Vector) -> LinearPart:
    """The Jacobian at `x`."""
    value, slope = jax.linearize(function, x)
    return LinearPart(slope, (value.size, x.size))
