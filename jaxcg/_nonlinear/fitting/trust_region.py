"""Levenberg–Marquardt as a trust-region method in scaled unknowns (Moré, 1978), with bounds."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import loops, trees
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._core.trees import PyTree, pytree_dataclass, quotient, static
from jaxcg._linear.engine.options import Settings
from jaxcg._nonlinear import history as histories
from jaxcg._nonlinear.bounds import count, masked
from jaxcg._nonlinear.fitting import models
from jaxcg._nonlinear.fitting.cost import Fit
from jaxcg._nonlinear.fitting.models import Model, Proposal, Region
from jaxcg._nonlinear.info import FitInfo
from jaxcg._nonlinear.newton_cg import GOOD, POOR
from jaxcg._nonlinear.objective import Point

_PASSES = 4  # of finding a step, each with the unknowns held that the one before took to a bound
_PATIENCE = 30  # attempts without a lower cost or gradient
_FADING = 0.25  # of a scale at each step, unless its column keeps it up
_LOOSEST = 0.1
_MISSES = 3  # steps as small as rounding that did not help


@pytree_dataclass
class Tolerances:
    ftol: Array
    xtol: Array
    gtol: Array
    to_rounding: bool = static()  # whether to be content with what rounding allows


class _Run(NamedTuple):
    model: Model
    scales: PyTree
    radius: Array
    forcing: Array
    lowest: Array  # cosine
    error: Array
    idle: Array
    misses: Array
    iterations: Array
    attempts: Array
    products: Array
    status: Array
    history: Any


class _Trial(NamedTuple):
    x: PyTree
    promised: Array
    is_clipped: Array


def _free(fit: Fit, model: Model) -> PyTree:
    return fit.box and fit.box.free(model.x, model.gradient)


def _length(scales: PyTree, v: PyTree, like: Array) -> Array:
    scaled, unit = trees.normalised(jax.tree.map(lax.mul, scales, v))
    return trees.cast(unit * trees.norm(scaled), like.dtype)


def _is_finite(fit: Fit, model: Model) -> Array:
    return jnp.isfinite(model.cost) & trees.all_finite(
        (model.x, masked(_free(fit, model), model.gradient))
    )


def _cosine(fit: Fit, model: Model) -> Array:
    """The largest between the residual and a column of the Jacobian."""
    along = jax.tree.map(quotient, masked(_free(fit, model), model.gradient), model.norms)
    return quotient(trees.cast(trees.max_abs(along), model.cost.dtype), jnp.sqrt(2 * model.cost))


def _in_callers_units(fit: Fit, model: Model) -> tuple[Point, Array]:
    g = trees.scale(model.unit, model.gradient)
    norm = trees.max_abs(g if fit.box is None else fit.box.projected(model.x, g, 1))
    return Point(model.x, model.cost * model.unit * model.unit, g), norm


def _trial(fit: Fit, model: Model, region: Region) -> tuple[Proposal, _Trial]:
    """The step on the present face, and the best point that holding further unknowns leads to."""
    box, face = fit.box, region.free

    def attempt(region: Region) -> tuple[Proposal, _Trial, Region]:
        found = models.proposal(fit, model, region)
        step = found.step if region.held is None else trees.add(found.step, region.held)
        x = wanted = trees.add(model.x, step)
        is_clipped = jnp.array(False)
        if box is not None:
            x = box.clip(wanted)
            # A held unknown lands on its bound exactly.
            free = jax.tree.map(lambda free, x, y: free & (x == y), region.free, x, wanted)
            is_clipped = count(free) < count(region.free)
            held = jax.tree.map(jnp.logical_not, free)
            region = region._replace(free=free, held=masked(held, trees.subtract(x, model.x)))
        return (
            found,
            _Trial(x, models.promised(fit, model, face, trees.subtract(x, model.x)), is_clipped),
            region,
        )

    if box is None:
        return attempt(region)[:2]

    def again(carry: Any) -> Any:
        k, _, first, best, last, region = carry
        found, trial, narrowed = attempt(region)
        x = jax.tree.map(jnp.where, region.free, trial.x, last)
        first = trees.where(k == 0, found, first._replace(products=first.products + found.products))
        better = (k == 0) | (trial.promised > best.promised)
        best = trees.where(better, trial._replace(x=x, is_clipped=trial.is_clipped | (k > 0)), best)
        return k + 1, trial.is_clipped, first, best, x, narrowed

    region = region._replace(held=trees.zeros_like(model.x))
    zero, no, none, x = 0 * model.cost, jnp.array(False), jnp.zeros((), np.int32), model.x
    blank = Proposal(x, zero, no, x, zero, no, none), _Trial(x, zero, no)
    end = loops.while_loop(
        lambda carry: carry[1] & (carry[0] < _PASSES), again, (none, ~no, *blank, x, region)
    )
    return end[2], end[3]


def _agreement(
    fit: Fit, old: Model, new: Model, gain: Array, promised: Array, noise: Array
) -> tuple[Array, Array]:
    """The fall in the cost over the promised one, and whether rounding hides both."""
    growth, step = new.unit / old.unit, trees.subtract(new.x, old.x)
    moved = jax.tree.map(lambda v: v != 0, step)
    slopes = [
        trees.cast(trees.dot(masked(moved, v.gradient), step), gain.dtype) / old.unit
        for v in (old, new)
    ]
    # Then the trapezoid rule finds the gain from the slopes.
    by_slopes = -(slopes[0] + growth * slopes[1]) / 2
    is_hidden = (promised <= 16 * noise) & (jnp.abs(gain) <= 16 * noise) & jnp.isfinite(by_slopes)
    ratio = quotient(jnp.where(is_hidden, by_slopes, gain), promised)
    is_sound = _is_finite(fit, new) & (promised > 0)
    return jnp.where(is_sound & ~jnp.isnan(ratio), ratio, -1), is_hidden & is_sound


def _scales(scales: PyTree, old: Model, new: Model, ratio: Array, is_free: Array) -> PyTree:
    """The columns' norms, which fall only while the model is good without the region's help.

    A large residual has curvature that they miss. The change y of the gradient over a step s shows
    it, since y² / yᵀs is a lower bound on the Hessian's diagonal.
    """
    step, growth = trees.subtract(new.x, old.x), new.unit / old.unit
    y = trees.subtract(trees.scale(growth, new.gradient), old.gradient)
    y = masked(jax.tree.map(lambda v: v != 0, step), y)
    ys = trees.cast(trees.dot(y, step), ratio.dtype) / old.unit
    is_clear = (ratio < GOOD) & (ys > 0)
    bound = jax.tree.map(jnp.abs, trees.scale(jnp.where(is_clear, trees.inverse_root(ys), 0), y))
    faded = trees.scale(jnp.where(is_free & (ratio > GOOD), _FADING, 1), scales)
    return jax.tree.map(lambda *each: functools.reduce(jnp.fmax, each), faded, new.norms, bound)


def _is_within(step: PyTree, share: Array, sizes: PyTree) -> Array:
    beyond = jax.tree.map(lambda p, x: ~(jnp.abs(p) <= trees.scale(share, x)), step, sizes)
    return count(beyond) == 0


def _next_radius(radius: Array, found: Proposal, ratio: Array) -> Array:
    grown = jnp.where(ratio > GOOD, jnp.maximum(radius, 2 * found.length), radius)
    return jnp.where((ratio < POOR) & (found.length > 0), found.length / 4, grown)


def _next_forcing(
    forcing: Array, found: Proposal, ratio: Array, is_near: Array, eps: float
) -> Array:
    """The inner solve tightens as the model proves good, or if the end may be near."""
    forcing = jnp.where(ratio > GOOD, forcing**1.5, forcing)
    forcing = jnp.where(is_near, jnp.minimum(forcing, models.TIGHT), forcing)
    return jnp.where(found.on_boundary, _LOOSEST, jnp.maximum(forcing, min(eps**0.5, models.TIGHT)))


def _iteration(goal: Tolerances, fit: Fit, x0: PyTree, settings: Settings, run: _Run) -> _Run:
    model, eps = run.model, trees.epsilon((x0, fit.function.output[0]))
    region = Region(run.scales, run.radius, _free(fit, model), None, run.forcing)
    found, trial = _trial(fit, model, region)
    new, step = models.model_at(fit, trial.x, model), trees.subtract(trial.x, model.x)
    sizes = jax.tree.map(lambda x, x0: jnp.maximum(jnp.abs(x), eps * jnp.abs(x0)), model.x, x0)
    size = _length(model.norms, sizes, run.radius)
    blur = eps * (size / model.unit)  # what rounding x does to the residual
    noise = eps * model.cost + blur * jnp.sqrt(model.cost)
    gain = model.cost - new.cost * (new.unit / model.unit) ** 2
    ratio, is_hidden = _agreement(fit, model, new, gain, trial.promised, noise)
    is_still = (trees.max_abs(step) == 0) & (found.is_exact | found.on_boundary)

    met = _is_within(found.newton, goal.xtol, sizes) | (found.decrement <= goal.ftol * model.cost)
    # The rounding of one large unknown can exceed steps that still help the others.
    at_floor = jnp.where(found.is_exact, found.decrement <= blur * blur / 2, run.misses > 0)
    helped = (gain > 0) & (gain > trial.promised / 4)
    misses = jnp.where(at_floor, run.misses + trees.cast(~helped, np.int32), 0)
    # Where the Jacobian loses rank at the minimum, only the cost's own curvature limits a step.
    is_cornered = is_hidden & (ratio < GOOD) & ~trial.is_clipped & found.on_boundary
    converged = found.is_exact & met | (_cosine(fit, model) <= goal.gtol)
    converged |= is_cornered & (trial.promised <= goal.ftol * model.cost)
    converged |= at_floor & (is_still | (misses >= _MISSES)) & goal.to_rounding

    accepted = (ratio > 1e-3) & ~converged & (run.iterations < settings.stopping.maxiter)
    kept = trees.where(accepted, new, model)
    cosine, k = _cosine(fit, kept), run.iterations + trees.cast(accepted, np.int32)
    is_better = ~is_hidden | (cosine < run.lowest) | (gain > model.cost / 4)
    idle = jnp.where(accepted & is_better, 0, run.idle + 1)
    status = first_that_holds(
        (converged, Status.CONVERGED),
        (run.iterations >= settings.stopping.maxiter, Status.MAX_ITERATIONS),
        (is_still | (idle > _PATIENCE), Status.STAGNATED),
    )
    error = quotient(_length(model.norms, found.newton, size), size)
    error = jnp.where(found.is_exact, error, jnp.where(is_hidden, run.error, 1))
    scales = _scales(run.scales, model, new, ratio, ~found.on_boundary)
    scales = trees.where(accepted, scales, run.scales)
    # A step that only awaits a tighter solve says nothing about the region.
    is_near = met | (found.decrement <= blur * blur / 2)
    awaits = is_near & ~found.is_exact & ~found.on_boundary
    radius = jnp.where(awaits, run.radius, _next_radius(run.radius, found, ratio))
    forcing = _next_forcing(run.forcing, found, ratio, is_near | is_hidden, eps)

    point, norm = _in_callers_units(fit, kept)
    history = histories.record(
        run.history, jnp.where(accepted, k - 1, -1), alphas=jnp.ones_like(norm), directions=step
    )
    history = histories.record_point(history, k, point, norm)
    if settings.observer is not None:
        moved, figures = (
            accepted & (run.status == RUNNING),
            {"value": point.value, "grad_norm": norm},
        )
        settings.observer.step(moved, k, settings.stopping.maxiter, 0 * norm, kept.x, **figures)
    counts = idle, misses, k, run.attempts + 1, run.products + found.products
    lowest = jnp.minimum(cosine, run.lowest)
    return _Run(kept, scales, radius, forcing, lowest, error, *counts, status, history)


def iterate(goal: Tolerances, fit: Fit, x0: PyTree, settings: Settings) -> tuple[PyTree, FitInfo]:
    x, status = trees.opaque(trees.widen(x0)), first_that_holds()
    if fit.box is not None:
        x, status = fit.box.start(x)
    model, none = models.model_at(fit, x), jnp.zeros((), np.int32)
    status = first_that_holds(
        (status != RUNNING, status), (~_is_finite(fit, model), Status.NON_FINITE)
    )
    # A step may change x by its own size or, from near zero, the residual by a part of its size.
    radius = jnp.maximum(
        _length(model.norms, x, model.unit), model.unit * jnp.sqrt(model.cost) / 10
    )
    point, norm = _in_callers_units(fit, model)
    history = histories.record_point(histories.empty(settings.recording, point), none, point, norm)
    one = jnp.ones_like(radius)
    first = _Run(
        model, model.norms, radius, _LOOSEST * one, np.inf * one, one, *(none,) * 5, status, history
    )
    end = loops.while_loop(
        lambda run: run.status == RUNNING,
        lambda run: _iteration(goal, fit, x, settings, run),
        first,
    )
    if settings.observer is not None:
        settings.observer.end(end.status)
    (x, value, _), norm = _in_callers_units(fit, end.model)
    x = trees.cast_like(x, x0)
    aux = fit.function(x)[1]
    evaluations = end.attempts + 1
    counts = evaluations + int(aux is not None), evaluations + end.products
    error = jnp.where((end.status == int(Status.CONVERGED)) & (end.error >= 1), 0, end.error)
    return x, FitInfo(
        end.status, end.iterations, value, norm, *counts, aux, end.history, error_estimate=error
    )
