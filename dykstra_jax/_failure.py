"""Making a failed projection visible."""

import warnings
from functools import partial
from typing import Literal

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from ._explanation import describe_failures
from ._problem.verdict import Code, has_answer, has_status
from ._runtime.arrays import Flag, Scalar, concrete, constant, nan_unless, select
from ._runtime.loops import when
from ._runtime.sharding import vary_together
from ._runtime.tangents import linear_solve, symmetric_solve
from ._solution import Status

OnFailure = Literal["nan", "keep", "raise"]


def check_on_failure(on_failure: str) -> None:
    if on_failure not in (choices := ("nan", "keep", "raise")):
        raise ValueError(
            f"`on_failure` must be one of {choices}, but got {on_failure!r}."
        )


def value_of(
    value: PyTree[Array], status: Code, on_failure: OnFailure, inputs: PyTree = None
) -> PyTree[Array]:
    """What a caller gets of a `value` that a solve on these `inputs` ended at."""
    if on_failure == "nan":
        traced = [x for x in jax.tree.leaves(inputs) if isinstance(x, jax.core.Tracer)]
        return _fill(value, status, [*filter(eqx.is_inexact_array, traced)])
    value = _stop_without_answer(value, status)
    if on_failure == "raise" and jax.tree.leaves(value):
        has_failed = ~has_status(status, Status.CONVERGED)
        report = partial(
            jax.pure_callback, _REPORTS.add, status, status, vmap_method="expand_dims"
        )
        index = when(has_failed, report, jnp.zeros_like(status))
        value = eqx.branched_error_if(value, has_failed, index, _REPORTS)
    return value


@jax.jit
def _stop_without_answer(value: PyTree[Array], status: Code) -> PyTree[Array]:
    return select(has_answer(status), value, constant(value))


class _Reports(list[str]):
    """Messages that are written as a program runs, for `branched_error_if` to raise."""

    __hash__ = object.__hash__  # pyright: ignore[reportAssignmentType]

    def add(self, statuses: Code) -> np.ndarray:
        if (message := describe_failures(np.asarray(statuses))) not in self:
            self.append(message)
        return np.full(statuses.shape, self.index(message), np.int32)


_REPORTS = _Reports()


def _warn(statuses: Code) -> None:
    if (codes := concrete(statuses)) is None or np.all(codes == Status.CONVERGED):
        return
    if jax.debug_nans.value:  # it would blame the operation that fills in the NaN
        raise FloatingPointError(describe_failures(codes))
    warnings.warn(describe_failures(codes), RuntimeWarning, stacklevel=5)


@custom_vmap
def _warn_for_batch(status: Code) -> Code:
    return status


@_warn_for_batch.def_vmap
def _(size: int, batched: list[bool], statuses: Code) -> tuple[Code, bool]:
    warn_if_known(statuses)
    return statuses, batched[0]


def warn_if_known(status: Code) -> None:
    """Outside `jit` the status is concrete, if need be in the rule for `vmap`."""
    if isinstance(status, jax.core.Tracer):
        _warn_for_batch(status)
    else:
        _warn(status)


@eqx.filter_custom_jvp
def _filled(values: list[Array], converged: Flag, inputs: list[Array]) -> list[Array]:
    return [nan_unless(value, converged) for value in values]


def _marks(tangent: Array) -> Array:
    return (tangent != 0).astype(tangent.dtype)


@jax.jit
def _size_of(tangent: Array) -> Scalar:
    """Zero only if the `tangent` is. In reverse, it hands a number to every entry."""
    marks = linear_solve(lambda t: t, tangent, _marks, lambda t: t)
    return jnp.sum(marks.astype(jnp.float32))


@jax.jit
def _spread(size: Scalar, like: Array) -> Array:
    """The transpose of `_size_of`."""
    spread = jnp.full_like(like, size.astype(like.dtype))
    return linear_solve(lambda t: t, spread, lambda t: t, _marks)


@_filled.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    """A failed example's derivative is NaN, but a zero that masks it out stays zero.

    It goes round the solver, whose face may block it. Such maps are not linear, so they
    pose as solves, which both modes call as they are.
    """
    values, converged, _ = primals
    size = sum(map(_size_of, jax.tree.leaves(tangents[2])), jnp.float32(0))
    size = symmetric_solve(
        lambda t: t,
        vary_together(jnp.where(converged, 0, size), converged),
        lambda t: nan_unless(t, t == 0),
    )
    return _filled(*primals), [
        jnp.where(converged, 0 if t is None else t, _spread(size, value))
        for value, t in zip(values, tangents[0], strict=True)
    ]


@jax.jit
def _fill(value: PyTree[Array], status: Code, inputs: list[Array]) -> PyTree[Array]:
    values, structure = jax.tree.flatten(value)
    converged = has_status(status, Status.CONVERGED)
    return structure.unflatten(_filled(values, converged, inputs))
