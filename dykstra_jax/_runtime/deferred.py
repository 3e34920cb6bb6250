"""Tracing that waits for lowering, which knows the platform.

Under `vmap` each platform groups a batch in its own way, and every loop inside is
batched anew for each. Waiting halves the time to trace.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax.core import ShapedArray
from jax.export import is_symbolic_dim
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .groups import Arrays
from .platforms import choosing_for, known_platform

_Function = Callable[[Arrays], Arrays]

_deferred = Primitive("deferred")
_deferred.multiple_results = True


def deferred(function: _Function, arrays: Arrays, like: Sequence[Any]) -> Arrays:
    """`function(arrays)`, whose results have the shapes and dtypes of `like`.

    It must close over no tracer, and have no effect.
    """
    if not _can_wait(arrays):
        return function(arrays)
    return _deferred.bind(
        *arrays,
        function=function,
        results=tuple(ShapedArray(own.shape, own.dtype) for own in like),
        x64=bool(jax.config.read("jax_enable_x64")),
    )


def _can_wait(arrays: Arrays) -> bool:
    """Lowering would not bring back a mesh, nor the scope of a symbolic size."""
    return (
        known_platform() is None
        and jax.sharding.get_abstract_mesh().empty
        and all(
            own.sharding.mesh.empty and not any(map(is_symbolic_dim, own.shape))
            for own in map(jax.typeof, arrays)
        )
    )


def _run(*arrays: jax.Array, function: _Function, x64: bool, **_: Any) -> Arrays:
    with jax.enable_x64(x64):
        return function([*arrays])


def _run_on(platform: str, *arrays: jax.Array, **options: Any) -> Arrays:
    with choosing_for(platform):
        return _run(*arrays, **options)


def _batched(
    arrays: Arrays, axes: list[int | None], *, results: tuple, **options: Any
) -> tuple[Arrays, list[int]]:
    pairs = zip(arrays, axes, strict=True)
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    like = [jax.ShapeDtypeStruct((size, *own.shape), own.dtype) for own in results]
    function = jax.vmap(lambda own: _run(*own, **options), ([*axes],))
    return deferred(function, [*arrays], like), [0] * len(like)


def _jvp(primals: Arrays, tangents: list, **options: Any) -> tuple[Arrays, Arrays]:
    tangents = [*map(ad.instantiate_zeros, tangents)]
    return jax.jvp(partial(_run, **options), [*primals], tangents)


_deferred.def_impl(_run)
_deferred.def_abstract_eval(lambda *_, results, **options: results)
batching.primitive_batchers[_deferred] = _batched
ad.primitive_jvps[_deferred] = _jvp
mlir.register_lowering(_deferred, mlir.lower_fun(partial(_run_on, "gpu")))
for _name in ("cpu", "tpu"):
    mlir.register_lowering(_deferred, mlir.lower_fun(partial(_run_on, _name)), _name)
