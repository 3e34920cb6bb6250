"""The simultaneous form of Dykstra's algorithm."""

from .._problem.blocks import Problem
from .._runtime.arrays import norm
from .order import Order
from .sweep import AbstractSweepMethod, Sweep, Sweeper


class Simultaneous(AbstractSweepMethod):
    """Projects onto every set from the same point, and averages the results.

    Each row of a polyhedron counts as a set, and all have equal weight. See Gaffke and
    Mathar, "A cyclic projection algorithm via duality".

    Example:
        >>> wedge = dj.Halfspace([0, 1], 0) & dj.Halfspace([1, 1], 0)
        >>> dj.project([2.0, 1.0], wedge, method=dj.Simultaneous())
        Array([ 0.5, -0.5], dtype=float32)
    """

    def _sweeper(self, problem: Problem) -> Sweeper:
        stack = problem.stack
        sets = sum(
            b.rows if b.is_rowwise and not b.is_direct else 1 for b in stack.blocks
        )

        def sweeper(old: Sweep, _: Order) -> Sweep:
            image = stack.apply(old.x)
            increments, anchors = stack.at_step(1 / sets).normal_at(
                image + sets * old.multipliers
            )
            multipliers, change = increments / sets, norm(image - anchors)
            return Sweep(
                problem.point(multipliers), multipliers, anchors, change, change
            )

        return sweeper
