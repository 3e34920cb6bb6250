"""The objective of one call, as it was given."""

from typing import Any, ClassVar

import jax
from jaxtyping import Array, PyTree

from ._inputs import (
    as_array,
    is_sparse,
    require_finite,
)
from ._linalg.limits import require_room
from ._metrics import KL, AbstractGivenMetric, fit_matrix, require_definite
from ._runtime.arrays import concrete
from ._space.arguments import (
    AbstractMatched,
    Spelling,
    spelling_field,
)
from ._space.forms import Fit
from ._space.matching import axes_of
from ._space.space import Space
from ._sparse_metrics import SparseEntries, as_sparse_metric

GivenMetric = Array | AbstractGivenMetric | KL


def as_metric(value: Any) -> GivenMetric:
    """Whatever is concrete in it has been checked."""
    if isinstance(value, AbstractGivenMetric | KL):
        return value
    if is_sparse(value) and (sparse := as_sparse_metric(value)) is not None:
        return sparse
    if len(shape := getattr(value, "shape", ())) == 2:  # before any copy is made
        require_room(shape, "`metric` is dense")
    matrix = require_finite(as_array(value, "metric"), "metric")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"`metric` must be a square matrix, but got shape {matrix.shape}. For a "
            "diagonal one, use `weights`. For a batch, use `jax.vmap`."
        )
    require_definite(matrix, "metric", axes_of(value))
    return matrix


class GivenObjective(AbstractMatched):
    """The `weights`, `metric`, `linear` and `guess` of one call."""

    weights: PyTree[Array] | None
    metric: GivenMetric | None
    linear: PyTree[Array] | None
    guess: PyTree[Array] | None
    _labels: Spelling = spelling_field()
    _pytrees: ClassVar = ("weights", "linear", "guess")

    def _wants(self, space: Space) -> dict[str, Fit]:
        return super()._wants(space) | {"metric": space.square()}

    def has_zero_weights(self, has_core: bool) -> bool | None:
        """`None` if only the device will know."""
        known = [*map(concrete, jax.tree.leaves(self.weights))]
        if any(own is not None and not own.all() for own in known):
            if not has_core:
                raise ValueError(
                    "Only the default `method` takes `weights` of zero. The others "
                    "need them positive."
                )
            return True
        return None if any(own is None for own in known) else False

    def fitted(self, space: Space, has_core: bool) -> tuple[Any, Any, Any, Any]:
        """A list by leaf, the metric, and two more such lists. Each may be `None`."""
        own, metric = self._matched(space), self.metric
        if isinstance(metric, SparseEntries) and not has_core:  # they need its root
            require_room(metric.shape, "This `method` needs the `metric` dense")
            matrix = metric._matched(space)._symmetric(space)
            metric = fit_matrix(matrix.dense(space.zero), space)
        elif isinstance(metric, AbstractGivenMetric):
            metric = metric._matched(space)._fit(space)
        elif isinstance(matrix := own.metric, jax.Array):
            metric = fit_matrix(matrix, space)
        return own.weights, metric, own.linear, own.guess
