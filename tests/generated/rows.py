"""Planting rows and bounds, hard or soft, around the values that they take."""

from typing import NamedTuple

import numpy as np

from .curves import still, times


class Planted(NamedTuple):
    """A set with a point `y`, and a normal there. Everything but `rooms` is a curve.

    Attributes:
        arrays: The set's arguments.
        force: The normal, or the gradient of the cost.
        normals: Those of the tight constraints.
        rooms: For each, the distance of its multiplier from an end of its range.
        bulk: The summed size of the terms of `force`.
        weak: For tight soft rows of small penalty, by their place in `normals`: the
            width of the multiplier's range, and a function that moves the bounds.
        floors: The entries that rest on a hard lower bound of their own.
        ties: The entries that it ties to others.
    """

    y: np.ndarray
    arrays: tuple
    force: np.ndarray
    normals: np.ndarray
    rooms: np.ndarray
    penalty: np.ndarray | None = None
    bulk: np.ndarray | None = None
    weak: dict | None = None
    floors: np.ndarray | bool = False
    ties: np.ndarray | bool = True
    is_empty: bool = False


class Bounded(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray
    penalty: np.ndarray | None
    is_tight: np.ndarray
    rooms: np.ndarray
    widths: np.ndarray  # of a weak row's range, and otherwise infinite


def _soft(draw, power, is_touched, is_faint):
    """Excesses, penalties and the sizes of multipliers, for rows of unit length."""
    m = len(is_touched)
    factors = draw.rng.choice([1, 2**-8, 2**20, 0], m, p=[0.55, 0.3, 0.1, 0.05])
    factors = np.where(is_faint, 1, factors)
    penalty = draw.force / draw.unit ** (power - 1) * draw.positive(m)
    excess = draw.unit * draw.positive(m)
    if power == 2:
        excess *= is_touched * (is_faint | ~draw.chance(draw.zero_share, m))
        excess /= np.maximum(factors, 1)
    else:
        is_reached = (draw.chance(0.4, m) & (factors <= 1)) | (factors == 0)
        excess *= is_touched * (is_faint | is_reached)
    # A penalty of zero has a derivative from one side.
    penalty = penalty * factors + (penalty - penalty[0]) * (factors == 0)
    if power == 2:
        return excess, penalty, penalty * excess
    shares = np.where(draw.chance(draw.zero_share, m), draw.index(2), 0.5)
    shares = np.where(excess[0] != 0, 1, shares / np.maximum(factors, 1))
    return excess, penalty, penalty * shares * is_touched


def bounds_around(draw, image, units, power, sides, is_faint=False):
    """`sides` is "both", "equal", "upper", or "lower", which is always finite."""
    m = image.shape[1]
    is_faint = np.broadcast_to(is_faint, m)
    meet = np.full(m, sides == "equal") | (draw.chance(0.12, m) & (sides == "both"))
    is_touched = meet | draw.chance(draw.tight_share, m)
    signs = {"upper": 1, "lower": -1}.get(sides, draw.rng.choice([-1, 1], m))
    if power:
        excess, penalty, pulls = _soft(draw, power, is_touched, is_faint)
        is_tight = is_touched & (excess[0] == 0) & (power == 1)
        caps = penalty[0].real
        penalty = penalty / units**power
    else:
        excess, penalty, pulls = 0, None, draw.pulls(m) * is_touched
        is_tight, caps = is_touched, np.inf
    slacks = draw.unit * draw.positive(2, m)
    near = image + signs * units * np.where(is_touched, -excess, slacks[:, 0])
    other = image - signs * units * (excess + slacks[:, 1])
    is_open = draw.chance(0.4, m) | (sides != "both")
    other = np.where(meet, near, np.where(is_open, -signs * np.inf, other))
    sizes = pulls[0].real
    return Bounded(
        np.where(signs > 0, other, near),
        np.where(signs > 0, near, other),
        signs * pulls / units,
        penalty,
        is_tight,
        np.minimum(np.where(meet & (sides == "equal"), np.inf, sizes), caps - sizes),
        np.where(caps < draw.force / 64, 2 * caps, np.inf) + np.zeros(m),
    )


def on_rows(draw, y, matrix, units, bounded, arrays, are_bounds_free=True):
    """Assembles a set of rows. Its `arrays` must hold the bounds themselves."""
    tight = np.flatnonzero(bounded.is_tight)

    def mover(row):
        def move():
            shift = draw.unit * units[row] * draw.motion()
            for bound in (bounded.lower, bounded.upper):
                bound[:, row] += shift

        return move

    weak = {
        place: (bounded.widths[row], mover(row))
        for place, row in enumerate(tight)
        if bounded.widths[row] < np.inf and are_bounds_free
    }
    entries = matrix[0].real
    is_bounded = np.isfinite(bounded.lower[0].real) | np.isfinite(bounded.upper[0].real)
    return Planted(
        y,
        arrays,
        times(matrix.mT, bounded.multipliers),
        matrix[:, tight] / units[tight, None],
        bounded.rooms[tight],
        bounded.penalty,
        np.abs(entries.T) @ np.abs(bounded.multipliers[0]),
        weak,
        ties=np.any(entries[is_bounded] != 0, axis=0),
    )


def plant_box(draw, y, power, sides="both"):
    """Without a `y`, the bound is zero and `y` is chosen."""
    n = y if isinstance(y, int) else y.shape[1]
    is_free = not isinstance(y, int)
    ones = np.ones(n)
    bounded = bounds_around(draw, y if is_free else still(0 * ones), ones, power, sides)
    y = y if is_free else -bounded.lower
    arrays = bounded[:2] if is_free else ()
    planted = on_rows(draw, y, still(np.eye(n)), ones, bounded, arrays, is_free)
    floors = bounded.is_tight & (bounded.lower[0] == (y[0] if is_free else 0))
    return planted._replace(floors=floors & (power == 0), ties=bool(power))


def plant_matrix(draw, y, power, count, sides):
    """Rows of any length. Some soft ones are tiny, or zero, beside their bounds."""
    matrix = np.stack([draw.row(y.shape[1]) for _ in range(count)], axis=1)
    sizes = np.linalg.norm(matrix[0], axis=1)
    units = np.where(sizes == 0, 1, 2.0 ** np.round(np.log2(sizes + (sizes == 0))))
    is_faint = (power > 0) & (draw.chance(0.2, count) | (sizes == 0))
    shrunk = draw.rng.choice([1e-3, 1e-6, 1e-12, 1e-20, 0], count)
    matrix = matrix - matrix[0] + matrix[0] * np.where(is_faint, shrunk, 1)[:, None]
    is_empty = draw.is_empty and not power and count > 1 and sizes[0] > 0
    if is_empty:
        matrix[:, 1], units[1] = matrix[:, 0], units[0]
    factors = draw.magnitude(-6, 6, count) if draw.chance(0.3) else np.ones(count)
    matrix, units = matrix * factors[:, None], units * factors
    image = times(matrix, y)
    bounded = bounds_around(draw, image, units, power, sides, is_faint)
    if is_empty:
        for bound in bounded[:2]:
            bound[:, :2] = image[:, :2] + draw.unit * units[:2] * [0, 1]
    arrays = matrix, *bounded[:2]
    return on_rows(draw, y, matrix, units, bounded, arrays)._replace(is_empty=is_empty)


def plant_differences(draw, n, power, order):
    """A sequence whose divided differences, on an even grid, are not negative."""
    rows, ones = np.diff(np.eye(n), order, axis=0) / order, np.ones(n - order)
    bounded = bounds_around(draw, still(0 * ones), ones, power, "lower")
    y = -order * bounded.lower
    for _ in range(order):
        y = np.cumsum(np.hstack([draw.unit * draw.signed(1), y]), axis=1)
        y = y - y[:, n // 2 : n // 2 + 1] + draw.unit * draw.signed(1)
    return on_rows(draw, y, still(rows), ones, bounded, (), are_bounds_free=False)
