"""How much of Newton's step to take, and whether a residual that does not fall is rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import division, loops, trees
from jaxcg._core.accuracy import ALLOWED
from jaxcg._core.division import fraction
from jaxcg._core.pytrees import PyTree
from jaxcg._nonlinear.roots.scales import Scales
from jaxcg._nonlinear.roots.step import Lengths, Step

_DECREASE = 1e-4  # of the fall that the linear model promises
_FALLING = 3 / 4  # of the residual: no step near a root leaves more, but for rounding
_BACKWARDS = -1 / 32  # of the step: so short a way that only rounding keeps f from being linear
_MOST_TRIALS = 40


class Found(NamedTuple):
    """What the search has come to."""

    share: Array  # of the step
    f: PyTree
    fall: Array  # of the weighted residual
    accepted: Array
    is_near: Array  # whether the step is short, and f behaves along it as it does near a root
    trials: Array


def is_short(step: Step, lengths: Lengths) -> Array:
    return step.is_telling & (lengths.reported <= ALLOWED)


def line_search(
    f_at: Callable[[Array], PyTree],
    f: PyTree,
    step: Step,
    lengths: Lengths,
    scales: Scales,
    trusts: Array,
    eps: float,
) -> Found:
    """Shorten the step until the weighted residual falls or, if it `trusts` the step, is finite.

    A step that is short beside x may still cross a jump or a steep slope of f. So if it fails to
    cut the residual, a probe looks for rounding on the side that the step does not cross.
    """
    start, short = scales.norm(f), is_short(step, lengths)
    least = eps * eps * division.inverse(lengths.step)

    def is_probing(last: Found) -> Array:
        return (last.trials == 1) & short & step.is_straight & ~last.is_near

    def trial(last: Found) -> Found:
        # The minimum of the parabola through the squares of the residual. Just a half would lead
        # from a cycle onto the jump that causes it.
        shrinks = division.quotient(last.share, last.fall**2 - 1 + 2 * last.share)
        faster = (1 + last.trials.astype(start.dtype)) ** -2
        shrinks = jnp.where(last.fall < np.inf, jnp.clip(shrinks, 0.1, 0.45), faster)
        probes, is_full = is_probing(last), last.trials == 0
        share = jnp.where(is_full, 1, jnp.where(probes, _BACKWARDS, shrinks * last.share))
        there = f_at(share)
        model = trees.add_scaled(f, share, step.image)
        measured = trees.where(probes, trees.subtract(there, model), there)
        fall = fraction(scales.norm(measured), start)
        fall = jnp.where(trees.all_finite(there) & ~jnp.isnan(fall), fall, np.inf)
        is_near = is_full & short & ((fall <= _FALLING) | (lengths.step <= lengths.wanted))
        accepted = (fall < 1) & (fall <= 1 - _DECREASE * share * (1 - step.reduction))
        accepted |= is_full & trusts & (fall < np.inf)
        is_rounding = (fall >= -_BACKWARDS / 2) & (fall < np.inf)
        found = Found(share, there, fall, accepted, is_near, last.trials)
        found = trees.where(probes, last._replace(is_near=is_rounding), found)
        accepted = jnp.where(found.is_near, found.fall <= 2, found.accepted)
        return found._replace(accepted=accepted, trials=last.trials + 1)

    def goes_on(last: Found) -> Array:
        is_hopeless = (last.share <= least) | last.is_near
        is_hopeless |= (jnp.abs(last.fall - 1) <= eps) & ((last.share < 1) | ~step.is_solved)
        searches = ~(last.accepted | is_hopeless) & (last.trials < _MOST_TRIALS)
        return (last.trials == 0) | is_probing(last) | searches

    one, no = jnp.ones_like(start), jnp.array(False)
    return loops.while_loop(goes_on, trial, Found(one, f, one, no, no, jnp.int32(0)))
