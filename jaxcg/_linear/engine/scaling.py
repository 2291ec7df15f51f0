"""The units that a cycle iterates in, and the norm that it watches.

Rescaling keeps a late cycle's inner products as far from underflow as the first one's. With an M,
the cycle watches a norm that bounds both the plain and the weighted residual. Without one a method
cannot act on rows of other sizes, so it is spared that cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, powers, precision, scalars, trees
from jaxcg._core.accuracy import at_most
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.problem import Problem
from jaxcg._linear.engine.system import Residual
from jaxcg._linear.engine.verdict import Standing
from jaxcg._linear.engine.weights import RowWeights, with_weighted_rows

_DOMINATED, _MARGIN = 1e6, 1 / 8


class WatchedNorm(NamedTuple):
    """The larger of the plain norm and `balance` times the weighted one, to within √2."""

    rows: RowWeights | None = None
    balance: Any = None

    def of(self, plain: Array, weighted: Array) -> Array:
        if self.rows is None:
            return plain
        both = lax.max(plain, self.balance * weighted)
        if self.rows.plain_misleads is None:
            return both
        return lax.select(self.rows.plain_misleads, self.balance * weighted, both)


class Scaled(NamedTuple):
    """The system that a cycle solves."""

    A: Any
    M: Any
    r: Residual
    unit: Array  # of its vectors, in the caller's units
    weights: PyTree  # of the residual in the test for the goal, or `None`
    first_rr: Array
    goal: Array  # the rᴴr at which the cycle ends


class _Factors(NamedTuple):
    unit: Array
    of_residual: Array  # takes it from the problem's unit to the cycle's
    of_first_rr: Array  # gives the goal
    of_weights: Any  # gives those of the watched norm
    per_boost: Any  # undoes, in that norm, the part of `of_residual` that serves the small rows


def watched_norm(problem: Problem, standing: Standing) -> WatchedNorm:
    """Both residuals are to fall by the same factor, but neither far below the tolerance."""
    if problem.M is None or problem.rows is None:
        return WatchedNorm()
    least = division.fraction(problem.demand.tolerance, standing.reduction)
    plain, weighted = (lax.max(norm, least) for norm in standing.accuracy[:2])
    return WatchedNorm(problem.rows, division.fraction(plain, weighted))


def with_margin(problem: Problem, start: Standing) -> Standing:
    """Where a few rows make up b, loads on the others are small beside it in any norm. So the first
    cycle aims lower, to meet the modes that only they excite."""
    if problem.M is None or problem.rows is None:
        return start
    is_dominated = problem.rows.is_uneven & (problem.rows.overlooked > _DOMINATED)
    lower = jnp.maximum(_MARGIN * start.reduction, problem.demand.eps)
    return start._replace(reduction=lax.select(is_dominated, lower, start.reduction))


def row_weights(problem: Problem, standing: Standing) -> PyTree:
    """Those of the watched norm, or `None` if that is the plain one for any entries."""
    factor = _weight_factor(problem, watched_norm(problem, standing))
    return _weights(problem.rows, factor)


def for_cycle(problem: Problem, standing: Standing, r: Residual) -> Scaled:
    A, M = problem.system.A, problem.M
    factors = scalars.in_one_kernel(lambda: _factors(problem, standing))
    r, weights = trees.scale(problem.per_unit, r), _weights(problem.rows, factors.of_weights)
    if weights is not None and problem.method.is_hermitian:
        weights = trees.scale(factors.per_boost, weights)
    elif weights is not None:
        # These methods minimise the residual, so they must iterate on the weighted rows.
        A, M = with_weighted_rows(A, M, weights)
        r, weights = Residual(trees.weighted(weights, r.vector)), None
    r = trees.scale(factors.of_residual, r)
    first_rr = trees.dot(*[trees.weighted(weights, r.vector)] * 2)
    return Scaled(A, M, r, factors.unit, weights, first_rr, factors.of_first_rr * first_rr)


def _factors(problem: Problem, standing: Standing) -> _Factors:
    norm, like = watched_norm(problem, standing), problem.b.vector
    size = at_most(norm.of(*standing.accuracy[:2]) * problem.b_norm, 1)
    factor, per_boost = _weight_factor(problem, norm), None
    if norm.rows is not None and problem.method.is_hermitian:
        # The rows of least size come near 1, or their share of rᴴM r would underflow.
        per_boost = 1 / jnp.clip(factor * norm.rows.largest, 1, precision.safe_range(like) ** 1.5)
        size *= per_boost
    residual_scale = powers.unit_near(size, like)
    # Under `vmap`, finished lanes come along for the others' cycles and must not prolong them.
    goal = lax.select(standing.is_running, standing.reduction**2, lax.full_like(size, 1))
    unit = residual_scale * problem.unit
    return _Factors(unit, powers.reciprocal(residual_scale), goal, factor, per_boost)


def _weight_factor(problem: Problem, norm: WatchedNorm) -> Any:
    """The multiple of W that the norm stands for. It is zero for even rows."""
    if norm.rows is None:
        return None
    over = norm.balance * problem.b_norm * (problem.unit * norm.rows.per_weighted_unit)
    return division.quotient_where(norm.rows.is_uneven, over, norm.rows.b_norm)


def _weights(rows: RowWeights | None, factor: Array | None) -> PyTree:
    if rows is None or factor is None:
        return None

    def with_plain(weights: Array) -> Array:
        both = jnp.maximum(weights, 1)
        if rows.plain_misleads is None:
            return both
        return jnp.where(rows.plain_misleads & (weights > 0), weights, both)

    return jax.tree.map(with_plain, trees.scale(factor, rows.vector))
