"""Each kind of set: how to build it, to plant a point on it, and to measure a miss."""

from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
import scipy.optimize
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree

import dykstra_jax as dj

from .curves import length, still, times
from .rows import Planted, plant_box, plant_differences, plant_matrix


class Kind(NamedTuple):
    """`plant(draw, y, power)` gets only the size of `y` if the kind `leads`.

    A set that leads chooses its own point. The others fit their arrays around one.
    """

    build: Callable
    plant: Callable
    miss: Callable  # of a point and the arrays: about the distance to the set
    leads: bool = False
    can_be_soft: bool = True
    is_matrix: bool = False
    has_unit: bool = True  # whether it can have any size
    takes_axis: bool = False
    is_rowwise: bool = False


def _row_miss(y, matrix, lower, upper):
    lengths = np.linalg.norm(np.atleast_2d(matrix), axis=1)
    image = np.atleast_1d(matrix @ y)
    excess = np.maximum(image - upper, lower - image)
    return np.max(excess / np.where(lengths == 0, np.inf, lengths), initial=0)


def _rows(count, sides, build):
    def plant(draw, y, power):
        return plant_matrix(draw, y, power, count(y.shape[1]), sides)

    return Kind(build, plant, _row_miss, is_rowwise=True)


def _sparse(matrix):
    places = np.indices(matrix.shape, np.int32).reshape(2, -1).T
    return sparse.BCOO((matrix.ravel(), places), shape=matrix.shape)


def _differences(build, order):
    def miss(y):
        return -np.diff(y, order).min() / 2

    def plant(draw, n, power):
        return plant_differences(draw, n, power, order)

    return Kind(build, plant, miss, leads=True, takes_axis=True, is_rowwise=True)


def _on_face(draw, y, arrays, normals, pulls, is_signed=False):
    """`is_signed` marks the normals whose multipliers may have either sign."""
    pulls = pulls * np.where(is_signed, draw.rng.choice([-1, 1], pulls.shape[1]), 1)
    rooms = np.where(is_signed, np.inf, np.abs(pulls[0]))
    bulk = np.abs(normals[0].T) @ np.abs(pulls[0])
    return Planted(y, arrays, times(normals.mT, pulls), normals, rooms, bulk=bulk)


def _as_pair(y, states):
    """The states and then the controls, of as many steps as they have entries."""
    steps = isqrt(y.shape[-1])
    pair = y[..., : steps * states], y[..., steps * states :]
    return tuple(own.reshape(*y.shape[:-1], steps, -1) for own in pair)


def _trajectories(A, B, start, offset):
    dynamics = dj.LinearDynamics(A, B, start, offset)
    return dj.Preimage(lambda y: _as_pair(ravel_pytree(y)[0], len(start)), dynamics)


def _transitions(A, B):
    """The rows, for a shared A and a B for each step."""
    steps, states, _ = B.shape
    moves = np.eye(steps * states) - np.kron(np.eye(steps, k=-1), A)
    return np.hstack([moves, -scipy.linalg.block_diag(*B)])


def _dynamics(draw, y, power):
    steps = isqrt(y.shape[1])
    n = steps - max(steps // 3, 1)
    A, B = draw.signed(n, n) / n**0.5, draw.signed(steps, n, steps - n)
    rows, start = np.array([*map(_transitions, A, B)]), draw.unit * draw.signed(n)
    offset = times(rows, y).reshape(-1, steps, n)
    offset[:, 0] -= times(A, start)
    return _on_face(draw, y, (A, B, start, offset), rows, draw.pulls(steps * n), True)


def _dynamics_miss(y, A, B, start, offset):
    values = np.append(offset[0] + A @ start, offset[1:])
    return _row_miss(y, _transitions(A, B), values, values)


def _softened(plant):
    """From a set's planting, that of a cost on the distance to it."""

    def softly(draw, y, power):
        far, draw.far = draw.far, 1.0 if power else draw.far
        planted = plant(draw, y if isinstance(y, int) else y.shape[1])
        draw.far = far
        if power:
            planted = _beyond(draw, planted, power)
        if isinstance(y, int):
            return planted
        radius, center = planted.arrays
        return planted._replace(y=y, arrays=(radius, center + y - planted.y))

    return softly


def _beyond(draw, planted, power):
    y, force = planted.y, planted.force
    is_pushed = np.abs(force[0]).max() > 1e-6 * draw.force
    size = length(force) if is_pushed else 0
    if power == 1 and not (is_pushed and draw.chance(0.5)):
        return planted._replace(penalty=size + draw.force * draw.positive())
    penalty = size if power == 1 else draw.force / draw.unit * draw.positive()
    reach = draw.unit * draw.positive() if power == 1 else np.ones(len(y))
    return planted._replace(
        y=y + (reach / penalty)[:, None] * force,
        penalty=penalty,
        normals=planted.normals[:, :0],
        rooms=np.zeros(0),
    )


def _direction(draw, n):
    vector = draw.signed(n)
    vector[:, 0] += 0.5 * (not vector[0].any())
    return vector / length(vector)[:, None]


def _apex(draw, n, arrays, direction):
    """A face that is one point, with a normal well inside the polar cone."""
    force = draw.pulls(1) * direction
    rooms = np.full(n, np.abs(force[0]).max() / (4 * n))
    return Planted(0 * force, arrays, force, still(np.eye(n)), rooms)


def _ball(draw, n):
    direction, radius = _direction(draw, n), draw.unit * draw.positive(1)
    origin, is_tight = 0 * direction, draw.chance(0.7)
    if draw.chance(0.05):
        return _apex(draw, n, (0 * radius[:, 0], origin), direction)
    y = radius * direction * (1 if is_tight else draw.rng.choice([0, 0.5]))
    normals = direction[:, None][:, :is_tight]
    return _on_face(draw, y, (radius[:, 0], origin), normals, draw.pulls(int(is_tight)))


def _l1_ball(draw, n):
    signs, is_zero = draw.rng.choice([-1, 1], n), draw.chance(0.4, n)
    y, level = draw.unit * draw.positive(n) * signs * ~is_zero, draw.pulls(1)
    radius = np.sum(signs * y, axis=1)
    if draw.chance(0.2):
        arrays = radius + draw.unit, 0 * y
        return _on_face(draw, y, arrays, still(np.zeros((0, n))), draw.pulls(0))
    shares = np.where(draw.chance(draw.zero_share, n), 1, draw.rng.choice([0, 0.5], n))
    force = level * signs * np.where(is_zero, shares, 1)
    normals = np.vstack([np.eye(n)[is_zero], signs * ~is_zero])
    rooms = np.abs(level[0]) * np.append(1 - shares[is_zero], 1)
    return Planted(y, (radius, 0 * y), force, still(normals), rooms)


def _lorentz(draw, n):
    direction, one = _direction(draw, n - 1), still(np.ones(1))
    if draw.chance(0.15):
        return _apex(draw, n, (), np.hstack([direction / 2, -one]))
    is_tight, height = draw.chance(0.8), draw.unit * draw.positive(1)
    y = height * np.hstack([direction * (1 if is_tight else 0.5), one])
    normals = np.hstack([direction, -one])[:, None][:, :is_tight]
    return _on_face(draw, y, (), normals, draw.pulls(int(is_tight)))


def _signs_and_sums(draw, y, arrays, sums):
    is_zero = y[0] == 0
    normals = still(np.vstack([-np.eye(is_zero.size)[is_zero], sums]))
    is_signed = np.arange(normals.shape[1]) >= is_zero.sum()
    pulls = draw.pulls(is_signed.size)
    return _on_face(draw, y, arrays, normals, pulls, is_signed)._replace(floors=is_zero)


def _simplex(draw, n, power):
    y = draw.unit * draw.positive(n) * ~draw.chance(draw.tight_share, n)
    y *= not draw.chance(0.03)
    return _signs_and_sums(draw, y, (y.sum(axis=1),), np.ones((1, n)))


def _marginals(order):
    identity, ones = np.eye(order), np.ones((1, order))
    return np.vstack([np.kron(identity, ones), np.kron(ones, identity)])


def _doubly_stochastic(draw, n, power):
    order, count = isqrt(n), 1 + draw.index(5)
    corners = [np.eye(order)[draw.rng.permutation(order)].ravel() for _ in range(count)]
    shares = draw.positive(count)
    y = shares @ np.array(corners) / shares.sum(axis=1, keepdims=True)
    return _signs_and_sums(draw, y, (), _marginals(order))


def _generated(draw, n, is_cone):
    """Independent generators, and two that are sums of them."""
    rotation, count = draw.rotation(n), n // 2 + 1
    generators = rotation[:, :count] + rotation[:, :1] / 2
    duals = np.linalg.inv(np.concatenate([generators, rotation[:, count:]], axis=1)).mT
    is_used = (np.arange(n) < count) & (draw.chance(0.6, n) | (not is_cone))
    y = times(generators.mT, (draw.unit * draw.positive(n) * is_used)[:, :count])
    spare = generators[:, :1] + generators[:, 1:2], 3 * generators[:, :1]
    generators = np.concatenate([generators, *spare], axis=1)
    is_signed = (np.arange(n) >= count)[~is_used]
    pulls = draw.pulls(is_signed.size)
    return _on_face(draw, y, (generators,), -duals[:, ~is_used], pulls, is_signed)


def _pairs(order, sign):
    """The matrices Eᵢⱼ + sign · Eⱼᵢ."""
    units = np.eye(order**2).reshape(order, order, order, order)
    rows, columns = np.triu_indices(order, sign < 0)
    return units[rows, columns] + sign * units[columns, rows]


def _spectral(draw, y, arrays, null, sign, fixes_diagonal):
    """The columns of `null` span the directions in which the matrix is singular."""
    order, count = null.shape[1:]
    squares = sign * np.einsum("tia,kab,tjb->tkij", null, _pairs(count, 1), null) / 2
    diagonal = np.eye(order)[:, None] * np.eye(order)[:, :, None]
    others = still(
        np.concatenate([_pairs(order, -1), diagonal[: order * fixes_diagonal]])
    )
    normals = np.concatenate([squares, others], axis=1).reshape(len(y), -1, order**2)
    is_square = np.equal(*np.triu_indices(count))
    pulls = np.hstack(
        [draw.pulls(is_square.size) * is_square, draw.pulls(len(others[0]))]
    )
    is_signed = np.arange(pulls.shape[1]) >= is_square.size
    return _on_face(draw, y.reshape(len(y), -1), arrays, normals, pulls, is_signed)


def _semidefinite(draw, n):
    order = isqrt(n)
    vectors, is_null = draw.rotation(order), draw.chance(0.5, order)
    floor = draw.unit * draw.signed(1)
    values = floor + draw.unit * draw.positive(order) * ~is_null
    y = vectors * values[:, None] @ vectors.mT
    return _spectral(draw, y, (floor[:, 0],), vectors[:, :, is_null], -1, False)


def _null_of(draw, columns):
    spare = draw.rng.normal(size=(columns.shape[1], -np.diff(columns.shape[1:])[0]))
    null = spare - columns @ np.linalg.solve(columns.mT @ columns, columns.mT @ spare)
    return null @ np.linalg.inv(np.linalg.qr(null[0].real)[1])


def _points(draw, order, rank, beside=0):
    """Well spread, even with columns of ones `beside` them: the rank must be plain."""
    while True:
        points = draw.rng.normal(size=(order, rank))
        points /= 1 if beside else np.linalg.norm(points, axis=1, keepdims=True)
        if np.linalg.cond(np.hstack([points, np.ones((order, beside))])) < 5:
            return points + draw.motion(order, rank) / 4


def _correlation(draw, n, power):
    points = _points(draw, isqrt(n), 2 + draw.index(isqrt(n) - 1))
    points /= length(points)[..., None]
    return _spectral(draw, points @ points.mT, (), _null_of(draw, points), -1, True)


def _distances(draw, n, power):
    points = _points(draw, isqrt(n), 1 + draw.index(isqrt(n) - 1), beside=1)
    y = draw.unit * np.sum((points[:, None] - points[:, :, None]) ** 2, axis=-1)
    null = _null_of(draw, np.concatenate([points, 1 + 0 * points[..., :1]], axis=-1))
    return _spectral(draw, y, (), null, 1, True)


def _toeplitz(draw, n, power):
    rows, columns = np.indices((isqrt(n), isqrt(n))).reshape(2, -1)
    y = (draw.unit * draw.signed(2 * isqrt(n)))[:, rows - columns]
    later = np.flatnonzero(rows * columns)
    normals = still(np.eye(n)[later] - np.eye(n)[later - isqrt(n) - 1])
    return _on_face(draw, y, (), normals, draw.pulls(later.size), True)


def _dominant(draw, n, power):
    order = isqrt(n)
    signs = np.triu(draw.rng.choice([-1, 1], (order, order)), 1)
    y = draw.unit * draw.positive(order, order) * signs
    y, signs, identity = y + y.mT, signs + signs.T, np.eye(order)
    is_tight = draw.chance(0.6, order)
    diagonal = np.sum(y * signs, axis=2) + draw.unit * draw.positive(order) * ~is_tight
    rows = (identity[:, :, None] * (signs - identity))[is_tight]
    normals = still(np.concatenate([rows, _pairs(order, -1)]).reshape(-1, n))
    is_signed = np.arange(normals.shape[1]) >= is_tight.sum()
    y = (y + diagonal[..., None] * identity).reshape(-1, n)
    return _on_face(draw, y, (), normals, draw.pulls(is_signed.size), is_signed)


def _square(y):
    return y.reshape(isqrt(y.size), -1)


def _spectral_miss(y, floor=0, diagonal=None):
    y = _square(y)
    misses = [np.abs(y - y.T).max() / 2, floor - np.linalg.eigvalsh(y + y.T)[0] / 2]
    return max(*misses, 0 if diagonal is None else np.abs(np.diag(y) - diagonal).max())


def _distance_miss(y):
    centre = np.eye(isqrt(y.size)) - 1 / isqrt(y.size)
    gram = -centre @ _square(y) @ centre
    return max(_spectral_miss(gram.ravel()), np.abs(np.diag(_square(y))).max())


def _dominant_miss(y):
    y = _square(y)
    excess = np.abs(y).sum(axis=1) - np.abs(np.diag(y)) - np.diag(y)
    return max(excess.max() / len(y), np.abs(y - y.T).max() / 2)


def _ball_miss(y, radius, center):
    return np.linalg.norm(y - center) - radius


def _shifted_ball(y, radius, center):
    """optax's ball is no projection at a radius of zero, nor smooth at its centre."""
    y, unflatten = ravel_pytree(y)
    offset = y - center
    is_inside = jnp.abs(offset).sum() < radius / 4
    moved = optax.projections.projection_l2_ball(
        jnp.where(is_inside, 1, offset / radius)
    )
    return unflatten(jnp.where(is_inside, y, center + radius * moved))


def _squared_ball(radius, center):
    def square(y, center):
        """A length, since a bound of radius² could pass for infinity."""
        offset = ravel_pytree(y)[0] - center
        return jnp.sum(offset * (offset / radius))

    return dj.Nonlinear(square, dj.Box(upper=radius), center)


def _plain_ball(draw, n):
    while (planted := _ball(draw, n)).arrays[0][0] == 0:
        pass
    return planted


_LEADS = partial(Kind, leads=True)
_MATRIX = partial(Kind, leads=True, is_matrix=True, can_be_soft=False)
KINDS = {
    "Box": Kind(
        dj.Box,
        plant_box,
        lambda y, lower, upper: np.maximum(lower - y, y - upper).max(),
        is_rowwise=True,
    ),
    "NonNegative": _LEADS(
        dj.NonNegative,
        partial(plant_box, sides="lower"),
        lambda y: -y.min(),
        is_rowwise=True,
    ),
    "Halfspace": _rows(lambda n: 1, "upper", lambda a, _, b: dj.Halfspace(a[0], b[0])),
    "Hyperplane": _rows(
        lambda n: 1, "equal", lambda a, _, b: dj.Hyperplane(a[0], b[0])
    ),
    "Affine": _rows(lambda n: n // 3 + 1, "equal", lambda A, _, b: dj.Affine(A, b)),
    "Polyhedron": _rows(lambda n: min(n + 2, 12), "both", dj.Polyhedron),
    "sparse Polyhedron": _rows(
        lambda n: 3, "both", lambda A, *bounds: dj.Polyhedron(_sparse(A), *bounds)
    ),
    "Monotone": _differences(dj.Monotone, 1),
    "NConvex": _differences(partial(dj.NConvex, 2), 2),
    "Simplex": _LEADS(
        dj.Simplex,
        _simplex,
        lambda y, total: max(-y.min(), abs(y.sum() - total) / y.size**0.5),
        can_be_soft=False,
        takes_axis=True,
        is_rowwise=True,
    ),
    "DoublyStochastic": _MATRIX(
        dj.DoublyStochastic,
        _doubly_stochastic,
        lambda y: max(-y.min(), _row_miss(y, _marginals(isqrt(y.size)), 1, 1)),
        has_unit=False,
        is_rowwise=True,
    ),
    "Ball": Kind(dj.Ball, _softened(_ball), _ball_miss, takes_axis=True),
    "L1Ball": Kind(
        dj.L1Ball,
        _softened(_l1_ball),
        lambda y, radius, center: (np.abs(y - center).sum() - radius) / y.size,
        takes_axis=True,
    ),
    "FromProjection": Kind(
        partial(dj.FromProjection, _shifted_ball),
        _softened(_plain_ball),
        _ball_miss,
        can_be_soft=False,
    ),
    "Nonlinear": Kind(
        _squared_ball, _softened(_plain_ball), _ball_miss, can_be_soft=False
    ),
    "SecondOrderCone": _LEADS(
        dj.SecondOrderCone,
        _softened(_lorentz),
        lambda y: (np.linalg.norm(y[:-1]) - y[-1]) / 2,
        takes_axis=True,
    ),
    "Cone": _LEADS(
        dj.Cone,
        _softened(partial(_generated, is_cone=True)),
        lambda y, V: scipy.optimize.nnls(V.T, y)[1] / y.size,
    ),
    "Span": _LEADS(
        lambda V: dj.Span(V.T),
        lambda draw, n, power: _generated(draw, n, is_cone=False),
        lambda y, V: np.abs(y - np.linalg.pinv(V, 1e-9) @ V @ y).max(),
        can_be_soft=False,
    ),
    "PSD": _MATRIX(dj.PSD, _softened(_semidefinite), _spectral_miss, can_be_soft=True),
    "Correlation": _MATRIX(
        dj.Correlation,
        _correlation,
        partial(_spectral_miss, diagonal=1),
        has_unit=False,
    ),
    "DistanceMatrices": _MATRIX(dj.DistanceMatrices, _distances, _distance_miss),
    "Toeplitz": _MATRIX(
        dj.Toeplitz,
        _toeplitz,
        lambda y: np.abs(_square(y)[1:, 1:] - _square(y)[:-1, :-1]).max() / 2,
    ),
    "DiagonallyDominant": _MATRIX(dj.DiagonallyDominant, _dominant, _dominant_miss),
    "LinearDynamics": Kind(
        _trajectories, _dynamics, _dynamics_miss, can_be_soft=False, is_rowwise=True
    ),
}
