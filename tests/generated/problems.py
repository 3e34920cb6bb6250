"""One problem for a program: the answer comes first, and the point is found from it.

The optimality conditions hold along the whole curve. So the derivatives of the planted
x are those of the projection, as every array moves along its own curve.
"""

from math import isqrt
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from .curves import Draw, still, taylor, times
from .kinds import KINDS
from .programs import IMAGE_SIZE
from .rows import Planted


class Problem(NamedTuple):
    """What is known of it.

    Attributes:
        data: The value and the first two derivatives of (x0, metric, sets).
        x: The same for the answer.
        scale: The s of the promises.
        movement: About how far rounding the data moves x, in units of epsilon.
        condition: That of the tight constraints, times the metric's. It is infinite
            if they gain rank along the curve, so that there may be no derivative.
    """

    data: list
    x: list
    unit: float
    scale: float
    movement: float
    condition: float
    is_empty: bool


def _by_rows(draw, kind, y, power):
    """A set with an `axis`, as one planting for each row of a square."""
    order = isqrt(y if isinstance(y, int) else y.shape[1])
    slices = [order] * order if isinstance(y, int) else np.split(y, order, axis=1)
    own = [kind.plant(draw, part, power) for part in slices]
    fields = Planted(*zip(*own, strict=True))
    normals = [scipy.linalg.block_diag(*at) for at in zip(*fields.normals, strict=True)]
    return Planted(
        np.hstack(fields.y),
        tuple(np.stack(array, axis=1) for array in zip(*fields.arrays, strict=True)),
        np.hstack(fields.force),
        np.array(normals),
        np.hstack(fields.rooms),
        np.column_stack(fields.penalty) if power else None,
        floors=np.hstack([np.broadcast_to(f, order) for f in fields.floors]),
    )


def _plant(draw, term, x, size):
    """The planting in terms of x, and the arguments of `Term.build`."""
    kind, mapping = KINDS[term.kind], ()

    def plant(y):
        if term.via == "rows":
            return _by_rows(draw, kind, y, term.power)
        return kind.plant(draw, y, term.power)

    if not term.is_mapped:
        planted = plant(size if kind.leads else x)
        return planted, (planted.arrays, planted.penalty, mapping)
    if term.via == "dense":
        factors = draw.rotation(size)[:, :IMAGE_SIZE] * draw.positive(IMAGE_SIZE, 1)
        matrix = factors
    else:
        factors = draw.rng.choice([7, 1, -0.3, 3], size) * (1 + draw.motion(size) / 4)
        matrix = factors[:, None] * np.eye(size)
    image = times(matrix, x)
    offset = draw.unit * draw.signed(image.shape[1]) * draw.chance(0.5)
    planted = plant(image.shape[1] if kind.leads else image + offset)
    mapping = factors, planted.y - image if kind.leads else offset
    bulk = np.abs(planted.force[0]) if planted.bulk is None else planted.bulk
    return planted._replace(
        force=times(matrix.mT, planted.force),
        normals=planted.normals @ matrix,
        bulk=bulk @ np.abs(matrix[0]),
        floors=False,
        ties=True,
    ), (planted.arrays, planted.penalty, mapping)


def _metric(draw, program):
    """The matrix, and the array that the program takes."""
    n = program.size
    if program.metric is None:
        return still(np.eye(n)), None
    draw.force = draw.unit * draw.stiffness
    widest = 12 if program.metric == "weights" else 5
    if program.has_linear and program.dtype == "float64":
        widest = max(widest, 11)
    spread = draw.rng.choice([0, 0, 3, widest])
    weights = draw.stiffness * draw.positive(n) * draw.magnitude(0, spread, n)
    if program.metric == "weights":
        return weights[:, None] * np.eye(n), weights
    if program.metric == "low rank":
        factors = (
            draw.signed(n, 2) * (draw.stiffness * draw.magnitude(0, spread)) ** 0.5
        )
        weights = draw.stiffness * draw.positive(n)
        return weights[:, None] * np.eye(n) + factors @ factors.mT, (weights, factors)
    rotation = draw.rotation(n)
    if program.metric == "blocks":
        rotation = still(np.eye(n))
        rotation[:, :2, :2], rotation[:, 2:, 2:] = (
            draw.rotation(2),
            draw.rotation(n - 2),
        )
    matrix = rotation * weights[:, None] @ rotation.mT
    return matrix, matrix


def _singular_values(normals):
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    normals = normals / np.where(lengths == 0, 1, lengths)
    values = np.linalg.svd(normals, compute_uv=False) if normals.size else np.zeros(0)
    return normals, values[values > 1e-11]


def _move_weak_rows(plantings, normals, rooms):
    """A weak soft row that firm rows imply gives way, wherever its bound goes."""
    starts = np.cumsum([0, *(len(planted.rooms) for planted in plantings)])
    weak = {
        start + place: own
        for start, planted in zip(starts, plantings, strict=False)
        for place, own in (planted.weak or {}).items()
    }
    if not weak:
        return
    is_firm = ~np.isin(np.arange(len(normals)), list(weak))
    firm, rows = normals[is_firm], normals[list(weak)]
    shares = np.linalg.lstsq(firm.T, rows.T)[0]
    is_implied = np.abs(shares.T @ firm - rows).max(axis=1) < 1e-12
    others = np.vstack([firm, rows[~is_implied]])
    widths = np.array([width for width, _ in weak.values()]) * is_implied
    has_room = np.all(
        4 * np.abs(shares) @ widths <= rooms[is_firm] + 1e-9 * widths.max()
    )
    if has_room and len(_singular_values(others)[1]) == len(others):
        for (_, move), moves in zip(weak.values(), is_implied, strict=True):
            if moves:
                move()


def _movement(normals, metric, bulk, size):
    """On the face of these normals, for random errors in the forces and bounds."""
    normals, _ = _singular_values(normals)
    root = np.linalg.cholesky(metric).T
    free = (
        scipy.linalg.null_space(normals, 1e-11) if len(normals) else np.eye(len(root))
    )
    inverse = free @ np.linalg.pinv(root @ free, 0)
    onto = np.linalg.pinv(normals, 1e-11)
    onto -= inverse @ (root @ onto)
    by_force = np.linalg.norm(inverse @ inverse.T * bulk, axis=1)
    return np.max(np.hypot(by_force, size * np.linalg.norm(onto, axis=1))) / 4


def _plant_all(draw, terms, x):
    """The point, which a set may choose, the plantings, and the sets' arguments."""
    plantings, sets = {}, {}
    for i in sorted(range(len(terms)), key=lambda i: not terms[i].leads):
        plantings[i], sets[i] = _plant(draw, terms[i], x, x.shape[1])
        x = plantings[i].y if terms[i].leads else x
    return x, list(plantings.values()), [sets[i] for i in range(len(terms))]


def _face_of(plantings):
    """The tight normals, the room of each, and their condition."""
    normals = np.concatenate([planted.normals for planted in plantings], axis=1).real
    rooms = np.hstack([planted.rooms for planted in plantings])
    _move_weak_rows(plantings, normals[0], rooms)
    (_, values), (_, later) = map(_singular_values, normals[:2])
    is_steady = len(values) == len(later)
    return normals[0], rooms, 1 / values.min(initial=1) if is_steady else np.inf


def _bulk(plantings):
    return sum(np.abs(p.force[0]) if p.bulk is None else p.bulk for p in plantings)


def _derivatives(tree):
    leaves, structure = jax.tree.flatten(tree)
    return [structure.unflatten(own) for own in zip(*map(taylor, leaves), strict=True)]


def _with_exponentials(data):
    """By the chain rule, since exp of a fast logit defeats Cauchy's few nodes."""
    logits, speed, bend = (own[0] for own in data)
    factors = 1, speed, bend + speed**2
    pairs = zip(factors, data, strict=True)
    return [(factor * np.exp(logits), *own[1:]) for factor, own in pairs]


def _entropic_problem(program, draw):
    """log x0 = log x + the forces. Zeros are masked, and some entries are tiny."""
    n, takes_logits = program.size, program.metric == "logits"
    draw.force, draw.far = 1.0, draw.far ** (1 / 3) if takes_logits else 1.0
    x = draw.unit * draw.positive(n) * ~(draw.chance(0.2, n) & draw.chance(0.3))
    x *= np.where(draw.chance(0.3, n) & draw.chance(0.15), draw.magnitude(-12, -2), 1)
    x, plantings, sets = _plant_all(draw, program.terms, x)
    is_zero = x[0] == 0
    force = sum(planted.force for planted in plantings)
    linear = draw.signed(n) if program.has_linear else 0
    logits = np.log(np.where(is_zero, 1, x)) + force + linear
    options = (None, linear) if program.has_linear else None
    data = _derivatives((np.where(is_zero, -np.inf, logits), options, sets))
    masks = still(np.eye(n)[is_zero])
    plantings.append(Planted(x, (), 0 * x, masks, np.full(is_zero.sum(), np.inf)))
    normals, rooms, condition = _face_of(plantings)
    scale = x[0].real.max()
    curvature = 1 / np.where(is_zero, scale or draw.unit, x[0].real)
    bulk = 1 + np.abs(logits[0]) + _bulk(plantings)
    movement = max(
        _movement(normals[chosen], np.diag(curvature), bulk, max(scale, draw.unit))
        for chosen in (rooms > 0, rooms >= 0)
    )
    return Problem(
        data if takes_logits else _with_exponentials(data),
        taylor(x),
        draw.unit,
        scale,
        movement,
        # Large logits move fast, and a second derivative rounds their square.
        condition
        * max((curvature.max() / curvature.min()) ** 0.5, (bulk.max() / 30) ** 2),
        any(planted.is_empty for planted in plantings),
    )


def random_problem(program, rng):
    n, terms = program.size, program.terms
    draw = Draw(rng, n, all(KINDS[term.kind].has_unit for term in terms))
    if program.is_entropic:
        return _entropic_problem(program, draw)
    matrix, metric = _metric(draw, program)
    x = draw.unit * draw.signed(n) * (not draw.chance(0.03))
    x, plantings, sets = _plant_all(draw, terms, x)
    force = sum(planted.force for planted in plantings)
    x0 = reach = x + np.linalg.solve(matrix, force[..., None])[..., 0]
    is_full = program.metric in ("metric", "blocks", "low rank")
    if program.has_linear:
        x0 = draw.unit * draw.signed(n) * draw.chance(0.5)
        linear = times(matrix, x0 - x) - force
        if is_full:
            reach = np.maximum(abs(x0), abs(linear) / matrix[0].real.diagonal().max())
        metric = metric, linear

    normals, rooms, condition = _face_of(plantings)
    matrix = matrix[0].real

    counts = is_full | np.any([np.broadcast_to(p.ties, n) for p in plantings], axis=0)
    floors = np.any([np.broadcast_to(p.floors, n) for p in plantings], axis=0)
    floors &= not is_full
    bulk = np.abs(matrix) @ np.abs(x0[0]) + _bulk(plantings)
    if program.has_linear:
        bulk += np.abs(linear[0]) + np.abs(matrix) @ np.abs(x[0])
    size = max(np.abs(x[0]).max(), draw.unit)
    movement = max(
        _movement(normals[chosen], matrix, bulk, size)
        for chosen in (rooms > 0, rooms >= 0)
    )
    sizes = np.maximum(np.abs(x[0]), np.abs(reach[0]) / 100 * ~floors)
    if draw.chance(0.3):
        lowest = float(np.finfo(program.dtype).min)
        masks = rng.choice([-1e4 * draw.unit, -1e9 * draw.unit, lowest], n)
        is_masked = floors & draw.chance(0.6, n) & (masks < -2 * np.abs(x0).max())
        x0 = np.where(is_masked, masks, x0)

    return Problem(
        _derivatives((x0, metric, sets)),
        taylor(x),
        draw.unit,
        sizes[counts].max(initial=0),
        movement,
        condition * np.linalg.cond(matrix),
        any(planted.is_empty for planted in plantings),
    )
