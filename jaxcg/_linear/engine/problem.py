"""A system and a task, in the units and norms that the driver measures in."""

from typing import Any, NamedTuple

from jax import Array, lax

from jaxcg._core import division, draws, precision, scalars, trees
from jaxcg._core.accuracy import allowed_error
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine import conditioning, weights
from jaxcg._linear.engine.conditioning import Pairs
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.system import Residual, System
from jaxcg._linear.engine.task import Task
from jaxcg._linear.engine.verdict import Demand
from jaxcg._operators.convert import Product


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
    rounding: conditioning.Rounding | None  # of the entries of A, if they are known

    def residual_pairs(self, r: Residual) -> Pairs:
        """The vectors whose inner products `residual_norms` takes."""
        return _residual_pairs(self.per_unit, self.rows, r)

    def residual_norms(self, sums: list[Array]) -> tuple[Array, Array]:
        """The plain and the weighted one, relative to those of b. Where b is zero they are huge."""
        plain = division.fraction(lax.sqrt(sums[0]), self.b_norm)
        if self.rows is None:
            return plain, plain
        return plain, lax.select(self.rows.is_uneven, lax.sqrt(sums[1]) / self.rows.b_norm, plain)

    def quotient_pairs(self, d: PyTree, image: Residual) -> Pairs:
        """The vectors whose inner products `conditioning.quotient` takes, where `image` is A d."""
        rows = self.rows
        row_weights = rows and (
            rows.vector if self.method.is_hermitian else rows.or_ones(self.unit)
        )
        d, vector = trees.scale(self.per_unit, (d, image.vector))
        return conditioning.quotient_pairs(
            self.method, self.system.diagonal, row_weights, d, vector
        )


def _residual_pairs(per_unit: Array, rows: weights.RowWeights | None, r: Residual) -> Pairs:
    plain = trees.scale(per_unit, r.vector)
    return [(v, v) for v in ([plain] if rows is None else [plain, rows.applied(r.vector)])]


def posed(method: Recurrence, system: System, M: Product | None, task: Task) -> Problem:
    zero, b, (rtol, atol, _) = system.zero(), system.residual(None), task.stopping
    unit, per_unit, rows = weights.unit_and_weights(method, system, M, b.vector)
    sums, roundings = trees.grouped_dots(
        _residual_pairs(per_unit, rows, b), conditioning.rounding_pairs(system.A, system.diagonal)
    )

    def derived() -> tuple[Any, ...]:
        norm, share = lax.sqrt(sums[0]), draws.random_share(zero)
        tolerance = division.fraction(lax.max(rtol * norm, atol * per_unit), norm)
        rounding = conditioning.relative_rounding(roundings, share) if roundings else None
        return norm, rows and lax.sqrt(sums[1]), tolerance, allowed_error(tolerance), rounding

    norm, weighted_norm, tolerance, allowed, rounding = scalars.in_one_kernel(derived)
    rows = rows and rows._replace(b_norm=weighted_norm)
    demand = Demand(tolerance, allowed, precision.epsilon(zero))
    return Problem(method, system, M, task, b, unit, per_unit, norm, rows, demand, rounding)
