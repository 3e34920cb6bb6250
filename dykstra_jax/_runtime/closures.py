"""Making the arrays that a function closes over its arguments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .groups import Arrays


class Opened(NamedTuple):
    """A function that has been traced.

    Attributes:
        call: From those `arrays` and the arguments' leaves to the result's leaves.
        arrays: What it closed over.
        rebuilt: From those leaves to the result.
        has_effects: Whether it prints, for one, as a user's function may.
    """

    call: Callable[..., Arrays]
    arrays: Arrays
    rebuilt: Callable[[Arrays], Any]
    has_effects: bool


def opened(function: Callable, *arguments: Any) -> Opened:
    traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = traced.jaxpr
    return Opened(
        lambda arrays, *leaves: jaxpr_as_fun(ClosedJaxpr(jaxpr, arrays))(*leaves),
        list(traced.consts),
        jax.tree.structure(like).unflatten,
        bool(traced.effects),
    )
