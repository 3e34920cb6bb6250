"""Keeping a user's function from the reduced products of GPUs and TPUs.

`jax.default_matmul_precision` acts on what is traced inside it. A custom derivative
rule is traced only when the derivative is taken, which may be long afterwards.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree


class _Precise(eqx.Module):
    function: Callable[[PyTree], PyTree]

    def __call__(self, x: PyTree) -> PyTree:
        return _applied(self.function, x)


def in_full_precision(
    function: Callable[[PyTree], PyTree], like: PyTree
) -> Callable[[PyTree], PyTree]:
    """It and all its derivatives, as a pytree of the arrays that it closes over."""
    with jax.default_matmul_precision("highest"):
        return _Precise(eqx.filter_closure_convert(function, like))


@eqx.filter_custom_jvp
def _applied(function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    return function(x)


@_applied.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    moves = jax.tree.map(lambda t: t is not None, tangents, is_leaf=lambda t: t is None)
    moving, still = eqx.partition(primals, moves)

    def call(moving: tuple) -> Any:
        function, x = eqx.combine(moving, still)
        return function(x)

    # Every custom rule that is left lies in the linearisation, for the next order.
    linearise = in_full_precision(lambda at: jax.linearize(call, at), moving)
    value, slope = linearise(moving)
    return value, slope(tangents)
