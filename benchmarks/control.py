"""A quadrotor beside Clarabel, its closed loops, and two spellings of a sparse field.

python benchmarks/control.py [quadrotor | loops | field ...]

All are forward and in float32. The exit code is 1 if an answer is wrong.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from programs import quadrotor_dynamics
from timing import describe_device, median_seconds

import dykstra_jax as dj

A, B = quadrotor_dynamics()
LIMITS = np.array([5, 5, 0.35, 2, 2, 3]), np.array([2.0, 2.0])
COSTS = np.array([10, 10, 0.1, 0.1, 0.1, 0.1]), np.array([0.1, 0.1])
SPELLINGS = {
    "weights": {"weights": COSTS},
    "BlockDiagonal": {"metric": dj.BlockDiagonal(tuple(map(np.diag, COSTS)))},
}
STARTS = np.random.default_rng(0).uniform(-1, 1, (64, 6)) * [3, 3, 0.3, 1.5, 1.5, 1]
STARTS = STARTS.astype(np.float32)


def plan(spelling, start, last=0, init=None) -> dj.Solution:
    """Thirty steps in a plane that end at rest, with a limit on the thrusts' rate."""
    sets = [
        dj.LinearDynamics(A, B, start),
        dj.Box((-LIMITS[0], -LIMITS[1]), LIMITS),
        dj.Preimage(lambda z: jnp.diff(z[1], axis=0, prepend=last), dj.Box(-0.5, 0.5)),
        dj.Preimage(lambda z: z[0][-1], dj.Box(0, 0)),
    ]
    rest = np.zeros((30, 6)), np.zeros((30, 2))
    return dj.solve(rest, sets, init=init, **SPELLINGS[spelling])


def clarabel_plans() -> list:
    import clarabel

    one, settings = np.eye(240), clarabel.DefaultSettings()
    moves = one[:180] - np.c_[np.kron(np.eye(30, k=-1), A), np.kron(np.eye(30), B)]
    limited = np.r_[one, one[180:] - np.pad(one[180:-2], ((2, 0), (0, 0)))]
    rows = sparse.csc_matrix(np.r_[moves, one[174:180], limited, -limited])
    limits = np.r_[np.tile(LIMITS[0], 30), np.tile(LIMITS[1], 30), [0.5] * 60]
    costs = sparse.csc_matrix(np.diag(np.concatenate([np.tile(c, 30) for c in COSTS])))
    cones = [clarabel.ZeroConeT(186), clarabel.NonnegativeConeT(600)]
    settings.verbose = False
    sides = [np.r_[A @ start, np.zeros(180), limits, limits] for start in STARTS]
    return [
        clarabel.DefaultSolver(costs, np.zeros(240), rows, own, cones, settings).solve()
        for own in sides
    ]


def quadrotor() -> bool:
    print("\n| Costs | Steps | Ours | Clarabel | Ratio |\n|---|---|---|---|---|")
    is_right = True
    for spelling in SPELLINGS:
        run = partial(jax.jit(jax.vmap(partial(plan, spelling))), STARTS)
        ours, theirs = jax.device_get(run()), clarabel_plans()
        is_solved = np.array([str(own.status) == "Solved" for own in theirs])
        controls = np.array([own.x[180:] for own in theirs]).reshape(64, 30, 2)
        is_right &= np.array_equal(ours.converged, is_solved)
        is_right &= np.abs(ours.value[1] - controls)[is_solved].max() < 1e-2
        turns = [
            (
                median_seconds({0: run}, 1)[0],
                sum(x.solve_time for x in clarabel_plans()),
            )
            for _ in range(9)
        ]
        mine, peer = 1e3 * np.median(turns, axis=0)
        print(
            f"| `{spelling}` | {ours.num_steps.mean():.0f} | {mine:.0f} ms "
            f"| {peer:.0f} ms | {mine / peer:.2f} |"
        )
    return bool(is_right)


@partial(jax.jit, static_argnums=0)
def closed_loops(is_warm, remembers, noise):
    """Eight starts, one after another. Each applies the first control of each plan."""

    def step(carry, push):
        x, last, state = carry
        found = plan("weights", x, remembers * last[None], state if is_warm else None)
        u = found.value[1][0]
        following = jnp.asarray(A) @ x + jnp.asarray(B) @ u + push, u, found.state
        return following, (found.num_steps, found.converged, u)

    def loop(own):
        return jax.lax.scan(step, (own[0], jnp.zeros(2), jnp.zeros(486)), own[1])[1]

    return jax.lax.map(loop, (STARTS[:8], noise))


def loops() -> bool:
    print("\n| Closed loop | Steps, cold | Steps, warm | Ratio | Ratio of times |")
    print("|---" * 5 + "|")
    noise, is_right = np.random.default_rng(1).normal(size=(8, 60, 6)), True
    for name, remembers, spread in [
        ("No disturbance", 1.0, 0),
        ("Disturbances of 0.002", 1.0, 0.002),
        ("Disturbances of 0.02", 1.0, 0.02),
        ("With `prepend=0`", 0.0, 0),
    ]:
        calls = {
            own: partial(closed_loops, own, remembers, spread * noise) for own in (0, 1)
        }
        cold, warm = (jax.device_get(call()) for call in calls.values())
        so_far = np.cumprod(cold[1], axis=1) > 0
        is_right &= (
            warm[1][so_far].all() and np.abs(warm[2] - cold[2])[so_far].max() < 1e-3
        )
        seconds, steps = median_seconds(calls), (cold[0].mean(), warm[0].mean())
        print(
            f"| {name} | {steps[0]:.1f} | {steps[1]:.1f} | {steps[1] / steps[0]:.2f} "
            f"| {seconds[1] / seconds[0]:.2f} |"
        )
    return bool(is_right)


def field(n: int = 64) -> bool:
    def divergence(v):
        return jnp.diff(v[0], axis=0)[:, :-1] + jnp.diff(v[1], axis=1)[:-1]

    slopes, most = (
        sparse.csr_array(np.diff(np.eye(n), axis=0)),
        sparse.eye_array(n - 1, n),
    )
    rows = sparse.hstack([sparse.kron(slopes, most), sparse.kron(most, slopes)])
    point = jnp.asarray(np.random.default_rng(0).normal(size=(2, n, n)))
    spellings = {
        "Preimage": dj.Preimage(divergence, dj.Box(0, 0)),
        "Affine": dj.Affine(rows, 0),
    }
    calls = {
        name: partial(jax.jit(partial(dj.solve, constraint=own & dj.Box(-1, 1))), point)
        for name, own in spellings.items()
    }
    first, second = (call() for call in calls.values())
    seconds = median_seconds(calls)
    times = [f"{1e3 * own:.0f} ms as `{name}`" for name, own in seconds.items()]
    ratio = seconds["Preimage"] / seconds["Affine"]
    print(f"\nA field: {', '.join(times)}; ratio {ratio:.2f}")
    is_same = jnp.abs(first.value - second.value).max() < 1e-4
    return bool(first.converged & second.converged & is_same)


if __name__ == "__main__":
    print(describe_device())
    parts = {own.__name__: own for own in (quadrotor, loops, field)}
    are_right = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(are_right))
