"""Inexact Newton steps (Eisenstat and Walker, 1996) with a line search, and their verdict.

A Newton step is the error of the point that it starts from. That error then falls no faster than
the weighted residual does, or than the linear solve was accurate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import loops, trees
from jaxcg._core.accuracy import ALLOWED, allowed_error, inaccuracy
from jaxcg._core.info import History
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._core.trees import PyTree, fraction
from jaxcg._linear.engine import driver
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.options import Settings, Stopping
from jaxcg._linear.engine.problem import Task
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._nonlinear.accuracy import NEAR_ZERO, sizes_of, wanted_error
from jaxcg._nonlinear.roots.equation import (
    Equation,
    Newton,
    Scaled,
    Scales,
    has_own_units,
    linear_scales,
    scales_at,
    unit_scales,
)
from jaxcg._nonlinear.roots.info import RootInfo

_LOOSEST, _LOOSEST_WHEN_NEAR = 0.1, 0.01  # tolerances of a linear solve
_CAUTION = 4  # by which the error estimate of a linear solve is usually too large
_DECREASE = 1e-4  # of the fall that the linear model promises
_FORETOLD = 1 / 4  # of the residual: the most that such a step leaves
_MOST_BEND = 3 / 4  # beyond any multiple root's, and below that near a minimum of |f|
_MOST_TRIALS = 40
_PATIENCE, _PATIENCE_WHEN_NEAR = 30, 1  # steps that cut neither the residual nor the step


class _LoopState(NamedTuple):
    x: PyTree
    f: PyTree
    scales: Scales
    forcing: Array  # the tolerance of the next linear solve
    has_surprised: Array  # whether the last step left much of the residual, or there was none
    was_near: Array  # whether any step so far was short
    last_length: Array  # of Newton's step, relative to x
    error: Array
    idle: Array
    iterations: Array
    linear_iterations: Array
    evaluations: Array
    status: Array
    history: History | None


class _Found(NamedTuple):
    """What the line search has come to."""

    share: Array  # of Newton's step
    f: PyTree
    fall: Array  # of the weighted residual
    accepted: Array
    trials: Array


def iterate(
    newton: Newton, equation: Equation, x0: PyTree, settings: Settings
) -> tuple[PyTree, RootInfo]:
    x, none = trees.opaque(trees.widen(x0)), jnp.zeros((), np.int32)
    f, eps = equation(x), trees.epsilon((x0, equation.function.output))
    norm, (rtol, atol, _) = trees.safe_norm(f), settings.stopping
    goal, one = jnp.maximum(rtol * norm, atol), jnp.ones_like(norm)
    status = first_that_holds(
        (~trees.all_finite((x, f)), Status.NON_FINITE), (norm == 0, Status.CONVERGED)
    )
    history = _recorded(histories.empty(settings.recording, x, False), none, x, f, norm)
    sizes = (
        _LOOSEST * one,
        jnp.array(True),
        jnp.array(False),
        np.inf * one,
        jnp.where(status == int(Status.CONVERGED), 0, one),
    )
    end = loops.while_loop(
        lambda loop: loop.status == RUNNING,
        functools.partial(_iteration, newton, equation, x, settings, goal, eps),
        _LoopState(
            x, f, unit_scales(newton, x), *sizes, none, none, none, none + 1, status, history
        ),
    )
    if settings.observer is not None:
        settings.observer.end(end.status)
    return trees.cast_like(end.x, x0), RootInfo(
        end.status,
        end.iterations,
        trees.safe_norm(end.f),
        end.history,
        error_estimate=end.error,
        _inaccuracy=inaccuracy(end.error, allowed_error(jnp.maximum(rtol, eps / 10))),
        linear_iterations=end.linear_iterations,
        function_evaluations=end.evaluations,
    )


def _iteration(
    newton: Newton,
    equation: Equation,
    x0: PyTree,
    settings: Settings,
    goal: Array,
    eps: float,
    old: _LoopState,
) -> _LoopState:
    step, scales, solved, bend = _newton_step(newton, equation, old)
    length, for_report = _relative(step, old.x, x0, scales, eps)
    # Otherwise the step tells nothing: it is only a part of Newton's, or leads to no root.
    is_telling = (solved.reduction < 1 / 2) & (bend <= _MOST_BEND)
    is_near = is_telling & (length <= ALLOWED)
    found = _line_search(equation, old, step, scales.rows, solved.reduction, is_near, eps)
    # A start that meets the tolerance stays, and its step only tells its error.
    stays = (trees.safe_norm(old.f) <= goal) | (old.iterations >= settings.stopping.maxiter)
    moves = found.accepted & ~stays
    x, f = trees.where(moves, (trees.add_scaled(old.x, found.share, step), found.f), old[:2])
    k, norm = old.iterations + trees.cast(moves, np.int32), trees.safe_norm(f)

    left = jnp.maximum(found.fall, solved.info.error_estimate / _CAUTION)
    left = jnp.where(moves & (found.share == 1), trees.at_most(left, 1), 1)
    error = trees.at_most(left * for_report, 1)
    has_underflowed = trees.max_abs(old.f) < 1e3 * jnp.finfo(norm.dtype).tiny
    is_exact = (norm == 0) & (is_near | ~has_underflowed)
    error = jnp.where(is_exact, 0, jnp.where(is_telling, error, 1))
    is_final = old.was_near | (not has_own_units(newton, scales))
    if newton.has_tolerance:
        is_met = norm <= goal
    else:
        # Steps that bend lead to a multiple root or to none, which only shorter ones tell apart.
        is_short = jnp.where(bend <= 1 / 4, left * length <= wanted_error(eps), length <= eps)
        is_met = is_exact | is_near & is_short & is_final
    helped = moves & (
        (found.fall < jnp.where(is_near, 0.9, 0.999)) | (2 * length < old.last_length)
    )
    idle = jnp.where(helped, 0, old.idle + 1)
    is_stuck = ~found.accepted | (idle > jnp.where(is_near, _PATIENCE_WHEN_NEAR, _PATIENCE))
    is_stuck = is_stuck & (is_final | ~is_near) | (norm == 0)
    at_floor = is_stuck & (error <= ALLOWED)
    status = first_that_holds(
        (is_met | at_floor & (not newton.has_tolerance), Status.CONVERGED),
        (k >= settings.stopping.maxiter, Status.MAX_ITERATIONS),
        (at_floor, Status.STAGNATED),
        (is_stuck, _why_stuck(found, solved.info.status)),
    )
    if settings.observer is not None:
        is_shown, maxiter = moves & (old.status == RUNNING), settings.stopping.maxiter
        settings.observer.step(is_shown, k, maxiter, goal, x, residual_norm=norm)
    return _LoopState(
        *(x, f, scales),
        _next_forcing(jnp.abs(found.fall - solved.reduction), error, eps),
        *(~(found.fall < _FORETOLD), old.was_near | is_near, length, error, idle, k),
        old.linear_iterations + solved.info.iterations,
        old.evaluations + found.trials,
        status,
        _recorded(old.history, k, x, f, norm),
    )


def _newton_step(
    newton: Newton, equation: Equation, old: _LoopState
) -> tuple[PyTree, Scales, driver.Outcome, Array]:
    """The last result is the relative change of J along the step, as in Kantorovich's theorem."""
    J, M = equation.jacobian(old.x), newton.preconditioner(old.x)
    # A step that the linear model foretold has not changed the sizes of the rows.
    scales = scales_at(newton, J, old.x, old.scales, old.has_surprised, old.was_near)
    rows, columns = linear_scales(M, scales)
    b = trees.weighted(rows, trees.scale(jnp.array(-1), old.f))
    # Under `vmap`, finished lanes come along for the others' steps and must not prolong them.
    cap = jnp.where(old.status == RUNNING, newton.inner_maxiter, 0)
    task = Task(None, Stopping(old.forcing, 0 * old.forcing, cap), None, None, 1)
    solved = driver.iterate(newton.method, SquareSystem(Scaled(J, rows, columns), b), M, task)
    step = trees.weighted(columns, solved.x)
    here, there = J(step), equation.jacobian(trees.add(old.x, step))(step)
    change = trees.subtract(there, here)
    bend = fraction(*(trees.safe_norm(trees.weighted(scales.rows, v)) for v in (change, here)))
    return step, scales, solved, bend


def _relative(step: PyTree, x: PyTree, x0: PyTree, scales: Scales, eps: float) -> list[Array]:
    """The step's length over that of x: in the caller's units or in even ones, if that is more.

    For the second result, an x near the origin counts as a thousandth of `x0`.
    """
    longest, largest, first = trees.max_abs_of_each(step, x, x0)

    def relative(least: float) -> Array:
        plain = fraction(longest, jnp.maximum(largest, least * first))
        if scales.columns is None:
            return plain
        size = trees.max_abs(jax.tree.map(jnp.divide, x, scales.columns))
        sizes = sizes_of(trees.scale(size, scales.columns), x0, least)
        return jnp.maximum(plain, trees.max_abs(jax.tree.map(trees.quotient, step, sizes)))

    return [relative(eps), relative(NEAR_ZERO)]


def _line_search(
    equation: Equation,
    old: _LoopState,
    step: PyTree,
    weights: PyTree,
    reduction: Array,
    is_near: Array,
    eps: float,
) -> _Found:
    """Shorten the step until the weighted residual falls. Near a root that may be all rounding."""
    start = trees.safe_norm(trees.weighted(weights, old.f))

    def trial(last: _Found) -> _Found:
        # The minimum of the parabola through the squares of the residual, within safe limits.
        bend = last.fall**2 - 1 + 2 * last.share
        shrinks = jnp.clip(jnp.nan_to_num(trees.quotient(last.share, bend)), 0.1, 0.5)
        shrinks = jnp.where(last.fall < np.inf, shrinks, 0.25)
        share = jnp.where(last.trials == 0, 1, shrinks * last.share)
        f = equation(trees.add_scaled(old.x, share, step))
        fall = fraction(trees.safe_norm(trees.weighted(weights, f)), start)
        fall = jnp.where(trees.all_finite(f), fall, np.inf)
        fell = (fall < 1) & (fall <= 1 - _DECREASE * share * (1 - reduction))
        return _Found(share, f, fall, fell | is_near & (share == 1) & (fall <= 2), last.trials + 1)

    def goes_on(last: _Found) -> Array:
        is_short = last.share * trees.max_abs(step) <= eps * eps * trees.max_abs(old.x)
        is_flat = jnp.abs(last.fall - 1) <= eps
        return (last.trials == 0) | ~(last.accepted | is_short | is_flat) & (
            last.trials < _MOST_TRIALS
        )

    one = jnp.ones_like(start)
    first = _Found(one, old.f, one, jnp.array(False), jnp.zeros((), np.int32))
    return loops.while_loop(goes_on, trial, first)


def _next_forcing(misfit: Array, error: Array, eps: float) -> Array:
    """As accurate as the last linear model was, but no more than the wanted error needs."""
    enough = jnp.maximum(fraction(0 * error + wanted_error(eps) / 2, error), eps**0.5)
    loosest = jnp.where(error <= ALLOWED, _LOOSEST_WHEN_NEAR, _LOOSEST)
    return jnp.minimum(jnp.maximum(misfit, enough), loosest)


def _why_stuck(found: _Found, of_solve: Array) -> Array:
    is_broken = (of_solve == int(Status.NON_FINITE)) | (of_solve == int(Status.BAD_PRECONDITIONER))
    return first_that_holds(
        (is_broken, of_solve),
        (found.accepted | (found.trials == 1), Status.STAGNATED),
        otherwise=Status.LINE_SEARCH_FAILED,
    )


def _recorded(
    history: History | None, k: Array, x: PyTree, f: PyTree, norm: Array
) -> History | None:
    """The history's residual is b − A x, which is −f here."""
    r = trees.scale(-trees.inverse(norm), f)
    return histories.record_point(history, k, x, r, jnp.ones_like(norm), norm)
