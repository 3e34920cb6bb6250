"""A model that holds a `Projection` is an ordinary model."""

import copy
import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close

import dykstra_jax as dj

pytestmark = [
    pytest.mark.usefixtures("jax_defaults"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning:flax"),
]
X = np.float32([3, 5])


def layer_with(learn=False):
    return dj.Projection(dj.Box(0, jnp.array([1, np.inf])), learn, weights=[1, 2])


@pytest.mark.parametrize(
    "build", [layer_with, eqx.filter_jit(layer_with)], ids=["concrete", "traced"]
)
@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_is_as_good_as_the_original(clone, learn, build):
    layer = build(learn)
    twin = clone(layer)
    close(twin(X), [1, 5], 0)
    assert (twin, hash(twin)) == (layer, hash(layer))
    assert twin != dj.Projection(dj.Box(0, 2), learn)
    if build is layer_with:
        close(optax.incremental_update(twin, layer, 0.1)(X), [1, 5], 1e-6)


@pytest.mark.parametrize("learn", [False, True])
def test_a_layer_can_be_static(learn):
    layer = layer_with(learn)
    close(jax.jit(layer)(X), [1, 5], 0)
    close(jax.jit(jax.grad(lambda x: jax.checkpoint(layer)(x).sum()))(X), [0, 1], 0)
    call = jax.jit(lambda layers, x: layers[0](x), static_argnums=0)
    close(call(eqx.nn.Sequential([layer]), X), [1, 5], 0)
    close(call(eqx.nn.Sequential([dj.Projection(dj.Box(0, 2), learn)]), X), [2, 2], 0)


def test_a_flax_model_built_under_a_transformation(nnx):
    class Model(nnx.Module):
        def __init__(self, ones=jnp.ones):
            self.linear = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
            self.layer = dj.Projection(dj.Box(0, ones(2)))

        def __call__(self, x):
            return self.layer(self.linear(x))

    expected, traced = Model()(X), nnx.jit(lambda: Model())()
    close(nnx.jit(Model.__call__)(traced, X), expected, 1e-6)
    optimiser = nnx.Optimizer(traced, optax.adamw(0.1), wrt=nnx.Param)
    optimiser.update(traced, nnx.grad(lambda model: model(X).sum())(traced))
    close(traced.layer.constraint.upper, 1, 0)

    assert nnx.eval_shape(lambda: Model()).linear.kernel.shape == (2, 2)
    graph = nnx.graphdef(nnx.eval_shape(lambda: Model(np.ones)))
    close(nnx.merge(graph, nnx.state(Model()))(X), expected, 1e-6)


def test_a_skeleton_that_never_got_its_values_says_so():
    with pytest.raises(ValueError, match=r"eval_shape.*NumPy"):
        eqx.filter_eval_shape(layer_with)(X)


def test_a_learned_layer_trains_in_flax(nnx):
    class Learned(nnx.Module):
        def __init__(self):
            self.layer = nnx.data(jax.tree.map(nnx.Param, layer_with(learn=True)))

    @nnx.jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(lambda m: m.layer(X).sum())(model))

    model = Learned()
    step(model, nnx.Optimizer(model, optax.sgd(0.25), wrt=nnx.Param))
    close(model.layer(X), [0.75, 5], 0)


@pytest.mark.parametrize(
    ("build", "optimiser"),
    [
        *(
            (layer_with, name)
            for name in ("lamb", "lars", "adafactor", "adamw", "noisy_sgd")
        ),
        (eqx.filter_jit(layer_with), "lamb"),
    ],
)
def test_absent_bounds_stay_absent_under_any_optimiser(build, optimiser):
    options = {"key": 0, "eta": 1e-6} if optimiser == "noisy_sgd" else {}
    layer, optimiser = build(True), getattr(optax, optimiser)(0.1, **options)

    @jax.jit
    def step(layer):
        grads = jax.grad(lambda layer: layer(X).sum())(layer)
        return optax.apply_updates(
            layer, optimiser.update(grads, optimiser.init(layer), layer)[0]
        )

    first, second = step(layer)(X)
    assert 0.8 < first < 1
    assert second == 5


def test_absent_bounds_survive_a_checkpoint_into_a_traced_skeleton():
    eqx.tree_serialise_leaves(file := io.BytesIO(), layer_with(learn=True))
    file.seek(0)
    skeleton = eqx.filter_eval_shape(
        lambda: dj.Projection(dj.Box(0, jnp.ones(2)), True)
    )
    close(eqx.tree_deserialise_leaves(file, skeleton)(X), [1, 5], 0)


def test_a_fixed_layer_refuses_to_lose_a_gradient():
    def loss(upper, wrap=lambda u: u, learn=False):
        return dj.Projection(dj.Box(0, wrap(upper)), learn)(X).sum()

    for function in (loss, jax.jit(loss)):
        with pytest.raises(TypeError, match="`project`"):
            jax.grad(function)(jnp.ones(2))
    close(jax.grad(loss)(jnp.ones(2), jax.lax.stop_gradient), 0, 0)
    close(jax.grad(loss)(jnp.ones(2), learn=True), 1, 0)


def test_a_program_holds_one_copy_of_a_constraint(rng):
    layer = dj.Projection(
        dj.Halfspace(rng.normal(size=100_000), 1), weights=rng.uniform(1, 2, 100_000)
    )

    def size(calls):
        def repeated(x):
            for _ in range(calls):
                x = layer(2 * x)
            return x

        return len(jax.jit(repeated).lower(jnp.zeros(100_000)).as_text())

    assert size(10) < 1.1 * size(1)
