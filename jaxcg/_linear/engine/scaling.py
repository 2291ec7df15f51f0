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
from jaxcg._linear.engine.problem import Norms, Problem
from jaxcg._linear.engine.system import Residual
from jaxcg._linear.engine.verdict import Standing
from jaxcg._linear.engine.weights import RowWeights, with_weighted_rows

_DOMINATED = 1e6  # from this `overlooked` on, a few rows make up all of b
_MARGIN = 1 / 8  # by which the first cycle then aims lower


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


def watched_norm(problem: Problem, norms: Norms) -> Array:
    """Return the norm that a cycle's own stands for, to within √2."""
    rows = problem.rows
    if problem.M is None or rows is None:
        return norms.plain
    both = lax.max(norms.plain, norms.weighted)
    return (
        both
        if rows.plain_misleads is None
        else lax.select(rows.plain_misleads, norms.weighted, both)
    )


def with_margin(problem: Problem, start: Standing) -> Standing:
    """Where a few rows make up b, loads on the others are small beside it in any norm. So the first
    cycle aims lower, to meet the modes that only they excite."""
    if problem.M is None or problem.rows is None:
        return start
    is_dominated = problem.rows.is_uneven & (problem.rows.overlooked > _DOMINATED)
    lower = jnp.maximum(_MARGIN * start.reduction, problem.demand.eps)
    return start._replace(reduction=lax.select(is_dominated, lower, start.reduction))


def row_weights(problem: Problem) -> PyTree:
    """Return those of the watched norm, or `None` if that is the plain one for any entries."""
    return _weights(problem.rows, _weight_factor(problem))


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
    norms, like = Norms(standing.accuracy.plain, standing.accuracy.weighted), problem.b.vector
    size = at_most(watched_norm(problem, norms) * problem.b_norm, 1)
    factor, per_boost = _weight_factor(problem), None
    if problem.rows is not None and factor is not None and problem.method.is_hermitian:
        # The rows of least size come near 1, or their share of rᴴM r would underflow.
        per_boost = 1 / jnp.clip(
            factor * problem.rows.largest, 1, precision.safe_range(like) ** 1.5
        )
        size *= per_boost
    residual_scale = powers.unit_near(size, like)
    # Under `vmap`, finished lanes come along for the others' cycles and must not prolong them.
    goal = lax.select(standing.is_running, standing.reduction**2, lax.full_like(size, 1))
    unit = residual_scale * problem.unit
    return _Factors(unit, powers.reciprocal(residual_scale), goal, factor, per_boost)


def _weight_factor(problem: Problem) -> Any:
    """Return the multiple of W that makes W b as long as b. It is zero for even rows."""
    rows = problem.rows
    if problem.M is None or rows is None:
        return None
    over = problem.b_norm * (problem.unit * rows.per_weighted_unit)
    return division.quotient_where(rows.is_uneven, over, rows.b_norm)


def _weights(rows: RowWeights | None, factor: Array | None) -> PyTree:
    if rows is None or factor is None:
        return None

    def with_plain(weights: Array) -> Array:
        both = jnp.maximum(weights, 1)
        if rows.plain_misleads is None:
            return both
        return jnp.where(rows.plain_misleads & (weights > 0), weights, both)

    return jax.tree.map(with_plain, trees.scale(factor, rows.vector))
