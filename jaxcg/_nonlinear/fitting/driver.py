"""The loop of a fit, and its verdict."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import flat, loops, powers, precision, trees
from jaxcg._core.accuracy import Inaccuracy, allowed_error, inaccuracy
from jaxcg._core.division import quotient
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine.options import Settings
from jaxcg._nonlinear import history as histories
from jaxcg._nonlinear.accuracy import NEAR_ZERO, sizes_of
from jaxcg._nonlinear.bounds import count, masked
from jaxcg._nonlinear.fitting import determination, models, trust_region
from jaxcg._nonlinear.fitting.cost import Fit
from jaxcg._nonlinear.fitting.info import FitInfo
from jaxcg._nonlinear.fitting.models import Model
from jaxcg._nonlinear.fitting.trust_region import Attempt, Trust, free_at, is_finite, length
from jaxcg._nonlinear.newton_cg import GOOD
from jaxcg._nonlinear.objective import Point

_PATIENCE = 30  # attempts without a lower cost or gradient
_MISSES = 3  # steps as small as rounding that did not help
_PROGRESS = 1e-3  # of the cost
_FAR_FROM_FLAT = 1e-2  # a cosine between the residual and a column


@pytree_dataclass
class Goal:
    ftol: Array
    xtol: Array
    gtol: Array
    to_rounding: bool = static()  # whether to be content with what rounding allows
    covariance: bool | str = static()


class _Seen(NamedTuple):
    """What the Jacobians on the way have shown."""

    mattered: PyTree  # whether each unknown has had a column that was not zero
    fullest: Any  # the triangular factor whose columns were furthest from dependent, if dense
    bad_columns: PyTree  # that were not finite, since the last step that the region did not limit
    bad_row: Array | None


class _LoopState(NamedTuple):
    model: Model
    trust: Trust
    seen: _Seen
    lowest: Array  # cosine
    gained: Array  # the share of the cost, roughly, since the trust region was set up
    error: Array
    idle: Array
    misses: Array
    iterations: Array
    attempts: Array
    products: Array
    status: Array
    history: Any


class _Tests(NamedTuple):
    """Of the point from which an attempt started."""

    is_met: Array  # whether the proposal is within the tolerances, be it exact or not
    converged: Array
    is_cornered: Array  # whether only the region has made the step small
    is_still: Array
    misses: Array


def iterate(goal: Goal, fit: Fit, x0: PyTree, settings: Settings) -> tuple[PyTree, FitInfo]:
    x, status = powers.opaque(precision.widen(x0)), first_that_holds()
    if fit.box is not None:
        x, status = fit.box.start(x)
    eps = precision.epsilon((x0, fit.function.output[0]))
    model, none = models.model_at(fit, x), jnp.zeros((), np.int32)
    status = first_that_holds(
        (status != RUNNING, status), (~is_finite(fit, model), Status.NON_FINITE)
    )
    point, norm = _in_callers_units(fit, model)
    history = histories.record_point(histories.empty(settings.recording, point), none, point, norm)
    trust, seen = trust_region.first_trust(model), _seen_at(fit, model)
    one = jnp.ones_like(trust.radius)
    end = loops.while_loop(
        lambda loop: loop.status == RUNNING,
        functools.partial(_iteration, goal, fit, x, settings, eps),
        _LoopState(model, trust, seen, np.inf * one, 0 * one, one, *(none,) * 5, status, history),
    )
    return _report(goal, fit, x0, settings, eps, end)


def _iteration(
    goal: Goal, fit: Fit, x0: PyTree, settings: Settings, eps: float, old: _LoopState
) -> _LoopState:
    model, maxiter = old.model, settings.stopping.maxiter
    sizes = sizes_of(model.x, x0, eps * eps)
    blur = _blur(model, sizes, eps)
    attempt = trust_region.attempted(fit, model, old.trust, blur, eps)
    tests = _tested(goal, fit, old, attempt, sizes, blur)
    accepted = (attempt.ratio > 1e-3) & ~tests.converged & (old.iterations < maxiter)
    kept, k = (
        trees.where(accepted, attempt.model, model),
        old.iterations + accepted.astype(np.int32),
    )

    cosine, share = trust_region.cosine(fit, kept), quotient(attempt.gain, model.bulk)
    is_better = ~attempt.is_hidden | (cosine < old.lowest) | (share > 1 / 4)
    idle = jnp.where(accepted & is_better, 0, old.idle + 1)
    gained = old.gained + jnp.where(accepted, share, 0)
    stalled = ~tests.converged & (tests.is_still | (idle > _PATIENCE))
    # Scales from far back can hide a direction, so an end that is in doubt needs a fresh look.
    is_steep = cosine * jnp.sqrt(2 * kept.cost) > jnp.maximum(
        _FAR_FROM_FLAT * jnp.sqrt(2 * kept.bulk), 4 * blur
    )
    is_doubtful = stalled | tests.converged & is_steep & (tests.is_cornered | goal.to_rounding)
    restarts = is_doubtful & (gained > _PROGRESS)
    status = first_that_holds(
        (tests.converged & ~restarts, Status.CONVERGED),
        (old.iterations >= maxiter, Status.MAX_ITERATIONS),
        (stalled & ~restarts, Status.STAGNATED),
    )
    is_near = tests.is_met | (attempt.proposal.decrement <= blur * blur / 2)
    going_on = trust_region.next_trust(old.trust, model, attempt, accepted, is_near, eps)
    trust, gained, idle, misses = trees.where(
        restarts,
        (trust_region.first_trust(kept), 0 * gained, 0 * idle, 0 * idle),
        (going_on, gained, idle, tests.misses),
    )
    return _LoopState(
        kept,
        trust,
        _seen_after(fit, old.seen, attempt, accepted, eps),
        jnp.minimum(cosine, old.lowest),
        gained,
        _error(model, sizes, attempt, tests.is_cornered, old.error),
        *(idle, misses, k, old.attempts + 1, old.products + attempt.proposal.products),
        status,
        _shown(fit, settings, old, kept, k, attempt.step),
    )


def _blur(model: Model, sizes: PyTree, eps: float) -> Array:
    """What rounding x does to the residual."""
    return eps * (length(model.norms, sizes, model.unit) / model.unit)


def _tested(
    goal: Goal, fit: Fit, old: _LoopState, attempt: Attempt, sizes: PyTree, blur: Array
) -> _Tests:
    model, found = old.model, attempt.proposal
    least_gain = goal.ftol * (model.bulk if goal.to_rounding else model.cost)
    is_long = jax.tree.map(
        lambda p, x: ~(jnp.abs(p) <= trees.scale(goal.xtol, x)), found.newton, sizes
    )
    is_met = (count(is_long) == 0) | (found.decrement <= least_gain)
    is_still = (trees.max_abs(attempt.step) == 0) & (found.is_exact | found.on_boundary)
    is_still &= ~attempt.is_cut | attempt.is_hidden | ~(attempt.promised > 0)
    # The rounding of one large unknown can exceed steps that still help the others.
    at_floor = jnp.where(found.is_exact, found.decrement <= blur * blur / 2, old.misses > 0)
    helped = (attempt.gain > 0) & (attempt.gain > attempt.promised / 4)
    misses = jnp.where(at_floor, old.misses + precision.cast(~helped, np.int32), 0)
    # Where the Jacobian loses rank at the minimum, only the cost's own curvature limits a step.
    is_cornered = attempt.is_hidden & (attempt.ratio < GOOD) & ~attempt.is_cut & found.on_boundary
    is_cornered &= attempt.promised <= least_gain
    converged = found.is_exact & is_met | (trust_region.cosine(fit, model) <= goal.gtol)
    converged |= is_cornered | at_floor & (is_still | (misses >= _MISSES)) & goal.to_rounding
    return _Tests(is_met, converged, is_cornered, is_still, misses)


def _error(model: Model, sizes: PyTree, attempt: Attempt, is_cornered: Array, last: Array) -> Array:
    """The Gauss–Newton step, or the region's if curvature has cornered the fit, relative to x."""
    found = attempt.proposal
    step = trees.where(is_cornered, found.step, found.newton)
    size = length(model.norms, sizes, model.unit)
    # A solution at the origin can be judged against the residual alone.
    size = jnp.maximum(size, NEAR_ZERO * model.unit * jnp.sqrt(model.bulk))
    error = quotient(length(model.norms, step, size), size)
    return jnp.where(found.is_exact | is_cornered, error, jnp.where(attempt.is_hidden, last, 1))


def _seen_at(fit: Fit, model: Model) -> _Seen:
    gradient, is_sound = masked(free_at(fit, model), model.gradient), jnp.isfinite(model.cost)
    return _Seen(
        jax.tree.map(lambda v: v > 0, model.norms) if fit.is_small else None,
        model.factor,
        jax.tree.map(lambda v: is_sound & ~jnp.isfinite(v), gradient),
        model.bad_row,
    )


def _seen_after(fit: Fit, old: _Seen, attempt: Attempt, accepted: Array, eps: float) -> _Seen:
    new = _seen_at(fit, attempt.model)
    is_fuller = accepted & (fit.is_dense and determination.fuller(old.fullest, new.fullest, eps))
    replaces = (count(new.bad_columns) > 0) | accepted & ~attempt.proposal.on_boundary
    return _Seen(
        jax.tree.map(lambda old, new: old | new & accepted, old.mattered, new.mattered),
        trees.where(is_fuller, new.fullest, old.fullest),
        *trees.where(replaces, new[2:], old[2:]),
    )


def _in_callers_units(fit: Fit, model: Model) -> tuple[Point, Array]:
    g = trees.scale(model.unit, model.gradient)
    norm = trees.max_abs(g if fit.box is None else fit.box.projected(model.x, g, 1))
    return Point(model.x, model.cost * model.unit * model.unit + fit.beyond(model.x), g), norm


def _shown(
    fit: Fit, settings: Settings, old: _LoopState, kept: Model, k: Array, step: PyTree
) -> Any:
    """Tell the observer, and return the history."""
    if settings.observer is None and old.history is None:
        return None
    (point, norm), moved = _in_callers_units(fit, kept), k > old.iterations
    if settings.observer is not None:
        is_shown, maxiter = moved & (old.status == RUNNING), settings.stopping.maxiter
        settings.observer.step(
            is_shown, k, maxiter, 0 * norm, kept.x, value=point.value, grad_norm=norm
        )
    history = histories.record(
        old.history, jnp.where(moved, k - 1, -1), alphas=jnp.ones_like(norm), directions=step
    )
    return histories.record_point(history, k, point, norm)


def _report(
    goal: Goal, fit: Fit, x0: PyTree, settings: Settings, eps: float, end: _LoopState
) -> tuple[PyTree, FitInfo]:
    model, seen, status = end.model, end.seen, end.status
    free, is_lost = free_at(fit, model), jnp.array([False])
    if fit.is_small:
        blur = _blur(model, trees.magnitudes(model.x), eps)
        is_lost = determination.on_plateau(fit, model, free, seen.mattered, blur)
        is_lost |= determination.merged(fit, model, free, seen.fullest, eps)
    error = jnp.where(is_lost.any() | ~(end.error < 1), 1, end.error)
    error = jnp.where((model.cost == 0) & ~is_lost.any(), 0, error)
    is_blocked = count(seen.bad_columns) > 0
    allowed = allowed_error(jnp.maximum(eps / 10, goal.xtol / 100))
    cause = inaccuracy(
        error,
        allowed,
        (is_blocked, Inaccuracy.BAD_JACOBIAN),
        (is_lost.any() & (status != int(Status.NON_FINITE)), Inaccuracy.UNDETERMINED),
    )
    is_false = (status == int(Status.CONVERGED)) & (cause != int(Inaccuracy.NONE))
    status = first_that_holds((is_false & goal.to_rounding, Status.STAGNATED), otherwise=status)
    if settings.observer is not None:
        settings.observer.end(status)

    more: dict[str, Any] = {"error_estimate": error, "_inaccuracy": cause, "_row": seen.bad_row}
    if fit.is_small:
        lost = flat.unflatten(is_lost, seen.bad_columns)
        more["_suspects"] = trees.where(is_blocked, seen.bad_columns, lost)
    if goal.covariance:
        more["covariance"], more["standard_errors"] = determination.covariance(
            fit, model, free, is_lost, goal.covariance == "absolute", eps
        )
    (x, value, _), norm = _in_callers_units(fit, model)
    x = precision.cast_like(x, x0)
    aux, evaluations = fit.function(x)[1], end.attempts + 1
    counts = evaluations + int(aux is not None), evaluations + end.products
    return x, FitInfo(status, end.iterations, value, norm, *counts, aux, end.history, **more)
