"""The outline of a solve, for any recurrence.

A solve is a sequence of cycles. Each runs the recurrence on a rescaled residual, adds the
correction to x, and recomputes the residual from x. Most solves take one cycle.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core import loops, reductions, scalars, trees
from jaxcg._core.info import History
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine import cycle, outcome, scaling, trial, verdict
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.problem import Problem, posed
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
    x, r, standing, k, history, by_product = loops.unstacked_while_loop(
        lambda loop: loop.standing.is_running,
        lambda loop: _after_cycle(problem, loop, loop.iterations == start.iterations),
        start,
    )
    info, status = outcome.report(problem, x, standing, k, history)
    return Outcome(
        x,
        info,
        standing.accuracy.weighted,
        outcome.is_worthless(problem, x, r, standing, k, status),
        is_warm,
        standing.signs,
        None if method.is_hermitian else scaling.row_weights(problem, start.standing),
        by_product,
    )


def _after_cycle(problem: Problem, before: _LoopState, is_first: Array) -> _LoopState:
    run = _run_cycle(problem, before)
    corrected = trial.corrected(problem, before.x, before.r, run)
    standing, kept, undone = scalars.in_one_kernel(
        lambda: _judged(problem, before.standing, run, corrected, is_first)
    )
    x, r = trees.where(kept, (corrected.x, corrected.r), (before.x, before.r))
    k, history = run.end.k, run.end.history
    if undone is not None:
        k, history = trees.where(undone, (before.iterations, before.history), (k, history))
    history = _recorded(problem, history, lax.select(kept, k, np.int32(-1)), x, r)
    by_product = trees.where(is_first, problem.method.by_product(run.end.state), before.by_product)
    return _LoopState(x, r, standing, k, history, by_product)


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
) -> tuple[Standing, Array, Array | None]:
    """Return the new standing, whether the trial is kept, and whether the cycle is taken back."""
    method = problem.method
    ending, accuracy, condition = trial.assessed(problem, before, run, corrected, is_first)
    kept, accuracy, status, reduction = verdict.decided(
        problem.demand, before.accuracy, accuracy, ending, method.progress, method.is_hermitian
    )
    after = Standing(accuracy, status, reduction, condition, before.signs)
    if not method.needs_definite or problem.task.is_opening:
        return after, kept, None
    after = verdict.negated_if_concave(before, after, run.end.state, run.end.k)
    after, undone = verdict.undone_if_indefinite(before, after)
    return after, kept & ~undone, undone


def _start(problem: Problem) -> tuple[_LoopState, Array]:
    """Return the first state, and whether it is at x0."""
    task, x, r = problem.task, problem.system.zero(), problem.b
    if task.x0 is None:
        standing, is_warm = scalars.in_one_kernel(lambda: _first_standing(problem, None, None))
    else:
        given, is_finite = problem.system.residual(task.x0), trees.all_finite(task.x0)
        sums = trees.dots(*problem.residual_pairs(given))
        standing, is_warm = scalars.in_one_kernel(lambda: _first_standing(problem, sums, is_finite))
        x, r = trees.where(is_warm, (task.x0, given), (x, r))
    k: Any = np.int32(0)
    history = histories.empty(task.recording, x, problem.method.is_lanczos)
    if task.earlier is not None:
        k, history = task.earlier[:2]
    history = _recorded(problem, history, k, x, r)
    return _LoopState(x, r, standing, k, history, problem.method.by_product(None)), is_warm


def _first_standing(
    problem: Problem, sums_at_x0: list[Array] | None, x0_is_finite: Any
) -> tuple[Standing, Array]:
    b_norm, earlier, condition = (
        problem.b_norm,
        problem.task.earlier,
        problem.task.assumed_condition,
    )
    at_zero = lax.select(lax.is_finite(b_norm), lax.sign(b_norm), b_norm)
    is_warm = no = lax.full((), False, bool)
    accuracy = Accuracy(at_zero, at_zero, error=at_zero, is_guess=~no, is_rounding=no)
    if sums_at_x0 is not None:
        plain, weighted = problem.residual_norms(sums_at_x0)
        error = weighted if earlier is None else lax.max(weighted, earlier.error)
        is_rounding = no if earlier is None else earlier.claimed
        given = Accuracy(plain, weighted, error, error == weighted, is_rounding)
        if condition is not None:
            given = verdict.with_assumed_error(problem.demand, given, condition)
        # Rounding in a start this far off would swamp the solution, as it would when b is zero.
        is_warm = (problem.demand.eps * plain < at_zero) | ~x0_is_finite
        accuracy = trees.where(is_warm, given, accuracy)
    standing = verdict.at_start(problem.demand, accuracy, b_norm == 0, earlier and earlier.claimed)
    if condition is not None:
        standing = verdict.with_measuring_step(problem.demand, standing, is_warm)
    return scaling.with_margin(problem, standing), is_warm


def _recorded(
    problem: Problem, history: History | None, k: Array, x: PyTree, r: Residual
) -> History | None:
    if history is None:
        return None
    vector = trees.scale(problem.per_unit, r.vector)
    return histories.record_point(history, k, x, vector, trees.dot(vector, vector), problem.unit)
