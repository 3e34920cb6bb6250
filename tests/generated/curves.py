"""Random, degenerate numbers that move smoothly with a time t.

A curve is an array whose first axis runs over `TIMES`: zero, and then a small circle in
the complex plane. Cauchy's formula gives its derivatives at zero to 12 digits.
"""

import numpy as np

RADIUS, NODES = 1 / 64, 10
TIMES = np.append(0, RADIUS * np.exp(2j * np.pi * np.arange(NODES) / NODES))


def taylor(curve):
    """The value and the first two derivatives. Infinite entries stand still."""
    value = curve[0].real
    is_finite = np.isfinite(value)
    change = np.where(is_finite, curve[1:], 0) - np.where(is_finite, value, 0)
    terms = np.fft.fft(change, axis=0).real / NODES
    return value, terms[1] / RADIUS, 2 * terms[2] / RADIUS**2


def still(value):
    return np.repeat(np.asarray(value, complex)[None], len(TIMES), axis=0)


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def length(vector):
    """Unlike `norm`, it is analytic."""
    return np.sqrt(np.sum(vector**2, axis=-1))


class Draw:
    """The character of one problem, and the source of its numbers.

    Attributes:
        unit, force: The usual sizes of a length and of a multiplier.
        far: The factor on the hard sets' multipliers, which moves the point away.
        is_exact: Whether numbers are a few dyadic ones, so that ties are exact.
        loose: The entries that no row of a matrix touches.
        rows: Those drawn so far, which later ones repeat and combine.
    """

    def __init__(self, rng, size, has_unit):
        self.rng, self.is_exact = rng, rng.random() < 0.5
        self.unit = self.magnitude(-12, 12) if has_unit and self.chance(0.5) else 1.0
        self.stiffness = self.magnitude(-3, 3) if self.chance(0.3) else 1.0
        self.force = self.unit
        self.far = self.magnitude(1, 12) if self.chance(0.2) else 1.0
        self.tight_share = rng.choice([0.1, 0.3, 0.6])
        self.zero_share = rng.choice([0, 0, 0.3])
        self.tilts, self.is_empty = self.chance(0.6), self.chance(0.04)
        self.loose = self.chance(0.25, size) & self.chance(0.3)
        self.rows = []

    def chance(self, share, shape=None):
        return self.rng.random(shape) < share

    def magnitude(self, low, high, shape=None):
        exponents = self.rng.uniform(low, high, shape)
        return 2.0 ** np.round(exponents * 3.32) if self.is_exact else 10**exponents

    def numbers(self, *shape):
        if self.is_exact:
            return self.rng.integers(-4, 5, shape) / 4
        return self.rng.normal(size=shape)

    def motion(self, *shape):
        """A curve through zero."""
        speed, bend = self.rng.normal(size=(2, *shape))
        return np.multiply.outer(TIMES, speed) + np.multiply.outer(TIMES**2, bend)

    def signed(self, *shape):
        return self.numbers(*shape) + self.motion(*shape)

    def positive(self, *shape):
        """Between a quarter and two."""
        sizes = self.rng.uniform(0.25, 2, shape)
        sizes = np.round(4 * sizes) / 4 if self.is_exact else sizes
        return sizes * (1 + self.motion(*shape) / 2)

    def pulls(self, *shape, is_hard=True):
        """The sizes of multipliers, of which some are zero."""
        sizes = self.force * (self.far if is_hard else 1) * self.positive(*shape)
        return sizes * ~self.chance(self.zero_share, shape)

    def rotation(self, order):
        skew = self.signed(order, order) / 2
        skew = skew - skew.mT
        return np.linalg.solve(np.eye(order) + skew, np.eye(order) - skew)

    def _new_row(self, size):
        kind = self.rng.choice(3, p=[0.55, 0.3, 0.15])
        support = [True, self.chance(0.5, size), np.arange(size) == self.index(size)]
        row = self.numbers(size) * support[kind]
        if size == self.loose.size:
            row = row * ~self.loose
        if self.tilts and row.any():
            return row + self.motion(size) / 2
        return row * (1 + self.motion(1))

    def index(self, count):
        return self.rng.integers(count)

    def row(self, size):
        """New, or parallel to an earlier one, or nearly so, or a sum of two, or 0."""
        known = [row for row in self.rows if row.shape[1] == size]
        kind = self.rng.choice(5, p=[0.68, 0.14, 0.03, 0.1, 0.05]) if known else 0
        if kind == 0:
            self.rows.append(self._new_row(size))
            return self.rows[-1]
        first, second = (known[self.index(len(known))] for _ in range(2))
        return [
            self.rng.choice([1, -1, 3, -0.5]) * first,
            first + self.magnitude(-3, -1) * second,
            first + second,
            0 * first,
        ][kind - 1]
