"""`constrain` changes only what it must."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close

import dykstra_jax as dj

pytestmark = pytest.mark.usefixtures("jax_defaults")


def updated(constraint, params, updates, **options):
    transform = dj.constrain(constraint, **options)
    return transform.update(updates, transform.init(params), params)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("dtype", "floor"), [(jnp.float32, 1e-8), (jnp.bfloat16, 1e-3), (jnp.float16, 1e-3)]
)
@pytest.mark.parametrize(
    "others", [[], [dj.Halfspace(1, 1e3)]], ids=["alone", "linked"]
)
def test_bounds_hold_in_the_parameters_dtype(dtype, floor, others, rng):
    params = jnp.asarray(np.append(1, rng.uniform(floor, 0.7, 500)), dtype)
    steps = jnp.asarray(np.append(-5, rng.normal(size=500)), dtype)

    @jax.jit
    def step(params, steps):
        updates, _ = updated([dj.Box(floor, 0.7), *others], params, steps)
        return optax.apply_updates(params, updates), updates

    new, updates = step(params, steps)
    assert new.dtype == updates.dtype == dtype
    for result in (new, params + updates):
        assert np.float32(floor) <= np.float32(result).min()
        assert np.float32(result).max() <= np.float32(0.7)
    moved = np.float32(params + steps)
    close(np.float32(new), moved.clip(floor, 0.7), 2 * float(jnp.finfo(dtype).eps))
    is_inside = (moved > 0.01) & (moved < 0.69)
    close(np.float32(updates)[is_inside], np.float32(steps)[is_inside], 0)


def test_constants_stay_as_they_are():
    params = {
        "w": jnp.array([0.5]),
        "frozen": jnp.array([5.0]),
        "count": jnp.array(7),
        "key": jax.random.key(0),
    }
    steps = {"w": jnp.array([2.0]), "frozen": None, "count": jnp.array(0), "key": None}
    on_frozen = dj.Preimage(lambda p: p["frozen"], dj.Ball())
    updates, state = updated(dj.Box(0, 1) & on_frozen, params, steps)
    assert updates["frozen"] is None
    assert updates["count"] is steps["count"]
    assert state.state.shape == (4,)
    close(eqx.apply_updates(params, updates)["w"], 1, 0)


def test_a_constant_still_counts_in_a_constraint_that_it_shares():
    params = {"a": jnp.zeros(2), "b": jnp.array(-0.5), "n": jnp.array(2)}
    steps = {"a": jnp.array([1.0, 0]), "b": None, "n": None}
    updates, _ = updated(
        dj.Simplex(3.0 + 0.5) & dj.Box(upper=1.5),
        {**params, "b": jnp.array(0.5)},
        steps,
    )
    close(updates["a"], [1, 0], 1e-6)
    updates, _ = updated(dj.Hyperplane(1, 3.5) & dj.NonNegative(), params, steps)
    close(updates["a"], [1.5, 0.5], 1e-6)


def test_only_the_part_that_failed_becomes_nan():
    params = {"a": jnp.zeros(2), "b": jnp.zeros(2), "c": jnp.zeros(2)}
    steps = {"a": jnp.full(2, 2.0), "b": jnp.ones(2), "c": jnp.ones(2)}
    sets = dj.Preimage(lambda p: p["a"], dj.Box(0, 1)) & dj.Preimage(
        lambda p: p["b"], dj.Box(0, 1) & dj.Hyperplane(1, 3)
    )
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        updates, state = updated(sets, params, steps)
    assert state.status == dj.Status.INFEASIBLE
    assert np.isnan(updates["b"]).all()
    close(updates["a"], 1, 0)
    assert updates["c"] is steps["c"]


@pytest.mark.parametrize(
    "constraint",
    [dj.Preimage(lambda p: p["w"], dj.Simplex()), dj.Box({"w": 0, "big": None})],
)
def test_a_large_free_leaf_needs_no_temporaries(constraint):
    params = {"w": jnp.ones(3), "big": jnp.ones((1000, 1000))}
    transform = dj.constrain(constraint)

    def step(params, steps, state):
        updates, state = transform.update(steps, state, params)
        return optax.apply_updates(params, updates), state

    compiled = jax.jit(step).lower(params, params, transform.init(params)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10_000


def test_updates_can_be_differentiated():
    def landed(steps):
        return updated(dj.Simplex(), jnp.array([0.5, 0.5]), steps)[0]

    close(jax.jacobian(landed)(jnp.array([0.25, -0.25])), [[0.5, -0.5], [-0.5, 0.5]], 0)


PARAMS = {"a": np.ones(3, np.float32), "b": np.ones(2, np.float32)}


def test_optaxs_helpers_take_its_state():
    optimiser = optax.chain(optax.adam(0.1), dj.constrain(dj.NonNegative() & dj.Ball()))
    state = optimiser.init(PARAMS)
    marked = optax.tree_map_params(optimiser, lambda x: x + 1, state)
    close(marked[0][0].mu, PARAMS)
    assert eqx.tree_equal(marked[1], state[1])
    assert optax.tree.get(optax.tree.set(state, count=3), "count") == 3
    shapes = jax.eval_shape(lambda: PARAMS)
    assert eqx.tree_equal(
        dj.constrain(dj.NonNegative() & dj.Ball()).init(shapes), state[1]
    )


@pytest.mark.parametrize(
    ("labels", "expected"), [("xx", [-1, -1]), ("yx", [0.25, -1]), ("yy", [0.25, 0.5])]
)
def test_a_partition_may_mask_some_leaves_or_all(labels, expected):
    floor = dj.constrain(dj.Box({"a": 0.25, "b": 0.5}))
    transforms = {"x": optax.sgd(2.0), "y": optax.chain(optax.sgd(2.0), floor)}
    optimiser = optax.partition(transforms, dict(zip("ab", labels, strict=True)))
    updates, _ = optimiser.update(PARAMS, optimiser.init(PARAMS), PARAMS)
    close(optax.apply_updates(PARAMS, updates), dict(zip("ab", expected, strict=True)))


def test_a_complex_leaf_keeps_its_update_unless_a_set_touches_it():
    params = {"w": jnp.ones(2), "z": jnp.array([1 + 2j])}
    updates, _ = updated(dj.Preimage(lambda p: p["w"], dj.Simplex()), params, params)
    assert updates["z"] is params["z"]
    close(updates["w"], -0.5, 1e-6)
    with pytest.raises(TypeError, match=r"complex.*`Preimage`"):
        updated(dj.Ball(), params, params)


def test_a_failed_update_has_a_gradient_of_nan():
    def landed(steps):
        return updated(dj.Simplex() & dj.Box(upper=0.1), jnp.zeros(3), steps)[0][0]

    assert np.isnan(jax.jit(jax.grad(landed))(jnp.ones(3))).all()
