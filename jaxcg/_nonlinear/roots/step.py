"""One inexact Newton step (Eisenstat and Walker, 1996), and its length."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import division, precision, trees
from jaxcg._core.accuracy import ALLOWED, at_most
from jaxcg._core.division import fraction
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree
from jaxcg._core.warm_start import Past
from jaxcg._linear.engine import driver, packing, textbook
from jaxcg._linear.engine.options import Stopping
from jaxcg._linear.engine.projection import projected
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.engine.task import Task
from jaxcg._nonlinear.accuracy import NEAR_ZERO, sizes_of, wanted_error
from jaxcg._nonlinear.roots.equation import Equation, Newton
from jaxcg._nonlinear.roots.scales import Scaled, Scales, divided
from jaxcg._operators.function import Function

_LOOSE_ENOUGH = 0.4  # of the residual, which the way to an earlier root may leave in the model
_LONGEST = 1e30  # relative length of a step from the origin, whose quotients must be finite
_STRAIGHT = 1 / 4  # a step that bends more leads to a multiple root, or to none
_MOST_BEND = 3 / 4  # beyond any multiple root's, and below that near a minimum of |f|


class Step(NamedTuple):
    vector: PyTree
    image: PyTree  # its product with J
    solve: Info
    reduction: Array  # of the residual, in the linear model
    bend: Array  # the relative change of J along it, as in Kantorovich's theorem

    @property
    def is_solved(self) -> Array:
        """If not, it is only a part of Newton's step."""
        return self.reduction < 1 / 2

    @property
    def is_telling(self) -> Array:
        """Whether it shows the error."""
        return self.is_solved & (self.bend <= _MOST_BEND)

    @property
    def is_straight(self) -> Array:
        return self.bend <= _STRAIGHT


class Lengths(NamedTuple):
    """Relative to x."""

    step: Array
    reported: Array  # the same, where an x near the origin counts as a thousandth of x0
    change: Array  # from x0 to the step's end
    wanted: Array  # the error at which to end


def newton_step(
    newton: Newton,
    equation: Equation,
    x: PyTree,
    f: PyTree,
    J: Function,
    scales: Scales,
    stopping: Stopping,
    past: Past | None,
) -> Step:
    M, (rows, columns) = scales.of_inverse(newton.preconditioner(x)), scales
    b = trees.weighted(rows, trees.scale(jnp.array(-1), f))
    system = SquareSystem(Scaled(J, rows, columns), b)
    task = Task(stopping)
    if past is not None:
        task = _from_past(task, system, past, x, columns, newton.method.needs_definite)
    # The outer loop judges a plain solve. Only a verdict sees past a poor M, or measures a start.
    iterate = textbook.iterate if M is None and past is None else driver.iterate
    solved = packing.run(iterate, newton.method, system, M, task)
    vector = trees.weighted(columns, solved.x)
    here, there = J(vector), equation.jacobian(newton.reached(x, vector))(vector)
    bend = fraction(scales.norm(trees.subtract(there, here)), scales.norm(here))
    return Step(vector, here, solved.info, solved.reduction, bend)


def _from_past(
    task: Task, system: SquareSystem, past: Past, x: PyTree, columns: PyTree, by_energy: bool
) -> Task:
    """Earlier roots only start the linear solve, so they lead nowhere that Newton's steps do not.

    The way to the latest root is taken as it is, if it is long and passes for a loose step.
    """
    past = past.mapped(lambda v: precision.cast_like(v, x))
    way = trees.subtract(past.differences[0], x)
    is_long = trees.max_abs(way) > ALLOWED * trees.max_abs(x)
    way = divided(way, columns)
    past = Past(tuple(divided(v, columns) for v in past.differences), jnp.zeros((), np.float32))
    start, condition = projected(system, past, way, by_energy)
    left = trees.magnitudes(system.residual(way).vector)
    is_taken = is_long & trees.all_finite(left)
    is_taken &= trees.max_abs(left) <= _LOOSE_ENOUGH * trees.max_abs(system.b)
    # Only a short step can end the search, so only that must measure its error.
    is_short = trees.max_abs(trees.weighted(columns, start)) <= ALLOWED * trees.max_abs(x)
    rtol = jnp.where(is_taken, 1, task.stopping.rtol)
    return dataclasses.replace(
        task,
        x0=trees.where(is_taken, way, start),
        stopping=task.stopping._replace(rtol=rtol),
        assumed_condition=jnp.where(is_short & ~is_taken, condition, 1),
    )


def lengths(step: Step, x: PyTree, x0: PyTree, scales: Scales, eps: float) -> Lengths:
    """In the caller's units or in even ones, if that is more."""
    change = trees.subtract(trees.add(x, step.vector), x0)
    longest, furthest, largest, first = trees.max_abs_of_each(step.vector, change, x, x0)

    def relative(v: PyTree, peak: Array, least: Any) -> Array:
        plain = at_most(fraction(peak, jnp.maximum(largest, least * first)), _LONGEST)
        size = trees.max_abs(jax.tree.map(jnp.divide, x, scales.columns))
        sizes = sizes_of(trees.scale(size, scales.columns), x0, least)
        return jnp.clip(trees.max_abs(jax.tree.map(division.quotient, v, sizes)), plain, _LONGEST)

    moved = relative(change, furthest, eps)
    wanted = jnp.maximum(wanted_error(eps) * jnp.minimum(moved, 1), 2 * eps)
    # A trace may end far below its start. Near a multiple root, following it so far takes too long.
    least = jnp.where(step.is_straight, eps * eps, eps).astype(longest.dtype)
    length, reported = (relative(step.vector, longest, v) for v in (least, NEAR_ZERO))
    return Lengths(length, reported, moved, wanted)
