"""How accurate Ritz pairs are, and which values cannot be told apart.

A residual ρ, over the length of B v, is a distance in the spectrum. The vector's error is at most ρ
over the gap to the values beyond the block (Davis and Kahan, 1970). Both lengths may be measured
with M, which discounts the rough part of a residual, where rounding lies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import precision
from jaxcg._core.accuracy import at_most
from jaxcg._core.division import fraction

_NEAR_ZERO = (
    1e-2  # of the next value beyond the wanted ones: a smaller one is judged against this instead
)
_ROUNDING = 4  # times ε and the size of a value
_APART = 0.2  # of its gap: the residual with which the next value counts as found


def least_gap(eps: float) -> float:
    """Relative. Closer values count as equal, and a quotient by this gap keeps half the digits."""
    return 1e-9 if eps < 1e-10 else 2e-4


class Verdict(NamedTuple):
    """For each wanted pair."""

    sizes: Array  # what its value is judged against
    errors: Array
    aims: Array  # what is to reach the default tolerance
    resolution: Array  # the gap within which another value equals it
    is_cut: Array  # whether a value outside the wanted ones does
    has_next: Array  # one flag: whether the next value is known well enough to say so


def judged(values: Array, residuals: Array, count: int, rtol: Array, least_size: Array) -> Verdict:
    """The pairs beyond `count` are guards."""
    eps, wanted, own = precision.epsilon(values), values[:count], residuals[:count]
    sizes = jnp.maximum(
        abs(wanted), jnp.maximum(_NEAR_ZERO * abs(values[: count + 1][-1]), least_size)
    )
    if len(values) == count:
        errors, no = at_most(fraction(own, sizes), 1), jnp.zeros(count, bool)
        return Verdict(sizes, errors, errors, least_gap(eps) * sizes, no, jnp.array(True))
    gaps = values[count] - wanted
    reach = jnp.maximum(values[-1] - residuals[-1] - wanted, gaps)
    doubt = 2 * (own + residuals[count]) + _ROUNDING * eps * sizes
    scales = jnp.where(reach > doubt, jnp.minimum(sizes, reach), sizes)
    errors = fraction(own, scales)
    # Values that merely look equal may part as the residuals fall, so only rounding ends that.
    aims = jnp.where(reach > doubt, errors, errors * rtol / (_ROUNDING * eps))
    resolution = jnp.maximum(least_gap(eps) * scales, _ROUNDING * eps * sizes)
    has_next = residuals[count] <= jnp.maximum(_APART * gaps[-1], rtol * sizes[-1])
    is_cut = gaps <= jnp.maximum(resolution, doubt)
    return Verdict(sizes, at_most(errors, 1), aims, resolution, is_cut, has_next)
