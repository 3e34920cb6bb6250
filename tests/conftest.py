import collections
import gc
import os

import jax
import numpy as np
import pytest
from quick_compile import xla_flags

# Compiling dominates the tests' time. Tests that start a process use the defaults, and
# so does every test if OPTIMISE is set.
USER_XLA_FLAGS = os.environ.setdefault(
    "USER_XLA_FLAGS", os.environ.get("XLA_FLAGS", "")
)
if not os.environ.get("OPTIMISE"):
    os.environ["XLA_FLAGS"] = f"{USER_XLA_FLAGS} {xla_flags(optimisation_level=0)}"

gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and few cycles
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# What is repeated on the newest Python: each path, linear solver and method, and each
# use of JAX that could change. A name is matched against the start of a test's own.
SAMPLE = [
    "test_generated.py::test_planted_answers_and_derivatives[closed form]",
    "test_generated.py::test_planted_answers_and_derivatives[active set]",
    "test_generated.py::test_planted_answers_and_derivatives[iterating]",
    "test_promises.py::test_second_derivatives_inside_scan[point]",
    "test_promises.py::test_a_mixed_derivative_inside_scan",
    "test_active_set.py::test_nested_batches",
    "test_bystanders.py::test_tilting_a_bound",
    "test_chains.py::test_the_plan_takes_the_cheapest_solver",
    "test_checkpoints.py::test_a_stored_",
    "test_checkpoints.py::test_pickled_sets_and_methods_open",
    "test_constrain.py::",
    "test_control.py::test_a_batch_shares_one_factorisation",
    "test_derivatives.py::test_gradient_through_scan_and_checkpoint",
    "test_eager.py::test_an_easy_problem_needs_only_the_draft",
    "test_eager.py::test_a_point_on_a_mesh_takes_no_draft",
    "test_ecosystem.py::test_a_layer_passes_through_plain_jit",
    "test_ecosystem.py::test_a_model_survives_serialisation",
    "test_ecosystem.py::test_closed_over_values",
    "test_ecosystem.py::test_new_values_do_not_recompile",
    "test_ecosystem.py::test_weight_decay",
    "test_entropic.py::test_a_batch_of_tangents",
    "test_entropic.py::test_bad_examples",
    "test_failures.py::test_every_method_proves_emptiness",
    "test_failures.py::test_on_failure",
    "test_failures.py::test_nan_stays_in_its_example",
    "test_gpu_hazards.py::test_a_gpus_library",
    "test_gpu_hazards.py::test_custom_rules_multiply",
    "test_inputs.py::test_forms[BCOO]",
    "test_inputs.py::test_lists_of_tracers",
    "test_inputs.py::test_mistakes_name_their_cause",
    "test_layer.py::",
    "test_modes.py::test_a_healthy_call_trips_no_guard[closed form",
    "test_modes.py::test_a_symbolic_batch_has_the_right_values",
    "test_modes.py::test_an_exported_solution_is_serialised",
    "test_modes.py::test_each_platform_gets_its_own_grouping",
    "test_modes.py::test_few_cores_decompose",
    "test_modes.py::test_nested_batches",
    "test_parts.py::test_what_is_read_from_a_function_is_its_matrix",
    "test_scale.py::test_a_sparse_matrix_stays_sparse",
    "test_scale.py::test_preimage_stays_matrix_free",
    "test_sets.py::test_alone",
    "test_sharding.py::test_several_devices[mixed",
    "test_sharding.py::test_several_devices[parameters-Auto]",
]


def _mark_sample(items, has_every_test):
    for name in SAMPLE:
        named = [item for item in items if item.nodeid.startswith(f"tests/{name}")]
        assert named or not has_every_test, f"SAMPLE names no test: {name}"
        for item in named:
            item.add_marker(pytest.mark.sample)


def _mark_later_cases(items):
    seen = collections.Counter()
    for item in items:
        if sweep := item.get_closest_marker("sweep"):
            seen[item.function] += 1
            if seen[item.function] > (sweep.args[0] if sweep.args else 1):
                item.add_marker(pytest.mark.slow)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(session, config, items):
    options = config.option
    # A file that failed to import must report its own error.
    _mark_sample(items, not (options.file_or_dir or session.testsfailed))
    _mark_later_cases(items)
    if not (options.file_or_dir or options.keyword or options.markexpr):
        options.markexpr = "not slow"


@pytest.fixture(autouse=True)
def choices_of_a_cpu():
    """Tracing the other platforms' choices too takes time, so few tests do."""
    # Only once JAX is configured.
    from dykstra_jax._runtime.platforms import choosing_for

    with choosing_for(None if os.environ.get("OPTIMISE") else "cpu"):
        yield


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
def nnx():
    """flax imports private names of JAX, so a new JAX can break it for a while."""
    try:
        from flax import nnx
    except ImportError as error:
        if not (error.name or "").startswith("jax._src"):
            raise
        pytest.skip(f"flax does not support JAX {jax.__version__}: {error}")
    return nnx


@pytest.fixture
def user_environment():
    return {**os.environ, "XLA_FLAGS": USER_XLA_FLAGS}


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """A process can keep only so many of them mapped."""
    yield
    jax.clear_caches()
