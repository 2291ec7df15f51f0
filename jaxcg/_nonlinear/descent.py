"""Methods that pick a direction and search along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import division, loops, trees
from jaxcg._core.kinds import stored
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import Status, first_that_holds
from jaxcg._nonlinear.directions import Directions, Trail
from jaxcg._nonlinear.line_search import (
    CONDITIONS,
    Conditions,
    Noise,
    initial_noise,
    refine_guess,
    search,
)
from jaxcg._nonlinear.method import Method, Step
from jaxcg._nonlinear.objective import Objective, Point


@stored
class DescentState(NamedTuple):
    trail: Trail
    promised: Array  # the last step times its slope; zero before the first
    noise: Noise


def first_step(point: Point, d: PyTree, slope: Array) -> Array:
    """A step that owes nothing to the scale of f: a hundredth of x, or what would bring f to 0."""
    size, unit = trees.max_abs(point.x), division.quotient(1, trees.max_abs(d))
    by_value = jnp.where(point.value != 0, 2 * jnp.abs(division.quotient(point.value, slope)), unit)
    return jnp.where(size > 0, 0.01 * size * unit, jnp.minimum(by_value, unit))


@pytree_dataclass
class Descent(Method):
    directions: Directions
    line_search: str | None = static()

    def conditions(self, objective: Objective, point: Point) -> Conditions:
        return CONDITIONS[str(self.line_search)]

    def init(self, point: Point) -> DescentState:
        trail = self.directions.init(point.gradient)
        return DescentState(trail, trail.step, initial_noise(point.value))

    def step(self, objective: Objective, point: Point, state: DescentState) -> Step:
        return self.step_from(objective, point, state, point.gradient)

    def step_from(self, objective: Objective, point: Point, state: DescentState, g: PyTree) -> Step:
        """An iteration whose direction is built from `g`, which optax may have transformed."""
        trail, beta, has_length = self.directions.next(g, state.trail, objective.factor)
        return self.step_along(objective, point, state._replace(trail=trail), beta, has_length)

    def refined(
        self,
        objective: Objective,
        point: Point,
        state: DescentState,
        guess: Array,
        has_length: Array,
    ) -> tuple[Array, Array, Array]:
        return refine_guess(objective, point, state.trail.direction, guess, state.noise)

    def step_along(
        self,
        objective: Objective,
        point: Point,
        state: DescentState,
        beta: Array,
        has_length: Array,
    ) -> Step:
        """Along the direction of the state's trail."""
        trail, d = state.trail, state.trail.direction
        slope = objective.slope(point, d)
        guess = division.quotient(state.promised, slope)
        usable = (guess > 0) & jnp.isfinite(guess)
        guess = loops.cond(usable, lambda: guess, lambda: first_step(point, d, slope))
        guess = jnp.where(has_length, 1, guess)
        guess, fitted, spent = self.refined(objective, point, state, guess, has_length)
        conditions = self.conditions(objective, point)
        found = search(objective, point, d, guess, conditions, state.noise, ~fitted & ~has_length)

        # A failed search is followed by one along the gradient, whose failure is final.
        no_lower = found.point.value >= point.value - found.noise.level(objective, point.value)
        stuck = ~found.accepted & no_lower & (trail.age == 1)
        status = first_that_holds(
            (found.unbounded | ~jnp.isfinite(slope), Status.NON_FINITE),
            ((slope >= 0) & (self.directions.M is not None), Status.BAD_PRECONDITIONER),
            (stuck, Status.LINE_SEARCH_FAILED),
        )
        trail = trail._replace(step=found.step, age=jnp.where(found.accepted, trail.age, 0))
        state = DescentState(trail, found.step * slope, found.noise)
        return Step(found.point, state, status, spent + found.cost, found.step, beta, d)
