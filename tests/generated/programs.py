"""What many problems share, and so compile once: the sets' kinds, and the options."""

import contextlib
from math import isqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from helpers import METHODS, as_if_large, iterating

import dykstra_jax as dj
from dykstra_jax._runtime.platforms import choosing_for

from .kinds import KINDS

IMAGE_SIZE = 4
STRUCTURED = 10_000  # seeds from here on also draw linear terms, metrics and dynamics
ENTROPIC = 20_000  # and from here on, they project in the Kullback–Leibler divergence
NONLINEAR = 30_000  # or from here on, they have a `Nonlinear` set beside the others
_PATHS = {"iterating": iterating, "large": as_if_large}


class Term(NamedTuple):
    """One set. `via` is "dense" or "scaled" for a `Preimage`, or "rows" for an axis."""

    kind: str
    power: int = 0  # of `Soft`, or zero if it is hard
    via: str | None = None

    @property
    def is_mapped(self):
        return self.via in ("dense", "scaled")

    @property
    def leads(self):
        return KINDS[self.kind].leads and not self.is_mapped

    def build(self, arrays, penalty, mapping):
        kind = KINDS[self.kind]
        member = kind.build(*arrays, **({"axis": 1} if self.via == "rows" else {}))
        if self.power:
            member = dj.Soft(member, penalty, self.power)
        is_square = kind.is_matrix or self.via == "rows"

        def image(point):
            y = flat(point)
            if self.via == "dense":
                y = jnp.matmul(mapping[0], y) + mapping[1]
            elif self.via == "scaled":
                y = mapping[0] * y + mapping[1]
            return y.reshape(isqrt(y.size), -1) if is_square else y

        return dj.Preimage(image, member) if is_square or self.via else member


def flat(point):
    leaves = jax.tree.leaves(point)
    return leaves[0] if len(leaves) == 1 else jnp.concatenate(leaves)


class Program(NamedTuple):
    """`path` is "planned", "iterating", "large", or the name of another method."""

    terms: tuple[Term, ...]
    size: int
    dtype: str = "float64"
    # "weights", "metric", "low rank", "blocks", "KL" or "logits"
    metric: str | None = None
    path: str = "planned"
    is_tree: bool = False
    is_warm: bool = False
    in_scan: bool = False
    platform: str | None = None  # whose choices the CPU takes, if not its own
    has_linear: bool = False  # whose array is then paired with the metric's

    @property
    def is_entropic(self):
        return self.metric in ("KL", "logits")

    def _options(self, arrays):
        arrays, linear = arrays if self.has_linear else (arrays, None)
        if self.is_entropic:
            return {"metric": dj.KL(self.metric == "logits"), "linear": linear}
        if self.metric == "low rank":
            return {"metric": dj.LowRank(*arrays), "linear": linear}
        if self.metric == "blocks":
            blocks = dj.BlockDiagonal({"a": arrays[:2, :2], "b": arrays[2:, 2:]})
            return {"metric": blocks, "linear": linear}
        return ({self.metric: arrays} if self.metric else {}) | {"linear": linear}

    def solve(self, data, init=None):
        x0, metric, sets = data
        is_tree = self.is_tree or self.metric == "blocks"
        point, options = (
            {"a": x0[:2], "b": x0[2:]} if is_tree else x0,
            self._options(metric),
        )
        if self.path in METHODS:
            options |= {"method": METHODS[self.path], "max_steps": 3000}
        sets = [term.build(*own) for term, own in zip(self.terms, sets, strict=True)]
        return dj.solve(point, sets, init=init, **options)

    def _one(self, data, speeds, init, cotangent):
        def weighed(x0, *others):
            solution = self.solve((x0, *others), init)
            x = flat(solution.value)
            return x, (solution.status, solution.state)

        def loss(data):
            if self.in_scan:  # the point is carried, and the other arrays are not
                x, report = jax.lax.scan(
                    lambda x0, _: weighed(x0, *data[1:]), data[0], length=1
                )
                report = jax.tree.map(lambda rows: rows[0], report)
            else:
                x, report = weighed(*data)
            return jnp.sum(cotangent * x), (x, report)

        gradient = jax.grad(loss, has_aux=True)
        (first, (x, report)), (second, (speed, _)) = jax.jvp(
            gradient, (data,), (speeds,)
        )
        return Result(x, *report, speed, first, second)

    @contextlib.contextmanager
    def compiled(self):
        """From a batch of data, speeds, starts and cotangents, to a `Result`."""
        with (
            _PATHS.get(self.path, contextlib.nullcontext)(),
            choosing_for(self.platform),
        ):
            yield jax.jit(jax.vmap(self._one))


class Result(NamedTuple):
    x: np.ndarray
    status: np.ndarray
    state: np.ndarray
    speed: np.ndarray  # of x, by forward mode
    gradient: tuple  # in every array, by reverse mode
    gradient_speed: tuple


def _term(rng, names, can_lead, soft_share=0.35):
    name = str(rng.choice(names))
    kind = KINDS[name]
    power = 1 + int(rng.integers(2)) if rng.random() < soft_share else 0
    via = [None, None, None, "dense", "scaled", "rows"][rng.integers(6)]
    if via == "rows" and not kind.takes_axis:
        via = None
    if kind.leads and not can_lead and via not in ("dense", "scaled"):
        via = "dense"
    return Term(name, power * kind.can_be_soft, via)


def _terms(rng):
    plain = [name for name in KINDS if name not in ("LinearDynamics", "Nonlinear")]
    rowwise = [name for name in plain if KINDS[name].is_rowwise]
    common = ["Box", "Box", "Polyhedron", "Halfspace", "Hyperplane", "Affine"]
    family = rng.choice(4, p=[0.17, 0.13, 0.4, 0.3])
    if family == 0:
        return (_term(rng, plain, True),)
    if family == 1:  # these pairs have closed forms
        other = rng.choice(["Halfspace", "Hyperplane", "Simplex", "Monotone"])
        return Term(str(other)), Term("Box", via=[None, "scaled"][rng.integers(2)])
    names = rowwise if family == 2 else plain
    terms = [_term(rng, names, True)]
    for _ in range(1 + rng.integers(2)):
        can_lead = not any(term.leads for term in terms)
        terms.append(_term(rng, common if rng.random() < 0.7 else names, can_lead))
    return tuple(terms)


def _structured(program, rng):
    """A portfolio, a plan or any other sets, under any objective."""
    terms, metrics = program.terms, [None, "weights", "metric", "low rank", "blocks"]
    if (family := rng.integers(3)) == 0:
        links = ["Simplex", "L1Ball", "Halfspace", "Polyhedron", "Affine", "Hyperplane"]
        link = _term(rng, links, True, soft_share=0.15)._replace(via=None)
        terms = (
            link,
            Term("Box", int(rng.integers(2))),
            Term("Box", int(rng.integers(1, 3))),
        )
        metrics = ["low rank", "low rank", "weights"]
    elif family == 1:
        others = [
            _term(rng, ["Box", "Box", "Ball", "Monotone"], True)._replace(via=None)
        ]
        terms = Term("LinearDynamics"), *others[: rng.integers(4)]
        metrics = ["blocks", "blocks", "weights", None]
    path = program.path if program.path in METHODS else "planned"
    return program._replace(
        terms=terms,
        metric=metrics[rng.integers(len(metrics))],
        path="large" if rng.random() < 0.7 else path,
        has_linear=bool(rng.random() < 0.7),
    )


def _entropic(program, rng):
    """Linear sets. One that chooses a point of its own must choose a positive one."""
    linear = [name for name in KINDS if KINDS[name].is_rowwise] + ["Span", "Toeplitz"]
    linear.remove("LinearDynamics")
    terms = []
    if rng.random() < 0.6:
        name = str(rng.choice(["Simplex", "Simplex", "DoublyStochastic"]))
        by_rows = name == "Simplex" and rng.random() < 0.5
        terms.append(Term(name, via="rows" if by_rows else None))
    for _ in range(rng.integers(not terms, 3)):
        names = ["Box", "Polyhedron"] if rng.random() < 0.4 else linear
        terms.append(_term(rng, names, can_lead=False))
    return program._replace(
        terms=tuple(terms),
        size=int(rng.choice([9, 9, 16, 36])),
        metric=str(rng.choice(["KL", "logits", "logits"])),
        path=str(rng.choice(["planned", "no finish", "increments"], p=[0.8, 0.1, 0.1])),
        has_linear=bool(rng.random() < 0.2),
    )


def random_program(seed, platform=None):
    rng = np.random.default_rng([seed, 0])
    terms = _terms(rng)
    is_rowwise = all(KINDS[term.kind].is_rowwise for term in terms)
    needs_room = any(term.via == "rows" or KINDS[term.kind].is_matrix for term in terms)
    size = int(rng.choice([9, 9, 16] if needs_room else [4, 4, 9, 16, 36]))
    path = "iterating" if is_rowwise and rng.random() < 0.4 else "planned"
    if rng.random() < 0.08:
        path = str(rng.choice(["no finish", "increments", "simultaneous"]))
    program = Program(
        terms,
        size,
        ["float64", "float32"][seed % 2],
        [None, None, "weights", "metric"][rng.integers(4)],
        path,
        *map(bool, rng.random(3) < [0.25, 0.4, 0.5]),
        platform or [None, None, "gpu", "tpu"][rng.integers(4)],
    )
    if seed >= NONLINEAR:
        program = _structured(program, rng) if rng.random() < 0.3 else program
        term = Term("Nonlinear", via=[None, "dense", "scaled"][rng.integers(3)])
        path = "large" if program.path == "large" else "planned"
        return program._replace(terms=(*program.terms[:2], term), path=path)
    if seed >= ENTROPIC:
        return _entropic(program, rng)
    return _structured(program, rng) if seed >= STRUCTURED else program
