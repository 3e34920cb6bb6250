"""Other differentiable projections, as functions from (points, data) to projections."""

import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from workloads import Workload

Layer = Callable[[jax.Array, jax.Array], jax.Array]


def pinet(workload: Workload, sigma: float, forward: int, backward: int) -> Layer:
    os.environ["PINET_RUNTIME_CHECK"] = "0"
    import pinet

    p = workload.polytope()
    parts = {}
    if len(p.E):
        E, d = jnp.asarray(p.E)[None], jnp.asarray(p.d)[:1, :, None]
        parts["eq_constraint"] = pinet.EqualityConstraint(E, d, method=None, var_b=True)
    if len(p.A):
        u = jnp.asarray(p.u)[None, :, None]
        A = jnp.asarray(p.A)[None]
        parts["ineq_constraint"] = pinet.AffineInequalityConstraint(A, u - jnp.inf, u)
    if np.isfinite([p.low, p.high]).any():
        low, high = (jnp.asarray(bound)[None, :, None] for bound in (p.low, p.high))
        box = pinet.BoxConstraintSpecification(lb=low, ub=high)
        parts["box_constraint"] = pinet.BoxConstraint(box)
    layer = pinet.Project(**parts)

    def project(points, data):
        sides = pinet.EqualityConstraintsSpecification(b=data[..., None])
        instance = pinet.ProjectionInstance(
            x=points.reshape(len(points), -1, 1), eq=sides if len(p.E) else None
        )
        result, _ = layer.call(
            y_raw=instance, sigma=sigma, n_iter=forward, n_iter_bwd=backward
        )
        return result.x.reshape(points.shape)

    return project


def moreau(workload: Workload, solver: str, tol: float | None = None) -> Layer:
    import moreau
    import moreau.jax

    p = workload.polytope()
    G, h = p.inequalities()
    rows, n = scipy.sparse.csr_array(np.vstack([p.E, G])), G.shape[1]
    settings = moreau.Settings(solver=solver, enable_grad=True, batch_size=len(p.d))
    if tol is not None:
        limits = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], tol)
        settings.ipm_settings = moreau.IPMSettings(**limits)
    cones = moreau.Cones(num_zero_cones=len(p.E), num_nonneg_cones=len(G))
    pattern = np.arange(n + 1), np.arange(n), rows.indptr, rows.indices
    layer = moreau.jax.Solver(n, rows.shape[0], *pattern, cones, settings)
    layer.setup(jnp.ones(n), jnp.asarray(rows.data))

    def project(points, data):
        bounds = jnp.hstack([data, jnp.tile(h, (len(points), 1))])
        solution = jax.vmap(layer.solve)(-points.reshape(len(points), n), bounds)
        return solution.x.reshape(points.shape)

    return project


def qpax(workload: Workload, tol: float, kappa: float) -> Layer:
    import qpax

    p = workload.polytope()
    G, h = map(jnp.asarray, p.inequalities())
    identity, E = jnp.eye(G.shape[1]), jnp.asarray(p.E)

    def project(point, d):
        options = {"solver_tol": tol, "target_kappa": kappa, "max_iter": 60}
        x = qpax.solve_qp_primal(identity, -point.ravel(), E, d, G, h, **options)
        return x.reshape(point.shape)

    return jax.vmap(project)


def cvxpylayers(workload: Workload, eps: float) -> Layer:
    """For correlation matrices. It cannot run under `jit`."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    shape = workload.points.shape[1:]
    X, point = cp.Variable(shape, PSD=True), cp.Parameter(shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - point)), [cp.diag(X) == 1])
    layer = CvxpyLayer(problem, [point], [X], solver_args={"eps": eps})
    return lambda points, _: layer(points)[0]
