"""What the solvers report."""

import dataclasses
import enum

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int, PyTree


class Status(enum.IntEnum):
    """How a solve ended: `CONVERGED`, `MAX_STEPS`, `INFEASIBLE` or `INVALID_INPUT`.

    With a `Nonlinear` set, it can also end in `LOCALLY_INFEASIBLE`.

    Example:
        >>> solution = dj.solve([0.0, 0.0], dj.Box(0, 1) & dj.Hyperplane([1, 1], 3))
        >>> dj.Status(int(solution.status)).name
        'INFEASIBLE'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    INVALID_INPUT = 3
    LOCALLY_INFEASIBLE = 4

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The result is the projection, to within the tolerance.",
    Status.MAX_STEPS: (
        "The solver stopped short of its tolerance. If you set `max_steps`, `tol` or "
        "`method`, try without. Otherwise the constraints are nearly dependent or "
        "nearly contradictory: remove redundant ones, loosen the tightest, or make "
        "them `Soft`."
    ),
    Status.INFEASIBLE: (
        "The constraints are infeasible: they contradict each other outright, or a "
        "certificate excludes every point within 1e7 times the size of the data "
        "(1e3 times in float32). Relax one of those that conflict, or make it `Soft`."
    ),
    Status.INVALID_INPUT: (
        "The input is invalid. Look for NaN or infinity in the point or the sets, a "
        "lower bound above its upper bound, a negative radius, total, penalty or "
        "weight, a `tol` that is not positive, a metric that is indefinite or lets the "
        "point move at no cost, a grid that does not increase, or a Preimage function "
        "that is not affine. A Nonlinear function must be finite at `guess`, or `x0`. "
        "Under `KL`, look for a negative entry without `logits=True`, a logit of +inf "
        "or NaN, or a result that overflows since no set holds it down."
    ),
    Status.LOCALLY_INFEASIBLE: (
        "The search ended outside the sets, where no small move brings it closer. A "
        "feasible point may lie elsewhere: try another `guess`. Otherwise relax one of "
        "the constraints that conflict, or make it `Soft`."
    ),
}


class Solution(eqx.Module):
    """A projection with its report. Every field batches under `jax.vmap`.

    Attributes:
        value: The projection, or the last iterate if it failed. Shaped like `x0`.
        status: A value of `Status`.
        converged: Whether `status` is `Status.CONVERGED`.
        num_steps: The steps taken; zero for a closed form.
        violation: The distance by which `value` lies outside the worst hard constraint.
        distance_bound: A lower bound on the squared, weighted distance from `x0` to
            the set, plus twice any soft costs and linear term. It approaches that as
            the method converges. Under `KL`, twice the divergence is that distance.
        error_bound: A proven bound on the Euclidean error of `value`, or `inf`.
        state: Pass it as `init` to start a later call from this one.
    """

    value: PyTree[Float[Array, "..."]]
    status: Int[Array, ""]
    converged: Bool[Array, ""]
    num_steps: Int[Array, ""]
    violation: Float[Array, ""]
    distance_bound: Float[Array, ""]
    error_bound: Float[Array, ""]
    state: Float[Array, " rows"]


class History(eqx.Module):
    """The course of a method. Row k describes the iterate after step k + 1.

    Attributes:
        value: The iterates: `x0`'s structure, with a leading axis of steps.
        increment_change: The summed squared change of the increments, which is
            Birgin and Raydan's c_I.
        distance_bound: A lower bound on the squared distance to the set; their c.
        error_bound: Perkins's bound ρ on the error, or `inf` where it does not hold.
    """

    value: PyTree[Float[Array, "steps ..."]]
    increment_change: Float[Array, " steps"]
    distance_bound: Float[Array, " steps"]
    error_bound: Float[Array, " steps"]


def _register_for_export(result: type[eqx.Module]) -> None:
    """Lets `jax.export` serialise a function that returns such a result."""
    example = result(*[None] * len(dataclasses.fields(result)))
    node_data = jax.tree.structure(example).node_data()
    assert node_data is not None
    jax.export.register_pytree_node_serialization(
        result,
        serialized_name=f"dykstra_jax.{result.__name__}",
        serialize_auxdata=lambda _: b"",  # it has no static field
        deserialize_auxdata=lambda _: node_data[1],
    )


_register_for_export(Solution)
_register_for_export(History)
