"""The inner solve of a cone that is given by its generators."""

import equinox as eqx
import jax.numpy as jnp

from .._atoms.interval import at_most
from .._constants.precision import DOUBLE
from .._core.starts import run_core
from .._linalg.operators import Dense
from .._methods.accelerated import Accelerated
from .._methods.base import Iterate, Task
from .._plan.core import plan_core
from .._problem.blocks import Block, Problem, Stack
from .._problem.scale import Scale, Tolerance
from .._problem.verdict import has_status, status_of
from .._runtime.arrays import Matrix, Vector, max_abs, nan_unless
from .._runtime.float64 import in_float64
from .._runtime.sharding import vary_together
from .._solution import Status


def _solve(arguments: tuple[Matrix, Vector]) -> tuple[Vector, Vector]:
    generators, z = arguments
    zeros, size = vary_together(jnp.zeros(len(generators), z.dtype), z), max_abs(z)
    problem = Problem(z, Stack((Block(Dense(generators), at_most(zeros)),)))
    tolerance = Tolerance(jnp.asarray(DOUBLE.tol, z.dtype), Scale(size), size)
    task = Task(problem, tolerance, plan_core(problem.stack, None, z, is_first=False))
    start = Iterate(z, zeros, status_of(False), jnp.int32(0))
    end = run_core(task, start, None, Accelerated()._step_limit(None))
    return nan_unless(end.x, has_status(end.status, Status.CONVERGED)), end.multipliers


@eqx.filter_jit
def project_on_polar(generators: Matrix, z: Vector) -> tuple[Vector, Vector]:
    """The projection, to rounding error or else NaN, and its multipliers."""
    return in_float64(_solve, (generators, z), z)
