"""When a call is compiled at once, and what makes that quick."""

import jax
import jax.core
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

# XLA refuses an option that it does not know, so only tested versions get them.
QUICK_COMPILE: dict[str, bool | int] = {}
if jax.__version_info__ < (0, 13):
    QUICK_COMPILE["xla_backend_optimization_level"] = 0
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE["xla_cpu_use_fusion_emitters"] = False


def is_eager_on_cpu(arguments: PyTree) -> bool:
    """Whether a jitted function would run now, by itself, on one CPU device."""
    arrays = [own for own in jax.tree.leaves(arguments) if isinstance(own, jax.Array)]
    return (
        get_opaque_trace_state() == _UNTRANSFORMED
        and not any(isinstance(array, jax.core.Tracer) for array in arrays)
        and jax.sharding.get_abstract_mesh().empty
        and jax.default_backend() == "cpu"
        and all(
            jax.typeof(array).sharding.mesh.empty
            and [device.platform for device in array.devices()] == ["cpu"]
            for array in arrays
        )
    )
