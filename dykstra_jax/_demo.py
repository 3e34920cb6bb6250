"""Learning economic dispatch: generator outputs that meet demand within all limits."""

import time
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from ._layer import Projection
from ._runtime.arrays import matmul
from ._sets.base import AbstractSet
from ._sets.linear import Box, Hyperplane, Polyhedron
from ._solve import solve

_BUSES, _GENERATORS, _BATCH, _PENALTY = 24, 10, 128, 10.0

Loads = Float[Array, " buses"]
Outputs = Float[Array, " generators"]


class Grid:
    """A random power grid under the DC approximation, with tight line limits."""

    def __init__(self, seed: int = 0):
        rng = np.random.default_rng(seed)
        ends = [(i, (i + 1) % _BUSES) for i in range(_BUSES)]
        ends += [(i, (i + rng.integers(5, 12)) % _BUSES) for i in range(0, _BUSES, 2)]
        incidence = np.array([np.eye(_BUSES)[i] - np.eye(_BUSES)[j] for i, j in ends])
        # The lines' flows for each unit that is injected at a bus.
        shift = np.linalg.pinv(incidence.T)
        sites = rng.choice(_BUSES, _GENERATORS, replace=False)
        nominal = rng.uniform(0.5, 1.5, _BUSES)
        capacity = rng.uniform(3, 5, _GENERATORS)
        # Sharing the load in proportion to capacity always fits, so no set is empty.
        sharing = (shift[:, sites] @ capacity / capacity.sum())[:, None] - shift
        limit = np.abs(sharing @ nominal) + 0.2 * np.abs(sharing) @ nominal
        self.nominal, self.capacity = jnp.asarray(nominal), jnp.asarray(capacity)
        self.shift, self.limit = jnp.asarray(shift), jnp.asarray(limit)
        self.generator_shift = jnp.asarray(shift[:, sites])
        self.price = jnp.asarray(rng.uniform(0.5, 2.0, _GENERATORS))

    def draw_loads(self, key: PRNGKeyArray, count: int) -> Float[Array, "count buses"]:
        factors = jax.random.uniform(key, (count, _BUSES), minval=0.8, maxval=1.2)
        return factors * self.nominal[None, :]

    def cost(self, outputs: Outputs) -> Float[Array, ""]:
        return jnp.mean(self.price * outputs + 0.1 * outputs**2)

    def load_flows(self, loads: Loads) -> Float[Array, " lines"]:
        return matmul(self.shift, loads)

    def capacities(self) -> AbstractSet:
        return Box(0, self.capacity)

    def network(self, loads: Loads) -> AbstractSet:
        """Supply equals demand, and no line is overloaded."""
        flows = self.load_flows(loads)
        lines = Polyhedron(self.generator_shift, flows - self.limit, flows + self.limit)
        return Hyperplane(1.0, loads.sum()) & lines

    def violations(self, outputs: Outputs, loads: Loads) -> Float[Array, " limits"]:
        """By how much each limit is exceeded, in units of power."""
        flows = matmul(self.generator_shift, outputs)
        overload = jnp.abs(flows - self.load_flows(loads)) - self.limit
        imbalance = jnp.abs(outputs.sum() - loads.sum())[None]
        excess = [imbalance, overload, -outputs, outputs - self.capacity]
        return jnp.maximum(jnp.concatenate(excess), 0)


class Dispatcher(eqx.Module):
    network: eqx.nn.MLP
    layer: Projection | None

    def propose(self, grid: Grid, loads: Loads) -> Outputs:
        return grid.capacity / 2 + self.network(5 * (loads / grid.nominal - 1))

    def __call__(self, grid: Grid, loads: Loads) -> Outputs:
        proposal = self.propose(grid, loads)
        return (
            proposal
            if self.layer is None
            else self.layer(proposal, grid.network(loads))
        )


class Result(NamedTuple):
    """A training curve, and then one entry for each test example."""

    losses: np.ndarray
    costs: np.ndarray
    violations: np.ndarray
    converged: np.ndarray | None


def train(grid: Grid, projects: bool, steps: int, log: Callable[[str], None]) -> Result:
    """Trains through the projection layer, or else with a penalty on violations."""
    model_key, train_key, test_key = jax.random.split(jax.random.key(0), 3)
    network = eqx.nn.MLP(_BUSES, _GENERATORS, 64, 2, key=model_key)
    model = Dispatcher(network, Projection(grid.capacities()) if projects else None)
    optimiser = optax.adamw(optax.cosine_decay_schedule(3e-3, steps))
    state = optimiser.init(eqx.filter(model, eqx.is_array))

    def example_loss(model: Dispatcher, loads: Loads) -> Float[Array, ""]:
        outputs = model(grid, loads)
        if projects:
            return grid.cost(outputs)
        return grid.cost(outputs) + _PENALTY * jnp.sum(
            grid.violations(outputs, loads) ** 2
        )

    @eqx.filter_jit
    def step(model: Dispatcher, state: optax.OptState, key: PRNGKeyArray):
        def loss(model: Dispatcher) -> Float[Array, ""]:
            batch = grid.draw_loads(key, _BATCH)
            return jax.vmap(lambda loads: example_loss(model, loads))(batch).mean()

        value, grads = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimiser.update(grads, state, eqx.filter(model, eqx.is_array))
        return eqx.apply_updates(model, updates), state, value

    losses = []
    for i, key in enumerate(jax.random.split(train_key, steps), start=1):
        model, state, loss = step(model, state, key)
        losses.append(loss)
        if i == 1 or i % max(steps // 5, 1) == 0:
            log(f"  step {i:4d}/{steps}  loss {float(loss):.4f}")

    def evaluate(loads: Loads) -> tuple[Array, Array, Array | None]:
        outputs, converged = model.propose(grid, loads), None
        if projects:
            solution = solve(outputs, grid.capacities() & grid.network(loads))
            outputs, converged = solution.value, solution.converged
        return grid.cost(outputs), grid.violations(outputs, loads).max(), converged

    test = jax.jit(jax.vmap(evaluate))(grid.draw_loads(test_key, 2000))
    return Result(np.array(losses), *jax.device_get(test))


def main(steps: int) -> None:
    start, device, grid = time.perf_counter(), jax.devices()[0], Grid()
    print(
        f"Economic dispatch: {_GENERATORS} generators, {len(grid.limit)} lines, "
        f"{grid.limit.dtype}, on device {device.platform} ({device.device_kind})."
    )
    results = {}
    for name in ("projection", "penalty"):
        print(f"\nTraining with a {name}", flush=True)
        results[name] = train(
            grid, name == "projection", steps, lambda s: print(s, flush=True)
        )
    print(f"\nOn {len(results['penalty'].costs)} new loads:")
    print(f"{'':12}{'loss (cost)':>12}{'worst violation':>18}{'converged':>12}")
    for name, result in results.items():
        share = "-" if result.converged is None else f"{result.converged.mean():.1%}"
        print(
            f"{name:12}{result.costs.mean():12.4f}{result.violations.max():18.1e}{share:>12}"
        )
    print(f"\nFinished in {time.perf_counter() - start:.0f} s.")
