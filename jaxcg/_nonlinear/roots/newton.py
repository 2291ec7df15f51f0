"""The loop of Newton's method, and its verdict.

A Newton step is the error of the point that it starts from. That error then falls no faster than
the weighted residual does, or than the linear solve was accurate.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import division, loops, powers, precision, trees
from jaxcg._core.accuracy import ALLOWED, Inaccuracy, allowed_error, at_most, inaccuracy
from jaxcg._core.info import History
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.options import Settings, Stopping
from jaxcg._nonlinear.accuracy import wanted_error
from jaxcg._nonlinear.roots import step as steps
from jaxcg._nonlinear.roots.equation import (
    Equation,
    Newton,
    Scales,
    has_own_units,
    scales_at,
    unit_scales,
)
from jaxcg._nonlinear.roots.info import RootInfo
from jaxcg._nonlinear.roots.step import Found, Step

_CAUTION = 4  # by which the error estimate of a linear solve is usually too large
_FORETOLD = 1 / 4  # of the residual: a step that leaves no more has not changed the rows' sizes
_STRAIGHT = 1 / 4  # a step that bends more leads to a multiple root, or to none
_PATIENCE, _PATIENCE_WHEN_NEAR = 30, 1  # steps that cut neither the residual nor the step


class _Problem(NamedTuple):
    """What stays fixed during the steps."""

    newton: Newton
    equation: Equation
    x0: PyTree
    settings: Settings
    goal: Array  # on ‖f‖; zero if the caller gave no tolerance
    eps: float


class _Standing(NamedTuple):
    """The scalars that one step leaves to the next."""

    status: Array
    error: Array
    forcing: Array  # the tolerance of the next linear solve
    fall: Array
    length: Array  # of the step, relative to x
    was_near: Array  # whether any step so far was short
    idle: Array


class _LoopState(NamedTuple):
    x: PyTree
    f: PyTree
    scales: Scales
    standing: _Standing
    iterations: Array
    linear_iterations: Array
    evaluations: Array
    history: History | None


class _Attempt(NamedTuple):
    step: Step
    length: Array
    reported_length: Array
    is_near: Array
    found: Found
    moves: Array
    is_final: Array  # whether it was taken in the units that x is judged in


def iterate(
    newton: Newton, equation: Equation, x0: PyTree, settings: Settings
) -> tuple[PyTree, RootInfo]:
    x, none = powers.opaque(precision.widen(x0)), jnp.zeros((), np.int32)
    f, eps = equation(x), precision.epsilon((x0, equation.function.output))
    norm, (rtol, atol, _) = trees.safe_norm(f), settings.stopping
    problem = _Problem(newton, equation, x, settings, jnp.maximum(rtol * norm, atol), eps)
    status = first_that_holds(
        (~trees.all_finite((x, f)), Status.NON_FINITE), (norm == 0, Status.CONVERGED)
    )
    one, no = jnp.ones_like(norm), jnp.array(False)
    error = jnp.where(status == int(Status.CONVERGED), 0, one)
    standing = _Standing(status, error, steps.LOOSEST * one, one, np.inf * one, no, none)
    history = _recorded(histories.empty(settings.recording, x, False), none, x, f, norm)
    end = loops.while_loop(
        lambda loop: loop.standing.status == RUNNING,
        functools.partial(_iteration, problem),
        _LoopState(x, f, unit_scales(newton, x), standing, none, none, none + 1, history),
    )
    status, error = end.standing[:2]
    if settings.observer is not None:
        settings.observer.end(status)
    info = RootInfo(
        status,
        end.iterations,
        trees.safe_norm(end.f),
        end.history,
        error_estimate=error,
        _inaccuracy=inaccuracy(error, allowed_error(jnp.maximum(rtol, eps / 10))),
        linear_iterations=end.linear_iterations,
        function_evaluations=end.evaluations,
    )
    warm = settings.warm_start and settings.warm_start._after(end.x, info)
    return precision.cast_like(end.x, x0), dataclasses.replace(info, warm_start=warm)


def _iteration(problem: _Problem, old: _LoopState) -> _LoopState:
    scales, attempt = _attempted(problem, old)
    step, found = attempt.step, attempt.found
    ahead = trees.add_scaled(old.x, found.share, step.vector), found.f
    x, f = trees.where(attempt.moves, ahead, (old.x, old.f))
    k, norm = old.iterations + precision.cast(attempt.moves, np.int32), trees.safe_norm(f)
    if (observer := problem.settings.observer) is not None:
        is_shown = attempt.moves & (old.standing.status == RUNNING)
        maxiter = problem.settings.stopping.maxiter
        observer.step(is_shown, k, maxiter, problem.goal, x, residual_norm=norm)
    counts = k, old.linear_iterations + step.solve.iterations, old.evaluations + found.trials
    standing = _judged(problem, old, attempt, norm, k)
    return _LoopState(x, f, scales, standing, *counts, _recorded(old.history, k, x, f, norm))


def _attempted(problem: _Problem, old: _LoopState) -> tuple[Scales, _Attempt]:
    (newton, equation, x0, settings, goal, eps), (x, f, _, before, *_) = problem, old
    J = equation.jacobian(x)
    scales = scales_at(newton, J, x, old.scales, ~(before.fall < _FORETOLD), before.was_near)
    # Under `vmap`, finished lanes come along for the others' steps and must not prolong them.
    cap = jnp.where(before.status == RUNNING, newton.inner_maxiter, 0)
    stopping = Stopping(before.forcing, 0 * before.forcing, cap)
    past = None if settings.warm_start is None else settings.warm_start._solutions
    step = steps.newton_step(newton, equation, x, f, J, scales, stopping, past)
    length, reported = steps.relative_lengths(step, x, x0, scales, eps)
    is_near = step.is_telling & (length <= ALLOWED)
    found = steps.line_search(equation, x, f, step, scales.rows, is_near, eps)
    # A start that meets the tolerance stays, and its step only tells its error.
    stays = (trees.safe_norm(f) <= goal) | (old.iterations >= settings.stopping.maxiter)
    is_final = before.was_near | (not has_own_units(newton, scales))
    moves = found.accepted & ~stays
    return scales, _Attempt(step, length, reported, is_near, found, moves, is_final)


def _judged(
    problem: _Problem, old: _LoopState, attempt: _Attempt, norm: Array, k: Array
) -> _Standing:
    step, length, _, is_near, found, _, is_final = attempt
    error, is_accurate = _error(problem, old, attempt, norm)
    helped = (found.fall < jnp.where(is_near, 0.9, 0.999)) | (2 * length < old.standing.length)
    idle = jnp.where(attempt.moves & helped, 0, old.standing.idle + 1)
    is_stuck = ~found.accepted | (idle > jnp.where(is_near, _PATIENCE_WHEN_NEAR, _PATIENCE))
    is_stuck = is_stuck & (is_final | ~is_near) | (norm == 0)
    at_floor = is_stuck & (error <= ALLOWED)
    is_met = norm <= problem.goal if problem.newton.has_tolerance else is_accurate | at_floor
    status = first_that_holds(
        (is_met, Status.CONVERGED),
        (k >= problem.settings.stopping.maxiter, Status.MAX_ITERATIONS),
        (at_floor, Status.STAGNATED),
        (is_stuck, _why_stuck(found, step.solve.status)),
    )
    forcing, was_near = steps.next_forcing(step, found, error, problem.eps), old.standing.was_near
    return _Standing(status, error, forcing, found.fall, length, was_near | is_near, idle)


def _error(
    problem: _Problem, old: _LoopState, attempt: _Attempt, norm: Array
) -> tuple[Array, Array]:
    """Return that of the new point, and whether it is as small as wanted."""
    step, length, reported_length, is_near, found, moves, is_final = attempt
    left = _error_left(old.standing, attempt)
    left = jnp.where(moves & (found.share == 1), at_most(left, 1), 1)
    error = jnp.where(step.is_telling, at_most(left * reported_length, 1), 1)
    has_underflowed = trees.max_abs(old.f) < 1e3 * jnp.finfo(norm.dtype).tiny
    is_exact = (norm == 0) & (is_near | ~has_underflowed)
    is_short = jnp.where(
        step.bend <= _STRAIGHT, left * length <= wanted_error(problem.eps), length <= problem.eps
    )
    return jnp.where(is_exact, 0, error), is_exact | is_near & is_short & is_final


def _error_left(before: _Standing, attempt: _Attempt) -> Array:
    """Return the share of the error that a full step leaves.

    A linear solve without a verdict does not tell. But this step's length shows how far the error
    lagged behind the residual in the last one.
    """
    step, fall = attempt.step, attempt.found.fall
    lag = division.fraction(division.fraction(attempt.length, before.length), before.fall)
    by_lag = jnp.maximum(fall, step.reduction) * jnp.maximum(lag, 1)
    by_lag = jnp.where(before.length < np.inf, by_lag, 1)
    is_judged = step.solve._inaccuracy != int(Inaccuracy.UNCHECKED)
    return jnp.where(is_judged, jnp.maximum(fall, step.solve.error_estimate / _CAUTION), by_lag)


def _why_stuck(found: Found, of_solve: Array) -> Array:
    is_broken = (of_solve == int(Status.NON_FINITE)) | (of_solve == int(Status.BAD_PRECONDITIONER))
    return first_that_holds(
        (is_broken, of_solve),
        (found.accepted | (found.trials == 1), Status.STAGNATED),
        otherwise=Status.LINE_SEARCH_FAILED,
    )


def _recorded(
    history: History | None, k: Array, x: PyTree, f: PyTree, norm: Array
) -> History | None:
    """Only the norm is kept, and its square may not fit the dtype."""
    return histories.record_point(history, k, x, f, jnp.ones_like(norm), norm)
