"""Runs a program as an accelerator would, with its loops and branches in Python."""

import collections
import itertools
import re
from collections.abc import Callable, Sequence

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from dykstra_jax._runtime.platforms import choosing_for

_CONTROL = "while", "scan", "cond"


def numbered(function: Callable, arguments: Sequence, platform: str) -> ClosedJaxpr:
    """Its program for a "gpu" or a "tpu".

    Every loop and branch has a name of its own, which XLA keeps.
    """
    with choosing_for(platform):
        program = jax.make_jaxpr(function)(*arguments)
    numbers = itertools.count()

    def renamed(equation):
        info = equation.source_info
        if equation.primitive.name in _CONTROL:
            name = info.name_stack.extend(f"site{next(numbers)}")
            info = info.replace(name_stack=name)
        return equation.replace(
            params=jax.tree.map(copy, equation.params), source_info=info
        )

    def copy(option):
        if isinstance(option, ClosedJaxpr):
            return option.replace(jaxpr=copy(option.jaxpr))
        if isinstance(option, Jaxpr):
            return option.replace(eqns=[*map(renamed, option.eqns)])
        return option

    return copy(program)


def site_in(name: str) -> int | None:
    """The number of the innermost loop or branch that a name mentions."""
    return int(found[-1]) if (found := re.findall(r"site(\d+)", name)) else None


def has_control_flow(jaxpr) -> bool:
    return any(
        equation.primitive.name in (*_CONTROL, "custom_linear_solve")
        or any(map(has_control_flow, jax.extend.core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


class Stepper:
    """For a `numbered` program, on "cuda" or "tpu".

    Attributes:
        visits: How often each site has run its body, or each of its branches.
        waits: The tests and the steps of scans, which come one after another.
    """

    def __init__(self, platform: str):
        self.platform, self.compiled = platform, {}
        self.visits, self.waits = collections.Counter(), 0

    def call(self, closed, arguments):
        closed = ClosedJaxpr(closed, []) if isinstance(closed, Jaxpr) else closed
        if closed not in self.compiled:
            is_straight = not has_control_flow(closed.jaxpr)
            self.compiled[closed] = is_straight and jax.jit(
                jax.extend.core.jaxpr_as_fun(closed)
            )
        if whole := self.compiled[closed]:
            return whole(*arguments)
        jaxpr = closed.jaxpr
        known = dict(
            zip(
                jaxpr.constvars + jaxpr.invars,
                [*closed.consts, *arguments],
                strict=True,
            )
        )

        def values(atoms):
            return [
                a.val if isinstance(a, jax.extend.core.Literal) else known[a]
                for a in atoms
            ]

        for equation in jaxpr.eqns:
            results = self.equation(equation, values(equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return values(jaxpr.outvars)

    def equation(self, equation, operands):
        primitive, options = equation.primitive, equation.params
        if special := getattr(self, f"run_{primitive.name}", None):
            site = site_in(str(equation.source_info.name_stack))
            return special(site, operands, **options)
        for key in ("jaxpr", "call", "call_jaxpr"):
            if key in options and primitive.name != "reduce":
                return self.call(options[key], operands)
        result = primitive.bind(*operands, **primitive.get_bind_params(options))
        return result if primitive.multiple_results else [result]

    def run_cond(self, site, operands, branches, branches_platforms=None, **_):
        if branches_platforms:
            fits = [own is None or self.platform in own for own in branches_platforms]
            return self.call(branches[fits.index(True)], operands[1:])
        self.visits[site, int(operands[0])] += 1
        self.waits += 1
        return self.call(branches[int(operands[0])], operands[1:])

    def run_custom_linear_solve(self, _site, operands, const_lengths, jaxprs):
        *_, own, _, rhs = np.split(np.arange(len(operands)), np.cumsum(const_lengths))
        return self.call(jaxprs.solve, [operands[i] for i in (*own, *rhs)])

    def run_scan(
        self, site, operands, jaxpr, num_consts, num_carry, length, reverse, unroll, **_
    ):
        fixed, rest = operands[:num_consts], operands[num_consts:]
        carry, rows = rest[:num_carry], [None] * length
        for i in reversed(range(length)) if reverse else range(length):
            results = self.call(
                jaxpr, [*fixed, *carry, *(x[i] for x in rest[num_carry:])]
            )
            carry, rows[i] = results[:num_carry], results[num_carry:]
        trips = length // unroll if 0 < unroll < length or length == 1 else 0
        self.visits[site, 0] += trips
        self.waits += trips
        return [*carry, *map(jnp.stack, zip(*rows, strict=True))]

    def run_while(
        self, site, operands, cond_jaxpr, cond_nconsts, body_jaxpr, body_nconsts
    ):
        end = cond_nconsts + body_nconsts
        carry = operands[end:]
        while True:
            self.waits += 1
            (goes_on,) = self.call(cond_jaxpr, [*operands[:cond_nconsts], *carry])
            if not np.any(goes_on):
                return carry
            self.visits[site, 0] += 1
            new = self.call(body_jaxpr, [*operands[cond_nconsts:end], *carry])
            pairs = zip(new, carry, strict=True)
            carry = (
                [jnp.where(goes_on.T, a.T, b.T).T for a, b in pairs]
                if goes_on.ndim
                else new
            )
