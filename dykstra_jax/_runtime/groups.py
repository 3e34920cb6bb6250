"""Cutting a batch into groups, whose size depends on the platform."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.core
from jax.export import is_symbolic_dim
from jaxtyping import Array

from .._plan.platforms import ByPlatform
from .platforms import on_platform

Arrays = list[Array]


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def group_size(batch: int, limit: int | None) -> int | None:
    """That of equal groups within the `limit`, or `None` if one group holds all."""
    if limit is not None and is_symbolic_dim(batch):
        return jax.core.min_dim(batch, limit)
    if limit is None or batch <= limit:
        return None
    return math.ceil(batch / math.ceil(batch / limit))


class Grouping(NamedTuple):
    """The most examples that share an iteration, on each platform. `None` is all."""

    cpu: int | None = None
    accelerator: int | None = None

    def run(
        self,
        serve: Callable[["Grouping", Arrays], Any],
        batch: int,
        arrays: Arrays,
        on_cpu: Callable[[Callable], Callable] | None = None,
    ) -> Any:
        """Calls `serve` with the platform's limit. `on_cpu` wraps a CPU's call."""
        fits = all(group_size(batch, limit) is None for limit in self)
        if on_cpu is None and (fits or self.cpu == self.accelerator):
            return serve(self, arrays)  # an outer `vmap` may yet tell them apart

        def served(choice: tuple[int | None, bool], arrays: Arrays) -> Any:
            limit, is_wrapped = choice
            own = partial(serve, Grouping(limit, limit))
            return (on_cpu(own) if on_cpu and is_wrapped else own)(arrays)

        cpu, other = (self.cpu, on_cpu is not None), (self.accelerator, False)
        return on_platform(ByPlatform(cpu, other, other), served, arrays)
