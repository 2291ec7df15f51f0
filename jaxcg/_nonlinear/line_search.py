"""One bracketing line search, with three conditions for accepting a step.

The bracket and the approximate Wolfe conditions are Hager and Zhang's (2005): where differences of
f are lost to rounding, slopes alone decide. `interpolation.py` proposes the trial steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import division, loops, precision, trees
from jaxcg._core.kinds import stored
from jaxcg._core.pytrees import PyTree
from jaxcg._nonlinear.interpolation import Sample, beyond, inside
from jaxcg._nonlinear.objective import Objective, Point, cost

_MAX_TRIALS = 60
_NEARLY_EXACT = 0.1  # the share of the slope that may remain at a step that is only a guess
_SHRINKAGE = 0.66  # a bracket that two trials have not cut to this is bisected


class Conditions(NamedTuple):
    """f falls by `decrease` of what its slope promises, and `flatness` of that slope remains."""

    decrease: float
    flatness: Any
    two_sided: bool


CONDITIONS = {
    "hager-zhang": Conditions(0.1, 0.9, two_sided=False),
    "strong-wolfe": Conditions(1e-4, 0.1, two_sided=True),
    "exact": Conditions(1e-4, 0.0, two_sided=True),
}


@stored
class Noise(NamedTuple):
    """How far computed values of f are to be trusted."""

    observed: Array  # a difference that the slopes have contradicted
    largest_value: Array

    def level(self, objective: Objective, value: Array) -> Array:
        return jnp.maximum(8 * objective.epsilon * jnp.abs(value), self.observed)


def initial_noise(value: Array) -> Noise:
    return Noise(jnp.zeros_like(value), jnp.abs(value))


class Found(NamedTuple):
    point: Point
    step: Array  # zero if no point was better than the start
    accepted: Array
    unbounded: Array
    noise: Noise
    cost: Array


class _Search(NamedTuple):
    low: Sample  # downhill, and no higher than the start
    high: Sample  # beyond a minimum; at infinity until one is bracketed
    best: Sample
    widths: Array  # of the bracket before each of the last two trials
    step: Array  # the next to try, or the result
    value: Array
    gradient: PyTree
    trials: Array
    doubts: Array
    noise: Array
    giving_up: Array  # this trial only fetches the best point again
    done: Array
    accepted: Array
    unbounded: Array


def _resolution(x: PyTree, d: PyTree) -> Array:
    """The shortest step that changes some entry of x."""
    return division.quotient(precision.epsilon(x), trees.max_abs(jax.tree.map(_rate, x, d)))


def _rate(x: Array, d: Array) -> Array:
    return jnp.where((x == 0) & (d != 0), np.inf, division.quotient(jnp.abs(d), jnp.abs(x)))


def search(
    objective: Objective,
    start: Point,
    d: PyTree,
    step: Array,
    conditions: Conditions,
    noise: Noise,
    is_guess: Array | bool,
) -> Found:
    """Search along the descent direction `d`, trying `step` first.

    CG needs nearly exact steps, so a first step that `is_guess` must be one to be accepted.
    """
    eps, slope0 = precision.epsilon(start.x), objective.slope(start, d)
    zero, no = jnp.zeros_like(slope0), jnp.array(False)
    origin, nowhere = Sample(zero, zero, slope0), Sample(zero + np.inf, zero + np.inf, zero)
    flatness = jnp.maximum(conditions.flatness, eps**0.85)
    largest_value = jnp.maximum(noise.largest_value, jnp.abs(start.value))

    def trial(s: _Search) -> _Search:
        point = objective.at(objective.along(start.x, s.step, d))
        new = t, rise, slope = Sample(s.step, point.value - start.value, objective.slope(point, d))
        finite = jnp.isfinite(rise) & jnp.isfinite(slope)
        fell = rise <= conditions.decrease * t * slope0
        if objective.box is not None:  # a bound takes back what the slope promised beyond it
            promised = trees.dot(objective.free_gradient(start), trees.subtract(point.x, start.x))
            fell |= (promised < 0) & (rise <= conditions.decrease * promised)
        should_have_fallen = slope <= (2 * conditions.decrease - 1) * slope0

        # One contradiction between values and slopes may be a hill; the second is rounding.
        doubt = finite & ~fell & should_have_fallen & (slope >= 2 * slope0)
        doubt &= (jnp.abs(rise) > s.noise) & (
            jnp.abs(rise) <= objective.epsilon**0.5 * largest_value
        )
        noisy = doubt & (s.doubts > 0)
        level = jnp.where(noisy, 4 * jnp.abs(rise), s.noise)
        lost = jnp.abs(rise) <= level

        lower = finite & (fell | lost & should_have_fallen)
        flat = (
            jnp.abs(slope) <= -flatness * slope0
            if conditions.two_sided
            else slope >= flatness * slope0
        )
        flat &= ~(is_guess & (s.trials == 0)) | (jnp.abs(slope) <= -_NEARLY_EXACT * slope0)

        before_minimum = lower & (slope < 0) & (rise <= s.low.rise + level)
        high = trees.where(noisy & (s.high.slope < 0), nowhere, s.high)
        low, high = trees.where(before_minimum, (new, high), (s.low, new))
        best = trees.where(finite & (rise < s.best.rise), new, s.best)
        width = high.step - low.step
        proposal = jnp.where(
            jnp.isfinite(width),
            inside(low, high, level, bisect=width > _SHRINKAGE * s.widths[0], trials=s.trials),
            beyond(s.low, low, s.trials),
        )
        # Most first trials are accepted, and are spared this pass over x.
        finest = loops.cond(lower & flat, lambda: zero, lambda: _resolution(start.x, d))
        blur = 2 * (finest + eps * t)
        at_root = (
            (high.slope > 0) & (jnp.abs(proposal - t) <= blur) & (jnp.abs(slope) < -slope0 / 2)
        )
        accepted = lower & (flat | at_root)
        unbounded = (point.value == -np.inf) | jnp.isinf(proposal)
        fallback = jnp.where(best.rise < -level, best.step, low.step)
        hopeless = (width <= blur) | (s.trials >= _MAX_TRIALS)
        done = accepted | unbounded | s.giving_up | hopeless & ((fallback == t) | (fallback == 0))
        step = jnp.where(accepted | s.giving_up, t, jnp.where(hopeless, fallback, proposal))
        return _Search(
            *(low, high, best, jnp.stack([s.widths[1], width])),
            *(jnp.where(unbounded, 0, step), point.value, point.gradient),
            *(s.trials + 1, s.doubts + precision.cast(doubt, np.int32), level),
            *(hopeless, done, accepted & ~unbounded, unbounded),
        )

    level, none = noise.level(objective, start.value), jnp.int32(0)
    first = _Search(
        *(origin, nowhere, origin, jnp.full(2, np.inf, zero.dtype)),
        *(step, start.value, start.gradient, none, none, level, no, ~(slope0 < 0), no, no),
    )
    end = loops.while_loop(lambda s: ~s.done, trial, first)
    step = jnp.where(end.trials > 0, end.step, 0)
    point = Point(objective.along(start.x, step, d), end.value, end.gradient)
    # The noise is forgotten slowly, as it shrinks with f.
    noise = Noise(jnp.where(end.noise > level, end.noise, 0.8 * noise.observed), largest_value)
    point = trees.where(step > 0, point, start)
    return Found(point, step, end.accepted, end.unbounded, noise, cost(end.trials, end.trials))


def refine_guess(
    objective: Objective, start: Point, d: PyTree, guess: Array, noise: Noise
) -> tuple[Array, Array, Array]:
    """Fit a parabola through one more value of f, which costs no gradient.

    Returns the step, whether it is the parabola's minimum, and the cost.
    """
    promised = -guess * objective.slope(start, d)
    level = noise.level(objective, start.value)
    wanted = promised > 1e4 * level
    value = loops.cond(
        wanted, lambda: objective.at(objective.along(start.x, guess, d)).value, lambda: start.value
    )
    bend = value - start.value + promised
    ratio = jnp.where(
        jnp.isfinite(bend), division.quotient(promised, 2 * jnp.maximum(bend, level)), 0
    )
    bounded = jnp.where(jnp.isfinite(bend), jnp.clip(ratio, 1e-3, 1e3), 0.1)
    bounded = jnp.where(bend <= level, 5, bounded)
    return jnp.where(wanted, guess * bounded, guess), wanted & (bounded == ratio), cost(wanted)
