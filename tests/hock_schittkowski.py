"""Feasible sets and starts of Hock and Schittkowski's "Test examples for nonlinear
programming codes", by their numbers there. Only those whose start is infeasible."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

INF, ROOT = np.inf, 2**0.5
SIZE, ROWS = 8, 6


class Example(NamedTuple):
    """The first `equalities` of the `rows` vanish, and the others are not negative."""

    start: list
    equalities: int
    rows: object
    lower: object = -INF
    upper: object = INF


def _power_flow(p, q, a, b):
    def wave(angle):
        return 1000 * jnp.sin(angle - 0.25)

    balances = [
        wave(-a) + wave(-b) + 894.8 - p,
        wave(a) + wave(a - b) + 894.8 - q,
        wave(b) + wave(b - a) + 1294.8,
    ]
    return [*balances, b - a + 0.55, a - b + 0.55]


def _heat_exchangers(a, b, c, d, e, f, g, h):
    return [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


EXAMPLES = {
    6: Example([-1.2, 1], 1, lambda a, b: [10 * (b - a**2)]),
    7: Example([2, 2], 1, lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    8: Example([2, 1], 2, lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    10: Example([-10, 10], 0, lambda a, b: [1 - 3 * a**2 + 2 * a * b - b**2]),
    11: Example([4.9, 0.1], 0, lambda a, b: [b - a**2]),
    14: Example([2, 2], 1, lambda a, b: [a - 2 * b + 1, 1 - a**2 / 4 - b**2]),
    15: Example([-2, 1], 0, lambda a, b: [a * b - 1, a + b**2], upper=[0.5, INF]),
    18: Example([2, 2], 0, lambda a, b: [a * b - 25, a**2 + b**2 - 25], [2, 0], 50),
    19: Example(
        [20.1, 5.84],
        0,
        lambda a, b: [
            (a - 5) ** 2 + (b - 5) ** 2 - 100,
            82.81 - (a - 6) ** 2 - (b - 5) ** 2,
        ],
        [13, 0],
        100,
    ),
    22: Example([2, 2], 0, lambda a, b: [2 - a - b, b - a**2]),
    23: Example(
        [3, 1],
        0,
        lambda a, b: [
            a + b - 1,
            a**2 + b**2 - 1,
            9 * a**2 + b**2 - 9,
            a**2 - b,
            b**2 - a,
        ],
        -50,
        50,
    ),
    27: Example([2, 2, 2], 1, lambda a, b, c: [a + c**2 + 1]),
    39: Example([2] * 4, 2, lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Example(
        [0.8] * 4, 3, lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]
    ),
    60: Example(
        [2] * 3, 1, lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * ROOT], -10, 10
    ),
    61: Example([0] * 3, 2, lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    63: Example(
        [2] * 3,
        2,
        lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25],
        0,
    ),
    64: Example([1] * 3, 0, lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], 1e-5),
    71: Example(
        [1, 5, 5, 1],
        1,
        lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40, a * b * c * d - 25],
        1,
        5,
    ),
    72: Example(
        [1] * 4,
        0,
        lambda a, b, c, d: [
            0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
            0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d,
        ],
        1e-3,
        [4e5, 3e5, 2e5, 1e5],
    ),
    74: Example(
        [0] * 4, 3, _power_flow, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]
    ),
    77: Example(
        [2] * 5,
        2,
        lambda a, b, c, d, e: [
            a**2 * d + jnp.sin(d - e) - 2 * ROOT,
            b + c**4 * d**2 - 8 - ROOT,
        ],
    ),
    78: Example(
        [-2, 1.5, 2, -1, -1],
        3,
        lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 - 10,
            b * c - 5 * d * e,
            a**3 + b**3 + 1,
        ],
    ),
    79: Example(
        [2] * 5,
        3,
        lambda a, b, c, d, e: [
            a + b**2 + c**3 - 2 - 3 * ROOT,
            b - c**2 + d + 2 - 2 * ROOT,
            a * e - 2,
        ],
    ),
    106: Example(
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        0,
        _heat_exchangers,
        [100, 1000, 1000, 10, 10, 10, 10, 10],
        [1e4] * 3 + [1e3] * 5,
    ),
}


def padded_rows(x, index):
    """Those of the example at this place, so that one program serves them all."""

    def rows_of(example):
        def rows(x):
            own = jnp.stack(example.rows(*x[: len(example.start)]))
            return jnp.pad(own, (0, ROWS - own.size))

        return rows

    return jax.lax.switch(index, [*map(rows_of, EXAMPLES.values())], x)


def padded_data(example):
    """The start, the bounds on the entries, and the upper bounds on the rows."""
    size = len(example.start)

    def padded(values, fill):
        own = np.broadcast_to(np.float64(values), size)
        return np.pad(own, (0, SIZE - size), constant_values=fill)

    most = np.where(np.arange(ROWS) < example.equalities, 0, INF)
    lower, upper = padded(example.lower, -INF), padded(example.upper, INF)
    return padded(example.start, 0), lower, upper, most
