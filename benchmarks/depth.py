"""The steps that an accelerator would take one after another, counted on any machine.

    python benchmarks/depth.py [ORDER:POINTS ...]

A GPU launches each trip of a loop from the host, so their number bounds a call's time
from below. This runs value plus gradient of 16 `NConvex` fits as an accelerator would,
with its loops and branches in Python, and counts each test and each step of a scan.
"""

import argparse

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from timing import value_and_gradient

import dykstra_jax as dj

jax.config.update("jax_enable_x64", True)


def has_control_flow(jaxpr) -> bool:
    return any(
        equation.primitive.name in ("while", "scan", "cond", "custom_linear_solve")
        or any(map(has_control_flow, jax.extend.core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


class Stepper:
    def __init__(self):
        self.trips, self.compiled = 0, {}

    def call(self, closed, arguments):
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
            return special(operands, **options)
        for key in ("jaxpr", "call", "call_jaxpr"):
            if key in options and primitive.name != "reduce":
                return self.call(options[key], operands)
        result = primitive.bind(*operands, **options)
        return result if primitive.multiple_results else [result]

    def run_cond(self, operands, branches, branches_platforms=None, **_):
        self.trips += branches_platforms is None
        return self.call(
            branches[-1 if branches_platforms else int(operands[0])], operands[1:]
        )

    def run_custom_linear_solve(self, operands, const_lengths, jaxprs):
        *_, own, _, rhs = np.split(np.arange(len(operands)), np.cumsum(const_lengths))
        return self.call(jaxprs.solve, [operands[i] for i in (*own, *rhs)])

    def run_scan(self, operands, jaxpr, num_consts, num_carry, length, reverse, **_):
        fixed, rest = operands[:num_consts], operands[num_consts:]
        carry, rows = rest[:num_carry], [None] * length
        for i in reversed(range(length)) if reverse else range(length):
            results = self.call(
                jaxpr, [*fixed, *carry, *(x[i] for x in rest[num_carry:])]
            )
            carry, rows[i] = results[:num_carry], results[num_carry:]
        self.trips += length
        return [*carry, *map(jnp.stack, zip(*rows, strict=True))]

    def run_while(self, operands, cond_jaxpr, cond_nconsts, body_jaxpr, body_nconsts):
        end = cond_nconsts + body_nconsts
        carry = operands[end:]
        while True:
            self.trips += 1
            (goes_on,) = self.call(cond_jaxpr, [*operands[:cond_nconsts], *carry])
            if not np.any(goes_on):
                return carry
            new = self.call(body_jaxpr, [*operands[cond_nconsts:end], *carry])
            pairs = zip(new, carry, strict=True)
            carry = (
                [jnp.where(goes_on.T, a.T, b.T).T for a, b in pairs]
                if goes_on.ndim
                else new
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["2:200", "2:2000", "3:300"])
    print("| Set | Points | Trips |\n|---|---|---|")
    for case in parser.parse_args().cases:
        order, n = map(int, case.split(":"))
        noise, targets = np.random.default_rng(0).normal(size=(2, 16, n))
        arguments = np.linspace(-1, 1, n) ** order + 0.1 * noise, np.zeros(0), targets
        project = jax.vmap(dj.NConvex(order).project)
        run, stepper = (
            value_and_gradient(lambda x, _, project=project: project(x)),
            Stepper(),
        )
        results = stepper.call(jax.make_jaxpr(run)(*arguments), arguments)
        np.testing.assert_allclose(results, jax.jit(run)(*arguments), 0, 1e-5, False)
        print(f"| `NConvex({order})` | {n:,} | {stepper.trips:,} |", flush=True)


if __name__ == "__main__":
    main()
