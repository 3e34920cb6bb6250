"""Other differentiable projections, as functions from (points, data) to projections."""

import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from workloads import SmallWorkload, Workload

Layer = Callable[[jax.Array, jax.Array], jax.Array]
_HARD = 1e4  # the penalty that stands for a hard row, where all rows are soft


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


def _as_programs(workload: Workload | SmallWorkload, solve: Callable) -> Layer:
    """From `solve(Q, q, E, d, G, h, penalties)`, whose penalties are `None` if hard."""
    if isinstance(workload, Workload):
        p = workload.polytope()
        G, h = map(jnp.asarray, p.inequalities())
        identity, E = jnp.eye(G.shape[1]), jnp.asarray(p.E)
        return jax.vmap(
            lambda x0, d: solve(identity, -x0.ravel(), E, d, G, h, None).reshape(
                x0.shape
            )
        )

    def project(point, data):
        n, (G, h) = point.size, data[:2]
        none = jnp.zeros((0, n)), jnp.zeros(0)
        if workload.penalty is None:
            return solve(jnp.eye(n), -point, *none, G, h, None)
        G, h = jnp.vstack([G, jnp.eye(n), -jnp.eye(n)]), jnp.append(h, jnp.ones(2 * n))
        penalties = np.repeat([workload.penalty, _HARD], [len(h) - 2 * n, 2 * n])
        return solve(data[2], -data[2] @ point, *none, G, h, penalties)

    return workload.over_examples(project)


def elastiqp(workload: Workload | SmallWorkload, tol: float, kappa: float) -> Layer:
    import elastiqp.jax

    def solve(Q, q, E, d, G, h, penalties):
        equalities = {"A": E, "b": d} if len(E) else {}
        penalties = _HARD if penalties is None else penalties
        options = {"eps_abs": tol, "target_kappa": kappa, **equalities}
        return elastiqp.jax.solve(Q, q, G, h, penalties, **options).x

    return _as_programs(workload, solve)


def qpax(
    workload: Workload | SmallWorkload, tol: float, kappa: float, steps: int
) -> Layer:
    import qpax

    options = {
        "solver_tol": tol,
        "target_kappa": kappa,
        "max_iter": steps,
    }

    def solve(Q, q, E, d, G, h, penalties):
        if penalties is None:
            return qpax.solve_qp_primal(Q, q, E, d, G, h, **options)
        return qpax.solve_qp_elastic_primal(
            Q, q, G, h, jnp.asarray(penalties), **options
        )

    return _as_programs(workload, solve)


def cvxpylayers(workload: Workload, eps: float) -> Layer:
    """For correlation matrices. It cannot run under `jit`."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    shape = workload.points.shape[1:]
    X, point = cp.Variable(shape, PSD=True), cp.Parameter(shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - point)), [cp.diag(X) == 1])
    layer = CvxpyLayer(problem, [point], [X], solver_args={"eps": eps})
    return lambda points, _: layer(points)[0]


def label(build: Callable, *settings) -> str:
    return f"{build.__name__} ({', '.join(map(str, settings))})"


_SMALL = "safety", "arm", "optnet", "rollout", "filter"
_ACTIVE_SET = moreau, "active_set"
_ELASTIQP, _QPAX = (elastiqp, 1e-8, 1e-8), (qpax, 1e-8, 1e-8, 60)
# Each peer with its best settings. Those of pinet come from `tune_pinet.py`.
BEST = {
    "float32": {
        "dense": [(pinet, 4, 90, 25)],
        "tall": [(pinet, 3, 260, 70)],
        "control": [(pinet, 0.11, 60, 20)],
        "birkhoff": [(pinet, 0.1, 50, 20)],
        **{name: [(qpax, 1e-4, 1e-4, 30)] for name in ("cut", "convex", *_SMALL)},
    },
    "float64": {
        "dense": [(pinet, 4, 140, 40), _ACTIVE_SET, _ELASTIQP],
        "tall": [_ACTIVE_SET, _ELASTIQP],
        "control": [(pinet, 0.11, 90, 25), _ACTIVE_SET, _ELASTIQP],
        "birkhoff": [(pinet, 0.1, 80, 25), _ELASTIQP],
        "cut": [_ACTIVE_SET, _ELASTIQP],
        "convex": [_QPAX, (moreau, "ipm", 1e-11), _ELASTIQP],
        "correlation": [(cvxpylayers, 1e-8)],
        **{name: [_ELASTIQP, _QPAX] for name in _SMALL},
    },
}
