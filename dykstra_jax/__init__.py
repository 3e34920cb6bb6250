"""Differentiable projection onto intersections of convex sets, in JAX."""

from . import _migrations as _migrations
from ._explanation import Explanation
from ._layer import Projection
from ._methods.accelerated import Accelerated
from ._methods.cyclic import Cyclic
from ._methods.paired import Paired
from ._methods.simultaneous import Simultaneous
from ._metrics import KL, BlockDiagonal, LowRank
from ._optax import constrain
from ._sets.base import AbstractSet, Intersection
from ._sets.building import FromProjection, Preimage
from ._sets.cones import Cone, CutCone
from ._sets.dynamics import LinearDynamics
from ._sets.linear import (
    Affine,
    Box,
    Halfspace,
    Hyperplane,
    NonNegative,
    Polyhedron,
    Simplex,
    Span,
)
from ._sets.matrices import (
    PSD,
    Correlation,
    DiagonallyDominant,
    DistanceMatrices,
    DoublyStochastic,
    FixedEntries,
    Symmetric,
    Toeplitz,
)
from ._sets.nonlinear import Nonlinear
from ._sets.norms import Ball, L1Ball, SecondOrderCone
from ._sets.shapes import Monotone, NConvex
from ._sets.soft import Soft
from ._solution import History, Solution, Status
from ._solve import alternating_projections, explain, history, project, solve

__all__ = [
    "KL",
    "PSD",
    "AbstractSet",
    "Accelerated",
    "Affine",
    "Ball",
    "BlockDiagonal",
    "Box",
    "Cone",
    "Correlation",
    "CutCone",
    "Cyclic",
    "DiagonallyDominant",
    "DistanceMatrices",
    "DoublyStochastic",
    "Explanation",
    "FixedEntries",
    "FromProjection",
    "Halfspace",
    "History",
    "Hyperplane",
    "Intersection",
    "L1Ball",
    "LinearDynamics",
    "LowRank",
    "Monotone",
    "NConvex",
    "NonNegative",
    "Nonlinear",
    "Paired",
    "Polyhedron",
    "Preimage",
    "Projection",
    "SecondOrderCone",
    "Simplex",
    "Simultaneous",
    "Soft",
    "Solution",
    "Span",
    "Status",
    "Symmetric",
    "Toeplitz",
    "alternating_projections",
    "constrain",
    "explain",
    "history",
    "project",
    "solve",
]
