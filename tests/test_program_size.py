"""Caps on the main programs' fusions, which their time to compile grows with.

Each is about 5% above the count with JAX 0.10.2 and the tests' flags.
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

CAPS = {
    "dense": 645,
    "control": 620,
    "birkhoff": 415,
    "convex": 180,
    "correlation": 885,
    "safety": 500,
    "rollout": 465,
    "filter": 750,
}

pytestmark = pytest.mark.usefixtures("jax_defaults")


def fusions(lowered):
    return lowered.compile().as_text().count(" fusion(")


@pytest.mark.sweep
@pytest.mark.parametrize("name", CAPS)
def test_value_and_gradient(name):
    workload, inputs = draw(name)
    run = jax.jit(value_and_gradient(our_layer(workload)))
    assert 0 < fusions(run.lower(*jax.tree.map(jnp.float32, inputs))) <= CAPS[name]


def test_the_draft_of_a_first_call():
    feasible = dj.Box(0, 1) & dj.Affine([[1, 1, 1]], [1.5]) & dj.Ball(radius=1.0)
    call = as_call(jnp.ones(3), feasible, clean_options())
    draft = eager._draft.lower(*eager._partition(call), Wanted.REPORT)
    assert 0 < fusions(draft) <= 192
