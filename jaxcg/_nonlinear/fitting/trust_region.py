"""Levenberg–Marquardt as a trust-region method in scaled unknowns (Moré, 1978), with bounds."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, flat, loops, powers, precision, trees
from jaxcg._core.division import quotient
from jaxcg._core.pytrees import PyTree
from jaxcg._nonlinear.bounds import count, masked
from jaxcg._nonlinear.fitting import models
from jaxcg._nonlinear.fitting.cost import Fit
from jaxcg._nonlinear.fitting.models import Model, Proposal, Region
from jaxcg._nonlinear.newton_cg import GOOD, POOR

_PASSES = 4  # of finding a step, each with the unknowns held that the one before took to a bound
_FADING = 0.25  # of a scale at each step, unless its column keeps it up
_LOOSEST = 0.1
_LEAP, _SATURATED = 4, 8  # a step of that many times an unknown, and the fall of its column


class Trust(NamedTuple):
    """How far the model is trusted, and how closely its minimum is found."""

    scales: PyTree
    radius: Array
    forcing: Array


class Attempt(NamedTuple):
    """A step, and what came of it. Costs are over the square of the old model's unit."""

    proposal: Proposal
    model: Model  # at its end
    step: PyTree
    promised: Array
    gain: Array
    ratio: Array  # of the two; negative if the step is of no use
    is_hidden: Array  # whether rounding hides both
    is_cut: Array  # whether a bound or a plateau has shortened it


class _Trial(NamedTuple):
    x: PyTree
    promised: Array
    is_clipped: Array


def free_at(fit: Fit, model: Model) -> PyTree:
    return fit.box and fit.box.free(model.x, model.gradient)


def length(scales: PyTree, v: PyTree, like: Array) -> Array:
    scaled, unit = powers.normalised(jax.tree.map(lax.mul, scales, v))
    return precision.cast(unit * trees.norm(scaled), like.dtype)


def is_finite(fit: Fit, model: Model) -> Array:
    return jnp.isfinite(model.cost) & trees.all_finite(
        (model.x, masked(free_at(fit, model), model.gradient))
    )


def cosine(fit: Fit, model: Model) -> Array:
    """The largest between the residual and a column of the Jacobian."""
    along = jax.tree.map(quotient, masked(free_at(fit, model), model.gradient), model.norms)
    return quotient(
        precision.cast(trees.max_abs(along), model.cost.dtype), jnp.sqrt(2 * model.cost)
    )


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
        precision.cast(trees.dot(masked(moved, v.gradient), step), gain.dtype) / old.unit
        for v in (old, new)
    ]
    # Then the trapezoid rule finds the gain from the slopes.
    by_slopes = -(slopes[0] + growth * slopes[1]) / 2
    is_hidden = (promised <= 16 * noise) & (jnp.abs(gain) <= 16 * noise) & jnp.isfinite(by_slopes)
    ratio = quotient(jnp.where(is_hidden, by_slopes, gain), promised)
    is_sound = is_finite(fit, new) & (promised > 0)
    return jnp.where(is_sound & ~jnp.isnan(ratio), ratio, -1), is_hidden & is_sound


def _scales(scales: PyTree, old: Model, new: Model, ratio: Array, is_free: Array) -> PyTree:
    """The columns' norms, which fall only while the model is good without the region's help.

    A large residual has curvature that they miss. The change y of the gradient over a step s shows
    it, since y² / yᵀs is a lower bound on the Hessian's diagonal.
    """
    step, growth = trees.subtract(new.x, old.x), new.unit / old.unit
    y = trees.subtract(trees.scale(growth, new.gradient), old.gradient)
    y = masked(jax.tree.map(lambda v: v != 0, step), y)
    ys = precision.cast(trees.dot(y, step), ratio.dtype) / old.unit
    is_clear = (ratio < GOOD) & (ys > 0)
    bound = jax.tree.map(jnp.abs, trees.scale(jnp.where(is_clear, division.inverse_root(ys), 0), y))
    faded = trees.scale(jnp.where(is_free & (ratio > GOOD), _FADING, 1), scales)
    return jax.tree.map(lambda *each: functools.reduce(jnp.fmax, each), faded, new.norms, bound)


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


def _short_of_plateaus(fit: Fit, model: Model, x: PyTree) -> tuple[PyTree, Array]:
    """Return x without the leaps that would leave an unknown no say, and whether there are any.

    A tiny column calls for a huge step, and what the other unknowns gain would let that pass.
    """
    old, new, norms = (flat.flatten(v) for v in (model.x, x, model.norms))

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        fades = _SATURATED * fit.displaced_norms(model.x, x) < norms
        return ~carry[0], fades & ~(jnp.abs(new) < jnp.abs(old))

    leaps = jnp.abs(new - old) > _LEAP * jnp.abs(old)
    stays = loops.when(lambda carry: carry[0], look, (leaps.any(), leaps & False))[1]
    return flat.unflatten(jnp.where(stays, old, new), x), stays.any()


def first_trust(model: Model) -> Trust:
    """A step may change x by its own size or, from near zero, the residual by a tenth."""
    radius = length(model.norms, model.x, model.unit)
    radius = jnp.maximum(radius, model.unit * jnp.sqrt(model.bulk) / 10)
    return Trust(model.norms, radius, _LOOSEST * jnp.ones_like(radius))


def attempted(fit: Fit, model: Model, trust: Trust, blur: Array, eps: float) -> Attempt:
    """`blur` is what rounding x does to the residual."""
    region = Region(trust.scales, trust.radius, free_at(fit, model), None, trust.forcing)
    found, (x, promised, is_cut) = _trial(fit, model, region)
    if fit.is_small:
        x, is_short = _short_of_plateaus(fit, model, x)
        is_cut |= is_short
    new = models.model_at(fit, x, model)
    if fit.loss is None:
        gain, seen = model.cost - new.cost * (new.unit / model.unit) ** 2, model.cost
    else:
        gain, seen = fit.robust_gain(model.x, x, model.unit)
    noise = eps * seen + blur * jnp.sqrt(model.bulk)
    ratio, is_hidden = _agreement(fit, model, new, gain, promised, noise)
    return Attempt(found, new, trees.subtract(x, model.x), promised, gain, ratio, is_hidden, is_cut)


def next_trust(
    trust: Trust, model: Model, attempt: Attempt, accepted: Array, is_near: Array, eps: float
) -> Trust:
    """`is_near` says that the proposal would end the fit, if it were exact."""
    found, ratio = attempt.proposal, attempt.ratio
    scales = _scales(trust.scales, model, attempt.model, ratio, ~found.on_boundary)
    # A step that only awaits a tighter solve says nothing about the region.
    awaits = is_near & ~found.is_exact & ~found.on_boundary
    return Trust(
        trees.where(accepted, scales, trust.scales),
        jnp.where(awaits, trust.radius, _next_radius(trust.radius, found, ratio)),
        _next_forcing(trust.forcing, found, ratio, is_near | attempt.is_hidden, eps),
    )
