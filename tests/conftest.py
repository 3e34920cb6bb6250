import gc
import importlib.metadata
import os

import jax
import numpy as np
import pytest

# Compiling dominates the tests' time. Tests that start a process use the defaults, and
# so does every test if OPTIMISE is set.
USER_XLA_FLAGS = os.environ.setdefault(
    "USER_XLA_FLAGS", os.environ.get("XLA_FLAGS", "")
)
if not os.environ.get("OPTIMISE"):
    os.environ["XLA_FLAGS"] = (
        f"{USER_XLA_FLAGS} --xla_backend_optimization_level=0"
        " --xla_cpu_parallel_codegen_split_count=1"
        " --xla_llvm_disable_expensive_passes=true"
    )
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and few cycles
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def jax_defaults():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@pytest.fixture
def user_environment():
    return {**os.environ, "XLA_FLAGS": USER_XLA_FLAGS}


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """A process can keep only so many of them mapped."""
    yield
    jax.clear_caches()
