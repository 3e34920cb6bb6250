"""Caps on the main programs, whose time to compile grows with their size.

Each cap on lines is about 5% above the longest form among the tested versions of JAX.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import dykstra_jax as dj
from dykstra_jax._paths.base import Wanted
from dykstra_jax._pipeline import eager
from dykstra_jax._solve import as_call, clean_options

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from timing import our_layer, value_and_gradient
from workloads import draw

CAPS = {  # lines, and loops
    "dense": (7000, 16),
    "control": (6750, 18),
    "birkhoff": (5500, 16),
    "convex": (2230, 4),
    "correlation": (8600, 18),
    "safety": (4930, 5),
    "rollout": (4990, 6),
    "filter": (5950, 8),
}

pytestmark = pytest.mark.usefixtures("jax_defaults")


def check_size(lowered, lines, loops):
    module = lowered.as_text()
    assert len(module.splitlines()) <= lines
    assert module.count("stablehlo.while") <= loops


@pytest.mark.sweep
@pytest.mark.parametrize("name", CAPS)
def test_value_and_gradient(name):
    workload, inputs = draw(name)
    run = jax.jit(value_and_gradient(our_layer(workload)))
    check_size(run.lower(*jax.tree.map(jnp.float32, inputs)), *CAPS[name])


def test_the_draft_of_a_first_call():
    feasible = dj.Box(0, 1) & dj.Affine([[1, 1, 1]], [1.5]) & dj.Ball(radius=1.0)
    call = as_call(jnp.ones(3), feasible, clean_options())
    check_size(eager._draft.lower(*eager._partition(call), Wanted.REPORT), 2800, 3)
