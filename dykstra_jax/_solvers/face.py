"""The derivative's matrix K = E D + E L J Lᵀ E: its products and its factorisations."""

import itertools
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._atoms.base import Face
from .._linalg.factor import MAX_DENSE, banded_cholesky, cholesky, materialise
from .._linalg.krylov import LinearMap
from .._problem.blocks import Stack
from .._problem.split import Split
from .._runtime.arrays import Vector, matmul
from .._runtime.precision import precision_of
from .dense import FEW_ROWS, banded_hessian, dense_hessian, rows_outside_band

Strategy = Literal["banded", "columns", "rows", "none"]


class FaceMaps(NamedTuple):
    """D, E, J and the products of them that make up K."""

    rest: Stack
    z: Vector
    faces: list[Face]
    tangential: LinearMap
    kept: LinearMap
    is_projector: bool  # whether D and J both are

    def normal(self, v: Vector) -> Vector:
        return v - self.tangential(v)

    def push(self, u: Vector) -> Vector:
        return self.kept(self.rest.adjoint(self.normal(u)))

    def matvec(self, u: Vector) -> Vector:
        return self.completed(u, self.rest.apply(self.push(u)))

    def completed(self, u: Vector, coupled: Vector) -> Vector:
        """K u, from `coupled` = L J Lᵀ E u. On a polyhedron, E D is zero."""
        if not self.rest.is_polyhedral:
            coupled = coupled + self.tangential(u)
        return self.normal(coupled)

    def careful_matvec(self, u: Vector) -> Vector:
        """Projecting twice squares the rounding error on K's null space."""
        if not self.is_projector:
            return self.matvec(u)
        return self.normal(self.rest.apply(self.kept(self.push(u))))


def strategy_for(split: Split) -> Strategy:
    """Which matrix is factorised: a band, one of L's width or height, or none."""
    stack, rest, size = split.problem.stack, split.rest, split.problem.x0.size
    if stack.is_banded and size > 32:
        return "banded"
    is_small = rest.rows * size <= max(2 * MAX_DENSE**2, rest.cost)
    if is_small and stack.is_polyhedral and size < rest.rows and size <= MAX_DENSE:
        return "columns"
    if (
        is_small
        and rest.rows <= MAX_DENSE
        and (size <= MAX_DENSE or not stack.is_costly)
    ):
        return "rows"
    has_band = any(block.operator.bandwidth for block in rest.blocks)
    if has_band and rest.is_linear and rows_outside_band(rest) <= FEW_ROWS:
        return "banded"
    return "none"


def shifted_inverse(split: Split, maps: FaceMaps) -> LinearMap | None:
    """(K + δ I)⁻¹ for a tiny δ, or `None` if no factorisation is affordable."""
    rest, x0, strategy = maps.rest, split.problem.x0, strategy_for(split)
    shift = precision_of(x0).shift
    if strategy == "none":
        return None
    if strategy == "banded":
        return _banded_inverse(split, maps, shift)
    shift *= max(1, rest.rows / 200)  # rounding grows with ‖K‖, which the rows bound
    if strategy == "rows":
        return cholesky(
            materialise(lambda u: maps.matvec(u) + shift * u, rest.rows, x0)
        )
    hessian = dense_hessian(rest, maps.z, maps.faces, jnp.asarray(1 / shift, x0.dtype))
    if split.kept is not None:
        kept = materialise(maps.kept, x0.size, x0)
        identity = jnp.eye(x0.size, dtype=x0.dtype)
        hessian = matmul(matmul(kept, hessian), kept) + (identity - kept)
    return _woodbury(maps, cholesky(hessian), shift)


def _woodbury(maps: FaceMaps, solve: LinearMap, shift: float) -> LinearMap:
    """On a polyhedron K = B Bᵀ, with B = E L J. `solve` inverts I + BᵀB / δ."""

    def inverse(r: Vector) -> Vector:
        inside = maps.kept(solve(maps.push(r) / shift))
        return (r - maps.normal(maps.rest.apply(inside))) / shift

    return inverse


def _banded_inverse(split: Split, maps: FaceMaps, shift: float) -> LinearMap:
    """Exact if all is banded. Otherwise it leaves out the rest, and preconditions."""
    x0, blocks = split.problem.x0, maps.rest.blocks
    if split.kept is not None and not split.kept.is_box:
        maps = maps._replace(kept=lambda v: v)
    in_band = [block.operator.bandwidth is not None for block in blocks]
    bands = banded_hessian(
        Stack(tuple(itertools.compress(blocks, in_band))),
        list(itertools.compress(maps.faces, in_band)),
        jnp.asarray(1 / shift, x0.dtype),
    )
    free = maps.kept(jnp.ones_like(x0))
    both_free = jnp.stack([free * jnp.roll(free, -k) for k in range(bands.shape[1])], 1)
    inverse = _woodbury(maps, banded_cholesky(bands * both_free), shift)
    rows = np.repeat(in_band, [block.rows for block in blocks])
    return lambda r: jnp.where(rows, inverse(jnp.where(rows, r, 0)), r)
