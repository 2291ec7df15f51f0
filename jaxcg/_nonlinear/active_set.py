"""Nonlinear CG within bounds, after Hager and Zhang's active-set algorithm (2006).

Each step is along a path that is projected onto the box, so any number of bounds can become active
at once. The direction is CG's on the face that the gradient leaves free.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._core import loops
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._nonlinear.bounds import masked
from jaxcg._nonlinear.descent import Descent, DescentState
from jaxcg._nonlinear.method import Step
from jaxcg._nonlinear.objective import Objective, Point, cost
from jaxcg._operators.convert import apply


@pytree_dataclass
class ActiveSet(Descent):
    def refined(
        self,
        objective: Objective,
        point: Point,
        state: DescentState,
        guess: Array,
        has_length: Array,
    ) -> tuple[Array, Array, Array]:
        def refine() -> tuple[Array, Array, Array]:
            step, fitted, spent = Descent.refined(self, objective, point, state, guess, has_length)
            # Where no curvature shows, try the corner at which the path ends, if it does.
            end = objective.box.last_bend(point.x, state.trail.direction)  # type: ignore[union-attr]
            is_open = ~fitted & (step > guess) | (step > end)
            return jnp.where(is_open & jnp.isfinite(end), end, step), fitted, spent

        # A quasi-Newton step is rarely worth the extra value.
        return loops.cond(
            jnp.asarray(has_length), lambda: (guess, jnp.array(False), cost()), refine
        )

    def step(self, objective: Objective, point: Point, state: DescentState) -> Step:
        box, M, last = objective.box, self.directions.M, state.trail
        assert box is not None
        free = box.free(point.x, point.gradient)
        g = masked(free, point.gradient)

        def on_face(v: PyTree) -> PyTree:
            return masked(free, apply(M, masked(free, v)))

        # The recurrence goes on when the face changes. A restart would lose CG's speed.
        last = last._replace(
            gradient=masked(free, last.gradient),
            preconditioned=None if M is None else masked(free, last.preconditioned),
            direction=masked(free, last.direction),
        )
        directions = dataclasses.replace(self.directions, M=None if M is None else on_face)
        trail, beta, has_length = directions.next(g, last, objective.factor)
        d = masked(free, trail.direction)
        trail = trail._replace(direction=masked(box.can_move(point.x, d), d))
        return self.step_along(objective, point, state._replace(trail=trail), beta, has_length)
