"""What a cycle shows about the error of x, and what follows from it. All of this is on scalars.

Residuals are relative to ‖b‖, and errors to ‖x‖. A cycle adds d to an iterate whose error was e,
and cuts the weighted residual by the factor ρ. The error is then taken to be

    e₊ = max(max(‖d‖, e) ρ, late),

where `late` comes from how far x still moved near the cycle's end. A solve ends once both residuals
meet the tolerance and e₊ is allowed, or once a cycle no longer helps. docs/verdict.md derives this,
and has a table of the ways in which a cycle can end.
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
_MEASURING_STEP = 1 / FALL  # the reduction of a cycle that is run to find the error
_ROUNDINGS = 4  # a start with a smaller residual has nothing left to measure
_NEGLIGIBLE = 1e-12  # nor has one below this, which a direct solve leaves in float64
_LEAST_AIM, _SHARES = 4, 3  # roundings of b, and shares: the measuring step stays above the lesser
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
    is_from_afar: Array  # whether it was the first, and its start was not near a solution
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


def with_assumed_error(demand: Demand, start: Accuracy, condition: Array) -> Accuracy:
    """Return a start with the most error that it could hide in a system of that condition number.

    A residual that is only rounding could not fall to refute that, so such a start is trusted.
    """
    error = at_most(condition * start.weighted, 1)
    can_tell = start.weighted > max(_ROUNDINGS * demand.eps, _NEGLIGIBLE)
    is_raised = can_tell & (error > start.error)
    return where(is_raised, start._replace(error=error, is_guess=is_raised), start)


def at_start(
    demand: Demand, accuracy: Accuracy, is_zero: Array, is_warm: Array, share: float
) -> Standing:
    """Return the standing before the first cycle. `is_zero` is whether b is."""
    needed, one = needed_reduction(demand, accuracy), lax.full_like(accuracy.plain, 1)
    # A cycle from a start of unknown error must go far enough to measure that. But rounding has its
    # `share` along any null space, and a cycle that aimed below that would run off.
    is_unknown = is_warm & (accuracy.error > demand.allowed_error)
    floor = lax.min(
        fraction(_LEAST_AIM * demand.eps * one, accuracy.weighted), _SHARES * share * one
    )
    step = lax.max(floor, _MEASURING_STEP * one)
    reduction = lax.select(is_unknown, lax.min(needed, step), needed)
    # A zero b gets a cycle of no steps. Its product exposes a function that holds b itself.
    status = first_that_holds(
        (~lax.is_finite(accuracy.plain), Status.NON_FINITE),
        (is_met(demand, accuracy) & ~is_zero, Status.CONVERGED),
    )
    return Standing(accuracy, status, reduction, Signs(one, one))


def with_error(
    before: Accuracy, trial: Accuracy, ending: Ending, moved: Array, least: Array, share: float
) -> Accuracy:
    """Return the trial with its error e₊.

    An error that was only guessed from the residual gives way once a cycle finishes. It is a
    guess at the start, and after a cycle from afar that ended on rounding.

    Args:
        before, trial: The iterate and its correction, of which only the residual is known.
        moved: How far the cycle moved x, which is an error that `before` had.
        least: The error that the cycle's last steps, or the trial's own residual, make likely.
        share: The part of a random vector, as rounding is, that lies along any one direction.
    """
    fall = fraction(trial.weighted, before.weighted)
    fall = at_most(lax.select(ending.finished, fall, _UNMEASURED * fall), 1)
    is_replaced = before.is_guess & ending.finished
    previous = lax.max(moved, lax.select(is_replaced, share * before.weighted, before.error))
    # What rounding does to x shows only in a cycle that starts from it.
    is_guess = lax.select(ending.finished, ending.is_from_afar & trial.is_rounding, before.is_guess)
    return trial._replace(error=lax.max(previous * fall, least), is_guess=is_guess)


def error_after_short_step(demand: Demand, before: Accuracy, ending: Ending, moved: Array) -> Array:
    """Return what a measuring cycle leaves open if it had to stop short: its move, many times."""
    is_short = before.is_guess & (ending.aim > _MEASURING_STEP)
    is_short &= before.error > demand.allowed_error
    return lax.select(is_short, _UNMEASURED * ending.aim * moved, 0 * moved)


def is_near_solution(demand: Demand, before: Accuracy, ending: Ending) -> Array:
    """A fault this close to a solution comes from rounding, and says nothing of A or M."""
    is_small = before.weighted * ending.lowest <= demand.eps**0.5
    return is_small | before.is_rounding & (before.error < NO_DIGIT)


def with_drift(
    demand: Demand, before: Accuracy, trial: Accuracy, ending: Ending, late: Array, is_null: Any
) -> Ending:
    """Return the ending, with a fault if the cycle reached its goal far out along a null space.

    From near a solution that shows as a residual that has grown with x. From afar, x must have come
    late and left a residual far above rounding.

    Args:
        late: The error that the cycle's last steps make likely.
        is_null: Whether the correction has far less curvature than rounding the entries gives.
    """
    drifted = lax.select(
        ending.is_from_afar,
        (late > NO_DIGIT) & (trial.weighted > demand.eps**0.5),
        (trial.weighted > _GROWN * before.weighted) | is_null,
    )
    drifted &= ending.finished & ending.took_steps & is_near_solution(demand, before, ending)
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
    # The weighted residual decides, but a fall of the plain one counts too: without an M, the
    # small rows gain only once the large ones have. With even rows a gain is the reduction squared.
    plain_fall = at_most(fraction(trial.plain, before.plain), 1)
    gain = plain_fall * fraction(trial.weighted, before.weighted)
    # Keep the first cycle's iterate even if its residual rose: CG lowers the energy, not the
    # residual, and a start near rounding can be corrected without its residual showing that.
    is_sound_first = ending.is_first & ~ending.ran_away
    kept = lax.is_finite(trial.plain) & (is_sound_first | (gain <= 1))
    # The error of a first iterate whose residual is rounding shows only in a second cycle.
    helped = (gain < progress**2) | is_sound_first & trial.is_rounding & ending.finished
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
    hidden = _UNMEASURED * before.weighted
    hidden = lax.select(is_guess, hidden, lax.max(error, hidden))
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
