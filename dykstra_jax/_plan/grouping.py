"""How many examples of a batch share a loop, on each platform."""

import jax

from .._runtime.groups import Grouping, usable_cores
from .._runtime.lanes import Lanes, can_make_one_kernel
from .._runtime.sharding import is_in_shard_map
from . import thresholds


def _is_spread_over_cpus() -> bool:
    """Whether gathering a group could move data between devices."""
    is_cpu = jax.default_backend() == "cpu"
    return is_cpu and jax.device_count() > 1 and not is_in_shard_map()


def plan_grouping(lanes: int, workspace: int | None = None) -> Grouping:
    """A CPU serves `lanes` examples at a time, and an accelerator all that fit.

    Args:
        workspace: The floats that one example holds, if it may factorise a matrix.
    """
    fits = workspace and max(thresholds.MEMORY // workspace, 1)
    devices = jax.local_devices() if jax.default_backend() == "cpu" else []
    if workspace and len(devices) >= max(usable_cores(), 2):
        # Batched LAPACK calls deadlock if every core is busy running a device.
        return Grouping(1, fits)
    if _is_spread_over_cpus():
        return Grouping(fits, fits)
    return Grouping(max(lanes, 1), fits)


def plan_lanes(rows: int, size: int) -> Lanes:
    """A CPU is fastest on one example at a time, if all its steps are one kernel."""
    workspace = size * (4 * size + rows)
    fits = max(thresholds.MEMORY // workspace, 1)
    if _is_spread_over_cpus():
        return Lanes(Grouping(fits, fits))
    is_one_kernel = rows < thresholds.MAX_KERNEL_SUM and can_make_one_kernel()
    lanes = 1 if is_one_kernel or workspace > thresholds.MAX_KERNEL_SUM else 32
    return Lanes(Grouping(lanes, fits), is_one_kernel)
