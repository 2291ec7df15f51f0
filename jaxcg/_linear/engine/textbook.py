"""The solve of `verify="none"`: one run of the recurrence, which trusts its own residual.

    r₀ = (b − A x₀) / u,    A y = r₀ until ‖r‖ ≤ max(rtol ‖b‖, atol) / u,    x = x₀ + u y,

where u is a power of two near the largest entry of b and of b − A x₀.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core import division, powers, precision, reductions, trees
from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.info import Info
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine import outcome, steps
from jaxcg._linear.engine.recurrence import OpenSigns, Recurrence, Signs, with_signs
from jaxcg._linear.engine.steps import Cycle, LoopState
from jaxcg._linear.engine.system import System
from jaxcg._linear.engine.task import Outcome, Task
from jaxcg._operators.convert import Product


class Start(NamedTuple):
    cycle: Cycle
    loop: LoopState
    bb: Array  # bᴴb in the cycle's unit
    is_warm: Array  # whether it is at x0


@jax.jit
@reductions.tuned()
def iterate(method: Recurrence, system: System, M: Product | None, task: Task) -> Outcome:
    start = started(method, system, M, task)
    end = steps.to_the_end(start.cycle, start.loop)
    return ended(start, end, method.fault(end.state))


def started(method: Recurrence, system: System, M: Product | None, task: Task) -> Start:
    x, is_warm = system.zero(), lax.full((), False, bool)
    r = b = system.residual(None)
    peak = trees.max_abs(lax.stop_gradient(b.vector))
    if task.x0 is not None:
        given = system.residual(task.x0)
        given_peak = trees.max_abs(lax.stop_gradient(given.vector))
        # Rounding in a start this far off would swamp the solution, as it would when b is zero.
        is_warm = ~(precision.epsilon(x) * given_peak > peak)
        x, r, peak = trees.where(is_warm, (task.x0, given, lax.max(peak, given_peak)), (x, r, peak))
    unit = powers.unit_near(peak, b.vector)
    per_unit, (rtol, atol, _) = powers.reciprocal(unit), task.stopping
    r = trees.scale(per_unit, r)
    state = method.start(system.A, M, *r)
    bb = state.rr if task.x0 is None else trees.dot(*[trees.scale(per_unit, b.vector)] * 2)
    goal = lax.square(lax.max(rtol * lax.sqrt(lax.stop_gradient(bb)), atol * per_unit))
    k: Any = np.int32(0)
    history = histories.empty(task.recording, x, method.is_lanczos)
    if task.earlier is not None:
        k, history = task.earlier[:2]
    history = histories.record_point(history, k, x, r.vector, state.rr, unit)
    state = with_signs(state, OpenSigns(*[lax.full_like(bb, 0)] * 2))
    cycle = Cycle(method, system.A, M, task, x, unit, k, state.rr, goal)
    return Start(cycle, LoopState(state, k, history), bb, is_warm)


def ended(start: Start, end: LoopState, fault: Array) -> Outcome:
    """`fault` is the status that says why the last step failed, or RUNNING."""
    cycle, state, one = start.cycle, end.state, lax.full_like(start.bb, 1)
    signs = Signs(*(lax.select(v < 0, -one, one) for v in state.signs or (one, one)))
    # A fault this close to a solution comes from rounding, and says nothing of A or M.
    has_broken = (fault != RUNNING) & ~(state.rr <= precision.epsilon(state.x) ** 2 * start.bb)
    status = first_that_holds(
        (~lax.is_finite(cycle.first_rr) | (fault == int(Status.NON_FINITE)), Status.NON_FINITE),
        (state.rr <= cycle.goal, Status.CONVERGED),
        (has_broken, fault),
        (end.k >= cycle.task.stopping.maxiter, Status.MAX_ITERATIONS),
        otherwise=Status.STAGNATED,
    )
    # Steps along negative curvature lead uphill, unless all of A is negative.
    undone = (signs.A < 0) & (status > int(Status.STAGNATED))
    k, rr = trees.where(undone, (cycle.first_k, cycle.first_rr), (end.k, state.rr))
    x = trees.scale(lax.select(k > cycle.first_k, cycle.unit, 0 * one), state.x)
    if cycle.task.x0 is not None:
        x = trees.add(precision.widen(cycle.x), x)
    x = precision.stored_like(x, cycle.x)
    status = first_that_holds((~trees.all_finite(x), Status.NON_FINITE), otherwise=status)
    shown, negated = outcome.shown_statuses(status, (signs.A < 0) & ~undone)
    info = Info(
        shown,
        k,
        cycle.unit * lax.sqrt(rr),
        end.history,
        error_estimate=lax.full_like(rr, np.nan),
        _negated=negated,
        _inaccuracy=lax.full_like(negated, Inaccuracy.UNCHECKED),
    )
    reduction = lax.sqrt(division.fraction(rr, start.bb))
    worthless, by_product = status > int(Status.STAGNATED), cycle.method.by_product(state)
    return Outcome(x, info, reduction, worthless, start.is_warm, signs, None, by_product, 0 * one)
