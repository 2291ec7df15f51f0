"""Where a line search looks next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, precision
from jaxcg._core.division import quotient


class Sample(NamedTuple):
    step: Array
    rise: Array  # f there, less f at the start
    slope: Array


def _power_of_two(exponent: Array, dtype: Any) -> Array:
    """Made from its bits, which XLA fuses, as it does not an exponential."""
    bits = lax.shift_left(precision.cast(exponent + 127, np.int32), np.int32(23))
    return precision.cast(lax.bitcast_convert_type(bits, np.float32), dtype)


def beyond(previous: Sample, last: Sample, trials: Array) -> Array:
    """A longer step, while f still falls. It grows ever faster, to find an unbounded f quickly."""
    count = precision.cast(trials, last.step.dtype)
    growth = 5 * _power_of_two(trials, count.dtype)
    secant = last.step + quotient(
        (last.step - previous.step) * last.slope, previous.slope - last.slope
    )
    bounded = jnp.clip(secant, jnp.minimum(1 + count / 2, 3) * last.step, 20 * growth * last.step)
    return jnp.where(last.slope > previous.slope, bounded, growth * last.step)


def inside(low: Sample, high: Sample, noise: Array, bisect: Array, trials: Array) -> Array:
    """A step within the bracket: by a cubic, by the secant if values are noise, or by bisection."""
    finite = jnp.isfinite(high.rise) & jnp.isfinite(high.slope)
    far = jnp.where(jnp.isfinite(high.step), high.step, low.step)
    width, climb = far - low.step, jnp.where(finite, high.rise - low.rise, 0)
    # In units where the bracket is [0, 1] and the slope at 0 is −1.
    huge = jnp.finfo(width.dtype).max / 16
    end_slope = jnp.clip(quotient(jnp.where(finite, high.slope, 0), -low.slope), -huge, huge)
    rise = jnp.clip(quotient(climb, -low.slope * width), -huge, huge)
    square, cube = 3 * rise + 2 - end_slope, end_slope - 1 - 2 * rise
    discriminant, one = square**2 + 3 * cube, jnp.ones_like(rise)
    root = square + jnp.sqrt(jnp.abs(discriminant))
    cubic = division.quotient_where((discriminant >= 0) & (root != 0), one, root)
    # Against a steep wall a cubic creeps, and a parabola is too timid unless the wall is one.
    wall = (rise > 10) & (cube > square / 2) | ~jnp.isfinite(square**2)
    by_values = jnp.where(wall, jnp.clip(division.inverse_root(2 * rise + 2), 0.01, 0.2), cubic)
    trusted = -low.slope * width + jnp.abs(climb) > 1e3 * noise
    share = jnp.where(trusted, by_values, quotient(one, 1 + end_slope))
    retreat = 0.1 * _power_of_two(-trials, width.dtype)
    middle = jnp.where(
        far > 10 * low.step, jnp.sqrt(low.step) * jnp.sqrt(far), low.step + width / 2
    )
    middle = jnp.where(low.step > 0, middle, jnp.where(finite, 0.5, retreat) * width)
    return jnp.where(finite & ~bisect & (share > 0) & (share < 1), low.step + share * width, middle)
