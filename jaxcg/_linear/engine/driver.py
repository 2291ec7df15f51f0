"""Scaling, restarts and statuses, around any recurrence.

A solve is a sequence of cycles. Each runs the recurrence on a rescaled residual until the
recurrence claims its goal, adds the correction to x, and recomputes the residual from x. Only that
recomputed residual decides the status. Most solves take one cycle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import loops, reductions, trees
from jaxcg._core.info import History, Info
from jaxcg._core.observer import Observer
from jaxcg._core.status import RUNNING, Status, code, first_that_holds
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._linear.engine import cycle
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.options import Stopping
from jaxcg._linear.engine.recurrence import Ending, Recurrence, Signs, with_signs
from jaxcg._linear.engine.system import Residual, System
from jaxcg._operators.convert import Product

_RETRY_REDUCTION = 1 / 16  # near the rounding floor, look at the true residual this often
_RESTART_SHARE = 1 / 4
_NO_DIGIT = 1 / 4  # an estimated relative error at which nothing of x can be trusted


class Earlier(NamedTuple):
    """The steps by which another method reached the start."""

    iterations: Array
    history: History | None
    claimed: Array  # that it had met the tolerance


@pytree_dataclass
class Task:
    x0: PyTree
    stopping: Stopping
    plan: histories.Plan | None = static()
    observer: Observer | None
    check_every: int = static()
    earlier: Earlier | None = None
    is_opening: bool = static(default=False)  # then it may not see A itself, nor judge its sign


class Outcome(NamedTuple):
    x: PyTree
    info: Info
    reduction: Array  # the residual norm over that at zero
    worthless: Array  # it broke down, ran away, or stagnated with no correct digit
    is_warm: Array  # it started from x0
    signs: Signs
    lesson: PyTree


class _Point(NamedTuple):
    """An iterate and its residual in the caller's units, and what the next cycle needs."""

    x: PyTree
    r: Residual
    norm: Array  # of that residual, in units of b's largest entry
    change: Array  # of x in the last cycle, over x
    doubt: Array  # the relative error that the cycle before makes likely
    goal: Array  # the norm at which the cycle ends
    iterations: Array
    status: Array
    signs: Signs
    history: History | None
    lesson: PyTree


class _Scale(NamedTuple):
    """The right-hand side's."""

    unit: Array  # a power of two near its largest entry
    norm: Array
    tolerance: Array


def _measured(r: Residual, unit: Array) -> tuple[PyTree, Array]:
    vector = trees.scale(trees.reciprocal(unit), r.vector)
    return vector, trees.norm(vector)


def _per_entry(x: PyTree, like: Array) -> Array:
    """The share of a random vector that lies along any one direction."""
    return lax.rsqrt(lax.full_like(like, trees.size(x) + 1))


@jax.jit
@reductions.tuned()
def iterate(method: Recurrence, system: System, M: Product | None, task: Task) -> Outcome:
    zero, b, (rtol, atol, _) = system.zero(), system.residual(None), task.stopping
    peak = trees.max_abs(b)
    unit = trees.unit_near(lax.select(peak == 0, lax.full_like(peak, 1), peak), zero)
    b_norm = _measured(b, unit)[1]
    scale = _Scale(unit, b_norm, lax.max(rtol * b_norm, atol * trees.reciprocal(unit)))
    start, is_warm = _start(method, system, b, task, scale, peak == 0)
    end = loops.while_loop(
        lambda point: point.status == RUNNING,
        lambda point: _after_cycle(method, system, M, task, scale, start, point),
        start,
    )
    end = _undone_if_indefinite(start, end, scale) if method.needs_definite else end
    negative = (end.signs.A < 0) & (end.status != int(Status.NON_FINITE))
    status = first_that_holds((negative, Status.NOT_POSITIVE_DEFINITE), otherwise=end.status)
    negated = trees.cast(first_that_holds((negative, end.status)), np.int8)
    reduction, stagnated = trees.ratio(end.norm, b_norm), end.status == int(Status.STAGNATED)
    error = lax.select(stagnated, lax.max(end.change, end.doubt), reduction)
    info = Info(
        status, end.iterations, end.norm * unit, end.history, error_estimate=error, _negated=negated
    )
    capped = (end.status == int(Status.MAX_ITERATIONS)) & (end.iterations > 0)
    worthless = (end.status > int(Status.STAGNATED)) | stagnated & ~(end.change < _NO_DIGIT)
    worthless |= capped & (reduction >= 1) & _is_astray(method, end, b, unit)
    return Outcome(
        end.x, info, reduction, worthless & (b_norm != 0), is_warm, end.signs, end.lesson
    )


def _is_astray(method: Recurrence, end: _Point, b: Residual, unit: Array) -> Array:
    """From zero, every method lowers the energy, and CG keeps x orthogonal to the residual."""
    if not method.needs_definite:
        return jnp.array(True)
    x, _ = trees.normalised(trees.widen(end.x))
    xb, xr = (end.signs.A * trees.dot(x, _measured(v, unit)[0]) for v in (b, end.r))
    return ~(xb + xr > 0) | (jnp.abs(xr) > xb / 2) & method.is_lanczos


def _start(
    method: Recurrence,
    system: System,
    b: Residual,
    task: Task,
    scale: _Scale,
    is_zero: Array,
) -> tuple[_Point, Array]:
    x, r, norm, hopeless = system.zero(), b, scale.norm, jnp.array(True)
    eps, one = trees.epsilon(x), lax.full_like(norm, 1)
    if task.x0 is not None:
        given_r = system.residual(task.x0)
        given_norm = _measured(given_r, scale.unit)[1]
        # Rounding in a start this far off would swamp the solution, as it would when b is zero.
        hopeless = ~(eps * given_norm <= scale.norm) & trees.all_finite(task.x0)
        x, r, norm = trees.where(hopeless, (x, r, norm), (task.x0, given_r, given_norm))
    # A zero b gets a cycle of no steps. Its product exposes a function that holds b itself.
    solved = (norm <= scale.tolerance) & ~is_zero
    status = first_that_holds((~lax.is_finite(norm), Status.NON_FINITE), (solved, Status.CONVERGED))
    k: Any = np.int32(0)
    history, signs = histories.empty(task.plan, x, method.is_lanczos), Signs(one, one)
    goal = lax.max(scale.tolerance, eps * norm)
    if task.earlier is not None:
        k, history, claimed = task.earlier
        goal = lax.select(claimed, lax.max(scale.tolerance, _RETRY_REDUCTION * norm) / 2, goal)
    if history is not None:
        vector = _measured(r, scale.unit)[0]
        history = histories.record_point(history, k, x, vector, norm * norm, scale.unit)
    return _Point(
        x,
        r,
        norm,
        one,
        lax.full_like(norm, 0),
        goal,
        k,
        status,
        signs,
        history,
        method.lesson(None),
    ), ~hopeless


def _after_cycle(
    method: Recurrence,
    system: System,
    M: Product | None,
    task: Task,
    scale: _Scale,
    start: _Point,
    point: _Point,
) -> _Point:
    eps, unit, maxiter = trees.epsilon(point.x), scale.unit, task.stopping.maxiter
    # Zooming in keeps a late cycle's inner products as far from underflow as the first one's.
    zoom = trees.unit_near(lax.min(point.norm, lax.full_like(point.norm, 1)), point.x)
    factor = trees.reciprocal(zoom)
    r = trees.scale(factor, trees.scale(trees.reciprocal(unit), point.r))
    state = with_signs(method.start(system.A, M, *r), point.signs)
    # Under `vmap`, finished lanes come along for the others' cycles and must not prolong them.
    goal = lax.select(point.status == RUNNING, point.goal * factor, lax.full_like(zoom, np.inf))
    frame = cycle.Frame(point.x, zoom * unit, maxiter, task.observer, task.check_every)
    first = cycle.Course(
        state, state.rr, point.iterations, point.iterations, goal * goal, point.history
    )
    course = cycle.run(method, system.A, M, first, frame)

    state, k = course.state, course.k
    diverged = course.diverged() if method.needs_definite else ~method.can_go_on(state)
    correction = trees.scale(unit, trees.scale(zoom, state.x))
    x = trees.cast_like(trees.add(trees.widen(point.x), correction), point.x)
    r = system.residual(x)
    vector, norm = _measured(r, unit)
    ending = Ending(
        helped=norm < method.progress * point.norm,
        broke=~method.stepped(state),
        capped=k >= maxiter,
        inconsistent=diverged & (point.norm > eps**0.5 * scale.norm),
        finite=lax.is_finite(norm + state.rr),
    )
    status = first_that_holds(
        (norm <= scale.tolerance, Status.CONVERGED),
        *method.faults(state, ending),
        (ending.capped, Status.MAX_ITERATIONS),
        (~ending.helped, Status.STAGNATED),
    )

    recurrence_was_right = (norm * factor) ** 2 <= 4 * state.rr
    # CG's residual need not fall at each step, so a higher one alone condemns no iterate.
    suspect = diverged | (point.iterations > 0) | ~recurrence_was_right
    keep = lax.is_finite(norm) & ~(suspect & (norm > point.norm))
    index = lax.select(keep, k, np.int32(-1))
    history = histories.record_point(course.history, index, x, vector, norm * norm, unit)
    goal = lax.select(recurrence_was_right, eps * norm, _RETRY_REDUCTION * norm)
    if method.needs_definite:
        goal = lax.select(diverged, 4 * zoom * lax.sqrt(course.lowest), goal)
    # Aim below the tolerance, as the recomputed residual will come out higher again.
    goal = lax.max(scale.tolerance, goal) / 2

    # What a restart finds is rounding, and as large as the error that rounding leaves. But it may
    # end too soon to find much, so the cycle before it counts too. So does a residual that is true.
    change, zero = trees.ratio(*trees.max_abs_of_each(correction, x)), lax.full_like(norm, 0)
    change = lax.select(diverged & ~ending.inconsistent, zero, change)  # it ran off in a null space
    if not method.needs_definite:  # a method that is stuck moves little, however wrong x is
        change = lax.select(ending.inconsistent, lax.full_like(norm, 1), change)
    is_first = point.iterations == start.iterations
    share = lax.select(is_first, _per_entry(x, norm), lax.full_like(norm, _RESTART_SHARE))
    over, under = trees.where(
        ending.helped, (share * change * norm, point.norm), (point.norm, scale.norm)
    )
    doubt = trees.quotient_where((ending.helped | recurrence_was_right) & (under != 0), over, under)
    doubt = lax.select(ending.helped, doubt, lax.max(point.doubt, doubt))

    signs = point.signs
    if method.needs_definite and not task.is_opening:
        # If the very first curvature is negative, start again in the hope that all of it is.
        turned = (k == 0) & (state.curvature < 0) & (state.inverse_rz != 0) & (signs.A > 0)
        status, goal, signs = trees.where(
            turned & lax.is_finite(state.curvature + state.rr + norm),
            (code(RUNNING), point.goal, Signs(-signs.A, state.inverse_rz)),
            (status, goal, signs),
        )
    x, norm = trees.where(keep, (x, norm), (point.x, point.norm))
    lesson = trees.where(point.iterations == 0, method.lesson(state), point.lesson)
    return _Point(x, r, norm, change, doubt, goal, k, status, signs, history, lesson)


def _undone_if_indefinite(start: _Point, end: _Point, scale: _Scale) -> _Point:
    """The start again, if a solve with the negative sign broke down too, far from a solution."""
    bad_A, bad_M = int(Status.NOT_POSITIVE_DEFINITE), int(Status.BAD_PRECONDITIONER)
    undone = (end.signs.A < 0) & ((end.status == bad_A) | (end.status == bad_M))
    undone &= end.norm > trees.epsilon(end.x) ** 0.5 * scale.norm
    status = first_that_holds((end.signs.M < 0, bad_M), otherwise=bad_A)
    names = ("x", "norm", "iterations", "status", "signs", "history")
    first, last = (
        {name: getattr(point, name) for name in names}
        for point in (start._replace(status=status), end)
    )
    return end._replace(**trees.where(undone, first, last))
