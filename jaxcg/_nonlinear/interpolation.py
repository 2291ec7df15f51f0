"""Where a line search looks next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import trees


class Sample(NamedTuple):
    step: Array
    rise: Array  # f there, less f at the start
    slope: Array


def beyond(previous: Sample, last: Sample, trials: Array) -> Array:
    """A longer step, while f still falls. It grows ever faster, to find an unbounded f quickly."""
    count = trees.cast(trials, last.step.dtype)
    growth = 5 * jnp.exp2(count)
    secant = last.step + (last.step - previous.step) * last.slope / (previous.slope - last.slope)
    bounded = jnp.clip(secant, jnp.minimum(1 + count / 2, 3) * last.step, 20 * growth * last.step)
    return jnp.where(last.slope > previous.slope, bounded, growth * last.step)


def inside(low: Sample, high: Sample, noise: Array, bisect: Array, trials: Array) -> Array:
    """A step within the bracket: by a cubic, by the secant if values are noise, or by bisection."""
    width = high.step - low.step
    # In units where the bracket is [0, 1] and the slope at 0 is −1.
    end_slope, rise = high.slope / -low.slope, (high.rise - low.rise) / (-low.slope * width)
    square, cube = 3 * rise + 2 - end_slope, end_slope - 1 - 2 * rise
    cubic = 1 / (square + jnp.sqrt(square**2 + 3 * cube))
    parabola = 0.5 / (rise + 1)
    # Against a steep wall a cubic creeps, and a parabola is too timid unless the wall is one.
    wall = (rise > 10) & (cube > square / 2) | ~jnp.isfinite(square**2)
    by_values = jnp.where(wall, jnp.clip(jnp.sqrt(parabola), 0.01, 0.2), cubic)
    share = jnp.where(
        -low.slope * width + jnp.abs(high.rise - low.rise) > 1e3 * noise,
        by_values,
        1 / (1 + end_slope),
    )
    retreat = 0.1 * jnp.exp2(-trees.cast(trials, width.dtype))
    middle = jnp.where(
        high.step > 10 * low.step, jnp.sqrt(low.step) * jnp.sqrt(high.step), low.step + width / 2
    )
    finite = jnp.isfinite(high.rise) & jnp.isfinite(high.slope)
    middle = jnp.where(low.step > 0, middle, jnp.where(finite, 0.5, retreat) * width)
    return jnp.where(finite & ~bisect & (share > 0) & (share < 1), low.step + share * width, middle)
