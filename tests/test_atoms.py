"""Every set's blocks, held to the laws that the solvers rely on. No solver runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CATALOGUE
from helpers import checked_value, close

from dykstra_jax._problem.blocks import Stack
from dykstra_jax._solve import as_call, clean_options


def stack_of(case, x, parameters):
    call = as_call(x, case.build(*parameters), clean_options())
    space = call.space()
    return Stack(tuple(block for own in call.sets for block in own._lowered(space)))


def draw(case, rng):
    """A point, and values for the rows."""
    x = rng.normal(size=case.shape)
    image = jax.eval_shape(
        lambda x: stack_of(case, x, case.parameters).apply(x.ravel()), x
    )
    return x, 2 * rng.normal(size=(3, image.size))


def projected(stack, z):
    return jnp.concatenate([b.atom.project(own) for b, own in stack.each(z)])


@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", CATALOGUE)
def test_two_derivatives_in_the_point_and_the_parameters(name, rng):
    case = CATALOGUE[name]
    x, rows = draw(case, rng)

    def project(arguments):
        return projected(stack_of(case, x, arguments[1]), arguments[0])

    checked_value(project, (rows[0], case.parameters), rng)


@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_shortcuts_agree_with_the_projection(name, rng):
    case = CATALOGUE[name]
    x, rows = draw(case, rng)

    @jax.jit
    def pairs(x, rows, parameters):
        stack, (z, move, other) = stack_of(case, x, parameters), rows
        stack = stack.at(x.ravel())
        value, slope = jax.jvp(lambda z: projected(stack, z), (z,), (move,))
        faces, change = stack.faces(z), projected(stack, other) - value
        held = jnp.concatenate([b.atom.held(f, v) for b, v, f in stack.each(z, faces)])
        return {
            "outside": (stack.outside(z), z - value),
            "on its face": (stack.outside_on_faces(faces, z), z - value),
            "jacobian": (stack.jacobian(faces, z)(move), slope),
            "held": (jnp.where(held == 1, slope, 0), 0 * slope),
            "adjoint": (stack.adjoint(z) @ x.ravel(), z @ stack.apply(x.ravel())),
            "firmly nonexpansive": (jnp.minimum(change @ (other - z - change), 0), 0),
        }

    double = pairs(x, rows, case.parameters)
    single = pairs(*jax.tree.map(np.float32, (x, rows, case.parameters)))
    assert single["outside"][0].dtype == jnp.float32
    for law, (found, expected) in double.items():
        close(found, expected, 1e-8)
        close(single[law][0], expected, 1e-4)
