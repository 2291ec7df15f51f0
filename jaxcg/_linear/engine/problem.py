"""A system and a task, in the units and norms that the driver measures in."""

from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxcg._core import division, precision, scalars, trees
from jaxcg._core.accuracy import allowed_error
from jaxcg._linear.engine import weights
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.system import Residual, System
from jaxcg._linear.engine.task import Task
from jaxcg._linear.engine.verdict import Demand
from jaxcg._operators.convert import Product


class Norms(NamedTuple):
    """Of a residual r: those of r and of W r, their squares, or the `Pair`s that give those."""

    plain: Any
    weighted: Any


class Problem(NamedTuple):
    """What stays fixed during a solve."""

    method: Recurrence
    system: System
    M: Product | None
    task: Task
    b: Residual
    unit: Array  # a power of two near b's largest entry
    per_unit: Array
    b_norm: Array  # in that unit
    rows: weights.RowWeights | None
    demand: Demand

    def residual_pairs(self, r: Residual) -> Norms:
        """Return the `Pair`s for `residual_norms`."""
        return _residual_pairs(self.per_unit, self.rows, r)

    def residual_norms(self, squares: Norms) -> Norms:
        """Return both norms relative to those of b. Where b is zero they are huge."""
        plain = division.fraction(lax.sqrt(squares.plain), self.b_norm)
        if self.rows is None:
            return Norms(plain, plain)
        weighted = lax.sqrt(squares.weighted) / self.rows.b_norm
        return Norms(plain, lax.select(self.rows.is_uneven, weighted, plain))


def _residual_pairs(per_unit: Array, rows: weights.RowWeights | None, r: Residual) -> Norms:
    plain = trees.square(trees.scale(per_unit, r.vector))
    return Norms(plain, rows and trees.square(rows.applied(r.vector)))


def posed(method: Recurrence, system: System, M: Product | None, task: Task) -> Problem:
    b, (rtol, atol, _) = system.residual(None), task.stopping
    unit, per_unit, rows = weights.unit_and_weights(method, system, M, b.vector)
    squares = trees.with_dots(_residual_pairs(per_unit, rows, b))

    def derived() -> tuple[Any, ...]:
        norms = jax.tree.map(lax.sqrt, squares)
        tolerance = division.fraction(lax.max(rtol * norms.plain, atol * per_unit), norms.plain)
        return norms, tolerance, allowed_error(tolerance)

    norms, tolerance, allowed = scalars.in_one_kernel(derived)
    rows = rows and rows._replace(b_norm=norms.weighted)
    demand = Demand(tolerance, allowed, precision.epsilon(system.zero()))
    return Problem(method, system, M, task, b, unit, per_unit, norms.plain, rows, demand)
