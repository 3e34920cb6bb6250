"""Solving with I + σ Lᵀ(I − P′)L, in the way that the problem's structure allows."""

import functools

import jax.numpy as jnp

from .._atoms.base import Face
from .._atoms.interval import Interval
from .._linalg.factor import MAX_DENSE, Bands, banded_cholesky, cholesky, materialise
from .._linalg.krylov import conjugate_gradients
from .._linalg.operators import TALL
from .._problem.blocks import Block, Stack
from .._runtime.arrays import Matrix, Scalar, Vector
from .._runtime.precision import precision_of

_MAX_CG_STEPS = 3000
# Conjugate gradients need a step for each row that their preconditioner lacks.
FEW_ROWS = 16


def rows_outside_band(stack: Stack) -> int:
    return sum(b.rows for b in stack.blocks if b.operator.bandwidth is None)


def is_factorised_densely(stack: Stack, size: int) -> bool:
    if stack.is_banded and size > 32:
        return False
    if size > 512 and rows_outside_band(stack) <= FEW_ROWS and not stack.is_costly:
        return False
    is_small = stack.rows * size <= max(2 * MAX_DENSE**2, stack.cost)
    curved_rows = max((b.rows for b in stack.blocks if not b.is_linear), default=0)
    return is_small and size <= MAX_DENSE and curved_rows <= MAX_DENSE // 2


def workspace(stack: Stack, size: int) -> int:
    """The floats that one example holds during a Newton step."""
    if is_factorised_densely(stack, size):
        return size * (3 * size + min(stack.rows, TALL * size)) + 24 * stack.rows
    return 24 * (size + stack.rows)


def relative_cost(stack: Stack, size: int) -> float:
    """Roughly how many of Dykstra's steps one Newton step costs."""
    if not is_factorised_densely(stack, size):
        return 10 if stack.is_banded else 60
    rows = 2 * size if stack.rows >= TALL * size else stack.rows
    overhead = 25_000 + 30 * stack.rows
    return (size**2 * (size + rows) + overhead) / (
        2 * stack.cost + 30 * stack.rows + 1000
    )


def _dense_term(block: Block, z: Vector, face: Face) -> Matrix:
    if isinstance(block.atom, Interval):
        return block.operator.gram(block.atom.active(face))
    operator, jacobian = block.operator, block.atom.jacobian(face, z)

    def term(v: Vector) -> Vector:
        image = operator.apply(v)
        return operator.adjoint(image - jacobian(image))

    return materialise(term, operator.shape[1], z)


def dense_hessian(
    stack: Stack, z: Vector, faces: list[Face], penalty: Scalar
) -> Matrix:
    terms = [_dense_term(*parts) for parts in stack.each(z, faces)]
    total = functools.reduce(jnp.add, terms)
    return jnp.eye(len(total), dtype=z.dtype) + penalty * total


def banded_hessian(stack: Stack, faces: list[Face], penalty: Scalar) -> Bands:
    """The part that linear blocks with a band, or a known diagonal, contribute."""
    size = stack.blocks[0].operator.shape[1]
    terms = [jnp.ones((size, 1), penalty.dtype)] + [
        penalty * block.operator.gram_bands(block.atom.active(face))
        for block, face in zip(stack.blocks, faces, strict=True)
        if isinstance(block.atom, Interval)
    ]
    width = max(term.shape[1] for term in terms)
    padded = [jnp.pad(term, ((0, 0), (0, width - term.shape[1]))) for term in terms]
    return functools.reduce(jnp.add, padded)


def solve_hessian(
    stack: Stack, z: Vector, faces: list[Face], penalty: Scalar, rhs: Vector
) -> tuple[Vector, Scalar | float]:
    """Returns the solution, and its relative residual if it was found by iterating."""
    if is_factorised_densely(stack, rhs.size):
        return cholesky(dense_hessian(stack, z, faces, penalty))(rhs), 0.0
    banded = banded_cholesky(banded_hessian(stack, faces, penalty))
    if stack.is_banded:
        return banded(rhs), 0.0
    jacobian = stack.jacobian(faces, z)

    def hessian(v: Vector) -> Vector:
        image = stack.apply(v)
        return v + penalty * stack.adjoint(image - jacobian(image))

    return conjugate_gradients(
        hessian,
        rhs,
        precondition=banded,
        tol=precision_of(rhs).tol ** 0.5,
        max_steps=_MAX_CG_STEPS,
    )
