"""The equation f(x) = 0 near a point: its Jacobian, in scaled rows and unknowns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, draws, loops, precision, trees
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.warm_start import WarmStart
from jaxcg._linear.engine.derivative import Adjoint, Solve
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._nonlinear.implicit import Linearised, Moved, Search
from jaxcg._operators import adjoint
from jaxcg._operators.convert import Product, apply
from jaxcg._operators.function import Function, trace
from jaxcg._operators.linearised import linearised

_EVEN = 1000  # rows within this factor count as alike; probes of a million differ by 100 by chance
_LEAST_SHARE = 1e-30  # of the largest unknown: a smaller one is taken for zero
_PROBES, _MOST_ROUNDS = 3, 10


@pytree_dataclass
class Equation:
    function: Function

    def __call__(self, x: PyTree) -> PyTree:
        return precision.cast_like(self.function(x), x)

    def jacobian(self, x: PyTree) -> Function:
        push = linearised(self, x, self.function.holds("reverse rule"))[1]
        return trace("f", push, x)


@pytree_dataclass
class Newton:
    """How the steps are found, and when they end."""

    method: Recurrence
    precondition: Function | None  # returns an operator
    inner_maxiter: Any
    has_tolerance: bool = static()
    M: Product | None = None

    def preconditioner(self, x: PyTree) -> Product | None:
        return self.M if self.precondition is None else self.precondition(x)


class Scales(NamedTuple):
    """Positive factors with which diag(rows) J diag(columns) has rows and columns of like sizes."""

    rows: PyTree
    columns: PyTree


@pytree_dataclass
class Scaled:
    """diag(rows) J diag(columns), where `None` stands for ones."""

    J: Product
    rows: PyTree
    columns: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        return trees.weighted(self.rows, apply(self.J, trees.weighted(self.columns, v)))


def divided(v: PyTree, scales: PyTree) -> PyTree:
    return v if scales is None else jax.tree.map(lax.div, precision.cast_like(v, scales), scales)


def unit_scales(newton: Newton, x: PyTree) -> Scales:
    """An `M` takes care of the unknowns' units, so with one only the rows are scaled."""
    ones = jax.tree.map(lambda v: lax.full_like(v, 1), x)
    return Scales(ones, ones if newton.M is None and newton.precondition is None else None)


def _row_sizes(product: Product, like: PyTree) -> PyTree:
    """Relative to the largest. A row that is zero, or not finite, counts as that."""

    def probe(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        image = apply(product, draws.noise_like(like, carry[0]))
        return carry[0] + 1, trees.add(carry[1], trees.magnitudes(image))

    first = jnp.zeros((), np.int32), trees.zeros_like(like)
    sizes = loops.while_loop(lambda carry: carry[0] < _PROBES, probe, first)[1]
    sizes = trees.scale(division.inverse(trees.max_abs(sizes)), sizes)
    return jax.tree.map(lambda v: jnp.where(v > 0, v, 1), sizes)


def _equilibrated(newton: Newton, J: Function, scales: Scales, is_due: Any) -> Scales:
    """Ruiz's iteration on probes of J, from the given scales. It leaves even ones as they are."""
    has_M = scales.columns is None
    is_symmetric = newton.method.is_hermitian and not has_M
    flipped = None if has_M or is_symmetric else adjoint.of_square(J, scales.rows)

    def improved(carry: tuple[Array, Array, Scales]) -> tuple[Array, Array, Scales]:
        k, _, (rows, columns) = carry
        factors = [_row_sizes(Scaled(J, rows, columns), rows)]
        if flipped is not None:
            factors.append(_row_sizes(Scaled(flipped, columns, rows), rows))
        factors = jax.tree.map(division.inverse, factors)
        is_uneven = trees.max_abs(factors) > jnp.where(k == 0, _EVEN, _EVEN**0.5)
        factors = jax.tree.map(lambda v: jnp.where(is_uneven, jnp.sqrt(v), 1), factors)
        rows = trees.weighted(factors[0], rows)
        if is_symmetric or flipped is not None:
            columns = _centred(trees.weighted(factors[-1], columns))
        return k + 1, is_uneven, Scales(_centred(rows), columns)

    first = jnp.zeros((), np.int32), jnp.asarray(is_due), scales
    return loops.while_loop(lambda carry: carry[1] & (carry[0] < _MOST_ROUNDS), improved, first)[2]


def has_own_units(newton: Newton, scales: Scales) -> bool:
    """Where GMRES never restarts, uneven columns do not slow it. There each unknown can be its own
    unit, so that it gets all its digits however small it is beside the others."""
    restart = getattr(newton.method, "restart", 0)
    return scales.columns is not None and restart >= trees.size(scales.rows)


def scales_at(
    newton: Newton, J: Function, x: PyTree, last: Scales, is_due: Any, is_near: Any
) -> Scales:
    """Far from a root the sizes of the unknowns mean little, and would hamper the line search."""
    if has_own_units(newton, last):
        sizes = trees.scale(division.inverse(trees.max_abs(x)), trees.magnitudes(x))
        columns = _centred(jax.tree.map(lambda v: jnp.where(v > _LEAST_SHARE, v, 1), sizes))
        rows = jax.tree.map(division.inverse, _row_sizes(Scaled(J, None, columns), columns))
        last = trees.where(jnp.asarray(is_near), Scales(_centred(rows), columns), last)
        is_due |= is_near
    return _equilibrated(newton, J, last, is_due)


def _centred(factors: PyTree) -> PyTree:
    """With the largest as far above 1 as the smallest is below it, to stay within range."""
    most, per_least = trees.max_abs_of_each(factors, jax.tree.map(division.inverse, factors))
    return trees.scale(jnp.sqrt(per_least) / jnp.sqrt(most), factors)


class _AtRoot(NamedTuple):
    problem: Equation
    x: PyTree
    M: Product | None
    scales: Scales
    info: Any

    def unscaled(self, step: PyTree) -> PyTree:
        return trees.weighted(self.scales.columns, step)

    def moved(self, problem: Equation) -> Moved:
        return Moved(trees.weighted(self.scales.rows, trees.scale(jnp.array(-1), problem(self.x))))

    def linearised(self, search: Search) -> Linearised:
        J, (rows, columns) = self.problem.jacobian(self.x), self.scales
        solver = Solver(search.plan.method, self.M, None, search.settings.unrecorded())
        warm = search.settings.warm_start

        def solve_with(product: Product, solver: Solver) -> Solve:
            if warm is None:
                return lambda rhs, _: solver.solve(SquareSystem(product, rhs), None)[:2]
            past = warm._adjoints.mapped(lambda v: divided(v, rows))
            return lambda rhs, _: solver.solve_from(SquareSystem(product, rhs), past, None, False)

        def renewed(adjoint: PyTree, report: Info) -> WarmStart:
            return self.info.warm_start._after_adjoint(trees.weighted(rows, adjoint), report)

        product, backward = Scaled(J, rows, columns), None
        if not solver.method.is_hermitian:
            flipped, backward = adjoint.of_square(J, self.x), Adjoint(None, False)
            if flipped is not None:
                other = dataclasses.replace(solver, M=adjoint.of_square(self.M, self.x) or self.M)
                solve = solve_with(Scaled(flipped, columns, rows), other)
                backward = Adjoint(solve, not getattr(flipped, "by_rule", False))
        return Linearised(product, solve_with(product, solver), backward, renewed)


def at_root(search: Search, equation: Equation, x: PyTree, info: Any) -> _AtRoot:
    x = precision.widen(x)
    fixed, at = lax.stop_gradient((equation, x))
    M, scales = search.plan.preconditioner(at), Scales(None, None)
    if M is None:
        ones = unit_scales(search.plan, at)
        scales = scales_at(search.plan, fixed.jacobian(at), at, ones, is_due=True, is_near=True)
    return _AtRoot(equation, x, M, scales, info)
