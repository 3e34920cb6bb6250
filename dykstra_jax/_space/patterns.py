"""Which sparse matrices show their pattern to one call."""

import warnings
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._linalg.pattern import Pattern
from .._linalg.structured import is_small_when_sparse
from .._runtime.arrays import concrete
from .._sparse_matrix import SparseMatrix


class PatternedMatrix(eqx.Module):
    """A sparse matrix during one call, whose pattern the plan may look at.

    Traced indices may have been replaced since it was built, as by a checkpoint. Then
    the pattern is not `is_certain`.
    """

    matrix: SparseMatrix
    pattern: Pattern = eqx.field(static=True)
    is_certain: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape


def warn_of_lost_pattern(name: str, consequence: str) -> None:
    warnings.warn(
        f"The indices of the sparse `{name}` are traced, so its pattern is unknown and "
        f"it {consequence}, which can be many times slower. Make the indices a JAX "
        "array outside `jit`, as in `indices = jnp.asarray(indices)`, and close over "
        "that. Or build the set outside `jit`, and pass the set in.",
        RuntimeWarning,
        stacklevel=2,
    )


def with_patterns(sets: PyTree, takes_bands: bool, has_band: bool) -> PyTree:
    """Shows the pattern of each sparse matrix that should not be made dense.

    Args:
        takes_bands: Whether the method gains from a band, or else only saves memory.
        has_band: Whether another set has one, which even a small matrix should join.
    """

    def shown(node: Any) -> Any:
        if not isinstance(node, SparseMatrix):
            return node
        if not takes_bands and is_small_when_sparse(*node.shape):
            return node
        is_certain = concrete(node.rows) is not None
        is_certain &= concrete(node.columns) is not None
        seen = node.visible_pattern if has_band and takes_bands else node.useful_pattern
        if pattern := seen() if is_certain else node.pattern:
            return PatternedMatrix(node, pattern, is_certain)
        if takes_bands and not is_certain and not node.was_seen and node.may_be_thin:
            warn_of_lost_pattern("A", "cannot be factorised as a band")
        return node

    return jax.tree.map(shown, sets, is_leaf=lambda x: isinstance(x, SparseMatrix))
