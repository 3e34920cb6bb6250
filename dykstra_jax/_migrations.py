"""Opening pickles that earlier releases wrote. Importing this adds the readers."""

import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from . import _metrics
from ._frozen import Frozen, _Structure
from ._layer import Projection
from ._methods.cyclic import Cyclic
from ._metrics import BlockDiagonal, LowRank
from ._sets.base import AbstractBuiltInSet
from ._space import matching
from ._sparse_matrix import SparseMatrix
from ._sparse_metrics import SparseBlocks


def _with_later_fields(module: Any, state: dict[str, Any]) -> None:
    """A field that was added after a pickle was written gets its default."""
    fields = dataclasses.fields(module)
    vars(module).update(
        {f.name: f.default for f in fields if f.name not in state}, **state
    )


def _open_matrix(matrix: SparseMatrix, state: dict[str, Any]) -> None:
    _with_later_fields(matrix, state)
    if "pattern" not in state and eqx.is_array(matrix.rows):
        vars(matrix).update(vars(matrix.remembering()))


def _open_metric(metric: LowRank | BlockDiagonal, state: dict[str, Any]) -> None:
    """Its labels used to be stored without the names of their arguments."""
    labels = state["_labels"]
    each = labels if isinstance(labels, tuple) else [labels]
    if each and not isinstance(each[0], tuple):
        pairs = zip(metric._arguments, each, strict=True)
        labels = tuple((name, own) for name, own in pairs if own)
    vars(metric).update(state, _labels=labels)


def _example_of(stored: Any) -> PyTree:
    """A pytree with the structure that format version 1 pickled as a `PyTreeDef`."""
    if (node := stored.node_data()) is None:
        return 0
    (kind, extra), children = node, [_example_of(c) for c in stored.children()]
    if not issubclass(kind, eqx.Module | SparseMatrix):
        leaves = [jax.tree.structure(0)] * len(children)
        registry = jax.tree_util.default_registry
        return PyTreeDef.from_node_data_and_children(registry, node, leaves).unflatten(
            children
        )
    values: dict[bool, Iterator] = {False: iter(children), True: iter(extra[1:])}
    module = object.__new__(kind)
    for field in dataclasses.fields(kind):
        is_static = bool(field.metadata.get("static"))
        vars(module)[field.name] = next(values[is_static], field.default)
    return module


def _open_frozen(frozen: Frozen, state: dict[str, Any]) -> None:
    vars(frozen).update(state)
    if isinstance(state["structure"], PyTreeDef):
        vars(frozen)["structure"] = _Structure(_example_of(state["structure"]))


_READERS = {
    AbstractBuiltInSet: _with_later_fields,
    SparseMatrix: _open_matrix,
    Cyclic: _with_later_fields,
    Projection: _with_later_fields,
    LowRank: _open_metric,
    BlockDiagonal: _open_metric,
    Frozen: _open_frozen,
}
for _kind, _reader in _READERS.items():
    _kind.__setstate__ = _reader  # pyright: ignore[reportAttributeAccessIssue]

# Where these used to be.
_metrics.SparseBlocks = SparseBlocks  # pyright: ignore[reportAttributeAccessIssue]
sys.modules[f"{__package__}._sets.labels"] = matching
