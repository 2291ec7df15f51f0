"""The Lanczos quadrature of bᴴ log(A) b, gathered while CG solves A x = b.

log λ is the integral over σ > 0 of 1/(1 + σ) − 1/(λ + σ), and the Lanczos quadrature of
bᴴ(A + σ I)⁻¹b is the sum of α rᴴr over the steps of CG on A + σ I. Those follow from A's own α and
β, so no tridiagonal matrix is stored or diagonalised, and the steps need no static bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import division, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._linear.engine.recurrence import State, initial_state
from jaxcg._linear.families.shifted_cg import Shifted, at_start
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._operators.convert import Product

# The trapezoid rule in log σ, whose error is about exp(−2π²/spacing). σ is in units of b's
# Rayleigh quotient, and the range covers every spectrum on which CG can converge.
_SPACING = 0.75
_SHIFTS = np.exp(np.arange(-72, 32, _SPACING))


class Quadrature(NamedTuple):
    """For b scaled to unit length."""

    mean_logarithm: Array
    remaining: Array  # the recurrence's last rᴴr


class _Memory(NamedTuple):
    bb: Array
    centre: Array  # b's Rayleigh quotient
    shifted: Shifted
    resolvents: Array


@pytree_dataclass
class WithQuadrature(ConjugateGradients):
    one: Array  # in the dtype of the scalars

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        state, shifts = initial_state(r), _SHIFTS.astype(self.one.dtype)
        memory = _Memory(
            state.rr, state.beta, at_start(jnp.asarray(shifts)), jnp.zeros_like(shifts)
        )
        return state._replace(memory=memory)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        state = super().advance(A, M, state)
        bb, centre, last, resolvents = state.memory
        centre = jnp.where(centre == 0, division.quotient(state.curvature, state.rz), centre)
        alpha = state.alpha * centre
        now = last.after(jnp.asarray(_SHIFTS, bb.dtype), alpha, state.beta)
        resolvents += alpha * division.quotient(state.rz, bb) * last.ratio * now.ratio
        memory = trees.where(
            self.stepped(state), _Memory(bb, centre, now, resolvents), state.memory
        )
        return state._replace(memory=memory)

    def by_product(self, state: State | None) -> Quadrature:
        if state is None:
            return Quadrature(0 * self.one, self.one)
        bb, centre, _, resolvents = state.memory
        shifts = _SHIFTS.astype(bb.dtype)
        integral = _SPACING * (shifts * (1 / (1 + shifts) - resolvents)).sum()
        mean = jnp.log(jnp.where(centre != 0, jnp.abs(centre), 1)) + jnp.where(
            centre != 0, integral, 0
        )
        return Quadrature(mean, division.quotient(state.rr, bb))
