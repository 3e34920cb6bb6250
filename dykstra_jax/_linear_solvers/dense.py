"""Cholesky's factorisation of a dense matrix."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp

from .._atoms.base import AbstractRowwise, Face
from .._linalg.factor import materialise
from .._linalg.krylov import LinearMap
from .._linalg.lapack import cholesky
from .._problem.blocks import Block, Stack
from .._runtime.arrays import Count, Matrix, Scalar, Vector, matmul
from .._runtime.loops import while_loop
from .._runtime.sharding import vary_together
from .base import AbstractSolver, Inverse
from .linearised import Linearised


def _gathered_gram(matrix: Matrix, weights: Vector) -> Matrix:
    """Lᵀ diag(weights) L from the rows that have a weight, taken in bundles."""
    columns = matrix.shape[1]
    ranks = jnp.cumsum(weights != 0, dtype=jnp.int32)
    bundle = jnp.arange(1, 3 * columns // 2 + 1, dtype=jnp.int32)

    def add_bundle(carry: tuple[Count, Matrix]) -> tuple[Count, Matrix]:
        done, total = carry
        chosen = jnp.searchsorted(ranks, done + bundle)
        part = matrix.at[chosen].get(mode="clip")
        factors = weights.at[chosen].get(mode="fill", fill_value=0)
        # Folding the transpose into the product would select a slower kernel.
        weighted = jax.lax.optimization_barrier(part.T * factors[None, :])
        return done + bundle.size, total + matmul(weighted, part)

    zeros = vary_together(jnp.zeros((columns, columns), weights.dtype), weights, matrix)
    start = (jnp.int32(0), zeros)
    return while_loop(lambda _: True, add_bundle, start, ranks[-1], lambda c: c[0])[1]


def _term(block: Block, z: Vector, face: Face, gathers: bool) -> Matrix:
    """One block's share of Lᵀ E L."""
    operator = block.operator
    if isinstance(block.atom, AbstractRowwise):
        active = block.atom.active(face)
        return (
            _gathered_gram(operator.dense(z), active)
            if gathers
            else operator.gram(active)
        )
    jacobian = block.atom.jacobian(face, z)

    def term(v: Vector) -> Vector:
        image = operator.apply(v)
        return operator.adjoint(image - jacobian(image))

    return materialise(term, operator.shape[1], z)


class DenseSolver(AbstractSolver):
    """Factorises H.

    Attributes:
        gathers: For each block, whether so few of its rows can be active that it
            pays to gather them.
        factorises_rows: Whether K is factorised itself, and not inverted through H.
    """

    gathers: tuple[bool, ...] = eqx.field(static=True)
    factorises_rows: bool = eqx.field(static=True, default=False)
    curvature: Matrix | None = None

    def _base(self, size: int, like: Vector) -> Matrix:
        return (
            jnp.eye(size, dtype=like.dtype)
            if self.curvature is None
            else self.curvature
        )

    def weighted_inverse(self, stack: Stack, weights: Vector) -> Inverse:
        terms = [block.operator.gram(own) for block, own in stack.each(weights)]
        solve = cholesky(sum(terms, self._base(len(terms[0]), weights)))
        return lambda rhs, pulls=None: solve(rhs)

    def inverse(self, face: Linearised, penalty: Scalar) -> Inverse:
        parts = face.stack.each(face.z, face.faces, self.gathers)
        total = functools.reduce(jnp.add, [_term(*part) for part in parts])
        identity = jnp.eye(face.size, dtype=face.z.dtype)
        hessian = self._base(face.size, face.z) + penalty * total
        if face.kept is not None:
            kept = materialise(face.kept, face.size, face.z)
            hessian = matmul(matmul(kept, hessian), kept) + (identity - kept)
        solve = cholesky(hessian)
        return lambda rhs, pulls=None: solve(rhs)

    def shifted_inverse(self, face: Linearised) -> LinearMap | None:
        if not self.factorises_rows:
            return super().shifted_inverse(face)
        shift, rows = self.shift(face), face.stack.rows
        return cholesky(materialise(lambda u: face.matvec(u) + shift * u, rows, face.z))
