"""The trajectories of a linear system."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._atoms.interval import pinned
from .._inputs import as_array, require_finite
from .._linalg.blockwise import Transitions
from .._problem.blocks import Block
from .._runtime.arrays import matmul
from .._space.space import BATCH_HINT, Space
from .base import AbstractBuiltInSet


def _by_step(array: Array, name: str, steps: int, shape: tuple[int, ...]) -> Array:
    """With a first axis of steps, which has length one if all share the array."""
    if array.shape not in [shape, (1, *shape), (steps, *shape)]:
        raise ValueError(
            f"`{name}` must have shape {shape}, or {(steps, *shape)} with one entry "
            f"for each step, but got {array.shape}. {BATCH_HINT}"
        )
    return array[None] if array.shape == shape else array


class LinearDynamics(AbstractBuiltInSet):
    """A system's trajectories: pairs `(states, controls)` of shapes (N, n), (N, m).

        states[t] = A @ states[t - 1] + B @ controls[t] + offset

    Time and memory are linear in N. Under `Soft`, each equation has its own excess.

    Args:
        A: An n × n matrix, or one for each step.
        B: An n × m matrix, or one for each step.
        start: The state before the first.
        offset: A vector of length n, or one for each step. `None` is zero.

    Example:
        >>> cart = dj.LinearDynamics([[1.0]], [[1.0]], start=[5.0])
        >>> states, controls = dj.project((jnp.zeros((2, 1)), jnp.zeros((2, 1))), cart)
        >>> states[:, 0], controls[:, 0]
        (Array([2., 1.], dtype=float32), Array([-3., -1.], dtype=float32))
    """

    A: Float[Array, "*steps n n"]
    B: Float[Array, "*steps n m"]
    start: Float[Array, " n"]
    offset: Float[Array, "*steps n"] | None

    _has_excess: ClassVar = True

    def __init__(self, A: Any, B: Any, start: Any, offset: Any = None):
        def checked(value: Any, name: str) -> Array:
            return require_finite(as_array(value, name), name)

        self.A, self.B = checked(A, "A"), checked(B, "B")
        self.start = checked(start, "start")
        self.offset = None if offset is None else checked(offset, "offset")

    def _may_have_lone_rows(self) -> bool:
        return True

    def _lower(self, space: Space) -> list[Block]:
        shapes = space.shapes
        is_pair = isinstance(space.template, tuple | list) and len(shapes) == 2
        if not is_pair or {*map(len, shapes)} != {2} or shapes[0][0] != shapes[1][0]:
            raise ValueError(
                "LinearDynamics needs `x0` to be a pair (states, controls) of shapes "
                f"(N, n) and (N, m), but got {space.describe()}. Use `Preimage` to "
                f"pick such a pair from a pytree. {BATCH_HINT}"
            )
        (steps, n), (_, m) = shapes
        if self.start.shape not in [(), (n,)]:
            raise ValueError(
                f"`start` must be one state, of shape {(n,)}, but got shape "
                f"{self.start.shape}. {BATCH_HINT}"
            )
        A = space.finite(_by_step(self.A, "A", steps, (n, n)))
        B = space.finite(_by_step(self.B, "B", steps, (n, m)))
        start = jnp.broadcast_to(space.finite(self.start), (n,))
        values = pinned(jnp.pad(matmul(A[0], start), (0, (steps - 1) * n)))
        if (offset := self.offset) is not None:
            offset = offset if offset.ndim else jnp.broadcast_to(offset, (n,))
            offset = space.finite(_by_step(offset, "offset", steps, (n,)))
            values = values.mapped(shift=jnp.broadcast_to(offset, (steps, n)).ravel())
        return [Block(Transitions(A, B, steps), pinned(space.finite(values.lower)))]
