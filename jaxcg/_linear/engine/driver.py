"""The outline of a solve, for any recurrence.

A solve is a sequence of cycles. Each runs the recurrence on a rescaled residual, adds the
correction to x, and recomputes the residual from x. Most solves take one cycle.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core import draws, loops, reductions, scalars, trees
from jaxcg._core.info import History
from jaxcg._core.kernels import staged
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import Status, first_that_holds
from jaxcg._linear.engine import conditioning, cycle, outcome, scaling, trial, verdict
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.problem import Norms, Problem, posed
from jaxcg._linear.engine.recurrence import Recurrence, with_signs
from jaxcg._linear.engine.steps import Cycle
from jaxcg._linear.engine.system import Residual, System
from jaxcg._linear.engine.task import Outcome, Task
from jaxcg._linear.engine.trial import Trial
from jaxcg._linear.engine.verdict import Accuracy, Standing
from jaxcg._operators.convert import Product


class _LoopState(NamedTuple):
    """Vectors are in the caller's units."""

    x: PyTree
    r: Residual
    standing: Standing
    iterations: Array
    history: History | None
    by_product: PyTree


@jax.jit
@reductions.tuned()
def iterate(method: Recurrence, system: System, M: Product | None, task: Task) -> Outcome:
    problem = posed(method, system, M, task)
    start, is_warm = _start(problem)
    end = loops.unstacked_while_loop(
        lambda loop: loop.standing.is_running,
        lambda loop: _after_cycle(problem, loop, start.iterations),
        start,
    )
    if _may_negate(problem):
        end = _undone_if_indefinite(start, end)
    x, r, standing, k, history, by_product = end
    of_entries = staged(lambda x: conditioning.entries_error(problem, x), x)
    info, status = outcome.report(problem, standing, of_entries, k, history)
    return Outcome(
        x,
        info,
        reduction=standing.accuracy.weighted,
        worthless=staged(lambda x: outcome.is_worthless(problem, x, r, standing, k, status), x),
        is_warm=is_warm,
        signs=standing.signs,
        first_weights=None if method.is_hermitian else scaling.row_weights(problem),
        by_product=by_product,
        entries_error=of_entries,
    )


def _after_cycle(problem: Problem, before: _LoopState, first_k: Array) -> _LoopState:
    run = _run_cycle(problem, before)
    corrected = trial.corrected(problem, before.x, before.r, run)
    standing, kept = scalars.in_one_kernel(
        lambda: _judged(problem, before.standing, run, corrected, before.iterations == first_k)
    )
    x, r = trees.where(kept, (corrected.x, corrected.r), (before.x, before.r))
    history = _recorded(problem, run.end.history, lax.select(kept, run.end.k, np.int32(-1)), x, r)
    by_product = problem.method.by_product(run.end.state)
    by_product = trees.where(before.iterations == first_k, by_product, before.by_product)
    return _LoopState(x, r, standing, run.end.k, history, by_product)


def _run_cycle(problem: Problem, before: _LoopState) -> cycle.Run:
    method, task = problem.method, problem.task
    scaled = scaling.for_cycle(problem, before.standing, before.r)
    fixed = Cycle(
        method,
        scaled.A,
        scaled.M,
        task,
        x=before.x,
        unit=scaled.unit,
        first_k=before.iterations,
        first_rr=scaled.first_rr,
        goal=scaled.goal,
        weights=scaled.weights,
    )
    state = with_signs(method.start(scaled.A, scaled.M, *scaled.r), before.standing.signs)
    return cycle.run(fixed, state, before.history)


def _judged(
    problem: Problem, before: Standing, run: cycle.Run, corrected: Trial, is_first: Array
) -> tuple[Standing, Array]:
    """Return the new standing, and whether the trial is kept."""
    method = problem.method
    ending, accuracy = trial.assessed(problem, before, run, corrected, is_first)
    kept, accuracy, status, reduction = verdict.decided(
        problem.demand, before.accuracy, accuracy, ending, method.progress, method.is_hermitian
    )
    after = Standing(accuracy, status, reduction, before.signs)
    if _may_negate(problem):
        after = verdict.negated_if_concave(before, after, run.end.state, run.end.k)
    return after, kept


def _may_negate(problem: Problem) -> bool:
    return problem.method.needs_definite and not problem.task.is_opening


def _undone_if_indefinite(start: _LoopState, end: _LoopState) -> _LoopState:
    """Steps along negative curvature lead uphill, unless all of A is negative."""
    status, signs = end.standing.status, end.standing.signs
    bad_A, bad_M = int(Status.NOT_POSITIVE_DEFINITE), int(Status.BAD_PRECONDITIONER)
    is_indefinite = (signs.A < 0) & ((status == bad_A) | (status == bad_M))
    first_status = first_that_holds((signs.M < 0, bad_M), otherwise=bad_A)
    # Nothing reads the residual of a failed solve, so the first one need not be kept.
    undone = start._replace(r=end.r, standing=start.standing._replace(status=first_status))
    return trees.where(is_indefinite, undone, end)


def _start(problem: Problem) -> tuple[_LoopState, Array]:
    """Return the first state, and whether it is at x0."""
    task, x, r = problem.task, problem.system.zero(), problem.b
    if task.x0 is None:
        standing, is_warm = scalars.in_one_kernel(lambda: _first_standing(problem, None, None))
    else:
        given, is_finite = problem.system.residual(task.x0), trees.all_finite(task.x0)
        sums = trees.with_dots(problem.residual_pairs(given))
        standing, is_warm = scalars.in_one_kernel(lambda: _first_standing(problem, sums, is_finite))
        x, r = trees.where(is_warm, (task.x0, given), (x, r))
    k: Any = np.int32(0)
    history = histories.empty(task.recording, x, problem.method.is_lanczos)
    if task.earlier is not None:
        k, history = task.earlier[:2]
    history = _recorded(problem, history, k, x, r)
    return _LoopState(x, r, standing, k, history, problem.method.by_product(None)), is_warm


def _first_standing(
    problem: Problem, squares_at_x0: Norms | None, x0_is_finite: Any
) -> tuple[Standing, Array]:
    b_norm, demand = problem.b_norm, problem.demand
    at_zero = lax.select(lax.is_finite(b_norm), lax.sign(b_norm), b_norm)
    is_warm = no = lax.full((), False, bool)
    accuracy = Accuracy(at_zero, at_zero, error=at_zero, is_guess=~no, is_rounding=no)
    if squares_at_x0 is not None:
        at_x0 = _accuracy_at_x0(problem, problem.residual_norms(squares_at_x0))
        # Rounding in a start this far off would swamp the solution, as it would when b is zero.
        is_warm = (demand.eps * at_x0.plain < at_zero) | ~x0_is_finite
        accuracy = trees.where(is_warm, at_x0, accuracy)
    standing = verdict.at_start(
        demand, accuracy, b_norm == 0, is_warm, draws.random_share(problem.b.vector)
    )
    return scaling.with_margin(problem, standing), is_warm


def _accuracy_at_x0(problem: Problem, norms: Norms) -> Accuracy:
    earlier, condition = problem.task.earlier, problem.task.assumed_condition
    error, is_rounding = norms.weighted, lax.full((), False, bool)
    if earlier is not None:
        # If that method claimed to have finished, what is left of the residual is its rounding.
        error, is_rounding = lax.max(error, earlier.error), earlier.claimed
    accuracy = Accuracy(*norms, error, error == norms.weighted, is_rounding)
    if condition is None:
        return accuracy
    return verdict.with_assumed_error(problem.demand, accuracy, condition)


def _recorded(
    problem: Problem, history: History | None, k: Array, x: PyTree, r: Residual
) -> History | None:
    if history is None:
        return None
    vector = trees.scale(problem.per_unit, r.vector)
    return histories.record_point(history, k, x, vector, trees.dot(vector, vector), problem.unit)
