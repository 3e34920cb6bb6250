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

from .._constants.platforms import ByPlatform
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
    gpu: int | None = None
    tpu: int | None = None

    def run(
        self,
        serve: Callable[[int | None, "Grouping", Arrays], Any],
        batch: int,
        arrays: Arrays,
        on_cpu: Callable[[Callable], Callable] | None = None,
    ) -> Any:
        """Calls `serve` with the platform's `group_size`, and the limits still in play.

        `on_cpu` wraps a CPU's call.
        """

        def served(choice: tuple[int | None, bool], arrays: Arrays) -> Any:
            limit, is_wrapped = choice
            # Platforms that take all share a trace. An outer `vmap` may yet part them.
            left = self if limit is None else Grouping(limit, limit, limit)
            own = partial(serve, group_size(batch, limit), left)
            return (on_cpu(own) if on_cpu and is_wrapped else own)(arrays)

        cpu, gpu, tpu = (None if group_size(batch, n) is None else n for n in self)
        choices = ByPlatform((cpu, on_cpu is not None), (gpu, False), (tpu, False))
        return on_platform(choices, served, arrays)
