"""One cycle: a method's steps on one scaling of the objective, until one of its ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import loops, precision, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine.options import Settings
from jaxcg._nonlinear import history as histories
from jaxcg._nonlinear.accuracy import Travel, size_of, wanted_error
from jaxcg._nonlinear.info import MinimizeHistory
from jaxcg._nonlinear.method import Method, Step
from jaxcg._nonlinear.objective import Objective, Point, out_of_scale

RESCALE = RUNNING - 1  # the gradient has outgrown the objective's factor, or x its M
TOO_LONG = RUNNING - 2  # other units may serve better
_PATIENCE = 100  # iterations without a new best value or gradient; it grows with the run
NEARLY = 100  # times the wanted error: this near, a tenth of the patience will do


class Cycle(NamedTuple):
    """What stays fixed during the steps."""

    method: Method
    objective: Objective  # as the method sees it
    factor: Array  # the part of its factor that brings the gradient near 1
    settings: Settings
    x0: PyTree  # the caller's start, in the objective's units
    goal: Array  # on the gradient: the caller's tolerance or, without one, on the scaled gradient
    last_k: Array | None  # the step at which it ends, if the caller gave no tolerance
    renewal_k: Array | None  # that at which M is due to be built again


class LoopState(NamedTuple):
    point: Point
    state: Any
    best: Array  # the lowest value and gradient norm so far
    travel: Travel
    idle: Array  # attempts since either fell
    iterations: Array
    cost: Array
    status: Array
    history: MinimizeHistory | None


def run(cycle: Cycle, first: LoopState) -> LoopState:
    return loops.while_loop(lambda loop: loop.status == RUNNING, lambda v: _step(cycle, v), first)


def progress_norm(cycle: Cycle, point: Point) -> Array:
    if cycle.last_k is None:
        return cycle.objective.stationarity(point, cycle.factor)
    return trees.max_abs(cycle.objective.free_gradient(point))


def status_at(cycle: Cycle, loop: LoopState, norm: Array, of_method: Array) -> Array:
    k, patience = loop.iterations, _PATIENCE + loop.iterations // 4
    if cycle.last_k is None:
        is_met, is_long = norm / cycle.factor <= cycle.goal, jnp.array(False)
    else:
        eps, distance = cycle.objective.epsilon, loop.travel.reach * norm
        wanted = wanted_error(eps) * size_of(loop.point.x, cycle.x0, eps * eps)
        distance = jnp.where(distance > 0, distance, np.inf)  # before any move nothing is known
        is_met = (norm == 0) | (norm <= cycle.goal) & (distance <= wanted)
        patience = jnp.where(distance <= NEARLY * wanted, patience // 10, patience)
        is_long = k >= cycle.last_k
    return first_that_holds(
        (is_met, Status.CONVERGED),
        (of_method != RUNNING, of_method),
        (k >= cycle.settings.stopping.maxiter, Status.MAX_ITERATIONS),
        (loop.idle > patience, Status.STAGNATED),
        (is_long, TOO_LONG),
        (jnp.array(False) if cycle.renewal_k is None else k >= cycle.renewal_k, RESCALE),
    )


def _step(cycle: Cycle, old: LoopState) -> LoopState:
    objective = cycle.objective
    step = cycle.method.step(objective, old.point, old.state)
    moved, norm = step.alpha != 0, progress_norm(cycle, step.point)
    k, reached = (
        old.iterations + precision.cast(moved, np.int32),
        jnp.stack([step.point.value, norm]),
    )
    size = trees.max_abs(objective.free_gradient(step.point))
    new = LoopState(
        step.point,
        step.state,
        jnp.minimum(reached, old.best),
        old.travel.extended(trees.max_abs(trees.subtract(step.point.x, old.point.x)), size),
        jnp.where((reached < old.best).any(), 0, old.idle + 1),
        k,
        old.cost + step.cost,
        old.status,
        _with_step(cycle, old.history, old.iterations, step),
    )
    if (observer := cycle.settings.observer) is not None:
        (x, value, _), grad_norm = objective.as_given(step.point)
        goal = cycle.goal * int(cycle.last_k is None)
        is_shown, maxiter = (old.status == RUNNING) & moved, cycle.settings.stopping.maxiter
        observer.step(is_shown, k, maxiter, goal, x, value=value, grad_norm=grad_norm)
    status = first_that_holds(
        (moved & out_of_scale(size, old.point.x), RESCALE),
        otherwise=status_at(cycle, new, norm, step.status),
    )
    return new._replace(status=status)


def with_point(history: Any, k: Array, point: Point, objective: Objective) -> Any:
    return history and histories.record_point(history, k, *objective.as_given(point))


def _with_step(cycle: Cycle, history: Any, k: Array, step: Step) -> Any:
    if history is None:
        return None
    unit = jnp.ones_like(cycle.factor) if cycle.method.second_order else 1 / cycle.factor
    direction = trees.weighted(cycle.objective.units, trees.scale(unit, step.direction))
    k = jnp.where(step.alpha != 0, k, -2)
    history = histories.record(history, k, alphas=step.alpha / unit, directions=direction)
    history = histories.record(history, k - 1, betas=step.beta)
    return with_point(history, k + 1, step.point, cycle.objective)
