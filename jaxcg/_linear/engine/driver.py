"""Restarts and statuses, around any recurrence.

A solve is a sequence of cycles. Each runs the recurrence on a rescaled residual, adds the correction
to x, and recomputes the residual from x. `verdict.py` judges the result. Most solves take one cycle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import loops, reductions, scalars, trees
from jaxcg._core.info import NO_DIGIT, History, Inaccuracy, Info, inaccuracy
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._core.trees import PyTree, fraction
from jaxcg._linear.engine import conditioning, cycle, verdict, weights
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.late_move import LateMove
from jaxcg._linear.engine.problem import Problem, Task, posed
from jaxcg._linear.engine.recurrence import Recurrence, Signs, with_signs
from jaxcg._linear.engine.system import Residual, System
from jaxcg._linear.engine.verdict import Accuracy
from jaxcg._operators.convert import Product

_NULL = 4  # a curvature this many times below the rounding of the diagonal is none
_UNWATCHED = 100  # the error per weighted residual, where the method could not act on that


class Outcome(NamedTuple):
    x: PyTree
    info: Info
    reduction: Array  # ‖W r‖ / ‖W b‖
    worthless: Array  # it broke down, ran away, or ended with no correct digit
    is_warm: Array  # it started from x0
    signs: Signs
    first_weights: PyTree  # of the rows, if the method's own steps depended on them
    by_product: PyTree


class _Standing(NamedTuple):
    """The scalars that one cycle leaves to the next."""

    accuracy: Accuracy
    status: Array
    reduction: Array  # of the residual, at which the next cycle ends
    condition: Array  # the largest that a correction has shown
    signs: Signs


class _LoopState(NamedTuple):
    """Vectors are in the caller's units."""

    x: PyTree
    r: Residual
    standing: _Standing
    iterations: Array
    history: History | None
    by_product: PyTree


class _Scaling(NamedTuple):
    unit: Array  # of the cycle's vectors, in the caller's units
    per_residual_scale: Array  # takes a residual there from the problem's unit
    goal: Array  # the share of the first rᴴr at which it ends
    weight_factor: Any
    per_boost: Any


class _Run(NamedTuple):
    cycle: cycle.Cycle
    first_rr: Array
    end: cycle.LoopState
    late: LateMove


class _Trial(NamedTuple):
    """The corrected iterate, and the inner products that it is judged by."""

    x: PyTree
    r: Residual
    per_peak: Array  # the scale of the squares
    residual_sums: list[Array]
    squares: list[Array]  # of x, of the correction, and of its part since the landmark
    quotient_sums: list[Array]


@jax.jit
@reductions.tuned()
def iterate(method: Recurrence, system: System, M: Product | None, task: Task) -> Outcome:
    problem = posed(method, system, M, task)
    start, is_warm = _start(problem)
    end = loops.unstacked_while_loop(
        lambda loop: loop.standing.status == RUNNING,
        lambda loop: _after_cycle(problem, loop, loop.iterations == start.iterations),
        start,
    )
    info, status = _report(problem, end)
    worthless, (accuracy, *_, signs) = _is_worthless(problem, end, status), end.standing
    first_weights, norm = None, _norm_of_cycle(problem, start.standing)
    if norm.rows is not None and not method.is_hermitian:
        first_weights = norm.weights(norm.factor(problem.b_norm, problem.unit))
    return Outcome(
        end.x, info, accuracy.weighted, worthless, is_warm, signs, first_weights, end.by_product
    )


def _start(problem: Problem) -> tuple[_LoopState, Array]:
    """Return the first state, and whether it is at x0."""
    task, demand, x, r = problem.task, problem.demand, problem.system.zero(), problem.b
    one, no, k = lax.full_like(problem.b_norm, 1), lax.full((), False, bool), np.int32(0)
    plain = lax.select(lax.is_finite(problem.b_norm), lax.sign(problem.b_norm), problem.b_norm)
    accuracy, is_warm = Accuracy(plain, plain, plain, ~no, no), no
    if task.x0 is not None:
        given = _given_start(problem)
        # Rounding in a start this far off would swamp the solution, as it would when b is zero.
        is_warm = (demand.eps * given[2].plain < plain) | ~trees.all_finite(task.x0)
        x, r, accuracy = trees.where(is_warm, given, (x, r, accuracy))
    history = histories.empty(task.recording, x, problem.method.is_lanczos)
    if task.earlier is not None:
        k, history = task.earlier[:2]

    def first_standing() -> _Standing:
        reduction = verdict.needed_reduction(demand, accuracy)
        if task.earlier is not None:
            is_later = task.earlier.claimed | (reduction >= 1)
            reduction = lax.select(is_later, verdict.next_reduction(demand, accuracy), reduction)
        # A zero b gets a cycle of no steps. Its product exposes a function that holds b itself.
        status = first_that_holds(
            (~lax.is_finite(accuracy.plain), Status.NON_FINITE),
            (verdict.is_met(demand, accuracy) & (plain != 0), Status.CONVERGED),
        )
        return _Standing(accuracy, status, reduction, one, Signs(one, one))

    history, standing = _recorded(problem, history, k, x, r), first_standing()
    return _LoopState(x, r, standing, k, history, problem.method.by_product(None)), is_warm  # type: ignore[arg-type]


def _given_start(problem: Problem) -> tuple[PyTree, Residual, Accuracy]:
    x0, earlier = problem.task.x0, problem.task.earlier
    r = problem.system.residual(x0)
    plain, weighted = problem.residual_norms(trees.dots(*problem.residual_pairs(r)))
    yes = lax.full_like(plain, True, bool)
    if earlier is None:
        return x0, r, Accuracy(plain, weighted, weighted, yes, ~yes)
    error = lax.max(weighted, earlier.error)
    return x0, r, Accuracy(plain, weighted, error, error == weighted, earlier.claimed)


def _after_cycle(problem: Problem, before: _LoopState, is_first: Array) -> _LoopState:
    run = _run_cycle(problem, before)
    trial = _corrected(problem, before, run)
    standing, kept, undone = scalars.in_one_kernel(
        lambda: _judged(problem, before.standing, run, trial, is_first)
    )
    x, r = trees.where(kept, (trial.x, trial.r), (before.x, before.r))
    k, history = run.end.k, run.end.history
    if undone is not None:
        k, history = trees.where(undone, (before.iterations, before.history), (k, history))
    history = history and _recorded(problem, history, lax.select(kept, k, np.int32(-1)), x, r)
    by_product = trees.where(is_first, problem.method.by_product(run.end.state), before.by_product)
    return _LoopState(x, r, standing, k, history, by_product)


def _norm_of_cycle(problem: Problem, standing: _Standing) -> weights.CycleNorm:
    """Without M a method cannot act on rows of other sizes, so it is spared watching them."""
    if problem.M is None or problem.rows is None:
        return weights.CycleNorm()
    least = fraction(problem.demand.tolerance, standing.reduction)
    return weights.for_cycle(problem.rows, *standing.accuracy[:2], least)


def _scaling(problem: Problem, standing: _Standing) -> _Scaling:
    """Rescaling keeps a late cycle's inner products as far from underflow as the first one's."""
    norm, factor, boost = _norm_of_cycle(problem, standing), None, None
    size = trees.at_most(norm.of(*standing.accuracy[:2]) * problem.b_norm, 1)
    if norm.rows is not None:
        factor = norm.factor(problem.b_norm, problem.unit)
        if problem.method.is_hermitian:
            # The rows of least size come near 1, or their share of rᴴM r would underflow.
            most = trees.safe_range(problem.b.vector) ** 1.5
            boost = jnp.clip(factor * norm.rows.largest, 1, most)
            size /= boost
    residual_scale = trees.unit_near(size, problem.b.vector)
    # Under `vmap`, finished lanes come along for the others' cycles and must not prolong them.
    goal = lax.select(standing.status == RUNNING, standing.reduction**2, lax.full_like(size, 1))
    unit = residual_scale * problem.unit
    return _Scaling(
        unit, trees.reciprocal(residual_scale), goal, factor, None if boost is None else 1 / boost
    )


def _run_cycle(problem: Problem, before: _LoopState) -> _Run:
    method, task, A, M = problem.method, problem.task, problem.system.A, problem.M
    scaling = scalars.in_one_kernel(lambda: _scaling(problem, before.standing))
    r, watched = trees.scale(problem.per_unit, before.r), None
    if scaling.weight_factor is not None:
        watched = _norm_of_cycle(problem, before.standing).weights(scaling.weight_factor)
        if method.is_hermitian:
            watched = trees.scale(scaling.per_boost, watched)
        else:
            A, M = weights.with_weighted_rows(A, M, watched)
            r, watched = Residual(trees.weighted(watched, r.vector)), None
    r = trees.scale(scaling.per_residual_scale, r)
    first_rr = trees.dot(*[trees.weighted(watched, r.vector)] * 2)
    fixed = cycle.Cycle(
        *(method, A, M, watched, scaling.goal * first_rr, before.x, scaling.unit),
        *(before.iterations, task.stopping.maxiter, task.observer, task.check_every),
    )
    state = with_signs(method.start(A, M, *r), before.standing.signs)
    return _Run(fixed, first_rr, *cycle.run(fixed, state, before.history))


def _corrected(problem: Problem, before: _LoopState, run: _Run) -> _Trial:
    system, d = problem.system, run.end.state.x
    correction, recent = trees.scale(run.cycle.unit, (d, run.late.vector))
    whole = trees.add(trees.widen(before.x), correction)
    x = trees.cast_like(whole, before.x)
    r = system.residual(x)
    per_peak = trees.reciprocal(trees.unit_near(trees.max_abs(whole), whole))
    sums = trees.grouped_dots(
        problem.residual_pairs(r),
        [(v, v) for v in trees.scale(per_peak, (whole, correction, recent))],
        _quotient_pairs(problem, correction, before.r),
    )
    return _Trial(x, r, per_peak, *sums)


def _quotient_pairs(problem: Problem, d: PyTree, image: Residual) -> conditioning.Pairs:
    method, diagonal = problem.method, problem.system.diagonal
    row_weights = None if method.is_hermitian else weights.if_uneven(problem.rows, problem.unit)
    d, image = trees.scale(problem.per_unit, (d, image.vector))
    return conditioning.quotient_pairs(method, diagonal, row_weights, d, image)


def _judged(
    problem: Problem, before: _Standing, run: _Run, trial: _Trial, is_first: Array
) -> tuple[_Standing, Array, Array | None]:
    """Return the new standing, whether the trial replaces the iterate, and whether the cycle is undone."""
    method, demand, share = problem.method, problem.demand, trees.random_share(trial.x)
    ending = cycle.ending(run.cycle, run.end, run.first_rr, is_first)
    accuracy = _residuals(problem, before, run, trial)
    moved, late = _moves(problem, run, trial)
    shown = conditioning.quotient(trial.quotient_sums, share) if trial.quotient_sums else 0 * moved
    if method.is_hermitian:
        is_null = demand.eps * shown > _NULL
        ending = verdict.with_drift(demand, before.accuracy, accuracy, ending, late, is_null)
    if problem.rows is not None and problem.rows.is_from_entries:
        late = lax.max(late, _backward_error(problem, trial))
    accuracy = verdict.with_error(before.accuracy, accuracy, ending, moved, late, share)
    kept, accuracy, status, reduction = verdict.decided(
        demand, before.accuracy, accuracy, ending, method.progress, method.is_hermitian
    )
    condition = lax.select(ending.finished & (shown > before.condition), shown, before.condition)
    after = _Standing(accuracy, status, reduction, condition, before.signs)
    if not method.needs_definite or problem.task.is_opening:
        return after, kept, None
    after, undone = _undone_if_indefinite(before, _negated_if_concave(before, after, run.end))
    return after, kept & ~undone, undone


def _residuals(problem: Problem, before: _Standing, run: _Run, trial: _Trial) -> Accuracy:
    """The trial's. One that is far above the recurrence's own is rounding."""
    norms, watched = problem.residual_norms(trial.residual_sums), _norm_of_cycle(problem, before).of
    claimed = lax.sqrt(fraction(run.end.state.rr, run.first_rr)) * watched(*before.accuracy[:2])
    return Accuracy(*norms, *before.accuracy[2:4], is_rounding=watched(*norms) > 2 * claimed)


def _moves(problem: Problem, run: _Run, trial: _Trial) -> tuple[Array, Array]:
    """Return how far the cycle moved x, and the error that its last steps make likely."""
    whole, correction, late = trial.squares
    likely = run.late.likely_error(fraction(late, whole), run.end.state.rr)
    return lax.sqrt(fraction(correction, whole)), likely


def _backward_error(problem: Problem, trial: _Trial) -> Array:
    """‖W r‖ / ‖x‖ for uneven rows. Coupling can make W b far larger than x, and so hide it."""
    assert problem.rows is not None
    units = trial.per_peak * trees.reciprocal(problem.rows.per_unit)
    error = units * lax.sqrt(fraction(trial.residual_sums[1], trial.squares[0]))
    return lax.select(problem.rows.is_uneven, error, lax.full_like(error, 0))


def _negated_if_concave(before: _Standing, after: _Standing, end: cycle.LoopState) -> _Standing:
    """If the very first curvature is negative, start again in the hope that all of it is."""
    of_A, of_M = before.signs.A, end.state.inverse_rz  # which a breakdown leaves as a sign
    is_concave = (end.k == 0) & (of_A > 0) & (end.state.curvature < 0) & (of_M != 0)
    is_concave &= after.status != int(Status.NON_FINITE)
    status, reduction, signs = trees.where(
        is_concave,
        (before.status, before.reduction, Signs(-of_A, of_M)),
        (after.status, after.reduction, after.signs),
    )
    return after._replace(status=status, reduction=reduction, signs=signs)


def _undone_if_indefinite(before: _Standing, after: _Standing) -> tuple[_Standing, Array]:
    """Take back a cycle with the negative sign that broke down too, and return whether it did."""
    bad_A, bad_M = int(Status.NOT_POSITIVE_DEFINITE), int(Status.BAD_PRECONDITIONER)
    undone = (before.signs.A < 0) & ((after.status == bad_A) | (after.status == bad_M))
    status = first_that_holds((before.signs.M < 0, bad_M), otherwise=bad_A)
    accuracy, status, of_A = trees.where(
        undone,
        (before.accuracy, status, -before.signs.A),
        (after.accuracy, after.status, after.signs.A),
    )
    return after._replace(
        accuracy=accuracy, status=status, signs=after.signs._replace(A=of_A)
    ), undone


def _recorded(
    problem: Problem, history: History | None, k: Any, x: PyTree, r: Residual
) -> History | None:
    if history is None:
        return None
    vector = trees.scale(problem.per_unit, r.vector)
    return histories.record_point(history, k, x, vector, trees.dot(vector, vector), problem.unit)


def _report(problem: Problem, end: _LoopState) -> tuple[Info, Array]:
    """Return the `Info`, and the status of the solve whatever the sign of A."""
    (plain, weighted, error, *_), status, _, condition, signs = end.standing
    if problem.rounding is not None and problem.task.x0 is not None:
        # No correction was the whole of x.
        sums = trees.dots(*_quotient_pairs(problem, trees.widen(end.x), problem.b))
        condition = lax.max(condition, conditioning.quotient(sums, trees.random_share(end.x)))

    def fields() -> tuple[Array, ...]:
        total, causes = error, []
        if problem.rows is not None and problem.M is None:
            total = lax.select(problem.rows.is_uneven, error + _UNWATCHED * weighted, error)
            causes.append((problem.rows.is_uneven, Inaccuracy.UNEVEN_ROWS))
        if problem.rounding is not None:
            causes.insert(0, (condition * problem.rounding > total, Inaccuracy.ROUNDED_ENTRIES))
            total += condition * problem.rounding
        met = plain <= problem.demand.tolerance
        ending = first_that_holds((met, Status.CONVERGED), otherwise=status)
        negative = (signs.A < 0) & (ending != int(Status.NON_FINITE))
        return (
            ending,
            first_that_holds((negative, Status.NOT_POSITIVE_DEFINITE), otherwise=ending),
            plain * problem.b_norm * problem.unit,
            lax.select(total < 1, total, lax.full_like(total, 1)),
            trees.cast(first_that_holds((negative, ending)), np.int8),
            inaccuracy(total, problem.demand.allowed_error, *causes),
        )

    ending, shown, norm, estimate, negated, cause = scalars.in_one_kernel(fields)
    private = {"_negated": negated, "_inaccuracy": cause}
    return Info(
        shown, end.iterations, norm, end.history, error_estimate=estimate, **private
    ), ending


def _is_worthless(problem: Problem, end: _LoopState, status: Array) -> Array:
    (plain, _, error, *_), signs = end.standing.accuracy, end.standing.signs
    is_wrong = ~(error < NO_DIGIT) & ~(error <= problem.demand.allowed_error)
    is_astray = (end.iterations > 0) & (plain >= 1)
    if problem.method.needs_definite:
        # From zero, every method lowers the energy, and CG keeps x orthogonal to the residual.
        x = trees.scale(signs.A * problem.per_unit, trees.widen(end.x))
        xb, xr = (trees.dot(x, trees.scale(problem.per_unit, v.vector)) for v in (problem.b, end.r))
        is_astray &= ~(xb > 2 * lax.abs(xr)) if problem.method.is_lanczos else ~(xb > -xr)
    capped = status == int(Status.MAX_ITERATIONS)
    is_worthless = (status > int(Status.STAGNATED)) | lax.select(capped, is_astray, is_wrong)
    return is_worthless & (problem.b_norm != 0)
