"""Newton's method in a trust region, with steps from Steihaug's truncated CG."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import division, precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import Status, first_that_holds
from jaxcg._linear.methods.steihaug import within_radius
from jaxcg._nonlinear.method import Method, Step
from jaxcg._nonlinear.objective import Hessian, Objective, Point, cost
from jaxcg._operators.convert import Product, apply

POOR, GOOD = 0.25, 0.75  # agreement between a step's gain and its model's


class _State(NamedTuple):
    radius: Array  # zero until the first step sets it
    first_norm: Array
    streak: Array  # of good steps that the radius cut short


def agreement(
    objective: Objective, start: Point, end: Point, step: PyTree, promised: Array
) -> Array:
    """The fall in f over the fall that a model promised; negative if the step is of no use."""
    gain, noise = start.value - end.value, 1e3 * objective.epsilon * jnp.abs(start.value)
    # Where rounding hides the gain, the trapezoid rule finds it from the slopes.
    by_slopes = -(trees.dot(start.gradient, step) + trees.dot(end.gradient, step)) / 2
    hidden = (gain == 0) | (promised <= noise) & (jnp.abs(gain) <= noise / 10)
    ratio = division.quotient(jnp.where(hidden, by_slopes, gain), promised)
    return jnp.where(jnp.isfinite(gain + by_slopes) & (promised > 0), ratio, -1)


@pytree_dataclass
class NewtonCg(Method):
    M: Product | None
    trust_radius: Any
    inner_rtol: Any
    inner_maxiter: Any

    @property
    def second_order(self) -> bool:
        return True

    def init(self, point: Point) -> _State:
        zero = jnp.zeros_like(point.value)
        radius = zero if self.trust_radius is None else zero + self.trust_radius
        return _State(radius, trees.norm(point.gradient), zero)

    def step(self, objective: Objective, point: Point, state: _State) -> Step:
        g, eps = point.gradient, precision.epsilon(point.x)
        radius = state.radius
        if self.trust_radius is None:
            # As long as x, or 1, along the first direction, in the norm of M⁻¹.
            z, size = apply(self.M, g), trees.norm(point.x)
            per_length = division.quotient(jnp.sqrt(jnp.abs(trees.dot(g, z))), trees.norm(z))
            radius = jnp.where(radius > 0, radius, jnp.where(size > 0, size, 1) * per_length)
        rtol = self.inner_rtol
        if rtol is None:  # tightening, for superlinear convergence
            rtol = jnp.clip(
                jnp.sqrt(division.quotient(trees.norm(g), state.first_norm)), eps**0.5, 0.1
            )
        downhill, H = trees.scale(jnp.array(-1), g), Hessian(objective, point.x)
        inner = within_radius(H, self.M, downhill, radius, rtol, 0, self.inner_maxiter)
        trial = objective.at(trees.add(point.x, inner.x))
        ratio = agreement(objective, point, trial, inner.x, inner.decrease)

        grows = (ratio > GOOD) & inner.on_boundary
        # Growing ever faster finds the scale of x, or an unbounded f, in few steps.
        growth = jnp.where(grows, jnp.exp2(1 + jnp.maximum(state.streak - 2, 0)), 1)
        radius = jnp.where(ratio < POOR, inner.length / 4, growth * radius)
        moved = trees.max_abs(trees.subtract(trial.x, point.x)) > 0
        accepted = (ratio > 0.01) & moved
        status = first_that_holds(
            (inner.status == int(Status.BAD_PRECONDITIONER), Status.BAD_PRECONDITIONER),
            (
                (inner.status == int(Status.NON_FINITE)) | (trial.value == -np.inf),
                Status.NON_FINITE,
            ),
            (~moved & ~grows | ~(radius > 0), Status.STAGNATED),
        )
        state = _State(radius, state.first_norm, jnp.where(grows, state.streak + 1, 0))
        alpha, spent = precision.cast(accepted, radius.dtype), cost(1, 1 + inner.iterations)
        end = trees.where(accepted, trial, point)
        return Step(end, state, status, spent, alpha, jnp.zeros_like(alpha), inner.x)
