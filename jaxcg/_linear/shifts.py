"""What CG's coefficients for A imply for A + σ I, whose residuals are multiples of A's.

This is the differential qd form (van den Eshof and Sleijpen, 2004). With σ ≥ 0 it only adds and
multiplies positive numbers, so nothing cancels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Shifted(NamedTuple):
    """For each shift, after a step."""

    ratio: Array  # of its residual to A's
    damping: Array  # its α over A's
    excess: Array  # its 1/α less A's

    def after(self, shifts: Array, alpha: Array, beta: Array) -> "Shifted":
        """After A's next step, of length α along a direction that was built with β."""
        excess = shifts + beta * self.damping * self.excess
        damping = 1 / (1 + alpha * excess)
        return Shifted(self.ratio * damping, damping, excess)


def at_start(shifts: Array) -> Shifted:
    return Shifted(jnp.ones_like(shifts), jnp.ones_like(shifts), jnp.zeros_like(shifts))
