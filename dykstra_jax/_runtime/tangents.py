"""Custom derivative rules that survive every transformation."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arrays import change_in, constant
from .sharding import vary_together

T = TypeVar("T")


def with_rule(value: Callable[..., T], rule: Callable) -> Callable[..., T]:
    """`value`, with the `rule` of `equinox.filter_custom_jvp` for its derivative.

    When `scan` is differentiated in reverse, it replaces a custom rule by its function,
    and a second derivative would then miss the rule. It leaves a linear solve whole. So
    the function also solves (1 − Δ) y = 1, for the change Δ in itself, which is zero,
    and adds 1 − 1/y. That is Δ again, but costs nothing unless it is differentiated.
    """
    bare = eqx.filter_custom_jvp(value)
    bare.def_jvp(rule)

    @eqx.filter_custom_jvp
    def sealed(*arguments: Any) -> T:
        def matvec(y: T) -> T:
            change = change_in(bare(*arguments))
            return jax.tree.map(lambda y, own: y * (1 - own), y, change)

        result = constant(value(*arguments))
        ones = vary_together(
            jax.tree.map(jnp.ones_like, result), eqx.filter(arguments, eqx.is_array)
        )
        y = symmetric_solve(matvec, ones, lambda rhs: rhs)
        return jax.tree.map(lambda own, y: own + (1 - 1 / y), result, y)

    sealed.def_jvp(rule)
    return sealed


def unmoved_solve(matvec: Callable[[Array], Array], rhs: Array) -> Array:
    """Solves with a map that is the identity until its arrays move, at no cost."""
    return jax.lax.custom_linear_solve(
        jax.jit(matvec), rhs, lambda _, b: b, lambda _, b: b
    )


def linear_solve(
    matvec: Callable[[T], T],
    rhs: T,
    solve: Callable[[T], T],
    transposed: Callable[[T], T],
) -> T:
    """`solve(rhs)`, with the derivatives of the solution of `matvec(·) = rhs`."""
    # Without `jit`, `custom_linear_solve` fails under `shard_map` on shared arrays.
    forth, back = jax.jit(lambda b: solve(b)), jax.jit(lambda b: transposed(b))
    return jax.lax.custom_linear_solve(
        jax.jit(lambda u: matvec(u)), rhs, lambda _, b: forth(b), lambda _, b: back(b)
    )


def symmetric_solve(matvec: Callable[[T], T], rhs: T, solve: Callable[[T], T]) -> T:
    inverse = jax.jit(lambda rhs: solve(rhs))
    return jax.lax.custom_linear_solve(
        jax.jit(lambda u: matvec(u)), rhs, lambda _, rhs: inverse(rhs), symmetric=True
    )
