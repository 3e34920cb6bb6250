"""Why a projection is what it is, or why there is none."""

from collections.abc import Hashable, Sequence

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ._solution import Solution, Status

LeafAxes = tuple[tuple[Sequence[Hashable] | None, ...], ...]  # labels, leaf by leaf
_SHOWN = 8


def _listed(names: list[str], count: int) -> str:
    return ", ".join(names) + f" and {count - len(names)} more" * (count > len(names))


def _entries(tree: PyTree, axes: LeafAxes, least: float = 0) -> str:
    """Those that are larger than `least`, as a user would index them."""
    names, count = [], 0
    for (path, leaf), own in zip(jax.tree.leaves_with_path(tree), axes, strict=True):
        places = np.argwhere(np.abs(leaf) > least)
        count += len(places)
        for place in places[: _SHOWN - len(names)].tolist():
            pairs = zip(place, own or [None] * len(place), strict=True)
            labels = [i if axis is None else axis[i] for i, axis in pairs]
            names.append(jax.tree_util.keystr(path) + str(labels or "") or "yes")
    return _listed(names, count)


def describe_failures(statuses: np.ndarray) -> str:
    """How many examples failed, and how the first did."""
    failed = np.argwhere(statuses != Status.CONVERGED)
    first, which = Status(statuses[*failed[0]]), ""
    if statuses.ndim:
        which = (
            f" for {len(failed)} of {statuses.size} examples, first at index "
            f"{failed[0].squeeze().tolist()},"
        )
    return (
        f"The projection failed{which} with status {first.name}. {first.message} "
        "To see which constraints or arguments are at fault, print `dj.explain` of the "
        "same arguments."
    )


class Explanation(eqx.Module):
    """A solution with its reasons. It batches under `jax.vmap`, and prints as a table.

    Each tuple has an entry for each set, in the order written.

    Attributes:
        solution: What `solve` returns.
        multipliers: The λᵢ of M (x − x0) + linear + Σ Lᵢᵀ λᵢ = 0, which are positive on
            an upper bound. A set with rows has one for each row, a `Preimage` or a
            `Nonlinear` is shaped like its function's value, and any other set like the
            point.
        violations: The distance by which the result lies outside each set, soft or not.
        conflict: For `INFEASIBLE`, multipliers that prove it, and otherwise zeros. The
            largest is ±1, and rows that take no part have zero. For
            `LOCALLY_INFEASIBLE`, those whose forces cancel where the search ended.
    """

    solution: Solution
    multipliers: tuple[PyTree[Float[Array, "..."]], ...]
    violations: tuple[Float[Array, ""], ...]
    conflict: tuple[PyTree[Float[Array, "..."]], ...]
    _are_faulty: Bool[Array, " faults"]
    _free: PyTree[Bool[Array, "..."]]  # the entries that can move at no cost
    _faults: tuple[tuple[str, str], ...] = eqx.field(static=True)  # whose, and which
    _names: tuple[str, ...] = eqx.field(static=True)
    _axes: tuple[LeafAxes, ...] = eqx.field(static=True)  # the sets', then the point's

    def __str__(self) -> str:
        if any(isinstance(own, jax.core.Tracer) for own in jax.tree.leaves(self)):
            return repr(self)
        known = jax.device_get(self)
        if not (statuses := np.asarray(known.solution.status)).ndim:
            return known._table()
        codes, counts = np.unique(statuses, return_counts=True)
        tally = [f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True)]
        summary = f"{statuses.size} examples: {', '.join(tally)}"
        if not len(failed := np.argwhere(statuses != Status.CONVERGED)):
            return summary
        places = [str(own.squeeze().tolist()) for own in failed[:_SHOWN]]
        first = jax.tree.map(lambda leaf: leaf[*failed[0]], known)._table()
        failures = _listed(places, len(failed))
        return f"{summary}\nFailed: {failures}\nExample {places[0]}: {first}"

    def _lack_of_cost(self) -> str:
        entries = _entries(self._free, self._axes[-1])
        return entries and (
            f"The entries {entries} of `x0` can move at no cost, and the hard "
            "equalities do not fix them. Give them a positive weight."
        )

    def _table(self) -> str:
        status = Status(int(self.solution.status))
        lines = [f"{status.name} after {self.solution.num_steps} steps"]
        if status == Status.INVALID_INPUT:
            faults: dict[str, str] = {}
            for i in np.flatnonzero(self._are_faulty):
                faults.setdefault(*self._faults[i])
            causes = [f"{owner}: {fault}" for owner, fault in faults.items()]
            return "\n".join(
                lines + (causes or [self._lack_of_cost() or status.message])
            )
        is_empty = status in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE)
        forces = self.conflict if is_empty else self.multipliers
        width = max(map(len, ["set", *self._names]))
        lines.append(
            f"{'set':{width}}  violation  {'in conflict' if is_empty else 'binding'}"
        )
        for name, size, own, axes in zip(
            self._names, self.violations, forces, self._axes, strict=False
        ):
            leaves = jax.tree.leaves(own)
            noise = max(
                np.abs(x).max(initial=0) * 8 * np.finfo(x.dtype).eps for x in leaves
            )
            rows = _entries(own, axes, noise) or "-"
            lines.append(f"{name:{width}}  {size:<9.1e}  {rows}")
        return "\n".join(lines + [status.message] * (status == Status.MAX_STEPS))
