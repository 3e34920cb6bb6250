"""Passing on `state` saves steps, whether or not the plan has moved on."""

import control_problems as problems
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import dykstra_jax as dj

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def car(steps, speed_cost=0.1, **options):
    def solve(start, last, init):
        motion = dj.LinearDynamics(A, B, start)
        sets = [
            dj.Preimage(lambda z: (z["x"], z["u"]), motion),
            dj.Box(
                {"x": np.array([-20, -2]), "u": -1}, {"x": np.array([20, 2]), "u": 1}
            ),
            dj.Preimage(
                lambda z: jnp.diff(z["u"], axis=0, prepend=last[None]),
                options.get("rate", dj.Box(-0.3, 0.3)),
            ),
        ]
        rest = {"x": jnp.zeros((steps, 2)), "u": jnp.zeros((steps, 1))}
        costs = {"x": jnp.array([1, speed_cost]), "u": 0.01}
        return dj.solve(rest, sets, weights=costs, init=init)

    return solve


def looped(solve, moves):
    """The steps and the controls, cold and then warm. A state of zeros is cold."""
    start, last = jnp.array([3.0, 0.5]), jnp.zeros(1)
    zeros = jnp.zeros(jax.eval_shape(solve, start, last, None).state.shape)

    @jax.jit
    def run(is_warm):
        def step(carry, _):
            x, last, state = carry
            found = solve(x, last, is_warm * state)
            u = found.value["u"][0]
            following = (
                (jnp.asarray(A) @ x + jnp.asarray(B) @ u, u)
                if moves
                else (0.999 * x, last)
            )
            return (*following, found.state), (found.num_steps, u, found.converged)

        return jax.lax.scan(step, (start, last, zeros), length=30)[1]

    cold, warm = run(0.0), run(1.0)
    assert cold[2].all()
    assert warm[2].all()
    close(warm[1], cold[1], 1e-4)
    return warm[0].sum() / cold[0].sum()


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("solve", "moves"),
    [
        (car(50), True),
        (car(50), False),
        (car(20), True),
        (car(50, speed_cost=0), True),
        (car(50, rate=dj.Soft(dj.Box(-0.3, 0.3), 0.5)), True),
    ],
    ids=["long", "in place", "short", "no cost", "soft"],
)
def test_a_warm_start_saves_steps(solve, moves, jax_defaults):
    assert looped(solve, moves) <= 0.5


@pytest.mark.slow
def test_any_state_gives_the_same_plan(rng):
    starts = problems.hover_starts()[12:20]
    solve = jax.jit(
        jax.vmap(lambda s, init: dj.solve(**problems.quadrotor(s, 0.1), init=init))
    )
    cold = solve(starts, jnp.zeros((8, 486)))
    noise = rng.normal(size=(8, 486))
    for init in (cold.state[::-1], noise, 1e9 * noise, noise * np.nan, -cold.state):
        warm = solve(starts, init)
        assert np.array_equal(warm.status, cold.status)
        close(warm.value[1][cold.converged], cold.value[1][cold.converged], 1e-7)
