"""Scaling, stopping and history, around any minimisation method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import loops, reductions, trees
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._core.trees import PyTree
from jaxcg._linear.engine.options import Settings
from jaxcg._nonlinear import history as histories
from jaxcg._nonlinear.info import MinimizeHistory, MinimizeInfo
from jaxcg._nonlinear.method import Method, Step
from jaxcg._nonlinear.objective import Objective, Point, cost, normalising_factor, out_of_scale

_PATIENCE = 100  # iterations without a new best value or gradient; it grows with the run
_UNSEEN = 30  # a run that rounding stops has seen little of the flattest directions
_RESCALE = RUNNING - 1


class _Outcome(NamedTuple):
    """In the caller's units."""

    x: PyTree
    value: Array
    grad_norm: Array
    tolerance: Array  # negative until the first gradient is known
    reach: Array  # the largest step so far over the gradient before it
    iterations: Array
    cost: Array
    status: Array
    history: MinimizeHistory | None


class _Run(NamedTuple):
    point: Point
    state: Any
    grad_norm: Array
    best: Array  # the lowest value and gradient norm so far
    reach: Array
    idle: Array  # attempts since either fell
    iterations: Array
    cost: Array
    status: Array
    history: MinimizeHistory | None


def _record_point(history: Any, k: Array, point: Point, objective: Objective) -> Any:
    if history is None:
        return None
    point, sign = objective.unscaled(point), jnp.sign(objective.factor)
    downhill = (
        point
        if objective.box is None
        else point._replace(gradient=trees.scale(sign, point.gradient))
    )
    return histories.record_point(history, k, point, objective.stationarity(downhill, 1))


def _record_step(history: Any, k: Array, step: Step, objective: Objective, unit: Array) -> Any:
    k = jnp.where(step.alpha != 0, k, -2)
    history = histories.record(
        history, k, alphas=step.alpha / unit, directions=trees.scale(unit, step.direction)
    )
    history = histories.record(history, k - 1, betas=step.beta)
    return _record_point(history, k + 1, step.point, objective)


@reductions.tuned()
def iterate(
    method: Method, objective: Objective, x0: PyTree, settings: Settings
) -> tuple[PyTree, MinimizeInfo]:
    def stage(last: _Outcome) -> _Outcome:
        return _stage(method, objective, last, settings)

    x, none = trees.opaque(trees.widen(x0)), jnp.int32(0)
    zero, status = jnp.zeros((), trees.scalar_dtype(x)), first_that_holds()
    if objective.box is not None:
        x, status = objective.box.start(x)
    history = histories.empty(settings.recording, Point(x, zero, x))
    first = _Outcome(x, zero, zero, zero - 1, zero, none, cost(), status, history)
    end = loops.while_loop(lambda outcome: outcome.status == RUNNING, stage, first)

    # Far out along an unbounded valley it is rounding that ends the run, before any overflow.
    far = trees.epsilon(x) * trees.max_abs(end.x) > jnp.maximum(trees.max_abs(x), 1)
    stuck = (end.status == int(Status.STAGNATED)) | (end.status == int(Status.LINE_SEARCH_FAILED))
    if objective.box is not None:
        far &= ~trees.all_finite(objective.box)
    status = first_that_holds((far & stuck, Status.NON_FINITE), otherwise=end.status)
    if settings.observer is not None:
        settings.observer.end(status)
    x = trees.cast_like(end.x, x0)
    (value, aux), _ = objective.function(x)
    functions, gradients = end.cost + cost(functions=aux is not None)
    value = trees.cast(end.value, value.dtype)
    distance, size = _UNSEEN * end.reach * end.grad_norm, trees.max_abs(end.x)
    # Before any step, or at the origin, nothing tells how far the minimum may be.
    error = jnp.where((distance < size) & (end.reach > 0), trees.quotient(distance, size), 1)
    error = jnp.where(end.grad_norm == 0, 0, error)
    return x, MinimizeInfo(
        status,
        end.iterations,
        value,
        end.grad_norm,
        functions,
        gradients,
        aux,
        end.history,
        error_estimate=error,
    )


def _stage(method: Method, objective: Objective, last: _Outcome, settings: Settings) -> _Outcome:
    """Iterate on one scaling of the objective, until the end or until the gradient outgrows it."""
    (rtol, gtol, maxiter), start = settings.stopping, objective.at(last.x)
    gtol = jnp.maximum(gtol, rtol * jnp.nan_to_num(objective.stationarity(start, 1)))
    gtol = jnp.where(last.tolerance < 0, gtol, last.tolerance)
    factor = normalising_factor(objective.free_gradient(start))
    start = objective.with_factor(factor).scaled(start)
    objective = objective.with_factor(factor * objective.factor)
    unit = jnp.ones_like(factor) if method.second_order else 1 / factor

    def verdict(grad_norm: Array, k: Array, idle: Array, otherwise: Any) -> Array:
        return first_that_holds(
            (grad_norm / factor <= gtol, Status.CONVERGED),
            (otherwise != RUNNING, otherwise),
            (k >= maxiter, Status.MAX_ITERATIONS),
            (idle > _PATIENCE + k // 4, Status.STAGNATED),
        )

    def iteration(run: _Run) -> _Run:
        step = method.step(objective, run.point, run.state)
        history = _record_step(run.history, run.iterations, step, objective, unit)
        k = run.iterations + trees.cast(step.alpha != 0, np.int32)
        grad_norm = objective.stationarity(step.point, factor)
        if settings.observer is not None:
            moved, (x, value, _) = (run.status == RUNNING) & (k > run.iterations), step.point
            figures = {"value": value / objective.factor, "grad_norm": grad_norm / factor}
            settings.observer.step(moved, k, maxiter, gtol, x, **figures)
        reached = jnp.stack([step.point.value, grad_norm])
        idle = jnp.where((reached < run.best).any(), 0, run.idle + 1)
        size = (
            grad_norm
            if objective.box is None
            else trees.max_abs(objective.free_gradient(step.point))
        )
        rescale = (step.alpha != 0) & out_of_scale(size, last.x)
        status = first_that_holds(
            (rescale, _RESCALE), otherwise=verdict(grad_norm, k, idle, step.status)
        )
        best, spent = jnp.minimum(reached, run.best), run.cost + step.cost
        length = jnp.where(step.alpha != 0, step.alpha * trees.max_abs(step.direction), 0)
        reach = jnp.maximum(run.reach, trees.quotient(length, run.grad_norm) * factor)
        return _Run(step.point, step.state, grad_norm, best, reach, idle, k, spent, status, history)

    grad_norm, k, none = objective.stationarity(start, factor), last.iterations, jnp.int32(0)
    finite = jnp.isfinite(start.value) & trees.all_finite((objective.free_gradient(start), start.x))
    # Under `vmap`, a finished lane keeps its status, and so does not prolong the others' stages.
    status = first_that_holds(
        (~finite, Status.NON_FINITE), otherwise=verdict(grad_norm, k, none, last.status)
    )
    history = _record_point(last.history, k, start, objective)
    best, spent = jnp.stack([start.value, grad_norm]), last.cost + cost(1, 1)
    first = _Run(
        start, method.init(start), grad_norm, best, last.reach, none, k, spent, status, history
    )
    end = loops.while_loop(lambda run: run.status == RUNNING, iteration, first)
    status = first_that_holds((end.status == _RESCALE, RUNNING), otherwise=end.status)
    value, grad_norm = end.point.value / objective.factor, end.grad_norm / factor
    return _Outcome(
        end.point.x,
        value,
        grad_norm,
        gtol,
        end.reach,
        end.iterations,
        end.cost,
        status,
        end.history,
    )
