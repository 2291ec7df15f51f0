"""What a cycle shows about the error of x, and what follows from it. All of this is on scalars.

docs/architecture.md states the principles. Residuals are relative to ‖b‖, and errors to ‖x‖.
"""

from typing import Any, NamedTuple

from jax import Array, lax

from jaxcg._core.accuracy import NO_DIGIT, at_most
from jaxcg._core.division import fraction
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._core.trees import where
from jaxcg._linear.engine.late_move import FALL
from jaxcg._linear.engine.recurrence import Signs, State

_UNMEASURED = 1000  # how far an unfinished cycle's error may lag behind its residual
_MEASURING_STEP = 1 / 16  # the reduction of a cycle that is run to find the error
_ROUNDINGS, _NEGLIGIBLE = 8, 1e-12
_GROWN = 4  # a residual that is rounding changes by less, unless x does
_WORTH_REPEATING = 1 / 8  # the reduction that a cycle must have reached before it ran off
_SHORT_AIM = 1 / 4  # that of a repeated cycle, at most


class Demand(NamedTuple):
    tolerance: Array  # on both residuals
    allowed_error: Array
    eps: float


class Accuracy(NamedTuple):
    """Of one iterate."""

    plain: Array  # ‖r‖, recomputed
    weighted: Array  # ‖W r‖, which does not depend on the rows' units
    error: Array
    is_guess: Array  # whether the error is only taken from the residual, for want of a measurement
    is_rounding: Array  # whether r is only the rounding of its own computation


class Ending(NamedTuple):
    """How a cycle ended."""

    is_first: Array
    took_steps: Array
    capped: Array
    finished: Array  # whether it went as far as it was asked to, or as rounding lets it
    fault: Array  # the status that says why the method gave up, or RUNNING
    is_refuted: Array  # whether that fault is certain
    ran_away: Array  # whether it may have spoilt the iterate
    lowest: Array  # the best reduction of the recurrence's residual
    aim: Array  # the reduction that it was to reach


class Standing(NamedTuple):
    """The scalars that one cycle leaves to the next."""

    accuracy: Accuracy
    status: Array
    reduction: Array  # of the residual, at which the next cycle ends
    condition: Array  # the largest that a correction has shown
    signs: Signs

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING


class Decision(NamedTuple):
    kept: Array  # whether the trial replaces the iterate
    accuracy: Accuracy
    status: Array
    reduction: Array


def is_met(demand: Demand, accuracy: Accuracy) -> Array:
    residual = lax.max(accuracy.plain, accuracy.weighted)
    return (residual <= demand.tolerance) & (accuracy.error <= demand.allowed_error)


def at_start(demand: Demand, accuracy: Accuracy, is_zero: Array, claimed: Array | None) -> Standing:
    """`claimed` is whether an earlier method, if there was one, believed that it had finished."""
    reduction, one = needed_reduction(demand, accuracy), lax.full_like(accuracy.plain, 1)
    if claimed is not None:
        is_restart = claimed | (reduction >= 1)
        reduction = lax.select(is_restart, next_reduction(demand, accuracy), reduction)
    # A zero b gets a cycle of no steps. Its product exposes a function that holds b itself.
    status = first_that_holds(
        (~lax.is_finite(accuracy.plain), Status.NON_FINITE),
        (is_met(demand, accuracy) & ~is_zero, Status.CONVERGED),
    )
    return Standing(accuracy, status, reduction, one, Signs(one, one))


def with_assumed_error(demand: Demand, start: Accuracy, condition: Array) -> Accuracy:
    """A start may hide an error, unless its residual is only rounding and so can tell nothing."""
    can_tell = start.weighted > max(_ROUNDINGS * demand.eps, _NEGLIGIBLE)
    error = lax.select(can_tell, at_most(condition * start.weighted, 1), start.error)
    return start._replace(error=error)


def with_measuring_step(demand: Demand, start: Standing, is_warm: Array) -> Standing:
    """The first cycle from a start of unknown error must go far enough to measure that."""
    is_unknown = is_warm & (start.accuracy.error > demand.allowed_error)
    shortest = at_most(start.reduction, _MEASURING_STEP / 2)
    return start._replace(reduction=lax.select(is_unknown, shortest, start.reduction))


def with_error(
    before: Accuracy, trial: Accuracy, ending: Ending, moved: Array, late: Array, share: float
) -> Accuracy:
    """The error is measured by how far x moves, and falls no faster than the weighted residual.

    The exception is an error that was only guessed from the residual: at the start, and after a
    first cycle that ended on rounding. The next cycle that finishes replaces it.

    Args:
        before, trial: The iterate and its correction, of which only the residual is known.
        moved: How far the cycle moved x, which is an error that `before` had.
        late: The error that the cycle's last steps make likely.
        share: The part of a random vector, as rounding is, that lies along any one direction.
    """
    fall = fraction(trial.weighted, before.weighted)
    fall = at_most(lax.select(ending.finished, fall, _UNMEASURED * fall), 1)
    is_replaced = before.is_guess & ending.finished
    known = lax.select(is_replaced, share * before.weighted, before.error)
    # What rounding does to x shows only in a cycle that starts from it.
    is_guess = lax.select(ending.finished, ending.is_first & trial.is_rounding, before.is_guess)
    return trial._replace(error=lax.max(lax.max(moved, known) * fall, late), is_guess=is_guess)


def is_near_solution(demand: Demand, before: Accuracy, ending: Ending) -> Array:
    """A fault this close to a solution comes from rounding, and says nothing of A or M."""
    is_small = before.weighted * ending.lowest <= demand.eps**0.5
    return is_small | before.is_rounding & (before.error < NO_DIGIT)


def with_drift(
    demand: Demand, before: Accuracy, trial: Accuracy, ending: Ending, late: Array, is_null: Any
) -> Ending:
    """Rounding can let a cycle reach its goal far out along a null space, which is a fault too.

    It shows as a residual that has grown with x. In a first cycle, x must have come late.

    Args:
        late: The error that the cycle's last steps make likely.
        is_null: Whether the correction has far less curvature than rounding the entries gives.
    """
    in_first = (late > NO_DIGIT) & (trial.weighted > demand.eps**0.5)
    in_later = (trial.weighted > _GROWN * before.weighted) | is_null
    drifted = ending.finished & is_near_solution(demand, before, ending)
    drifted &= lax.select(ending.is_first & (before.weighted > demand.eps**0.5), in_first, in_later)
    return ending._replace(
        finished=ending.finished & ~drifted,
        fault=first_that_holds((drifted, Status.NOT_POSITIVE_DEFINITE), otherwise=ending.fault),
        lowest=lax.select(drifted, FALL * ending.lowest, ending.lowest),
    )


def decided(
    demand: Demand, before: Accuracy, trial: Accuracy, ending: Ending, progress: float, drifts: bool
) -> Decision:
    """Keep the better iterate, and go on while the demand is not met and cycles help.

    Args:
        progress: A cycle that leaves more of the residual than this has not helped.
        drifts: Whether the method runs off along a null space once it is past the solution.
    """
    is_near = is_near_solution(demand, before, ending)
    ran_off = is_near & (ending.fault != RUNNING) & drifts
    kept, helped = _merits(before, trial, ending, progress)
    # A cycle that ran off is dropped, and repeated up to the best iterate that it passed.
    # One that was to measure an unknown error is repeated anyway, with an aim short of that.
    got_far = ending.lowest < _WORTH_REPEATING
    is_unmeasured = before.is_guess & (before.error > demand.allowed_error)
    repeats = got_far | is_unmeasured & (ending.aim < _SHORT_AIM / 2)
    kept, helped = kept & ~ran_off, lax.select(ran_off, repeats, helped)
    accuracy = _of_better(before, trial, kept, ending.finished, ran_off & ~helped)
    status = first_that_holds(
        (is_met(demand, accuracy), Status.CONVERGED),
        otherwise=_status(trial, ending, is_near, helped),
    )
    again = at_most(2 * ending.lowest, _SHORT_AIM)
    reduction = lax.select(ran_off, again, next_reduction(demand, accuracy))
    return Decision(kept, accuracy, status, reduction)


def _merits(
    before: Accuracy, trial: Accuracy, ending: Ending, progress: float
) -> tuple[Array, Array]:
    """Return whether the trial is no worse, and whether the cycle earns another."""
    # The weighted residual decides, but a fall of the plain one counts too. So with even rows a
    # gain is the square of the reduction.
    gain = at_most(fraction(trial.plain, before.plain), 1) * fraction(
        trial.weighted, before.weighted
    )
    # The first iterate is the caller's due, although its residual may lie above that of the start.
    is_due = ending.is_first & ~ending.ran_away
    kept = lax.is_finite(trial.plain) & (is_due | (gain <= 1))
    helped = (gain < progress**2) | is_due & trial.is_rounding & ending.finished
    # No cap ends a run of cycles without steps, so each of those must cut the weighted residual.
    return kept, helped & (ending.took_steps | (trial.weighted < progress * before.weighted))


def _of_better(
    before: Accuracy, trial: Accuracy, kept: Array, finished: Array, is_stuck: Array
) -> Accuracy:
    """`is_stuck` says that the residual lies along a direction without curvature."""
    better = where(kept, trial, before)
    # A trial that is no better has still measured the error of the iterate that it corrected.
    error, is_guess = where(
        finished, (trial.error, trial.is_guess), (better.error, better.is_guess)
    )
    # Unless such a residual is rounding, it may hide any error.
    hidden = lax.max(error, _UNMEASURED * before.weighted)
    error = lax.select(is_stuck & ~before.is_rounding, hidden, error)
    return better._replace(error=error, is_guess=is_guess)


def _status(trial: Accuracy, ending: Ending, is_near: Array, helped: Array) -> Array:
    """Why a solve whose demand is not met must end, or RUNNING."""
    is_broken = ~lax.is_finite(trial.plain) | (ending.fault == int(Status.NON_FINITE))
    is_certain = (ending.fault != RUNNING) & ~is_near & (ending.is_refuted | ~helped)
    return first_that_holds(
        (is_broken, Status.NON_FINITE),
        (is_certain, ending.fault),
        (ending.capped, Status.MAX_ITERATIONS),
        (helped, RUNNING),
        otherwise=Status.STAGNATED,
    )


def needed_reduction(demand: Demand, accuracy: Accuracy) -> Array:
    needed = fraction(demand.tolerance, lax.max(accuracy.plain, accuracy.weighted))
    return lax.max(needed, lax.full_like(needed, demand.eps))


def next_reduction(demand: Demand, accuracy: Accuracy) -> Array:
    """More than a measuring step is wasted on rounding, and less would not show a large error."""
    needed = needed_reduction(demand, accuracy)
    step = lax.full_like(needed, _MEASURING_STEP)
    is_step = lax.select(needed < step, accuracy.is_rounding, accuracy.error > demand.allowed_error)
    # Aim below the tolerance, as the recomputed residual will come out higher again.
    return lax.select(is_step, step, needed) / 2


def negated_if_concave(before: Standing, after: Standing, state: State, k: Array) -> Standing:
    """If the very first curvature is negative, start again in the hope that all of it is."""
    of_A, of_M = before.signs.A, state.inverse_rz  # which a breakdown leaves as a sign
    is_concave = (k == 0) & (of_A > 0) & (state.curvature < 0) & (of_M != 0)
    status, reduction, signs = where(
        is_concave & (after.status != int(Status.NON_FINITE)),
        (before.status, before.reduction, Signs(-of_A, of_M)),
        (after.status, after.reduction, after.signs),
    )
    return after._replace(status=status, reduction=reduction, signs=signs)


def undone_if_indefinite(before: Standing, after: Standing) -> tuple[Standing, Array]:
    """Take back a cycle with the negative sign that broke down too, and return whether it did."""
    bad_A, bad_M = int(Status.NOT_POSITIVE_DEFINITE), int(Status.BAD_PRECONDITIONER)
    undone = (before.signs.A < 0) & ((after.status == bad_A) | (after.status == bad_M))
    first_status = first_that_holds((before.signs.M < 0, bad_M), otherwise=bad_A)
    accuracy, status, of_A = where(
        undone,
        (before.accuracy, first_status, -before.signs.A),
        (after.accuracy, after.status, after.signs.A),
    )
    signs = after.signs._replace(A=of_A)
    return after._replace(accuracy=accuracy, status=status, signs=signs), undone
