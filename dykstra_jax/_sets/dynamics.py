"""The trajectories of a linear system."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._atoms.interval import pinned
from .._inputs import as_array, require_finite
from .._linalg.blockwise import Transitions
from .._problem.blocks import Block
from .._runtime.arrays import matmul
from .._space.arguments import Spelling, spelling_field
from .._space.forms import BATCH_HINT, Fit, Form, one_array
from .._space.matching import Axes
from .._space.space import Space
from .base import AbstractBuiltInSet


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
    _labels: Spelling = spelling_field()
    _has_excess: ClassVar = True
    _has_rows: ClassVar = True

    def __init__(self, A: Any, B: Any, start: Any, offset: Any = None):
        def checked(value: Any, name: str) -> Array:
            return require_finite(as_array(value, name), name)

        self.A, self.B = checked(A, "A"), checked(B, "B")
        self.start = checked(start, "start")
        self.offset = None if offset is None else checked(offset, "offset")
        self._note(A=A, B=B, start=start, offset=offset)

    def _excess_forms(self, space: Space) -> Form:
        """That of the states."""
        shapes = space.shapes
        is_pair = isinstance(space.template, tuple | list) and len(shapes) == 2
        if not is_pair or {*map(len, shapes)} != {2} or shapes[0][0] != shapes[1][0]:
            raise ValueError(
                "LinearDynamics needs `x0` to be a pair (states, controls) of shapes "
                f"(N, n) and (N, m), but got {space.describe()}. Use `Preimage` to "
                f"pick such a pair from a pytree. {BATCH_HINT}"
            )
        return Form(shapes[0], space.axes_of(0))

    def _wants(self, space: Space) -> dict[str, Fit]:
        (steps, n), (times, states) = self._excess_forms(space).shape, space.axes_of(0)
        m, controls = space.shapes[1][1], space.axes_of(1)[1]

        def by_step(shape: tuple[int, ...], axes: Axes) -> Fit:
            form = Form((steps, *shape), (times, *axes), len(shape), len(shape) == 1)
            demand = f"have shape {shape}, or {form.shape} with one entry for each step"
            return Fit(form, demand)

        return {
            "A": by_step((n, n), (states, states)),
            "B": by_step((n, m), (states, controls)),
            "start": one_array(Form((n,), (states,)), f"be one state, of shape {(n,)}"),
            "offset": by_step((n,), (states,)),
        }

    def _may_have_lone_rows(self) -> bool:
        return True

    def _lower(self, space: Space) -> list[Block]:
        steps, n = space.shapes[0]
        A, B, start = (
            space.finite(vars(self)[own], own) for own in ("A", "B", "start")
        )
        values = pinned(jnp.pad(matmul(A[0], start), (0, (steps - 1) * n)))
        if self.offset is not None:
            offset = jnp.broadcast_to(space.finite(self.offset, "offset"), (steps, n))
            values = values.mapped(shift=offset.ravel())
        values = pinned(space.finite(values.lower, "A @ start"))
        return [Block(Transitions(A, B, steps), values, period=n)]
