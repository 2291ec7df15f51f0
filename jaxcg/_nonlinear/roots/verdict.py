"""The error of Newton's iterate, whether to end, and how well to solve for the next step.

A Newton step is the error of the point that it starts from. That error then falls no faster than
the weighted residual does, or than the linear solve was accurate. It is judged against the change
from x0 and against the distance over which J changes, as the origin of x is a matter of choice.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core.accuracy import ALLOWED, Inaccuracy, at_most
from jaxcg._core.division import fraction
from jaxcg._core.status import Status, first_that_holds
from jaxcg._nonlinear.accuracy import NEAR_ZERO, wanted_error
from jaxcg._nonlinear.roots.search import Found, is_short
from jaxcg._nonlinear.roots.step import Lengths, Step
from jaxcg._nonlinear.roots.watchdog import Watch

_LOOSEST, _LOOSEST_WHEN_NEAR = 0.1, 0.01  # tolerances of a linear solve
_CAUTION = 4  # by which the error estimate of a linear solve is usually too large
_SLOPE_SLACK = 100  # by which the Jacobian, and so the derivative, may be less accurate than x
_PATIENCE, _PATIENCE_WHEN_NEAR = 30, 1  # steps that cut neither the residual nor the step
# Linear solves that reach their cap while the residual does not halve: their most steps for each
# unknown, and their greatest number.
_MOST_WASTED_STEPS, _MOST_CAPPED = 30, 12


class Attempt(NamedTuple):
    step: Step
    lengths: Lengths
    found: Found
    moves: Array
    is_final: Array  # whether it was taken in the units that x is judged in
    has_underflowed: Array  # whether f was about to, before the step


class Standing(NamedTuple):
    """The scalars that one step leaves to the next."""

    status: Array
    error: Array
    forcing: Array  # the tolerance of the next linear solve
    fall: Array
    length: Array  # of the step, relative to x
    was_near: Array  # whether any step so far was
    idle: Array
    waste: Array  # the share of the allowance for capped solves that has been spent
    gain: Array  # of the record's residual, since that allowance was renewed

    def afresh(self) -> "Standing":
        """For a point that no step has led to."""
        one = jnp.ones_like(self.error)
        return self._replace(error=one, forcing=_LOOSEST * one, fall=one, length=np.inf * one)


def first_standing(status: Array, one: Array) -> Standing:
    standing = Standing(status, one, one, one, one, jnp.array(False), 0 * one, 0 * one, one)
    return standing.afresh()._replace(error=jnp.where(status == int(Status.CONVERGED), 0, one))


def judged(
    before: Standing,
    attempt: Attempt,
    watch: Watch,
    norm: Array,
    meets_goal: Array | None,
    is_last: Array,
    size: int,
    eps: float,
) -> Standing:
    """`meets_goal` is `None` if the caller gave no tolerance."""
    step, lengths, found = attempt[:3]
    error, is_accurate = _error(before, attempt, norm, eps)
    if_near = (found.fall < 0.9) | (2 * lengths.step < before.length)
    if_far = (
        (watch.gain < 0.999)
        | (found.fall < 1 / 2)
        | ~watch.is_away & (2 * lengths.step < before.length)
    )
    helped = attempt.moves & jnp.where(found.is_near, if_near, if_far)
    idle = jnp.where(helped, 0, before.idle + 1)
    is_stuck = ~found.accepted | (idle > jnp.where(found.is_near, _PATIENCE_WHEN_NEAR, _PATIENCE))
    is_stuck = is_stuck & (attempt.is_final | ~found.is_near) & ~watch.is_away | (norm == 0)
    at_floor = is_stuck & (error <= ALLOWED)
    waste, gain = _waste(before, step, watch, size)
    status = first_that_holds(
        (is_accurate | at_floor if meets_goal is None else meets_goal, Status.CONVERGED),
        (is_last, Status.MAX_ITERATIONS),
        (at_floor | (waste >= 1), Status.STAGNATED),
        (is_stuck, _why_stuck(found, step.solve.status)),
    )
    forcing, was_near = _forcing(attempt, watch, error, eps), before.was_near | found.is_near
    return Standing(status, error, forcing, found.fall, lengths.step, was_near, idle, waste, gain)


def _error(before: Standing, attempt: Attempt, norm: Array, eps: float) -> tuple[Array, Array]:
    """Return that of the new point, and whether it is as small as wanted."""
    step, lengths, found, moves, is_final, has_underflowed = attempt
    left = jnp.where(moves & (found.share == 1), at_most(_error_left(before, attempt), 1), 1)
    of_change = fraction(lengths.step, lengths.change)
    # J changes at every scale near a multiple root, which is no fault of x.
    of_slope = jnp.minimum(step.bend, _SLOPE_SLACK * of_change)
    is_shown = jnp.where(is_short(step, lengths), found.is_near, step.is_telling)
    error = left * jnp.maximum(lengths.reported, of_slope)
    # The step of an entry that goes to zero is long in its own unit, and costs the others digits.
    error = jnp.maximum(error, jnp.minimum(left * lengths.step, lengths.wanted))
    error = jnp.where(is_shown, at_most(error, 1), 1)
    # A search can end right on a jump of f, whose value there may be zero by convention.
    is_exact = (norm == 0) & ((found.share == 1) | (of_change <= NEAR_ZERO))
    is_exact &= found.is_near | ~has_underflowed
    is_small = left * lengths.step <= lengths.wanted
    is_small &= left * step.bend <= _SLOPE_SLACK * wanted_error(eps)
    is_small = jnp.where(step.is_straight, is_small, lengths.step <= eps)
    return jnp.where(is_exact, 0, error), is_exact | found.is_near & is_small & is_final


def _error_left(before: Standing, attempt: Attempt) -> Array:
    """Return the share of the error that a full step leaves.

    A linear solve without a verdict does not tell. But this step's length shows how far the error
    lagged behind the residual in the last one.
    """
    step, fall = attempt.step, attempt.found.fall
    lag = fraction(fraction(attempt.lengths.step, before.length), before.fall)
    by_lag = jnp.maximum(fall, step.reduction) * jnp.maximum(lag, 1)
    by_lag = jnp.where(before.length < np.inf, by_lag, 1)
    is_judged = step.solve._inaccuracy != int(Inaccuracy.UNCHECKED)
    return jnp.where(is_judged, jnp.maximum(fall, step.solve.error_estimate / _CAUTION), by_lag)


def _waste(before: Standing, step: Step, watch: Watch, size: int) -> tuple[Array, Array]:
    spent = step.solve.iterations.astype(before.waste.dtype) / (_MOST_WASTED_STEPS * size)
    is_capped = (step.solve.status == int(Status.MAX_ITERATIONS)) | ~step.is_solved
    waste = before.waste + jnp.where(is_capped, 1.001 * jnp.maximum(spent, 1 / _MOST_CAPPED), 0)
    gain = before.gain * watch.gain
    return jnp.where(gain < 1 / 2, 0, waste), jnp.where(gain < 1 / 2, 1, gain)


def _why_stuck(found: Found, of_solve: Array) -> Array:
    is_broken = (of_solve == int(Status.NON_FINITE)) | (of_solve == int(Status.BAD_PRECONDITIONER))
    return first_that_holds(
        (is_broken, of_solve),
        (found.accepted | (found.share == 1), Status.STAGNATED),
        otherwise=Status.LINE_SEARCH_FAILED,
    )


def _forcing(attempt: Attempt, watch: Watch, error: Array, eps: float) -> Array:
    """As accurate as the last linear model was, but no more than the wanted error needs.

    It is a share of the record's residual, which a step from further away must undercut too.
    """
    enough = jnp.maximum(fraction(attempt.lengths.wanted / 2, error), eps**0.5)
    loosest = jnp.where(error <= ALLOWED, _LOOSEST_WHEN_NEAR, _LOOSEST)
    by_model = jnp.maximum(jnp.abs(attempt.found.fall - attempt.step.reduction), enough)
    return jnp.minimum(by_model, jnp.maximum(loosest / watch.excess, eps**0.5))
