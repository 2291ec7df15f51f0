"""One inexact Newton step (Eisenstat and Walker, 1996), and the line search along it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import division, loops, precision, trees
from jaxcg._core.accuracy import ALLOWED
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
from jaxcg._nonlinear.roots.equation import Equation, Newton, Scaled, Scales, divided
from jaxcg._operators.function import Function

LOOSEST, _LOOSEST_WHEN_NEAR = 0.1, 0.01  # tolerances of a linear solve
_LOOSE_ENOUGH = 0.4  # of the residual, which the way to an earlier root may leave in the model
_MOST_BEND = 3 / 4  # beyond any multiple root's, and below that near a minimum of |f|
_DECREASE = 1e-4  # of the fall that the linear model promises
_MOST_TRIALS = 40


class Step(NamedTuple):
    vector: PyTree
    solve: Info
    reduction: Array  # of the residual, in the linear model
    bend: Array  # the relative change of J along it, as in Kantorovich's theorem

    @property
    def is_telling(self) -> Array:
        """Whether it shows the error. If not, it is part of Newton's, or leads to no root."""
        return (self.reduction < 1 / 2) & (self.bend <= _MOST_BEND)


class Found(NamedTuple):
    """What the line search has come to."""

    share: Array  # of the step
    f: PyTree
    fall: Array  # of the weighted residual
    accepted: Array
    trials: Array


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
    M = newton.preconditioner(x)
    rows, columns = scales if M is None else (None, None)  # with an M, the solver finds its own
    b = trees.weighted(rows, trees.scale(jnp.array(-1), f))
    system = SquareSystem(Scaled(J, rows, columns), b)
    task = Task(stopping)
    if past is not None:
        task = _from_past(task, system, past, x, columns, newton.method.needs_definite)
    # The outer loop judges a plain solve. Only a verdict weighs an M's rows, or measures a start.
    iterate = textbook.iterate if M is None and past is None else driver.iterate
    solved = packing.run(iterate, newton.method, system, M, task)
    vector = trees.weighted(columns, solved.x)
    here, there = J(vector), equation.jacobian(trees.add(x, vector))(vector)
    sizes = (
        trees.safe_norm(trees.weighted(scales.rows, v)) for v in (trees.subtract(there, here), here)
    )
    return Step(vector, solved.info, solved.reduction, fraction(*sizes))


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


def relative_lengths(step: Step, x: PyTree, x0: PyTree, scales: Scales, eps: float) -> list[Array]:
    """The step's length over that of x: in the caller's units or in even ones, if that is more.

    For the second result, an x near the origin counts as a thousandth of `x0`.
    """
    longest, largest, first = trees.max_abs_of_each(step.vector, x, x0)

    def relative(least: float) -> Array:
        plain = fraction(longest, jnp.maximum(largest, least * first))
        if scales.columns is None:
            return plain
        size = trees.max_abs(jax.tree.map(jnp.divide, x, scales.columns))
        sizes = sizes_of(trees.scale(size, scales.columns), x0, least)
        return jnp.maximum(
            plain, trees.max_abs(jax.tree.map(division.quotient, step.vector, sizes))
        )

    return [relative(eps), relative(NEAR_ZERO)]


def line_search(
    equation: Equation, x: PyTree, f: PyTree, step: Step, rows: PyTree, is_near: Array, eps: float
) -> Found:
    """Shorten the step until the weighted residual falls. Near a root that may be all rounding."""
    start = trees.safe_norm(trees.weighted(rows, f))
    least = eps * eps * fraction(trees.max_abs(x), trees.max_abs(step.vector))

    def trial(last: Found) -> Found:
        # The minimum of the parabola through the squares of the residual, within safe limits.
        shrinks = division.quotient(last.share, last.fall**2 - 1 + 2 * last.share)
        shrinks = jnp.where(last.fall < np.inf, jnp.clip(shrinks, 0.1, 0.5), 0.25)
        share = jnp.where(last.trials == 0, 1, shrinks * last.share)
        there = equation(trees.add_scaled(x, share, step.vector))
        fall = fraction(trees.safe_norm(trees.weighted(rows, there)), start)
        fall = jnp.where(trees.all_finite(there) & ~jnp.isnan(fall), fall, np.inf)
        fell = (fall < 1) & (fall <= 1 - _DECREASE * share * (1 - step.reduction))
        accepted = fell | is_near & (share == 1) & (fall <= 2)
        return Found(share, there, fall, accepted, last.trials + 1)

    def goes_on(last: Found) -> Array:
        is_hopeless = (last.share <= least) | (jnp.abs(last.fall - 1) <= eps)
        return (last.trials == 0) | ~(last.accepted | is_hopeless) & (last.trials < _MOST_TRIALS)

    one = jnp.ones_like(start)
    return loops.while_loop(goes_on, trial, Found(one, f, one, jnp.array(False), jnp.int32(0)))


def next_forcing(step: Step, found: Found, error: Array, eps: float) -> Array:
    """As accurate as the last linear model was, but no more than the wanted error needs."""
    enough = jnp.maximum(fraction(0 * error + wanted_error(eps) / 2, error), eps**0.5)
    loosest = jnp.where(error <= ALLOWED, _LOOSEST_WHEN_NEAR, LOOSEST)
    return jnp.minimum(jnp.maximum(jnp.abs(found.fall - step.reduction), enough), loosest)
