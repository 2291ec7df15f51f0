"""The iterate that a cycle proposes, and the measurements that the verdict rests on."""

from typing import NamedTuple

from jax import Array, lax

from jaxcg._core import draws, powers, precision, trees
from jaxcg._core.accuracy import at_most
from jaxcg._core.division import fraction
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine import conditioning, cycle, scaling, verdict
from jaxcg._linear.engine.problem import Problem
from jaxcg._linear.engine.system import Residual
from jaxcg._linear.engine.verdict import Accuracy, Ending, Standing

_UNWATCHED = 100  # the most error per weighted residual, where the method could not act on that
_NULL = 4  # a curvature this many times below the rounding of the diagonal is none


class Trial(NamedTuple):
    x: PyTree
    r: Residual
    residual_sums: list[Array]
    squares: list[Array]  # of x, of the correction, and of the cycle's late move
    quotient_sums: list[Array]
    per_peak: Array  # the vectors were scaled by this before `squares` were taken


def corrected(problem: Problem, x: PyTree, r: Residual, run: cycle.Run) -> Trial:
    """Add the cycle's correction to x, whose residual is r. All sums share one pass."""
    correction, late = trees.scale(run.cycle.unit, (run.end.state.x, run.late.vector))
    whole = trees.add(precision.widen(x), correction)
    new_x = precision.stored_like(whole, x)
    new_r = problem.system.residual(new_x)
    per_peak = powers.reciprocal(powers.unit_near(trees.max_abs(whole), whole))
    residual_sums, squares, quotient_sums = trees.grouped_dots(
        problem.residual_pairs(new_r),
        [(v, v) for v in trees.scale(per_peak, (whole, correction, late))],
        problem.quotient_pairs(correction, r),
    )
    return Trial(new_x, new_r, residual_sums, squares, quotient_sums, per_peak)


def assessed(
    problem: Problem, before: Standing, run: cycle.Run, trial: Trial, is_first: Array
) -> tuple[Ending, Accuracy, Array]:
    """Return how the cycle ended, the trial's accuracy, and the largest condition number so far."""
    demand, share = problem.demand, draws.random_share(trial.x)
    ending, accuracy = cycle.ending(run, is_first), _residuals(problem, before, run, trial)
    whole, correction, late = trial.squares
    moved = lax.sqrt(fraction(correction, whole))
    likely = run.late.likely_error(fraction(late, whole), run.end.state.rr)
    condition, is_null = before.condition, lax.full((), False, bool)
    if problem.rounding is not None:
        condition = conditioning.quotient(trial.quotient_sums, share, problem.rounding.margin)
        is_null = demand.eps * condition > _NULL * problem.rounding.margin
    if problem.method.is_hermitian:
        ending = verdict.with_drift(demand, before.accuracy, accuracy, ending, likely, is_null)
    if problem.rows is not None and problem.rows.is_from_entries:
        likely = lax.max(likely, _error_of_uneven_rows(problem, trial, accuracy.weighted))
    accuracy = verdict.with_error(before.accuracy, accuracy, ending, moved, likely, share)
    is_largest = ending.finished & (condition > before.condition)
    return ending, accuracy, lax.select(is_largest, condition, before.condition)


def _residuals(problem: Problem, before: Standing, run: cycle.Run, trial: Trial) -> Accuracy:
    """With the error of the iterate before. A residual far above the recurrence's is rounding."""
    plain, weighted = problem.residual_norms(trial.residual_sums)
    watched, old = scaling.watched_norm(problem, before), before.accuracy
    reduction = lax.sqrt(fraction(run.end.state.rr, run.cycle.first_rr))
    is_rounding = watched.of(plain, weighted) > 2 * reduction * watched.of(old.plain, old.weighted)
    return old._replace(plain=plain, weighted=weighted, is_rounding=is_rounding)


def _error_of_uneven_rows(problem: Problem, trial: Trial, weighted: Array) -> Array:
    """The error is at least ‖W r‖ / ‖x‖, which coupling hides if it makes W b far exceed x."""
    rows = problem.rows
    assert rows is not None
    units = trial.per_peak * powers.reciprocal(rows.per_weighted_unit)
    error = units * lax.sqrt(fraction(trial.residual_sums[1], trial.squares[0]))
    if problem.M is None:
        # The moves of x then say little about the rows that the plain residual overlooks.
        error = lax.max(error, weighted) * at_most(rows.overlooked / 10, _UNWATCHED)
    return lax.select(rows.is_uneven, error, lax.full_like(error, 0))
