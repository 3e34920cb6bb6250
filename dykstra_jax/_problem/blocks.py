"""The one form that methods see: the nearest point to x0 with L x ∈ K."""

import dataclasses
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._atoms.base import AbstractAtom, AbstractRowwise, Face, Margin
from .._atoms.costs import SoftInterval
from .._atoms.interval import Interval
from .._linalg.krylov import LinearMap
from .._linalg.nonlinear import is_nonlinear, linearised
from .._linalg.operators import AbstractOperator, Identity
from .._linalg.structured import Disjoint, is_selection, table_of
from .._runtime.arrays import Scalar, Vector, concatenate, inner, max_abs, split


class Block(eqx.Module):
    """The constraint `operator.apply(x) ∈ atom`.

    `orthonormal` vouches that the operator's rows are orthonormal or zero; soft ones
    may be shorter. `ordering` is ±1 if the block says only that the user's point never
    decreases or increases. If it says only that the point is convex, `grid` is where
    that is sampled. Dynamics have a `period`, which is the rows in each step.
    """

    operator: AbstractOperator
    atom: AbstractAtom
    orthonormal: bool = eqx.field(static=True, default=False)
    ordering: int = eqx.field(static=True, default=0)
    grid: Vector | None = None
    period: int = eqx.field(static=True, default=0)

    @property
    def rows(self) -> int:
        return self.operator.shape[0]

    @property
    def is_direct(self) -> bool:
        """Whether the projection onto this block alone has a closed form."""
        return self.orthonormal or is_selection(self.operator)

    @property
    def is_linear(self) -> bool:
        return isinstance(self.atom, Interval)

    @property
    def is_equalities(self) -> bool:
        return self.is_linear and self.atom.is_affine

    @property
    def is_rowwise(self) -> bool:
        """Whether it is linear, or linear and soft."""
        return isinstance(self.atom, AbstractRowwise)

    @property
    def is_box(self) -> bool:
        return self.is_linear and isinstance(self.operator, Identity)

    @property
    def is_diagonal(self) -> bool:
        """Whether its structure shows that each row has a single entry."""
        operator = self.operator
        is_column = isinstance(operator, Disjoint) and operator.table.width == 1
        return is_column or isinstance(operator, Identity)

    @property
    def is_entrywise(self) -> bool:
        return self.is_linear and self.is_diagonal

    @property
    def bounds(self) -> Interval:
        """Those of a rowwise block."""
        atom = self.atom.atom if isinstance(self.atom, SoftInterval) else self.atom
        assert isinstance(atom, Interval)
        return atom

    def penalties(self, powers: tuple[int, ...] = (1, 2)) -> Vector | None:
        """Those of its rows, if they are soft with one of these `powers`."""
        if isinstance(self.atom, SoftInterval) and self.atom.power in powers:
            return self.atom.penalty
        return None

    @property
    def caps(self) -> Vector | None:
        """The limits on soft rows' multipliers."""
        return self.penalties((1,))

    @property
    def springs(self) -> Vector | None:
        """The stiffnesses of soft rows whose cost is a square."""
        return self.penalties((2,))

    def as_box(self) -> Interval:
        """The bounds that an entrywise block puts on each entry of the point."""
        if not isinstance(self.operator, Disjoint):
            return self.bounds
        table, factors, bounds = (
            self.operator.table,
            self.operator.coefficients,
            self.bounds,
        )
        if factors is not None:
            bounds = bounds.divided(factors[:, 0])
        return Interval(
            table.put(bounds.lower[:, None], -jnp.inf),
            table.put(bounds.upper[:, None], jnp.inf),
            is_uniform=bounds.is_uniform and table.covers_all,
        )

    def through(self, function: Callable[[Vector], Vector], x: Vector) -> Vector:
        """Carries the atom's projection, or its Jacobian, over to a direct block."""
        if isinstance(self.operator, Identity):
            return function(x)
        image = self.operator.apply(x)
        if is_selection(self.operator):  # exact, however far the entries move
            return table_of(self.operator).put(function(image)[:, None], x)
        return x + self.operator.adjoint(function(image) - image)


class Stack(eqx.Module):
    """Blocks on top of each other. Their multipliers form one flat vector."""

    blocks: tuple[Block, ...]

    @property
    def rows(self) -> int:
        return sum(block.rows for block in self.blocks)

    @property
    def cost(self) -> int:
        return sum(block.operator.cost for block in self.blocks)

    @property
    def is_costly(self) -> bool:
        return any(block.atom.is_costly for block in self.blocks)

    @property
    def is_polyhedral(self) -> bool:
        return all(block.atom.is_polyhedral for block in self.blocks)

    @property
    def is_linear(self) -> bool:
        return all(block.is_linear for block in self.blocks)

    @property
    def is_rowwise(self) -> bool:
        return all(block.is_rowwise for block in self.blocks)

    @property
    def is_soft(self) -> bool:
        return any(block.atom.is_soft for block in self.blocks)

    @property
    def is_affine(self) -> bool:
        return all(block.atom.is_affine for block in self.blocks)

    @property
    def is_equalities(self) -> bool:
        return all(block.is_equalities for block in self.blocks)

    @property
    def has_springs(self) -> bool:
        return any(block.springs is not None for block in self.blocks)

    @property
    def is_nonlinear(self) -> bool:
        return any(is_nonlinear(block.operator) for block in self.blocks)

    def at(self, x: Vector) -> "Stack":
        """With Jacobians in place of nonlinear maps."""
        blocks = [
            Block(linearised(b.operator.apply, x), b.atom)
            if is_nonlinear(b.operator)
            else b
            for b in self.blocks
        ]
        return Stack(tuple(blocks))

    def split(self, stacked: Vector) -> list[Vector]:
        return split(stacked, (block.rows for block in self.blocks))

    def each(self, stacked: Vector, *extras: Iterable) -> Iterable[tuple]:
        """Pairs each block with its part of `stacked`, and its item of any extras."""
        return zip(self.blocks, self.split(stacked), *extras, strict=True)

    def apply(self, x: Vector) -> Vector:
        return concatenate([block.operator.apply(x) for block in self.blocks], x)

    def adjoint(self, stacked: Vector) -> Vector:
        terms = [block.operator.adjoint(part) for block, part in self.each(stacked)]
        return sum(terms[1:], terms[0])

    def joined(self, parts: list[Vector], like: Vector) -> Vector:
        """A GPU's compiler fails if it fuses a set's sums with a join to one row."""
        if any(block.rows == 1 for block in self.blocks):
            parts = [
                own if block.is_rowwise else jax.lax.optimization_barrier(own)
                for block, own in zip(self.blocks, parts, strict=True)
            ]
        return concatenate(parts, like)

    def nearest(self, z: Vector) -> Vector:
        return self.joined([b.atom.nearest(part) for b, part in self.each(z)], z)

    def outside(self, z: Vector) -> Vector:
        return self.joined([b.atom.outside(part) for b, part in self.each(z)], z)

    def outside_on_faces(self, faces: list[Face], z: Vector) -> Vector:
        parts = self.each(z, faces)
        return self.joined([b.atom.outside_on_face(f, own) for b, own, f in parts], z)

    def residual(self, image: Vector, multipliers: Vector) -> Vector:
        parts = self.each(image, self.split(multipliers))
        return self.joined([b.atom.residual(*both) for b, *both in parts], image)

    def at_step(self, length: Scalar | float) -> "Stack":
        if not self.is_soft:
            return self
        blocks = [
            dataclasses.replace(b, atom=b.atom.at_step(length)) for b in self.blocks
        ]
        return Stack(tuple(blocks))

    def soft_cost(self, z: Vector) -> Scalar | float:
        return sum((b.atom.soft_cost(part) for b, part in self.each(z)), 0.0)

    def faces_at(
        self,
        image: Vector,
        multipliers: Vector,
        margin: Margin,
        sides: Int[Array, " rows"],
    ) -> list[Face]:
        """Those of a solution. The `sides` tell them for the rowwise blocks."""
        parts = self.each(image, self.split(multipliers), self.split(sides))
        return [
            b.atom.face_of(own)
            if isinstance(b.atom, AbstractRowwise)
            else b.atom.face_at(*both, margin)
            for b, *both, own in parts
        ]

    def sides_at(
        self, image: Vector, multipliers: Vector, margin: Vector | Scalar
    ) -> Int[Array, " rows"]:
        """For each row that is rowwise: ±1 if a bound holds it, and ±2 at its cap."""
        margins = self.split(margin) if margin.ndim else [margin] * len(self.blocks)
        parts = [
            b.atom.sides_of(b.atom.face_at(*own))
            if isinstance(b.atom, AbstractRowwise)
            else jnp.zeros(b.rows, jnp.int32)
            for b, *own in self.each(image, self.split(multipliers), margins)
        ]
        return concatenate(parts, image.astype(jnp.int32))

    def faces(self, z: Vector, margin: Margin = 0.0) -> list[Face]:
        return [block.atom.face(part, margin) for block, part in self.each(z)]

    def jacobian(self, faces: list[Face], z: Vector) -> LinearMap:
        maps = [b.atom.jacobian(face, part) for b, part, face in self.each(z, faces)]
        return lambda v: self.joined([f(part) for _, part, f in self.each(v, maps)], v)

    def length(self, stacked: Vector) -> Scalar:
        """The size of a displacement in the block where it is largest."""
        if self.is_rowwise:
            return max_abs(stacked)
        longest = jnp.zeros((), stacked.dtype)
        for block, part in self.each(stacked):
            longest = jnp.maximum(longest, block.atom.length(part))
        return longest

    def violation(self, x: Vector) -> Scalar:
        hard = self.hard_part()
        return hard.length(hard.outside(hard.apply(x)))

    def hard_part(self) -> "Stack":
        return Stack(tuple(block for block in self.blocks if not block.atom.is_soft))

    def hard_sizes(self, like: Vector) -> Vector:
        """Those of the lengths in the hard sets, with zeros for infinite ones."""
        lengths = [own for b in self.hard_part().blocks for own in b.atom.lengths()]
        arrays = [own.ravel().astype(like.dtype) for own in lengths]
        sizes = jnp.abs(concatenate(arrays, like))
        return jnp.where(sizes < jnp.inf, sizes, 0)

    def largest_offset(self, like: Vector) -> Scalar:
        offsets = [own.ravel() for b in self.blocks for own in b.atom.offsets()]
        return max_abs(concatenate(offsets, like))

    def with_hard_scaled(self, stacked: Vector, factor: Scalar | float) -> Vector:
        parts = self.each(stacked)
        return concatenate(
            [p if b.atom.is_soft else factor * p for b, p in parts], stacked
        )

    def of_hard_part(self, stacked: Vector) -> Vector:
        if not self.is_soft:
            return stacked
        parts = [part for block, part in self.each(stacked) if not block.atom.is_soft]
        return concatenate(parts, stacked)

    def linear_part(self) -> "Stack":
        return Stack(tuple(block for block in self.blocks if block.is_linear))

    def without(self, index: int | None) -> "Stack":
        return Stack(tuple(b for i, b in enumerate(self.blocks) if i != index))

    def normal_at(self, z: Vector) -> tuple[Vector, Vector]:
        """A normal of K, and the point of K where it is one: its anchor."""
        anchor = self.nearest(z)
        return self.outside(z) if self.is_soft else z - anchor, anchor


class Problem(eqx.Module):
    """Weights are already folded in, and every operator has a norm near one.

    Dykstra's increments are this form's multipliers λ, and x = x0 − Lᵀλ. Only
    Newton's and interior steps also take a `curvature` C and a `slope`, which make the
    objective ½ (x − x0)ᵀ C (x − x0) + slope · x.
    """

    x0: Vector
    stack: Stack
    curvature: AbstractOperator | None = None
    slope: Vector | None = None

    @property
    def size(self) -> Scalar:
        """That of the point, of the way to the sets, and of the slope."""
        size = jnp.maximum(max_abs(self.x0), self.stack.violation(self.x0))
        return size if self.slope is None else jnp.maximum(size, max_abs(self.slope))

    def bent(self, move: Vector) -> Vector:
        """The product with C."""
        return move if self.curvature is None else self.curvature.apply(move)

    def imbalance(self, x: Vector, multipliers: Vector) -> Vector:
        """The gradient of the Lagrangian."""
        pulls = self.stack.at(x).adjoint(multipliers)
        if self.curvature is None:
            forces = x - (self.x0 - pulls)
        else:
            forces = self.bent(x - self.x0) + pulls
        return forces if self.slope is None else forces + self.slope

    def pull(self, x: Vector) -> Vector:
        """The gradient of the objective."""
        forces = self.bent(x - self.x0)
        return forces if self.slope is None else forces + self.slope

    def point(self, multipliers: Vector) -> Vector:
        return self.x0 - self.stack.adjoint(multipliers)

    def distance_bound(self, multipliers: Vector, anchors: Vector) -> Scalar:
        """Twice the dual objective, which is Birgin and Raydan's c."""
        shift = self.stack.adjoint(multipliers)
        gaps = self.stack.apply(self.x0 - shift) - anchors
        costs = self.stack.soft_cost(anchors)
        return inner(shift, shift) + 2 * (inner(multipliers, gaps) + costs)
