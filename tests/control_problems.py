"""Plans that are too ill-conditioned for float32's arithmetic.

Each function gives the arguments of `solve`, in JAX's default precision, and can be
traced. Every number is one that float32 holds, so both precisions see the same problem.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import dykstra_jax as dj


def single(values):
    return jnp.asarray(jnp.asarray(values, jnp.float32), float)


def at_rest(steps, states, controls):
    return jnp.zeros((steps, states)), jnp.zeros((steps, controls))


def within(states, controls):
    limits = single(states), single(controls)
    return dj.Box((-limits[0], -limits[1]), limits)


def on_states(member, columns=slice(None)):
    return dj.Preimage(lambda plan: plan[0][:, columns], member)


def on_controls(member, factors=None):
    if factors is None:
        return dj.Preimage(lambda plan: plan[1], member)
    return dj.Preimage(lambda plan: plan[1] * single([factors]), member)


def hover_starts():
    spreads = [3, 3, 0.3, 1.5, 1.5, 1]
    return single(np.random.default_rng(0).uniform(-1, 1, (64, 6)) * spreads)


def quadrotor(start, side_cost):
    """In a plane: two positions, the tilt, and their speeds. It must come to rest."""
    rates = np.zeros((8, 8))
    rates[[0, 1, 2, 3], [3, 4, 5, 2]] = 1, 1, 1, -9.81
    rates[4:6, 6:] = [[1, 1], [10, -10]]
    step = single(scipy.linalg.expm(rates / 10))
    sets = (
        dj.LinearDynamics(step[:6, :6], step[:6, 6:], start)
        & within([5, 5, 0.35, 2, 2, 3], 2)
        & dj.Preimage(lambda z: jnp.diff(z[1], axis=0, prepend=0), dj.Box(-0.5, 0.5))
        & dj.Preimage(lambda z: z[0][-1], dj.Box(0, 0))
    )
    weights = single([10, 10] + [side_cost] * 4), single([0.1, 0.1])
    return {"x0": at_rest(30, 6, 2), "constraint": sets, "weights": weights}


def trot(push):
    """A body of 12 kg on four feet, whose diagonal pairs take turns on the ground."""
    steps, dt, axes = 16, 0.03, np.eye(12)
    B = np.zeros((12, 4, 3))
    for foot, (x, y) in enumerate([(1, 1), (1, -1), (-1, 1), (-1, -1)]):
        lever = np.cross(np.eye(3), [0.2 * x, 0.13 * y, -0.28])
        B[6:9, foot], B[9:, foot] = np.eye(3) / 12, lever / [[0.07], [0.26], [0.24]]
    motion = dj.LinearDynamics(
        single(axes + dt * np.eye(12, k=6)),
        single(dt * B.reshape(12, 12)),
        single(0.28 * axes[2]) + push,
        single(-9.81 * dt * axes[8]),
    )
    friction = np.c_[np.kron(np.eye(2), [[1], [-1]]), np.full(4, np.float32(-0.6))]
    cones = scipy.sparse.block_diag(
        [np.zeros((0, 12 * steps)), *[friction] * 4 * steps]
    )
    most = np.full((steps, 4, 3), np.inf)
    most[..., 2] = 150 * np.array([[1, 0, 0, 1]] * 8 + [[0, 1, 1, 0]] * 8)
    forces = dj.Box(np.array([-np.inf, -np.inf, 0] * 4), most.reshape(steps, 12))
    goal = np.zeros((steps, 12))
    goal[:, 0], goal[:, 2], goal[:, 6] = 0.3 * dt * np.arange(1, steps + 1), 0.28, 0.3
    costs = np.diag([2, 2, 50] + [1] * 6 + [0.1, 0.1, 0.3]), 1e-4 * axes
    return {
        "x0": (single(goal), jnp.zeros((steps, 12))),
        "constraint": motion & dj.Polyhedron(cones, upper=0) & on_controls(forces),
        "metric": dj.BlockDiagonal(tuple(map(single, costs))),
    }


def braking(speed, line):
    """Position, speed and acceleration, steered by the jerk, and short of a `line`."""
    step = single(scipy.linalg.expm(np.eye(4, k=1) / 10))
    motion = dj.LinearDynamics(step[:3, :3], step[:3, 3:], speed * jnp.eye(3)[1])
    limits = dj.Box((single([-np.inf, 0, -5]), -4.0), (single([line, 15, 2]), 2.0))
    return {
        "x0": (jnp.tile(single([line, 10, 0]), (80, 1)), jnp.zeros((80, 1))),
        "constraint": motion & limits,
        "metric": dj.BlockDiagonal((jnp.diag(single([0.1, 1, 1])), jnp.eye(1))),
    }


def landing(state_costs):
    """A rocket whose thrust and whose path each stay in a cone."""
    push = np.kron([[0.02], [0.2]], np.eye(3))
    motion = dj.LinearDynamics(
        single(np.kron([[1, 0.2], [0, 1]], np.eye(3))),
        single(push),
        [8, 5, 15, 1, -1, -5],
        single(-9.81 * push[:, 2]),
    )
    cone = dj.SecondOrderCone(axis=1)
    sets = [on_controls(dj.Ball(16, axis=1)), on_controls(cone, [1, 1, 0.4])]
    return {
        "x0": (jnp.zeros((30, 6)), jnp.tile(single([0, 0, 9.81]), (30, 1))),
        "constraint": [motion, *sets, on_states(cone, slice(3))],
        "metric": dj.BlockDiagonal((jnp.diag(state_costs), single(np.eye(3) / 100))),
    }


def heating(kilowatt):
    """A room with a slow heater, whose power has the unit 1 / `kilowatt` kW."""
    hours = np.arange(48)[:, None]
    A = single([[0.97, 0, 0.35 / kilowatt], [0, 0, 0], [0, 1, 0]])
    weather = single((0.18 + 0.12 * np.sin(hours / 8)) * [1, 0, 0])
    sets = (
        dj.LinearDynamics(A, [[0], [1], [0]], [21, 0, 0], weather)
        & on_controls(dj.Box(0, 3 * kilowatt))
        & on_states(dj.Box(19, 26), 0)
    )
    squares = np.array([1, kilowatt, kilowatt]) ** 2
    prices = single((0.125 + 0.05 * np.sin(hours / 4)) / kilowatt)
    return {
        "x0": (jnp.tile(single([21, 0, 0]), (48, 1)), jnp.zeros((48, 1))),
        "constraint": sets,
        "weights": (single([1e-2, 1e-3, 1e-3] / squares), single(1e-2 / squares[1:2])),
        "linear": (jnp.zeros((48, 3)), prices),
    }


def power_prices():
    """A spot market, the same with negative prices, and a tariff with two levels."""
    quarters = np.arange(96)
    spot = 40 + 25 * np.sin(quarters / 8) + np.random.default_rng(0).normal(0, 8, 96)
    return single([spot, spot - 35, np.where(quarters % 48 < 20, 20, 60)])


def battery(prices, ridge):
    """It buys and sells power. But for the `ridge`, this is a linear program."""
    charge = dj.LinearDynamics([[1]], single([[0.23, -0.25]]), [0.5])
    return {
        "x0": (jnp.full((96, 1), 0.5), jnp.zeros((96, 2))),
        "constraint": charge & dj.Box(0, (jnp.ones(1), single([0.5, 0.25]))),
        "weights": (single(2 * ridge), single(ridge)),
        "linear": (jnp.zeros((96, 1)), jnp.stack([prices, -prices], axis=1)),
    }


def cart(start):
    A, B = [[1, 0.125], [0, 1]], [[0, 0.125], [0.125, 0]]
    return {
        "x0": at_rest(25, 2, 2),
        "constraint": dj.LinearDynamics(A, B, start) & on_controls(dj.Box(-1, 1)),
        "metric": dj.BlockDiagonal((jnp.eye(2), single(np.eye(2) / 100))),
    }


def puck(thrust_cost):
    """A mass in the plane, far from home, with a thrust of at most one."""
    A = np.kron([[1, 1 / 8], [0, 1]], np.eye(2))
    B = np.kron([[1 / 128], [1 / 8]], np.eye(2))
    sets = dj.LinearDynamics(A, B, [50, -20, 3, 3]) & on_controls(dj.Ball(1, axis=1))
    metric = dj.BlockDiagonal((jnp.eye(4), single(thrust_cost) * jnp.eye(2)))
    return {"x0": at_rest(200, 4, 2), "constraint": sets, "metric": metric}
