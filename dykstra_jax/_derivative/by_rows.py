"""The tangents of a Euclidean projection, by conjugate gradients on the multipliers.

With the Jacobian J of the kept block, x moves by dx = v − J Lᵀ dλ, where v is its move
with the other multipliers held. With M = L J Lᵀ and r = E L v + pulls, that leaves

    (D + E M) dλ = r,    or    dλ = r + E u,    (E D + E M E) u = E (r − M r).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._atoms.base import Face
from .._constants.precision import precision_of
from .._linalg.krylov import LinearMap, conjugate_gradients
from .._linalg.operators import AbstractOperator
from .._plan.iteration import Plan
from .._problem.blocks import Problem
from .._problem.split import Split
from .._problem.stiffness import Stiffness
from .._runtime.arrays import Flag, Matrix, Scalar, Vector, matmul
from .rule import AbstractQuickSolver, Linearisation, Tangents

_MAX_STEPS = 200


class RowSystem(NamedTuple):
    """The symmetric matrix E D + E M E of the blocks that are not kept."""

    normal: Stiffness  # E
    kept: LinearMap  # J
    gram: Matrix | None = None  # M, if it is at hand

    @staticmethod
    def at(split: Split, z: Vector, faces: list[Face]) -> "RowSystem":
        jacobian: LinearMap = lambda tangent: tangent  # noqa: E731
        if (i := split.index) is not None:
            jacobian = split.kept_jacobian(faces[i], split.problem.stack.split(z)[i])
        normal = Stiffness.at(split.rest, split.restrict(z), split.without_kept(faces))
        return RowSystem(normal, jacobian)

    def moved(self, multipliers: Vector) -> Vector:
        return self.kept(self.normal.stack.adjoint(multipliers))

    def coupled(self, multipliers: Vector) -> Vector:
        if self.gram is not None:
            return matmul(multipliers, self.gram)
        return self.normal.stack.apply(self.moved(multipliers))

    def matvec(self, u: Vector) -> Vector:
        if self.normal.stack.is_polyhedral:  # E is a projector, and u in its range
            return self.normal(
                self.coupled(u if self.gram is not None else self.normal(u))
            )
        held = self.normal(u)
        return self.normal(self.coupled(held) + (u - held))

    def solve(
        self, rhs: Vector, plan: Plan, tol: Scalar | float
    ) -> tuple[Vector, Flag]:
        """By plain conjugate gradients, which give up at a flat direction."""
        u, error, _ = conjugate_gradients(
            self.matvec,
            rhs,
            tol=tol,
            max_steps=_MAX_STEPS,
            flat=precision_of(rhs).flat,
            stride=plan.quick_stride or 1,
            is_light=plan.is_light,
            grouping=plan.steps,
        )
        return u, error <= tol


def solve_by_rows(
    split: Split,
    z: Vector,
    faces: list[Face],
    forces: Vector,
    pulls: Vector,
    inverse: Callable[[RowSystem, Vector], tuple[Vector, Flag]],
) -> tuple[Tangents, Flag]:
    """`inverse` solves with the matrix, and tells whether it could."""
    stack, rest, kept = split.problem.stack, split.rest, split.kept
    system = RowSystem.at(split, z, faces)
    normal, v = system.normal, system.kept(forces)
    if kept is not None and (i := split.index) is not None:
        v -= kept.operator.adjoint(stack.split(pulls)[i])
    x, change, is_solved = v, v[:0], jnp.array(True)
    if rest.blocks:
        r = normal(rest.apply(v)) + split.restrict(pulls)
        if rest.is_linear:  # r lies in the range of E, so it needs no special care
            change, is_solved = inverse(system, r)
        else:
            u, is_solved = inverse(system, normal(r - system.coupled(r)))
            change = r + normal(u)
        x = v - system.moved(change)
    if not rest.blocks:
        return Tangents(x, stack.apply(forces - x)), is_solved
    return Tangents(
        x, Split(Problem(forces, stack), split.index).extend(change, x)
    ), is_solved


class ByRows(AbstractQuickSolver):
    """It works on the blocks of the first-order steps.

    Attributes:
        entries, multipliers: From those of these blocks to those of the rule's.
    """

    split: Split
    plan: Plan
    gram: Matrix | None
    entries: AbstractOperator
    multipliers: AbstractOperator

    def _iterate(self, system: RowSystem, rhs: Vector) -> tuple[Vector, Flag]:
        tol = precision_of(rhs).derivative_tol
        return system._replace(gram=self.gram).solve(rhs, self.plan, tol)

    def attempt(
        self, at: Linearisation, forces: Vector, pulls: Vector
    ) -> tuple[Tangents, Flag] | None:
        given, own = at.problem.stack, self.split.problem.stack
        if at.moves_rows and any(block.atom.can_give_way for block in given.blocks):
            return None
        # Only the equalities differ, and any face will do for those.
        others = (
            pair for b, *pair in given.each(at.z, at.faces) if not b.is_equalities
        )
        pairs = [
            (b.bounds.lower, None) if b.is_equalities else next(others)
            for b in own.blocks
        ]
        (x, multipliers, _), is_solved = solve_by_rows(
            self.split,
            jnp.concatenate([z for z, _ in pairs]),
            [face for _, face in pairs],
            self.entries.adjoint(forces),
            self.multipliers.adjoint(pulls),
            self._iterate,
        )
        return Tangents(
            self.entries.apply(x), self.multipliers.apply(multipliers)
        ), is_solved
