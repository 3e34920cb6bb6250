"""How nonlinear rows bend, and where they or their derivatives are not finite."""

import jax
import jax.numpy as jnp

from .._atoms.interval import Interval
from .._constants.precision import precision_of
from .._linalg.nonlinear import is_nonlinear, linearised
from .._linalg.operators import AbstractOperator
from .._linalg.sparsity import support_of
from .._lowering.scaling import copies_in
from .._problem.blocks import Block, Stack
from .._runtime.arrays import (
    Count,
    Mask,
    Matrix,
    Scalar,
    Vector,
    constant,
    inner,
    max_abs,
    noise,
    nonzero_or_one,
)
from .._runtime.sharding import vary_together

_LEAST_NUDGE = 1e-10  # any less, and a norm's curvature overflows in float32


def random_like(like: Vector, seed: Count | int = 0) -> Vector:
    return vary_together(noise(like.shape, like.dtype, seed), like)


def bend_of(stack: Stack, x: Vector, multipliers: Vector) -> AbstractOperator:
    """Σ λ ∇²f."""
    pairs = [(b, own) for b, own in stack.each(multipliers) if is_nonlinear(b.operator)]

    def weighted(x: Vector) -> Scalar:
        return jnp.stack([inner(own, b.operator.apply(x)) for b, own in pairs]).sum()

    return linearised(jax.grad(weighted), vary_together(x, multipliers, stack))


def is_singular_at(stack: Stack, x: Vector) -> Mask:
    """The entries in which some row has no two finite derivatives."""
    bend = bend_of(stack, x, jnp.ones_like(stack.apply(x)))
    return ~jnp.isfinite(bend.apply(random_like(x)))


def nudged(stack: Stack, x: Vector, upper: Vector) -> Vector:
    """Where derivatives are taken: beside x, if they are those of √x or ‖x‖ at zero."""
    stack, at, upper = constant((stack, x, upper))
    least = _LEAST_NUDGE * nonzero_or_one(max_abs(at))
    size = jnp.maximum(4 * precision_of(x).rounding * jnp.abs(at), least)
    size *= 2 + random_like(at)
    size = jnp.where(at + size <= upper, size, -size)
    return x + jnp.where(is_singular_at(stack, at), size, 0)


def domain_of(stack: Stack, x: Vector, box: Interval, masks: Vector) -> Interval:
    """The bounds beyond which the rows are not defined, or that `masks` press on."""

    def is_barred(bound: Vector, step: Scalar) -> Mask:
        beyond = jnp.where(jnp.isfinite(bound), bound + step, x)
        own = is_singular_at(stack, beyond)
        return own | (~own.any() & ~jnp.isfinite(stack.apply(beyond)).all())

    steps = jnp.array([-0.01, 0.01], x.dtype) * jnp.maximum(max_abs(x), 1)
    below, above = jax.vmap(is_barred)(jnp.stack([box.lower, box.upper]), steps)
    below, above = below | (masks < 0), above | (masks > 0)
    return Interval(box.only_where(below).lower, box.only_where(above).upper)


def holds(domain: Interval, x: Vector, gradient: Vector) -> Mask:
    """The entries that descent would take out of the `domain`."""
    return jnp.where(gradient > 0, x <= domain.lower, x >= domain.upper)


def row_lengths(
    x: Vector, weights: Vector, block: Block, gaps: Vector, jacobian: Block
) -> Matrix:
    """What turns each gap into a distance, and the curvature over its square.

    It is the gradient's length, unless that would change much on the way. The entries
    count by their `weights`.
    """
    if not is_nonlinear(block.operator):
        return jnp.stack([jnp.ones_like(gaps), jnp.zeros_like(gaps)])
    probe, support = weights * random_like(x), support_of(block.operator)
    entries = int(support.row_counts.max(initial=1)) if support else x.size

    def slope(x: Vector) -> Vector:
        return jax.jvp(block.operator.apply, (x,), (probe,))[1]

    bends = jnp.abs(jax.jvp(slope, (x,), (probe,))[1]) / entries
    squares = jacobian.operator.weighted_squares(weights**2) + bends * jnp.abs(gaps)
    lengths = jnp.where(squares == 0, jnp.abs(gaps), jnp.sqrt(squares))
    lengths = jnp.max(lengths.reshape(copies := copies_in(block), -1), axis=1)
    lengths = jnp.maximum(nonzero_or_one(lengths), precision_of(x).largest ** -0.5)
    lengths = jnp.repeat(lengths, block.rows // copies)
    return jnp.stack([lengths, bends / lengths**2])
