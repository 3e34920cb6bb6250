"""Making a failed projection visible."""

import warnings
from typing import Literal

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from ._inputs import concrete
from ._problem.verdict import Code, has_answer, has_status
from ._runtime.arrays import Flag, constant, nan_unless, select
from ._runtime.sharding import vary_together
from ._solution import Status

OnFailure = Literal["nan", "keep", "raise"]
_FAILURES = [status for status in Status if status != Status.CONVERGED]


def check_on_failure(on_failure: str) -> None:
    if on_failure not in (choices := ("nan", "keep", "raise")):
        raise ValueError(
            f"`on_failure` must be one of {choices}, but got {on_failure!r}."
        )


def value_of(
    value: PyTree[Array], status: Code, on_failure: OnFailure
) -> PyTree[Array]:
    """What a caller gets of a `value` that a solve ended at."""
    if on_failure == "nan":
        return _fill(value, status)
    value = _stop_without_answer(value, status)
    if on_failure == "raise" and jax.tree.leaves(value):
        for failure in _FAILURES:
            value = eqx.error_if(value, has_status(status, failure), _describe(failure))
    return value


@jax.jit
def _stop_without_answer(value: PyTree[Array], status: Code) -> PyTree[Array]:
    return select(has_answer(status), value, constant(value))


def _describe(status: Status) -> str:
    return f"The projection failed with status {status.name}. {status.message}"


def _warn(statuses: Code) -> None:
    if (codes := concrete(statuses)) is not None:
        for code in np.unique(codes[codes != Status.CONVERGED]):
            warnings.warn(_describe(Status(code)), RuntimeWarning, stacklevel=5)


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


@jax.custom_jvp
def _filled(value: Array, converged: Flag) -> Array:
    return nan_unless(value, converged)


@_filled.defjvp
def _(
    primals: tuple[Array, Flag], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # A failed example's derivative is NaN too, but a masked-out zero stays zero.
    # That map is not linear, so it poses as a solve, which both modes call as is.
    value, converged = primals
    tangent = jax.lax.custom_linear_solve(
        lambda t: t,
        vary_together(tangents[0], converged),
        lambda _, t: nan_unless(t, converged | (t == 0)),
        symmetric=True,
    )
    return _filled(value, converged), tangent


@jax.jit
def _fill(value: PyTree[Array], status: Code) -> PyTree[Array]:
    converged = has_status(status, Status.CONVERGED)
    return jax.tree.map(lambda leaf: _filled(leaf, converged), value)
