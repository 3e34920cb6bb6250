"""The derivative rule under the Kullback–Leibler divergence.

A `Tilted` takes the place of the kept projection. Its Jacobian is as small as x, so
rows are scaled to make up for that, and what stays too weak to resolve is damped.
"""

import dataclasses

import jax.numpy as jnp

from .._atoms.base import AbstractRowwise, Face
from .._atoms.tilted import Tilted
from .._constants.precision import precision_of
from .._linalg.krylov import LinearMap
from .._linalg.operators import Identity
from .._linear_solvers.entropic import EntropicSolver
from .._lowering.scaling import normalise
from .._plan.entropic import EntropicPlan
from .._problem.blocks import Block, Problem, Stack
from .._problem.entropic import EntropicProblem, negligible
from .._problem.split import Split
from .._problem.stiffness import Stiffness
from .._runtime.arrays import (
    Flag,
    Mask,
    Scalar,
    Vector,
    change_in,
    constant,
    epsilon,
    max_abs,
    nonzero_or_one,
    plain_norm,
    select,
)
from .._runtime.float64 import in_float64
from .._runtime.loops import repeat, while_loop
from .by_rows import RowSystem, solve_by_rows
from .implied import without_implied_rows
from .rule import (
    AbstractTangentSolver,
    Linearisation,
    Optimum,
    RightSide,
    Tangents,
    differentiable,
)

_REFINEMENTS = 12


def _sifted(stack: Stack, z: Vector, faces: list[Face]) -> tuple[list[Face], Mask]:
    """Which rows imply which does not depend on the size of x."""
    kept = stack.blocks[0]
    assert isinstance(kept.atom, Tilted)
    blocks = [Block(kept.operator, kept.atom.as_projection())]
    for block in stack.blocks[1:]:
        unit, _ = normalise(block, z)
        # A spring's penalty is already in proportion to its row's curvature.
        is_spring = block.atom.is_soft and not block.atom.can_give_way
        blocks.append(Block(unit.operator, block.atom) if is_spring else unit)
    return without_implied_rows(Stack(tuple(blocks)), z, faces)


class _ByTiltedRows(AbstractTangentSolver):
    """Its matrix is E (D / E + L J Lᵀ) E."""

    solver: EntropicSolver

    def solve(self, at: Linearisation, loads: RightSide) -> Tangents:
        """Plain sums are well conditioned, and other rows may not be."""
        if not self.solver.factorises:
            return self._solve((at, loads))
        return in_float64(self._solve_exactly, (at, loads), at.z)

    def _solve_exactly(self, arguments: tuple[Linearisation, RightSide]) -> Tangents:
        """Masses that float32 has rounded would make the matrix indefinite."""
        at, loads = arguments
        kept, *rest = at.problem.stack.blocks
        assert isinstance(kept.atom, Tilted)
        kept = Block(kept.operator, kept.atom.with_weights(kept.atom.weights))
        problem = dataclasses.replace(at.problem, stack=Stack((kept, *rest)))
        return self._solve((at._replace(problem=problem), loads))

    def _solve(self, arguments: tuple[Linearisation, RightSide]) -> Tangents:
        at, loads = arguments
        stack, faces, pulls = at.problem.stack, at.faces, loads.pulls
        if at.moves_rows and any(block.atom.can_give_way for block in stack.blocks):
            faces, is_released = _sifted(stack, at.z, faces)
            pulls = jnp.where(is_released, 0, pulls)

        def inverse(system: RowSystem, rhs: Vector) -> tuple[Vector, Flag]:
            return self._inverse(at, system.normal, rhs), jnp.array(True)

        split, forces = Split(at.problem, 0), loads.forces + loads.shift
        return solve_by_rows(split, at.z, faces, forces, pulls, inverse)[0]

    def _inverse(self, at: Linearisation, normal: Stiffness, rhs: Vector) -> Vector:
        precision, eps = precision_of(rhs), epsilon(rhs)
        kept, weights = at.problem.stack.blocks[0].atom, normal.diagonal
        assert isinstance(kept, Tilted)
        curvature = self.solver.curvature(kept, normal.stack)
        damping = max(16 * eps, precision.damping)
        shift = max(eps**0.65, 20 * damping)
        is_free = weights > precision.rounding**2
        inverse = jnp.where(is_free, 1 / jnp.where(is_free, weights, 1), 0)
        compliance, rhs = (1 - weights) * inverse, rhs * inverse

        def inverse_with(damping: float) -> LinearMap:
            tol, failure = precision.derivative_tol, precision.promise
            return curvature.inverse(compliance + damping, is_free, tol, failure)

        damped = inverse_with(damping)
        if at.moves_rows:
            coarse = inverse_with(shift)
            rhs = _within_range(rhs, lambda b: shift * coarse(b))

        def refine(u: Vector) -> Vector:
            return u + damped(rhs - curvature.product(u) - compliance * u)

        if not self.solver.factorises:
            return inverse * damped(rhs)
        return inverse * repeat(_REFINEMENTS, refine, jnp.zeros_like(rhs))


def _within_range(rhs: Vector, towards_null: LinearMap) -> Vector:
    """Dependent rows that move apart have no derivative but a least-squares one."""

    def remove(carry: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
        b, size = carry[0], nonzero_or_one(max_abs(rhs))
        before, last = repeat(3, lambda own: (own[1], towards_null(own[1])), (b, b))
        first, second = plain_norm(before / size), plain_norm(last / size)
        is_null = (second > first / 2) & (second > 64 * epsilon(b))
        return select(is_null, b - last, b), is_null

    return while_loop(lambda carry: carry[1], remove, (rhs, jnp.array(True)), 4)[0]


def _settled(
    problem: EntropicProblem, multipliers: Vector, image: Vector, squares: Vector
) -> Vector:
    """A faint soft row's force is too small to move x, until the row itself moves."""
    limits, rest = problem.limits, problem.rest
    firmness = jnp.maximum(squares + limits.compliance, negligible(image))
    for _ in range(2 * rest.is_soft):  # one step to reach zero, and one to go beyond
        slope = limits.slope(multipliers, image)
        step = slope._replace(gradient=slope.gradient / firmness).projected
        multipliers += rest.with_hard_scaled(jnp.nan_to_num(step), 0)
    return multipliers


def entropic_derivatives(
    problem: EntropicProblem, plan: EntropicPlan, x: Vector, multipliers: Vector
) -> Vector:
    """Returns `x`, with the derivatives of the exact solution of `problem`."""
    x, multipliers = constant((x, multipliers))
    # The rule adds tangents of x to those of the logits, so x is given a size near one.
    unit = jnp.maximum(max_abs(x), epsilon(x) ** 3) if problem.rest.blocks else 1.0
    problem, x = _in_units(problem, unit), x / unit
    return unit * _derivatives(problem, plan, x, multipliers)


def _in_units(problem: EntropicProblem, unit: Scalar | float) -> EntropicProblem:
    """The one for x / `unit`, but for its logits, of which only changes count."""
    if isinstance(unit, float):
        return problem

    def scaled(block: Block) -> Block:
        assert isinstance(block.atom, AbstractRowwise)
        return dataclasses.replace(
            block, atom=block.atom.mapped(1 / unit).at_step(unit)
        )

    return dataclasses.replace(
        problem, stack=Stack(tuple(map(scaled, problem.stack.blocks)))
    )


def _derivatives(
    problem: EntropicProblem, plan: EntropicPlan, x: Vector, multipliers: Vector
) -> Vector:
    still = constant(problem)
    parts, margin = still.stack.split(multipliers), 8 * precision_of(x).tol
    of_box, of_sums = (None if i is None else parts[i] for i in (plan.box, plan.sums))
    table = still.kept.table
    sums = x[:0] if table is None else table.take(x).sum(axis=1)
    kept = Tilted.at(problem.kept, x, sums, (of_box, of_sums), margin)
    if not still.rest.blocks:
        return kept.on_face(None, change_in(problem.logits))
    image = still.rest.apply(x)
    squares, sizes = still.sizes(x, image)
    multipliers = _settled(still, still.restrict(multipliers), image, squares)
    scale = jnp.maximum(max_abs(x), negligible(x))
    squares += jnp.minimum(still.limits.compliance, scale)
    least = jnp.maximum(epsilon(x) ** 2 * scale, negligible(x))
    roots = jnp.sqrt(jnp.where(squares > 0, jnp.maximum(squares, least), scale))
    blocks = [Block(Identity(x.size), kept)]
    for block, own in problem.rest.each(1 / roots):
        assert isinstance(block.atom, AbstractRowwise)
        blocks.append(Block(block.operator.scale_rows(own), block.atom.mapped(own)))
    # The kept block sees only a change in the logits, which is zero.
    moving = Problem(change_in(problem.logits), Stack(tuple(blocks)))
    multipliers, stack = (
        jnp.concatenate([-x, multipliers * roots]),
        constant(moving.stack),
    )
    margins = jnp.concatenate([jnp.zeros_like(x), margin * sizes / roots])
    sides = stack.sides_at(stack.apply(x), multipliers, margins)
    optimum = Optimum(x, multipliers, sides, 0 * scale)
    return differentiable(moving, optimum, _ByTiltedRows(plan.tangent_solver))[0]
