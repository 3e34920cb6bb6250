"""How many examples of a batch share a loop, on each platform."""

import jax

from .._constants import thresholds
from .._runtime.groups import Grouping
from .._runtime.lanes import Lanes, can_make_one_kernel
from .._runtime.sharding import is_on_one_device


def _is_spread_over_cpus() -> bool:
    """Whether gathering a group could move data between devices."""
    is_cpu = jax.default_backend() == "cpu"
    return is_cpu and jax.device_count() > 1 and not is_on_one_device()


def _fitting(workspace: int) -> Grouping:
    """As many examples as the memory of an accelerator holds."""
    gpu, tpu = (max(n // workspace, 1) for n in (thresholds.MEMORY, thresholds.SCRATCH))
    return Grouping(gpu, gpu, tpu)


def plan_grouping(lanes: int, workspace: int | None = None) -> Grouping:
    """A CPU serves `lanes` examples at a time, and an accelerator all that fit.

    Args:
        workspace: The floats that one example holds, if it may factorise a matrix.
    """
    fitting = _fitting(workspace) if workspace else Grouping()
    return fitting if _is_spread_over_cpus() else fitting._replace(cpu=max(lanes, 1))


def can_run_one_kernel() -> bool:
    return can_make_one_kernel() and not _is_spread_over_cpus()


def plan_lanes(rows: int, size: int) -> Lanes:
    """A CPU is fastest on one example at a time, if all its steps are one kernel."""
    workspace = size * (4 * size + rows)
    fits = _fitting(workspace).gpu
    if _is_spread_over_cpus():
        return Lanes(Grouping(fits, fits, fits))
    is_one_kernel = rows < thresholds.MAX_KERNEL_SUM and can_make_one_kernel()
    lanes = 1 if is_one_kernel or workspace > thresholds.MAX_KERNEL_SUM else 32
    return Lanes(Grouping(lanes, fits, fits), is_one_kernel)
