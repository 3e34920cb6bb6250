"""The one derivative rule: differentiate the optimality conditions, not the loop.

With the kept block's projection P_S and the others' P, a solution satisfies

    x = P_S(x0 − Lᵀλ),    L x = P(L x + λ).

Let J and D be the Jacobians of P_S and P, E = I − D and M = L J Lᵀ. Holding λ still,
let v be the tangent of x, a that of L x, and k that of P from its own parameters. Then

    (E D + E M E) u = E (a + M k − k),    dλ = E u − k,    dx = v − J Lᵀ dλ.

The rule returns λ as a differentiable output, which makes it right to second order.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.base import Face
from .._problem.blocks import Problem
from .._problem.split import Split, split_problem
from .._runtime.arrays import Vector, constant
from .._runtime.sharding import vary_together
from .system import FaceSystem, Found


def differentiable(problem: Problem, found: Found) -> Vector:
    """Returns `found.x`, with the derivatives of the exact projection of `problem`."""
    return _solution_of(split_problem(problem), constant(found))[0]


@eqx.filter_custom_jvp
def _solution_of(split: Split, found: Found) -> tuple[Vector, Vector]:
    return found.x, split.restrict(found.multipliers)


def _tangent(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    return eqx.filter_jvp(function, (primal,), (tangent,))


@_solution_of.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple[Vector, Vector], ...]:
    (split, found), d_split = primals, tangents[0]
    x, multipliers = _solution_of(split, found)
    rest = split.rest
    system = FaceSystem.at(constant(split), found)

    def on_kept_face(split: Split, shifted: Vector) -> Vector:
        if (kept := split.kept) is None:
            return shifted
        return kept.through(lambda z: kept.atom.on_face(system.kept_face, z), shifted)

    def point_and_image(split: Split) -> tuple[Vector, Vector]:
        point = on_kept_face(split, split.shifted(multipliers))
        return point, split.rest.apply(point)

    _, (v, a) = _tangent(point_and_image, split, d_split)
    z = rest.apply(x) + multipliers
    faces: list[Face] = system.faces
    _, k = _tangent(lambda split: split.rest.on_faces(faces, z), split, d_split)
    _, kept_jacobian = jax.linearize(
        lambda shifted: on_kept_face(split, shifted), split.shifted(multipliers)
    )
    _, jacobian = jax.linearize(lambda z: rest.on_faces(faces, z), z)

    def normal_part(vector: Vector) -> Vector:
        return vector - jacobian(vector)

    def coupling(vector: Vector) -> Vector:
        return rest.apply(kept_jacobian(rest.adjoint(vector)))

    def matvec(u: Vector) -> Vector:
        return normal_part(jacobian(u) + coupling(normal_part(u)))

    v = jnp.zeros_like(x) if v is None else v
    a = jnp.zeros_like(z) if a is None else a
    rhs = normal_part(a if k is None else a + coupling(k) - k)
    # Without `jit`, `custom_linear_solve` fails under `shard_map` on shared arrays.
    solve = jax.jit(lambda rhs: system.solve(rhs))
    u = jax.lax.custom_linear_solve(
        jax.jit(matvec),
        vary_together(rhs, x),
        lambda _, rhs: solve(rhs),
        symmetric=True,
    )
    d_multipliers = normal_part(u) if k is None else normal_part(u) - k
    dx = v - kept_jacobian(rest.adjoint(d_multipliers))
    return (x, multipliers), (dx, d_multipliers)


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
