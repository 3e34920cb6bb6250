"""Obeying a choice by platform, which only lowering knows: an export may name any."""

import functools
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax

from .._constants.platforms import ByPlatform, everywhere

C = TypeVar("C", bound=Hashable)
T = TypeVar("T")

# Part of JAX's cache keys, so that no platform is given another's trace.
_PLATFORM = jax.make_user_context(default_value=None)


def choosing_for(platform: str | None) -> AbstractContextManager:
    """Traces only the choices for "cpu", "gpu" or "tpu", or with `None` all of them."""
    return _PLATFORM(platform)


def known_platform() -> str | None:
    return _PLATFORM.value


def on_platform(choices: ByPlatform[C], function: Callable[..., T], *arrays: Any) -> T:
    """`function(choice, *arrays)`. It is traced once for each distinct choice."""
    cpu, gpu, tpu = _in_effect(choices)
    others = {n: own for n, own in [("cpu", cpu), ("tpu", tpu)] if own != gpu}
    if not others:
        return function(gpu, *arrays)
    branch = functools.cache(lambda choice: functools.partial(function, choice))
    branches = {name: branch(choice) for name, choice in others.items()}
    return jax.lax.platform_dependent(*arrays, default=branch(gpu), **branches)


def prepared_by_platform(
    choices: ByPlatform[C], prepare: Callable[[C], Callable[..., T]]
) -> Callable[..., T]:
    """`prepare(choice)`. The compiler drops what was prepared for other platforms."""
    prepared = {
        choice: prepare(choice) for choice in dict.fromkeys(_in_effect(choices))
    }
    return functools.partial(on_platform, choices, lambda own, *a: prepared[own](*a))


def _in_effect(choices: ByPlatform[C]) -> ByPlatform[C]:
    if (platform := known_platform()) is None:
        return choices
    return everywhere(getattr(choices, platform))
