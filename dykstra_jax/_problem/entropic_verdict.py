"""When a support is proven empty, and when rounding has spoilt an entropic answer."""

import jax.numpy as jnp

from .._atoms.exponential import TwoPart, is_live, masked
from .._constants.precision import precision_of
from .._runtime.arrays import (
    Flag,
    Scalar,
    Vector,
    epsilon,
    inner,
    max_abs,
    noise,
    nonzero_or_one,
    plain_norm,
    strict_max,
)
from .blocks import Stack
from .entropic import GRID, EntropicProblem, entry_ceilings, is_plain, limits_of


def proves_support_empty(
    problem: EntropicProblem, direction: Vector, x: Vector
) -> Flag:
    """Whether a `direction` of the multipliers yields a Farkas certificate.

    For a normal v of K at p, a feasible point has ⟨Lᵀv, x⟩ ≤ ⟨v, p⟩. The range of each
    entry may rule that out. Entries that nothing bounds are held to a large radius.
    """
    stack, kept, eps = problem.rest.hard_part(), problem.kept, epsilon(x)
    if not stack.blocks:
        return jnp.array(False)
    live, direction = is_live(problem.logits), problem.rest.of_hard_part(direction)
    normal = limits_of(*stack.blocks).admissible(direction)
    normal /= nonzero_or_one(max_abs(normal))
    if problem.sums is not None:
        # The kept sums' best multipliers are their levels at a temperature of nil.
        pulls = TwoPart(masked(-stack.adjoint(normal), ~live), jnp.zeros_like(x))
        levels = kept.respond(pulls, jnp.asarray(eps**2, x.dtype)).levels
        stack = Stack((*stack.blocks, problem.stack.blocks[problem.sums]))
        normal = limits_of(*stack.blocks).admissible(jnp.concatenate([normal, levels]))
    lower, upper, *_ = limits_of(*stack.blocks)
    anchors = jnp.where(normal > 0, upper, jnp.where(normal < 0, lower, 0))
    size = jnp.maximum(max_abs(anchors), max_abs(x))
    ceilings, precision = entry_ceilings(problem.stack, x), precision_of(x)
    ceilings = jnp.where(ceilings < jnp.inf, ceilings, precision.empty_radius * size)
    floors = 0 if kept.box is None else jnp.maximum(kept.box.lower, 0)
    force = stack.adjoint(normal)
    ends = jnp.where(force > 0, floors, jnp.where(live, ceilings, 0))
    gap = inner(force, ends) - inner(normal, anchors)
    terms = inner(jnp.abs(force), ends) + inner(jnp.abs(normal), jnp.abs(anchors))
    # The bounds may carry the rounding of larger numbers, such as an offset.
    return gap > 16 * eps * terms + precision.rounding_cap * size * plain_norm(normal)


def drowns(
    stack: Stack, multipliers: Vector, logits: Vector, x: Vector, allowed: Scalar
) -> Flag:
    """Whether the rounding of Lᵀλ may move x by a fair part of what is `allowed`."""
    eps, force = epsilon(x), jnp.zeros((), x.dtype)
    largest = max_abs(jnp.where(x > eps * jnp.max(x), logits, 0))
    for block, own in stack.each(multipliers):
        if not is_plain(block):  # random signs keep the terms from cancelling
            probe = own * noise(own.shape, own.dtype)
            force = force + jnp.abs(block.operator.adjoint(probe))
        elif not block.is_box:
            # Beyond the grid, only those that take off a logit's own size are exact.
            is_exact = jnp.abs(own) < jnp.maximum(GRID / eps, 16 * largest)
            force = force + block.operator.adjoint(jnp.where(is_exact, 0, jnp.abs(own)))
    return ~(eps * strict_max(force * x) <= allowed / 4)
