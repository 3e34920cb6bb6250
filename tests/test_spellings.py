"""Every argument of every set and metric, in every spelling.

Each gives the clean spelling's problem, or an error that names the argument. Problems
are compared as they reach the solvers, which takes no compiling.
"""

import dataclasses
import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import close, cvxpy_projection

import dykstra_jax as dj
from dykstra_jax._paths.base import Wanted
from dykstra_jax._solve import as_call, clean_options

rng = np.random.default_rng(0)
# Lengths repeat on purpose, so that a wrong axis still fits.
AXES = {"a": list("abc"), "r": list("rst"), "u": ["u"], "v": ["v", "w"], "3": 3}


class Table(NamedTuple):
    """A clean array, with a letter of `AXES` for each axis."""

    array: np.ndarray
    letters: str

    def labelled(self, shuffles=True):
        if not self.letters:
            return self.array
        if len(self.letters) > 2:
            return [Table(own, self.letters[1:]).labelled() for own in self.array]
        axes = [AXES[x] if x != "3" else range(3) for x in self.letters]
        own = (pd.Series if len(axes) == 1 else pd.DataFrame)(self.array, *axes)
        for axis, letter in enumerate(self.letters if shuffles else ""):
            if letter != "3":  # never the identity, but it varies
                own = own.take(
                    np.roll(range(n := len(axes[axis])), rng.integers(1, max(n, 2))),
                    axis,
                )
        return own


def table(letters, low=0.5, high=1.5):
    shape = [3 if x == "3" else len(AXES[x]) for x in letters]
    return Table(rng.uniform(low, high, shape), letters)


def definite(letters):
    own = table(letters, -0.2, 0.2).array
    return Table(own + own.mT + 2 * np.eye(own.shape[-1]), letters)


def each(function, value):
    return jax.tree.map(function, value, is_leaf=lambda x: isinstance(x, Table))


def objective(**options):
    return dj.Hyperplane(1, 0), options


def _soft(inner):
    return lambda penalty: dj.Soft(inner(), penalty)


def _dynamics():
    return dj.LinearDynamics(np.eye(3), np.ones((3, 1)), 0)


class Case(NamedTuple):
    owner: Any
    point: Any
    arguments: dict
    build: Any = None


VECTOR, FRAME, PLAN = table("a"), table("ra"), (table("3a"), table("3u"))
ROWS, GRID = table("ra"), Table(np.array([0.0, 1, 3]), "a")
CASES = {}


def case(name, owner, point, build=None, **arguments):
    CASES[name] = Case(owner, point, arguments, build or owner)


for name, point, like in [
    ("vector", VECTOR, lambda *range: table("a", *range)),
    ("frame", FRAME, lambda *range: table("ra", *range)),
    ("frame by column", FRAME, lambda *range: table("a", *range)),
    ("pair", PLAN, lambda *range: (table("3a", *range), table("3u", *range))),
    ("pair by column", PLAN, lambda *range: (table("a", *range), table("u", *range))),
    ("pair by leaf", PLAN, lambda *range: (table("", *range), table("", *range))),
]:
    mask = each(lambda own: Table(1.0 * (own.array > 1), own.letters), like())
    factors = rng.normal(size=(12 if "pair" in name else point.array.size, 2))
    case(f"Box, {name}", dj.Box, point, lower=like(-2, -1), upper=like())
    case(f"FixedEntries, {name}", dj.FixedEntries, point, mask=mask, values=like())
    case(f"Ball, {name}", dj.Ball, point, center=like(), radius=table(""))
    case(f"Soft, {name}", dj.Soft, point, _soft(dj.NonNegative), penalty=like())
    case(
        f"objective, {name}", dj.solve, point, objective, weights=like(), linear=like()
    )
    case(
        f"LowRank, {name}",
        dj.LowRank,
        point,
        lambda diagonal, own=factors: objective(metric=dj.LowRank(diagonal, own)),
        diagonal=like(),
    )
    if "column" not in name:
        case(f"Halfspace, {name}", dj.Halfspace, point, a=like(), b=table(""))
        case(f"Hyperplane, {name}", dj.Hyperplane, point, a=like(), b=table(""))

case("Affine", dj.Affine, VECTOR, A=ROWS, b=table("r"))
case("Affine, one row", dj.Affine, VECTOR, A=table("ua"), b=table("u"))
case(
    "Polyhedron",
    dj.Polyhedron,
    VECTOR,
    A=ROWS,
    lower=table("r", -2, -1),
    upper=table("r"),
)
case("Span", dj.Span, VECTOR, A=table("a3"))
case("Span, one column", dj.Span, VECTOR, A=table("au"))
case("Cone", dj.Cone, VECTOR, V=table("3a"))
case("Simplex", dj.Simplex, FRAME, lambda total: dj.Simplex(total, 1), total=table("r"))
case(
    "L1Ball",
    dj.L1Ball,
    FRAME,
    lambda **own: dj.L1Ball(**own, axis=0),
    radius=table("a"),
    center=table("ra"),
)
case("NConvex", dj.NConvex, VECTOR, lambda t: dj.NConvex(2, t), t=GRID)
case("NConvex, axis", dj.NConvex, FRAME, lambda t: dj.NConvex(2, t, 1), t=GRID)
for owner in (dj.PSD, dj.Correlation):
    stack = Table(rng.normal(size=(3, 2, 2)), "333")
    case(owner.__name__, owner, stack, min_eigenvalue=table("3", 0, 1))
case(
    "LinearDynamics",
    dj.LinearDynamics,
    PLAN,
    A=table("aa"),
    B=table("au"),
    start=table("a"),
    offset=table("a"),
)
case(
    "LinearDynamics by step",
    dj.LinearDynamics,
    (table("3a"), table("3v")),
    A=table("3aa"),
    B=table("3av"),
    start=table("a"),
    offset=table("3a"),
)
for name, point, inner, penalty in [
    ("dynamics", PLAN, _dynamics, table("3a")),
    ("dynamics by state", PLAN, _dynamics, table("a")),
    ("rows", VECTOR, lambda: dj.Polyhedron(ROWS.labelled(False), upper=0), table("r")),
    ("balls", FRAME, lambda: dj.Ball(axis=1), table("r")),
    ("cones", FRAME, lambda: dj.SecondOrderCone(axis=0), table("a")),
    ("sequences", FRAME, lambda: dj.NConvex(2, axis=0), table("a")),
    ("a leaf", PLAN, lambda: dj.Preimage(lambda z: z[0], dj.Box(0)), table("a")),
    ("a list", VECTOR, lambda: [dj.Ball(), dj.Box(0)], (table(""), table("a"))),
    ("members", VECTOR, lambda: [dj.Ball(), dj.Box(0)], (table(""), table(""))),
]:
    case(f"Soft, {name}", dj.Soft, point, _soft(inner), penalty=penalty)
case(
    "guess",
    dj.solve,
    VECTOR,
    lambda **own: (dj.Nonlinear(jnp.square, dj.Box(25, 25)), own),
    guess=table("a"),
)
case("metric", dj.solve, VECTOR, objective, metric=definite("aa"))
case(
    "LowRank",
    dj.LowRank,
    VECTOR,
    lambda **own: objective(metric=dj.LowRank(**own)),
    diagonal=table("a"),
    factors=table("av"),
)
for name, point, blocks in [
    ("one leaf", FRAME, definite("aa")),
    ("a stack", table("3a"), definite("3aa")),
    ("a pair", PLAN, (definite("3aa"), definite("uu"))),
    ("like leaves", (table("3a"), table("3r")), (definite("aa"), definite("rr"))),
]:
    case(
        f"BlockDiagonal, {name}",
        dj.BlockDiagonal,
        point,
        lambda blocks: objective(metric=dj.BlockDiagonal(blocks)),
        blocks=blocks,
    )


def _tuples(value):
    return tuple(map(_tuples, value)) if type(value) is list else value


def _if(holds, spell):
    return lambda own: spell(own) if holds(own) else own.array


def _is_vector(own):
    return len(own.letters) == 1


# These must give the clean result. Each changes only the arrays that it suits.
TAKEN = {
    "JAX": lambda own: jnp.asarray(own.array),
    "lists": lambda own: own.array.tolist(),
    "tuples": lambda own: _tuples(own.array.tolist()),
    "list of arrays": _if(
        lambda own: own.letters, lambda own: [*map(jnp.asarray, own.array)]
    ),
    "pandas": Table.labelled,
    "no axis of one": lambda own: own.array.squeeze(),
    "row": _if(_is_vector, lambda own: own.array[None]),
    "sparse": _if(
        lambda own: len(own.letters) == 2, lambda own: sp.csr_array(own.array)
    ),
}
# These may be refused, if the error names the argument.
TRIED = {
    "flat": lambda own: own.array.ravel(),
    "dictionary": _if(_is_vector, lambda own: own.labelled().to_dict()),
    "frame of one row": _if(_is_vector, lambda own: own.labelled().to_frame().T),
    "list of series": _if(
        lambda own: len(own.letters) == 2 and own.letters[0] == "3",
        lambda own: [Table(row, own.letters[1]).labelled() for row in own.array],
    ),
    "one axis more": lambda own: own.array[None, None],
}
COLUMNS = {
    "column": _if(_is_vector, lambda own: own.array[:, None]),
    "frame of one column": _if(_is_vector, lambda own: own.labelled().to_frame()),
}
# On a square table, NumPy broadcasts a column along the rows. That is a clean spelling.
BROADCAST = ["by column", "by state", "a leaf"]


def problem(case, arguments):
    """The arrays of each part, with any sparse rows made dense."""
    built = case.build(**arguments)
    sets, options = built if type(built) is tuple else (built, {})
    x0 = each(
        lambda own: own.labelled(False) if own.array.ndim < 3 else own.array, case.point
    )
    call = as_call(x0, sets, clean_options(**options))
    space, like = call.space(), jnp.zeros(())
    lowered = call.lower(space, call.request(space, Wanted.VALUE))

    def is_operator(node):
        return hasattr(node, "gram")

    parts = [placed.part for placed in lowered.parts]
    nodes = jax.tree.leaves(parts, is_operator)
    dense = [own.dense(like) if is_operator(own) else own for own in nodes]
    return [np.ravel(own).astype(float) for own in dense if eqx.is_array(own)]


def spellings(clean, name):
    groups = [(TAKEN, True), (TRIED, False)]
    if not any(word in name for word in BROADCAST):
        groups.append((COLUMNS, True))
    for group, is_taken in groups:
        for how, spell in group.items():
            value = each(spell, clean)
            yield how, value, is_taken
            if type(clean) is tuple:
                yield f"{how}, in a list", list(value), is_taken


ARGUMENTS = [(name, own) for name, case in CASES.items() for own in case.arguments]


@pytest.mark.parametrize(("name", "argument"), ARGUMENTS)
def test_every_spelling_of_every_argument(name, argument):
    case = CASES[name]
    clean = each(lambda own: own.array, case.arguments)
    if "A" in clean and case.owner in (dj.Affine, dj.Polyhedron):  # it names the rows
        clean["A"] = case.arguments["A"].labelled(False)
    expected = problem(case, clean)
    for how, value, is_taken in spellings(case.arguments[argument], name):
        arguments = clean | {argument: value}
        if (
            argument == "A"
            and how == "pandas"
            and case.owner in (dj.Affine, dj.Polyhedron)
        ):
            arguments["A"] = value.loc[clean["A"].index]
        try:
            found = problem(case, arguments)
        except (TypeError, ValueError) as error:
            assert not is_taken, (how, error)
            assert f"`{argument}`" in str(error), how
        else:
            for a, b in zip(found, expected, strict=True):
                np.testing.assert_allclose(*np.broadcast_arrays(a, b), err_msg=how)


def test_no_argument_is_left_out():
    owners = [own for own in vars(dj).values() if inspect.isclass(own)]
    fields = {
        (owner, field.name)
        for owner in owners
        if issubclass(owner, dj.AbstractSet | dj.LowRank | dj.BlockDiagonal)
        for field in dataclasses.fields(owner)
        if "Array" in str(field.type) and "Callable" not in str(field.type)
    }
    assert len(fields) > 30
    assert fields <= {(CASES[name].owner, own) for name, own in ARGUMENTS}


PAIR = np.full((3, 2), 9.0), np.full((3, 1), 9.0)
SQUARE_PAIR = np.full((3, 2), 9.0), np.full((3, 2), 9.0)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def test_a_scalar_for_each_leaf():
    for upper, first in [((5, 1), 5), ([5, 1], 5), ((None, 1), 9)]:
        close(flat(dj.project(PAIR, dj.Box(upper=upper))), [first] * 6 + [1] * 3)
    x = dj.project(PAIR, [], weights=(2, 4), linear=(2, 8))
    close(flat(x), [8] * 6 + [7] * 3)
    named = pd.Series({"w": 1, "b": 2})
    x = dj.project({"w": np.full(2, 9), "b": np.full(2, 9)}, dj.Box(upper=named))
    close(flat(x), [2, 2, 1, 1])


@pytest.mark.parametrize("items", [(5, 1), [5, 1]])
@pytest.mark.parametrize("name", ["upper", "weights", "linear"])
def test_two_readings_raise_and_show_how_to_write_each(name, items):
    sets, options = (
        (dj.Box(upper=items), {}) if name == "upper" else ([], {name: items})
    )
    ways = rf"`{name}=\(np.array\(a\), np.array\(b\)\)`.*`{name}=np.array\(\[a, b\]\)`"
    with pytest.raises(ValueError, match=ways):
        dj.project(SQUARE_PAIR, sets, **options)
    with pytest.raises(ValueError, match=ways):
        dj.Projection(sets, **options)(SQUARE_PAIR)


def test_each_way_of_writing_it_is_kept_apart_under_jit():
    project = jax.jit(dj.project)
    close(project(SQUARE_PAIR, dj.Box(upper=np.array([5, 1]))), [[[5, 1]] * 3] * 2)
    by_leaf = dj.Box(upper=(np.array(5), np.array(1)))
    close(flat(project(SQUARE_PAIR, by_leaf)), [5] * 6 + [1] * 6)
    with pytest.raises(ValueError, match="item for each leaf"):
        project(SQUARE_PAIR, dj.Box(upper=(5, 1)))


def test_readings_that_agree_do_not_raise():
    close(dj.project(SQUARE_PAIR, dj.Box((0, 0), (1, 1)), weights=[2, 2]), 1)
    close(dj.project((np.array(9), np.array(9)), dj.Box(upper=(5, 1))), [5, 1])


def test_bounds_cross_only_if_they_do_in_every_reading():
    x = dj.project(SQUARE_PAIR, dj.Box((np.array(0), np.array(5)), ([1, 2], [6, 7])))
    close(x, [[[1, 2]] * 3, [[6, 7]] * 3])
    wide = np.zeros((4, 3)), np.zeros((4, 3))
    close(
        flat(dj.project(wide, dj.Box((0, 5), ([1, 2, 3], [6, 7, 8])))),
        [0] * 12 + [5] * 12,
    )
    with pytest.raises(ValueError, match="must not exceed"):
        dj.Box((0, 7), ([1, 2], [6, 7]))


def test_a_label_for_one_entry_is_not_spread_over_all():
    point = pd.Series({"oak": 1, "elm": 1})
    with pytest.raises(ValueError, match=r"`upper`.*'oak'"):
        dj.project(point, dj.Box(upper=pd.Series({"oak": 0.3})))


def test_a_stacked_frame_is_matched_by_its_pairs():
    upper = FRAME.labelled()
    x = dj.project(FRAME.labelled(False) + 9, dj.Box(upper=upper.stack()))
    close(x, FRAME.array)


def test_a_plan_as_people_write_it():
    names, steps = ["pos", "vel"], 5
    A = pd.DataFrame([[1, 0.1], [0, 1]], names, names)
    B, Q, R = np.array([0.005, 0.1]), np.diag([1, 0.1]), np.array([[0.01]])
    wish = pd.DataFrame(np.zeros((steps, 2)), columns=names), np.zeros((steps, 1))
    start = pd.Series({"vel": 0, "pos": 4})
    sets = dj.LinearDynamics(A.iloc[::-1], B, start, [[0], [-0.1]])
    costs = dj.BlockDiagonal(([Q] * (steps - 1) + [9 * Q], R))
    x = dj.project(wish, [sets, dj.Box((None, -1), (None, 1))], metric=costs)

    def demands(x):
        states, controls = x[:10].reshape((5, 2), order="C"), x[10:]
        before = [np.array([4.0, 0]), *(states[t] for t in range(4))]
        moves = [
            states[t]
            == A.to_numpy() @ before[t] + B * controls[t] + np.array([0, -0.1])
            for t in range(steps)
        ]
        return [*moves, controls <= 1, controls >= -1]

    weights = np.array([1, 0.1] * 4 + [9, 0.9] + [0.01] * 5)
    close(flat(x), cvxpy_projection(np.zeros(15), demands, weights), 1e-6)
