"""The loop of Newton's method: J(x) s = −f(x), and x moves by s or by a part of it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import loops, powers, precision, trees
from jaxcg._core.accuracy import at_most
from jaxcg._core.info import History
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.options import Settings, Stopping
from jaxcg._nonlinear.roots import step as steps
from jaxcg._nonlinear.roots.equation import Equation, Newton
from jaxcg._nonlinear.roots.info import RootInfo, recorded, reported
from jaxcg._nonlinear.roots.scales import Scales, first_scales, has_own_units, scales_at
from jaxcg._nonlinear.roots.search import line_search
from jaxcg._nonlinear.roots.verdict import Attempt, Standing, first_standing, judged
from jaxcg._nonlinear.roots.watchdog import Watch, watch_from

_FORETOLD = 1 / 4  # of the residual: a step that leaves no more has not changed the rows' sizes


class _Problem(NamedTuple):
    """What stays fixed during the steps."""

    newton: Newton
    equation: Equation
    x0: PyTree
    settings: Settings
    goal: Array  # on ‖f‖; zero if the caller gave no tolerance
    eps: float


class _LoopState(NamedTuple):
    x: PyTree
    f: PyTree
    scales: Scales
    standing: Standing
    watch: Watch
    iterations: Array
    linear_iterations: Array
    evaluations: Array
    history: History | None


def iterate(
    newton: Newton, equation: Equation, x0: PyTree, settings: Settings
) -> tuple[PyTree, RootInfo]:
    x, none, bad_bounds = powers.opaque(precision.widen(x0)), jnp.zeros((), np.int32), []
    if newton.box is not None:
        x, status = newton.box.start(x)
        bad_bounds = [(status != RUNNING, Status.BAD_BOUNDS)]
    f, eps = equation(x), precision.epsilon((x0, equation.function.output))
    norm, (rtol, atol, _) = trees.safe_norm(f), settings.stopping
    problem = _Problem(newton, equation, x, settings, jnp.maximum(rtol * norm, atol), eps)
    status = first_that_holds(
        *bad_bounds, (~trees.all_finite((x, f)), Status.NON_FINITE), (norm == 0, Status.CONVERGED)
    )
    one = jnp.ones_like(norm)
    history = recorded(histories.empty(settings.recording, x, False), none, norm)
    first = x, f, first_scales(newton, x), first_standing(status, one), watch_from(x, f, one)
    end = loops.while_loop(
        lambda loop: loop.standing.status == RUNNING,
        functools.partial(_iteration, problem),
        _LoopState(*first, none, none, none + 1, history),
    )
    info = RootInfo(
        end.standing.status,
        end.iterations,
        trees.safe_norm(end.f),
        end.history,
        error_estimate=end.standing.error,
        linear_iterations=end.linear_iterations,
        function_evaluations=end.evaluations,
    )
    info = reported(info, end.x, settings, eps, solves_fell_short=end.standing.waste > 0)
    return precision.cast_like(end.x, x0), info


def _iteration(problem: _Problem, old: _LoopState) -> _LoopState:
    newton, maxiter = problem.newton, problem.settings.stopping.maxiter
    scales, attempt = _attempted(problem, old)
    step, found = attempt.step, attempt.found
    ahead = newton.reached(old.x, trees.scale(found.share, step.vector)), found.f
    x, f = trees.where(attempt.moves, ahead, (old.x, old.f))
    k, norm = old.iterations + precision.cast(attempt.moves, np.int32), trees.safe_norm(f)
    watch = old.watch.after(x, f, step, found, attempt.moves, scales)
    meets_goal = norm <= problem.goal if newton.has_tolerance else None
    standing = judged(
        old.standing, attempt, watch, norm, meets_goal, k >= maxiter, trees.size(x), problem.eps
    )
    is_lost = watch.is_away & (~attempt.moves | (standing.status != RUNNING))
    returns = (is_lost | watch.is_out_of_patience) & (standing.status != int(Status.CONVERGED))
    back = watch.x, watch.f, standing.afresh(), watch.back_at_record()
    x, f, standing, watch = trees.where(returns, back, (x, f, standing, watch))
    norm = trees.safe_norm(f)
    if (observer := problem.settings.observer) is not None:
        is_shown = attempt.moves & (old.standing.status == RUNNING)
        observer.step(is_shown, k, maxiter, problem.goal, x, residual_norm=norm)
    counts = k, old.linear_iterations + step.solve.iterations, old.evaluations + found.trials
    return _LoopState(x, f, scales, standing, watch, *counts, recorded(old.history, k, norm))


def _attempted(problem: _Problem, old: _LoopState) -> tuple[Scales, Attempt]:
    (newton, equation, x0, settings, goal, eps), (x, f, _, before, watch, k, *_) = problem, old
    J, maxiter = equation.jacobian(x), settings.stopping.maxiter
    scales = scales_at(newton, J, x, x0, old.scales, ~(before.fall < _FORETOLD), before.was_near)
    # Under `vmap`, finished lanes come along for the others' steps and must not prolong them.
    cap = jnp.where(before.status == RUNNING, newton.inner_maxiter, 0)
    # A few unknowns cost little to solve for, and hard equations need Newton's very step.
    forcing = at_most(before.forcing, eps**0.5) if has_own_units(newton, x) else before.forcing
    stopping = Stopping(forcing, 0 * forcing, cap)
    past = None if settings.warm_start is None else settings.warm_start._solutions
    step = steps.newton_step(newton, equation, x, f, J, scales, stopping, past)
    lengths = steps.lengths(step, x, x0, scales, eps)

    def f_at(share: Array) -> PyTree:
        return equation(newton.reached(x, trees.scale(share, step.vector)))

    trusts = step.is_solved & (watch.searches == 0) & (k + 1 < maxiter)
    found = line_search(f_at, f, step, lengths, scales, trusts, eps)
    # A start that meets the tolerance stays, and its step only tells its error.
    stays = (trees.safe_norm(f) <= goal) | (k >= maxiter) | watch.is_lost(step, found)
    is_final = before.was_near | (not has_own_units(newton, x))
    has_underflowed = trees.max_abs(f) < 1e3 * jnp.finfo(goal.dtype).tiny
    return scales, Attempt(step, lengths, found, found.accepted & ~stays, is_final, has_underflowed)
