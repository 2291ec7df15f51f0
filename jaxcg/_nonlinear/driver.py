"""The outline of a minimisation, for any method.

It is a sequence of cycles. Each runs the method on a rescaled objective, and is then judged. With a
tolerance only the loss is rescaled. Without one, a cycle that leaves some unknown unresolved is
followed by one in units that make the curvatures alike.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, loops, powers, precision, reductions, trees
from jaxcg._core.accuracy import ALLOWED, allowed_error, at_most, inaccuracy
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine.options import Settings
from jaxcg._nonlinear import accuracy, cycle
from jaxcg._nonlinear import history as histories
from jaxcg._nonlinear.bounds import count
from jaxcg._nonlinear.cycle import Cycle, LoopState
from jaxcg._nonlinear.info import MinimizeHistory, MinimizeInfo
from jaxcg._nonlinear.method import Method
from jaxcg._nonlinear.objective import Objective, Point, cost, normalising_factor
from jaxcg._nonlinear.preconditioning import with_current
from jaxcg._operators.function import Function

_CYCLE_STEPS, _CYCLE_STEPS_EACH = 200, 10  # in all, and for each unknown
_FIRST_RENEWAL = 4  # steps, as a new M also restarts the directions
_MOST_MISSES = 4  # cycles in a row that did not help
_BY_CURVATURE = 10  # times the wanted error: that estimate is rough, and rounding shows in it


@pytree_dataclass
class Minimisation:
    method: Method
    has_tolerance: bool = static()
    may_choose_units: bool = static()  # an `M` or a β of the caller's expects the caller's units
    precondition: Function | None = None  # from x to the method's M, for a cycle that starts there


class _Standing(NamedTuple):
    """What one cycle leaves to the next, in the caller's units."""

    x: PyTree
    value: Array
    grad_norm: Array
    tolerance: Array  # negative until the first gradient is known
    units: PyTree  # of the unknowns in the next cycle
    by_travel: Array  # the relative error, as the moves of x show it
    by_curvature: Array
    misses: Array
    iterations: Array
    cost: Array
    status: Array
    history: MinimizeHistory | None


@reductions.tuned()
def iterate(
    plan: Minimisation, objective: Objective, x0: PyTree, settings: Settings
) -> tuple[PyTree, MinimizeInfo]:
    x, none = powers.opaque(precision.widen(x0)), jnp.int32(0)
    zero, status = jnp.zeros((), precision.scalar_dtype(x)), first_that_holds()
    if objective.box is not None:
        x, status = objective.box.start(x)
    history = histories.empty(settings.recording, Point(x, zero, x))
    units = None
    if plan.may_choose_units and not plan.has_tolerance:
        units = jax.tree.map(lambda v: lax.full_like(v, 1), trees.magnitudes(x))
    errors, counts = (zero, zero + np.inf), (none, none, cost())
    end = loops.while_loop(
        lambda standing: standing.status == RUNNING,
        functools.partial(_after_cycle, plan, objective, x, settings),
        _Standing(x, zero, zero, zero - 1, units, *errors, *counts, status, history),
    )
    return _report(objective, x0, x, settings, end)


def _after_cycle(
    plan: Minimisation, given: Objective, x0: PyTree, settings: Settings, before: _Standing
) -> _Standing:
    fixed, first = _cycle_from(plan, given, x0, settings, before)
    end, objective = cycle.run(fixed, first), fixed.objective
    is_probed = _needs_probing(plan, objective, first.point, end)
    roots = loops.cond(
        is_probed,
        lambda: accuracy.curvatures(objective, end.point, fixed.x0),
        lambda: trees.zeros_like(trees.magnitudes(end.point.x)),
    )
    (x, value, _), grad_norm = objective.as_given(end.point)
    after = before._replace(
        x=x,
        value=value,
        grad_norm=grad_norm,
        tolerance=fixed.goal,
        by_travel=accuracy.error_by_travel(objective, end.point, fixed.x0, end.travel, roots),
        by_curvature=accuracy.error_by_curvature(objective, end.point, fixed.x0, roots),
        iterations=end.iterations,
        cost=end.cost + accuracy.PROBES * cost(is_probed, is_probed),
        status=end.status,
        history=end.history,
    )
    if not plan.has_tolerance:
        units, is_uneven = accuracy.even_units(roots)
        fell = end.point.value < first.point.value - given.epsilon**0.5 * abs(first.point.value)
        wanted = accuracy.wanted_error(given.epsilon)
        after = _judged(before, after, fell, is_uneven & plan.may_choose_units, wanted)
        if plan.may_choose_units:
            limit = precision.safe_range(units) ** 2
            units = jax.tree.map(lambda a, b: jnp.minimum(a * b, limit), units, before.units)
            after = after._replace(units=units)
    # Under `vmap`, a finished lane keeps its status, and so does not prolong the others' cycles.
    return after._replace(status=jnp.maximum(after.status, RUNNING))


def _cycle_from(
    plan: Minimisation, given: Objective, x0: PyTree, settings: Settings, before: _Standing
) -> tuple[Cycle, LoopState]:
    objective, k = given.in_units(before.units), before.iterations
    x, x0 = (objective.in_own_units(v) for v in (before.x, x0))
    start = objective.at(x)
    factor = normalising_factor(objective.free_gradient(start))
    rtol, gtol, _ = settings.stopping
    gtol = jnp.maximum(gtol, rtol * jnp.nan_to_num(objective.stationarity(start, 1)))
    start = objective.with_factor(factor).scaled(start)
    objective = objective.with_factor(factor * objective.factor)
    norm = trees.max_abs(objective.free_gradient(start))
    if plan.has_tolerance:
        goal, last_k = jnp.where(before.tolerance < 0, gtol, before.tolerance), None
    else:
        # A later cycle must remove what the probes found, which its first steps may not meet.
        wanted, is_first = accuracy.wanted_error(given.epsilon), before.by_curvature == np.inf
        needed = jnp.clip(division.fraction(0 * norm + wanted, before.by_curvature), 1e-3, 1 / 2)
        goal = jnp.where(is_first, np.inf, needed * norm)
        last_k = k + _CYCLE_STEPS + _CYCLE_STEPS_EACH * jnp.minimum(trees.size(x), 2**24)
        last_k = precision.cast(last_k, k.dtype)
    method, renewal_k = plan.method, None
    if plan.precondition is not None:
        method = with_current(method, plan.precondition(before.x))
        renewal_k = k + jnp.maximum(k, 1 if method.second_order else _FIRST_RENEWAL)
    fixed = Cycle(method, objective, factor, settings, x0, goal, last_k, renewal_k)
    progress = cycle.progress_norm(fixed, start)
    first = LoopState(
        start,
        method.init(start),
        jnp.stack([start.value, progress]),
        accuracy.travel_from(norm, before.by_travel * accuracy.size_of(x, x0)),
        jnp.int32(0),
        k,
        before.cost + cost(1, 1),
        before.status,
        cycle.with_point(before.history, k, start, objective),
    )
    finite = jnp.isfinite(start.value) & trees.all_finite((objective.free_gradient(start), x))
    status = cycle.status_at(fixed, first, progress, before.status)
    return fixed, first._replace(
        status=first_that_holds((~finite, Status.NON_FINITE), otherwise=status)
    )


def _has_stalled(status: Array) -> Array:
    return (status == int(Status.STAGNATED)) | (status == int(Status.LINE_SEARCH_FAILED))


def _needs_probing(plan: Minimisation, objective: Objective, start: Point, end: LoopState) -> Array:
    """A tolerance that was met is believed, unless some entry of the gradient has not changed."""
    old, new = objective.free_gradient(start), objective.free_gradient(end.point)
    is_met = (end.status == int(Status.CONVERGED)) & (trees.max_abs(new) > 0)
    if plan.has_tolerance:
        is_met &= count(jax.tree.map(lambda a, b: 10 * abs(a - b) < abs(a), old, new)) > 0
    return is_met | _has_stalled(end.status) | (end.status == cycle.TOO_LONG)


def _judged(
    before: _Standing, after: _Standing, value_fell: Array, is_uneven: Array, wanted: float
) -> _Standing:
    """Without a tolerance, go on while the error is above the wanted one and cycles help."""
    stalled, is_met = _has_stalled(after.status), after.status == int(Status.CONVERGED)
    error = jnp.maximum(after.by_travel, after.by_curvature)
    helped = value_fell | (after.by_curvature < before.by_curvature / 2)
    misses = jnp.where(helped, 0, before.misses + 1)
    # In uneven units a stall can hide an error of any size.
    is_close = jnp.where(
        stalled, (error <= cycle.NEARLY * wanted) & ~is_uneven, error <= _BY_CURVATURE * wanted
    )
    may_help = is_uneven | (after.by_curvature > _BY_CURVATURE * wanted) | value_fell
    status = first_that_holds(
        (~stalled & ~is_met, after.status),
        (~is_close & may_help & (misses < _MOST_MISSES), RUNNING),
        (error <= max(ALLOWED, cycle.NEARLY * wanted), Status.CONVERGED),
        (is_met, Status.STAGNATED),
        otherwise=after.status,
    )
    by_curvature = jnp.where(after.status == cycle.RESCALE, np.inf, after.by_curvature)
    return after._replace(status=status, misses=misses, by_curvature=by_curvature)


def _report(
    objective: Objective,
    x0: PyTree,
    start: PyTree,
    settings: Settings,
    end: _Standing,
) -> tuple[PyTree, MinimizeInfo]:
    # Far out along an unbounded valley it is rounding that ends the run, before any overflow.
    far = precision.epsilon(start) * trees.max_abs(end.x) > jnp.maximum(trees.max_abs(start), 1)
    if objective.box is not None:
        far &= ~trees.all_finite(objective.box)
    error = at_most(jnp.maximum(end.by_travel, end.by_curvature), 1)
    # A run that was cut short has measured nothing.
    is_measured = (end.status == int(Status.CONVERGED)) | _has_stalled(end.status)
    error = jnp.where(is_measured & ~jnp.isnan(error), error, 1)
    is_unbounded = far & _has_stalled(end.status) & (error > ALLOWED)
    status = first_that_holds((is_unbounded, Status.NON_FINITE), otherwise=end.status)
    if settings.observer is not None:
        settings.observer.end(status)
    x = precision.cast_like(end.x, x0)
    (value, aux), _ = objective.function(x)
    functions, gradients = end.cost + cost(functions=aux is not None)
    allowed = allowed_error(jnp.maximum(settings.stopping.rtol, objective.epsilon / 10))
    return x, MinimizeInfo(
        status,
        end.iterations,
        precision.cast(end.value, value.dtype),
        end.grad_norm,
        functions,
        gradients,
        aux,
        end.history,
        error_estimate=error,
        _inaccuracy=inaccuracy(error, allowed),
    )
