"""Answers from solvers that share nothing with the contenders."""

import time

import cvxpy as cp
import daqp
import numpy as np
import piqp
import scipy.linalg
from workloads import SmallWorkload, Workload

_EQUALITY = 5  # DAQP's flag for a row that is always active


def polytope_reference(workload: Workload, targets: np.ndarray):
    """DAQP's solutions, gradients from the projectors onto their faces, DAQP's time."""
    p = workload.polytope()
    n, points = len(p.low), workload.points.reshape(len(targets), -1)
    rows, identity = np.vstack([p.E, p.A]), np.eye(n)
    sense = np.repeat([0, _EQUALITY, 0], [n, len(p.E), len(p.A)]).astype(np.intc)
    G, h = p.inequalities()
    values, gradients, seconds = [], [], 0.0
    for point, d, target in zip(
        points, p.d, targets.reshape(points.shape), strict=True
    ):
        upper = np.concatenate([p.high, d, p.u])
        lower = np.concatenate([p.low, d, np.full(len(p.A), -np.inf)])
        start = time.perf_counter()
        x, _, flag, _ = daqp.solve(
            identity, -point, rows, upper, lower, sense, primal_tol=1e-11
        )
        seconds += time.perf_counter() - start
        if flag != 1:
            raise RuntimeError(f"DAQP failed with flag {flag}.")
        face = np.vstack([p.E, G[h - G @ x < 1e-9]])
        normal_part = face.T @ np.linalg.lstsq(face.T, x - target, rcond=1e-11)[0]
        values.append(x)
        gradients.append(x - target - normal_part)
    return (
        np.reshape(values, targets.shape),
        np.reshape(gradients, targets.shape),
        seconds,
    )


def correlation_reference(workload: Workload, targets: np.ndarray):
    """SCS's solutions. The Jacobian is symmetric: one difference gives a gradient."""
    X, point = cp.Variable(targets.shape[1:], PSD=True), cp.Parameter(targets.shape[1:])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - point)), [cp.diag(X) == 1])

    def project(value):
        point.value = value
        problem.solve(solver=cp.SCS, eps=1e-12, max_iters=100_000)
        return X.value

    values = np.array([project(x0) for x0 in workload.points])
    step = 1e-5
    gradients = [
        (project(x0 + step * along) - project(x0 - step * along)) / (2 * step)
        for x0, along in zip(workload.points, values - targets, strict=True)
    ]
    return values, np.array(gradients), np.nan


def _filter_face(point, G, h, metric, penalty):
    """PIQP's answer, made exact on its face, and the rows of that face."""
    (m, n), solver = G.shape, piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    solver.setup(
        np.asfortranarray(scipy.linalg.block_diag(metric, np.zeros((m, m)))),
        np.concatenate([-metric @ point, np.full(m, penalty)]),
        G=np.asfortranarray(np.hstack([G, -np.eye(m)])),
        h_u=h,
        x_l=np.repeat([-1.0, 0.0], [n, m]),
        x_u=np.repeat([1.0, np.inf], [n, m]),
    )
    solver.solve()
    x = solver.result.x[:n]
    excess, rests = G @ x - h, np.abs(x) > 1 - 1e-8
    face = np.vstack([G[np.abs(excess) < 1e-8], np.eye(n)[rests]])
    bounds = np.concatenate([h[np.abs(excess) < 1e-8], np.sign(x[rests])])
    force = metric @ point - penalty * G[excess >= 1e-8].sum(axis=0)
    return _on_face(metric, face, force, bounds), face


def _on_face(metric, face, force, bounds):
    system = np.block([[metric, face.T], [face, np.zeros((len(face),) * 2)]])
    return np.linalg.solve(system, np.concatenate([force, bounds]))[: len(metric)]


def small_reference(workload: SmallWorkload, targets: np.ndarray):
    values, gradients, seconds = [], [], 0.0
    for point, target, G, h, *rest in zip(
        workload.points, targets, *workload.data, strict=True
    ):
        (metric,) = rest or [np.eye(len(point))]
        if workload.penalty is None:
            start = time.perf_counter()
            x = daqp.solve(metric, -point, G, h, primal_tol=1e-11)[0]
            seconds += time.perf_counter() - start
            face = G[h - G @ x < 1e-9]
        else:
            x, face = _filter_face(point, G, h, metric, workload.penalty)
        values.append(x)
        gradients.append(
            metric @ _on_face(metric, face, x - target, np.zeros(len(face)))
        )
    return np.array(values), np.array(gradients), seconds or np.nan


def reference(workload: Workload | SmallWorkload, targets: np.ndarray):
    if isinstance(workload, SmallWorkload):
        return small_reference(workload, targets)
    solver = correlation_reference if workload.polytope is None else polytope_reference
    return solver(workload, targets)
