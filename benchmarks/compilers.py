"""The vendors' compilers, for chips that are not there. Import this before JAX.

The `gpu-compiler` extra installs a GPU's, and the `compilers` extra a TPU's too. This
sets up a process that computes on the CPU alone.
"""

import os

os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",  # or libtpu asks a cloud's metadata server where it is
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_WORKER_ID="0",
    TPU_LOG_DIR="disabled",
    ALLOW_MULTIPLE_LIBTPU_LOAD="1",
)

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

TPUS = {"v4": "v4:2x2x1", "v5e": "v5e:2x2", "v5p": "v5p:2x2x1", "v6e": "v6e:2x2"}
TARGETS = [*TPUS, "h100"]
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.7,
    "memory_bandwidth": 3_350_000_000_000,
    "device_memory_size": 80 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@functools.cache
def chips(target: str) -> list[jax.Device]:
    """Four of them. It raises if the compiler is missing."""
    if target in TPUS:
        return get_topology_desc(TPUS[target], "tpu").devices
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "{target}" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {fields} }}"
    )
    options = {"target_config": description, "topology": "1x1x4"}
    return get_topology_desc(target, "cuda", **options).devices


def lowered_for(
    target: str, function: Callable, arguments: tuple, shardings: tuple | None = None
) -> jax.stages.Lowered:
    """For one chip, unless `shardings` has one for each argument."""
    alone = jax.sharding.make_single_device_sharding(chips(target)[0])

    def placed(tree, sharding):
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(
                np.shape(a), jax.numpy.result_type(a), sharding=sharding
            ),
            tree,
        )

    shardings = shardings or (alone,) * len(arguments)
    return jax.jit(function).lower(*map(placed, arguments, shardings))


def compiled_for(target: str, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    # A GPU's compiler would try its own products on the device, and keep the best.
    return lowered.compile(
        {} if target in TPUS else {"xla_gpu_enable_triton_gemm": False}
    )
