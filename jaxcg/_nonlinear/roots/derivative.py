"""The linear solves that give the derivative of a root."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import draws, loops, trees
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.tangents import nan_where
from jaxcg._core.warm_start import Past
from jaxcg._linear.engine.derivative import Adjoint, Solve
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._nonlinear.implicit import Linearised, Moved, Search
from jaxcg._nonlinear.roots import lanes, scales
from jaxcg._nonlinear.roots.equation import Equation
from jaxcg._nonlinear.roots.scales import Scaled, Scales
from jaxcg._operators import adjoint
from jaxcg._operators.convert import Product

_PROBE, _FIRST, _SECOND = range(3)
_SAFE_SPREAD = 100  # of the units, within which no part of a solution hides behind another


class _System(NamedTuple):
    """J or its adjoint."""

    J: Product
    solver: Solver
    past: Past | None

    def solved(self, rhs: PyTree, at: Scales) -> tuple[PyTree, Info]:
        solver = dataclasses.replace(self.solver, M=at.of_inverse(self.solver.M))
        system = SquareSystem(Scaled(self.J, *at), trees.weighted(at.rows, rhs))
        if self.past is None:
            y, report = solver.solve(system, None)[:2]
        else:
            past = self.past.mapped(lambda v: scales.divided(v, at.columns))
            y, report = solver.solve_from(system, past, None, False)
        return trees.weighted(at.columns, y), report

    def in_passes(self, at: Scales, by_entry: bool, probes: bool) -> Solve:
        """Up to three solves, which share one compiled loop.

        With a singular J many slopes fit. Plain GMRES finds the one that keeps what f conserves,
        but scales lead it to another. So if it `probes`, a random right-hand side goes first, which
        none fits.

        The root's units need not suit its slope, as where an entry is nearly zero. So uneven ones
        get a second solve, in the units of the first one's result.
        """
        is_scaled = scales.spread(trees.weighted(*at)) > 1.01
        first = jnp.where(is_scaled & probes, np.int32(_PROBE), np.int32(_FIRST))
        last = jnp.where(scales.spread(at.columns) > _SAFE_SPREAD, _SECOND, _FIRST)

        def solve(rhs: PyTree, _: Array | None) -> tuple[PyTree, Info]:
            def one_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                k, x, earlier = carry
                terms = scales.probed(Scaled(self.J, at.rows, x), x), trees.weighted(at.rows, rhs)
                sizes = jax.tree.map(
                    lambda *v: sum(map(abs, v)), scales.divided(x, at.columns), *terms
                )
                own = at.in_units(scales.units_of(sizes, by_entry))
                noise = scales.divided(draws.noise_like(rhs, k), at.rows)
                given = trees.where(k == _PROBE, noise, rhs) if probes else rhs
                x, report = self.solved(given, trees.where(k == _SECOND, own, at))
                report = dataclasses.replace(
                    report, iterations=earlier.iterations + report.iterations
                )
                has_failed = ~trees.all_finite(x)
                return jnp.where(has_failed, _SECOND, k) + 1, nan_where(has_failed, x), report

            shapes = jax.eval_shape(self.solved, rhs, at)[1]
            none = jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), shapes)
            start = first, trees.zeros_like(rhs), none
            return loops.unstacked_while_loop(lambda carry: carry[0] <= last, one_pass, start)[1:]

        return solve


@pytree_dataclass
class AtSolution:
    """The `implicit.Equations` of a root or a fixed point."""

    problem: Equation
    x: PyTree
    info: Any
    solves: Callable[[Search, Equation, PyTree], tuple[Solve, Adjoint | None]] = static()

    def unscaled(self, step: PyTree) -> PyTree:
        return step

    def moved(self, problem: Equation) -> Moved:
        return Moved(trees.scale(jnp.array(-1), problem(self.x)))

    def linearised(self, search: Search) -> Linearised:
        J, (fixed, x) = self.problem.jacobian(self.x), lax.stop_gradient((self.problem, self.x))
        warm = self.info.warm_start
        return Linearised(J, *self.solves(search, fixed, x), warm and warm._after_adjoint)


def _solves(search: Search, equation: Equation, x: PyTree) -> tuple[Solve, Adjoint | None]:
    newton, J, warm = search.plan, equation.jacobian(x), search.settings.warm_start
    at = scales.scales_at(newton, J, x, search.x0, scales.first_scales(newton, x), True, True)
    solver = Solver(newton.method, newton.preconditioner(x), None, search.settings.unrecorded())
    system, by_entry = (
        _System(J, solver, None if warm is None else warm._adjoints),
        scales.has_own_units(newton, x),
    )
    if newton.method.is_hermitian:
        return lambda rhs, _: system.solved(rhs, at), None
    forward, flipped = system.in_passes(at, by_entry, by_entry), adjoint.of_square(J, x)
    if flipped is None:
        return forward, Adjoint(None, False)
    solver = dataclasses.replace(solver, M=adjoint.of_square(solver.M, x) or solver.M)
    backward = _System(flipped, solver, system.past).in_passes(Scales(*at[::-1]), by_entry, False)
    return forward, Adjoint(backward, not getattr(flipped, "by_rule", False))


def at_root(search: Search, equation: Equation, x: PyTree, info: Any) -> AtSolution:
    return AtSolution(*lanes.borrowed(equation, x, info), info, _solves)
