"""The one derivative rule: differentiate the optimality conditions, not the loop.

With the kept block's projection P_S and the others' P, a solution satisfies

    x = P_S(x0 − Lᵀλ),    L x = P(L x + λ).

Let J and D be the Jacobians of P_S and P, E = I − D and M = L J Lᵀ. Holding λ still,
let v be the tangent of x, a that of L x, and g that of z − P(z) at a fixed z. Then

    (D + E M) dλ = E a + g,    dx = v − J Lᵀ dλ.

With dλ = E u + g, this becomes the symmetric system (E D + E M E) u = E (a + g − M g).
The rule returns λ as a differentiable output, which makes it right to second order.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._linear_solvers.linearised import Linearised
from .._plan.iteration import Plan
from .._problem.blocks import Problem
from .._problem.split import Split
from .._runtime.arrays import Vector, constant, with_value
from .._runtime.sharding import vary_together
from .._runtime.tangents import symmetric_solve, with_rule
from .system import FaceSystem, Optimum


def differentiable(problem: Problem, plan: Plan, found: Optimum) -> Vector:
    """Returns `found.x`, with the derivatives of the exact projection of `problem`."""
    return with_system(FaceSystem, plan, Split(problem, plan.kept), found)


def with_system(
    kind: type[FaceSystem], plan: eqx.Module, split: Split, found: Optimum
) -> Vector:
    """The same, for any `kind` of system and the `plan` by which that is solved."""
    return _solution_of(split, constant(found), plan, kind)[0]


class _Conditions(NamedTuple):
    """The optimality conditions on the solution's faces, which stay fixed."""

    system: FaceSystem
    x: Vector
    multipliers: Vector
    z: Vector  # L x + λ

    def on_kept_face(self, split: Split, shifted: Vector) -> Vector:
        if (kept := split.kept) is None:
            return shifted
        # A user's function has no face, so rounding must not move it across a kink.
        face, at = self.system.kept_face, self.system.kept_z
        return kept.through(
            lambda z: kept.atom.on_face(face, with_value(at, z)), shifted
        )

    def on_faces(self, split: Split, z: Vector) -> Vector:
        return split.rest.on_faces(self.system.faces, z)

    def tangents(
        self, split: Split, d_split: Split
    ) -> tuple[Vector, Vector, Vector | None]:
        """v, a and g."""

        def point_and_image(split: Split) -> tuple[Vector, Vector]:
            point = self.on_kept_face(split, split.shifted(self.multipliers))
            # A released row, or a far point's rounding, keeps it from being x itself.
            point = with_value(self.x, point)
            return point, split.rest.apply(point)

        def outside(split: Split, z: Vector) -> Vector:
            return split.rest.outside_on_faces(self.system.faces, z)

        (x, _), (v, a) = eqx.filter_jvp(point_and_image, (split,), (d_split,))
        v, a = (jnp.zeros_like(p) if t is None else t for p, t in [(x, v), (self.z, a)])
        along = a if split.rest.is_soft else None  # see `_weakly`
        return v, a, eqx.filter_jvp(outside, (split, self.z), (d_split, along))[1]

    def linearised(self, split: Split) -> Linearised:
        """Unlike the system's own, these maps can be differentiated again."""
        shifted = split.shifted(self.multipliers)
        _, kept = jax.linearize(partial(self.on_kept_face, split), shifted)
        _, tangential = jax.linearize(partial(self.on_faces, split), self.z)
        return Linearised(split.rest, self.z, self.system.faces, tangential, kept)


def _moves_rows(d_split: Split) -> bool:
    """Whether tight rows may move apart, as they cannot with the point alone."""
    return bool(jax.tree.leaves(d_split.problem.stack))


def _weakly(face: Linearised, system: FaceSystem, rhs: Vector) -> Vector:
    """Solves (D + E M) dλ = `rhs` itself, where g has taken in E a.

    The symmetric system loses sight of a soft row whose E is all but zero.
    """
    still, inverse = system.linearised(), jax.jit(lambda rhs: system.solve(rhs))

    def response(r: Vector) -> Vector:
        return still.normal(inverse(still.normal(r)))

    def transposed(r: Vector) -> Vector:
        own = response(r)
        return r + own - still.coupled(own)

    return jax.lax.custom_linear_solve(
        jax.jit(lambda w: face.tangential(w) + face.normal(face.coupled(w))),
        rhs,
        lambda _, r: jax.jit(lambda r: r + response(r - still.coupled(r)))(r),
        lambda _, r: jax.jit(transposed)(r),
    )


def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Vector, Vector], ...]:
    split, found, plan, kind = primals
    x, multipliers = _solution_of(*primals)
    system = kind.at(constant(split), found, plan, _moves_rows(tangents[0]))
    z = with_value(system.z, split.rest.apply(x) + multipliers)
    conditions = _Conditions(system, x, multipliers, z)
    v, a, g = conditions.tangents(split, tangents[0])
    face = conditions.linearised(split)

    if split.rest.is_soft and g is not None:
        d_multipliers = _weakly(face, system, vary_together(g, x))
    else:
        rhs = face.normal(a if g is None else a + g - face.coupled(g))
        u = symmetric_solve(face.matvec, vary_together(rhs, x), system.solve)
        d_multipliers = face.normal(u) if g is None else face.normal(u) + g
    return (x, multipliers), (v - face.moved(d_multipliers), d_multipliers)


_solution_of = with_rule(
    lambda split, found, *_: (found.x, split.restrict(found.multipliers)),
    _solution_jvp,
)


@eqx.filter_custom_jvp
def without_derivative(x: Vector, problem: Problem) -> Vector:
    """Returns `x`, a feasible point that is no projection, and refuses derivatives."""
    return x


@without_derivative.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    raise TypeError(
        "`alternating_projections` can be differentiated only if all sets are affine, "
        "since otherwise its result is not a projection. Use `project`, or "
        "`jax.lax.stop_gradient` on its arguments."
    )
