"""The iterate that a cycle proposes, and the measurements that the verdict rests on."""

from typing import Any, NamedTuple

from jax import Array, lax

from jaxcg._core import draws, powers, precision, trees
from jaxcg._core.accuracy import at_most
from jaxcg._core.division import fraction
from jaxcg._core.pytrees import PyTree
from jaxcg._core.trees import Pair
from jaxcg._linear.engine import cycle, scaling, verdict
from jaxcg._linear.engine.problem import Norms, Problem
from jaxcg._linear.engine.system import Residual
from jaxcg._linear.engine.verdict import Accuracy, Demand, Ending, Standing

_UNWATCHED = 100  # the most error per weighted residual, where the method could not act on that
_ROUNDING = 2  # a residual this many times the recurrence's own is rounding
_NULL = 4  # a curvature this many times below the rounding of the diagonal is none


class Sums(NamedTuple):
    """The inner products of a trial. x, its correction d and the late move are in one unit."""

    residual: Norms
    x: Any
    correction: Any
    late: Any
    diagonal_energy: Any = None  # dᴴ|D| d, for a definite method on a matrix with the diagonal D
    energy: Any = None  # dᴴA d, likewise


class Trial(NamedTuple):
    x: PyTree
    r: Residual
    sums: Sums
    per_peak: Array  # the inverse of that unit


def corrected(problem: Problem, x: PyTree, r: Residual, run: cycle.Run) -> Trial:
    """Add the cycle's correction to x, whose residual is r. All sums share one pass."""
    correction, late = trees.scale(run.cycle.unit, (run.end.state.x, run.late.vector))
    total = trees.add(precision.widen(x), correction)
    new_x = precision.stored_like(total, x)
    new_r, diagonal = problem.system.residual(new_x), problem.system.diagonal
    per_peak = powers.reciprocal(powers.unit_near(trees.max_abs(total), total))
    squares = map(trees.square, trees.scale(per_peak, (total, correction, late)))
    pairs = Sums(problem.residual_pairs(new_r), *squares)
    if diagonal is not None and problem.method.needs_definite:
        d, image = trees.scale(problem.per_unit, (correction, r.vector))
        scaled = trees.weighted(trees.magnitudes(diagonal), d)
        pairs = pairs._replace(diagonal_energy=Pair(d, scaled), energy=Pair(d, image))
    return Trial(new_x, new_r, trees.with_dots(pairs), per_peak)


def assessed(
    problem: Problem, standing: Standing, run: cycle.Run, trial: Trial, is_first: Array
) -> tuple[Ending, Accuracy]:
    """Return how the cycle ended, and the trial's accuracy."""
    demand, before, sums = problem.demand, standing.accuracy, trial.sums
    ending = cycle.ending(run, standing, is_first, demand.eps)
    accuracy = _residuals(problem, before, run, sums)
    moved = lax.sqrt(fraction(sums.correction, sums.x))
    first_rr, rr, goal = run.cycle.first_rr, run.end.state.rr, run.cycle.goal
    late = run.late.likely_error(fraction(sums.late, sums.x), first_rr, rr, goal)
    if problem.method.is_hermitian:
        ending = verdict.with_drift(demand, before, accuracy, ending, late, _is_null(demand, sums))
    least = late
    if problem.task.assumed_condition is not None:
        least = lax.max(least, verdict.error_after_short_step(demand, before, ending, moved))
    if problem.rows is not None and problem.rows.is_from_entries:
        least = lax.max(least, _error_of_uneven_rows(problem, trial, accuracy.weighted))
    share = draws.random_share(trial.x)
    return ending, verdict.with_error(before, accuracy, ending, moved, least, share)


def _residuals(problem: Problem, before: Accuracy, run: cycle.Run, sums: Sums) -> Accuracy:
    """Return `before` with the trial's residuals. They may be only rounding."""
    new, old = problem.residual_norms(sums.residual), Norms(before.plain, before.weighted)
    new_square, old_square = (scaling.watched_norm(problem, v) ** 2 for v in (new, old))
    is_rounding = new_square * run.cycle.first_rr > _ROUNDING**2 * old_square * run.end.state.rr
    return before._replace(plain=new.plain, weighted=new.weighted, is_rounding=is_rounding)


def _is_null(demand: Demand, sums: Sums) -> Any:
    """Whether the correction has far less curvature than rounding the entries gives."""
    if sums.energy is None:
        return False
    return demand.eps * sums.diagonal_energy > _NULL * lax.abs(sums.energy)


def _error_of_uneven_rows(problem: Problem, trial: Trial, weighted: Array) -> Array:
    """The error is at least ‖W r‖ / ‖x‖, which coupling hides if it makes W b far exceed x."""
    rows = problem.rows
    assert rows is not None
    units = trial.per_peak * powers.reciprocal(rows.per_weighted_unit)
    error = units * lax.sqrt(fraction(trial.sums.residual.weighted, trial.sums.x))
    if problem.M is None:
        # The moves of x then say little about the rows that the plain residual overlooks.
        error = lax.max(error, weighted) * at_most(rows.overlooked / 10, _UNWATCHED)
    return lax.select(rows.is_uneven, error, lax.full_like(error, 0))
