"""The inner solve of a cone that is given by its generators."""

import equinox as eqx
import jax.numpy as jnp

from .._atoms.interval import at_most
from .._linalg.operators import Dense
from .._methods.accelerated import Accelerated
from .._methods.base import Iterate, Task
from .._plan.iteration import plan_iteration
from .._problem.blocks import Block, Problem, Stack
from .._problem.scale import Scale, Tolerance
from .._problem.verdict import has_status, status_of
from .._runtime.arrays import Matrix, Vector, max_abs, nan_unless
from .._runtime.sharding import vary_together
from .._solution import Status


@eqx.filter_jit
def project_on_polar(generators: Matrix, z: Vector) -> tuple[Vector, Vector]:
    """The projection, to rounding error or else NaN, and its multipliers."""
    zeros = jnp.zeros(len(generators), z.dtype)
    problem = Problem(z, Stack((Block(Dense(generators), at_most(zeros)),)))
    tolerance = Tolerance(jnp.zeros((), z.dtype), Scale(max_abs(z)), max_abs(z))
    plan = plan_iteration(problem.stack, z.size)
    task = Task(problem, tolerance, plan, Task.gram_of(problem, plan))
    start = Iterate(z, vary_together(zeros, z), status_of(False), jnp.int32(0))
    end = Accelerated()._run(task, start, None).iterate
    return nan_unless(end.x, has_status(end.status, Status.CONVERGED)), end.multipliers
