"""Sloboda's imperfect CG algorithm (1982), whose directions do not rely on exact searches."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._core import precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._linear.methods.imperfect_directions import sloboda_update
from jaxcg._nonlinear.descent import Descent
from jaxcg._nonlinear.directions import Proposal, Rule, Turn
from jaxcg._nonlinear.line_search import CONDITIONS, Conditions
from jaxcg._nonlinear.objective import Objective, Point
from jaxcg._operators.convert import Product


@pytree_dataclass
class SlobodaRule(Rule):
    """Its memory is w. The last direction is ±h, and the update does not mind which."""

    def init(self, gradient: PyTree) -> PyTree:
        return trees.zeros_like(gradient)

    def after(self, turn: Turn, memory: PyTree, restart: Array) -> PyTree:
        return trees.where(restart, turn.g, memory)

    def propose(self, turn: Turn, M: Product | None) -> Proposal:
        w, h, _ = sloboda_update(turn.last.memory, turn.d, turn.y, M)
        slope = trees.dot(turn.g, h)
        # A zero direction brings a restart: when w has vanished, or f is level along h.
        level = jnp.abs(slope) <= precision.epsilon(h) ** 0.5 * trees.norm(turn.g) * trees.norm(h)
        d = trees.scale(jnp.where(level, 0, -jnp.sign(slope)), h)
        return Proposal(d, jnp.zeros_like(slope), w)


@pytree_dataclass
class Sloboda(Descent):
    """Accepts a step once the slope has fallen to min(`mu_max`, `mu_factor` ‖g‖) of its start."""

    mu_max: Any
    mu_factor: Any

    def conditions(self, objective: Objective, point: Point) -> Conditions:
        gradient_norm = trees.norm(point.gradient) / jnp.abs(objective.factor)
        mu = jnp.minimum(self.mu_max, self.mu_factor * gradient_norm)
        return CONDITIONS["strong-wolfe"]._replace(flatness=mu)
