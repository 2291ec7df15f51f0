"""Scaling, stopping and statuses, around any recurrence.

A solve is a sequence of cycles. Each runs the recurrence on a rescaled residual until the
recurrence claims its goal, adds the correction to x, and recomputes the residual from x. Only that
recomputed residual decides the status. Most solves take one cycle.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, trees
from jaxcg._core.info import History, Info
from jaxcg._core.observer import Observer
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._core.trees import PyTree
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.recurrence import Recurrence, State
from jaxcg._linear.engine.system import Residual, System
from jaxcg._operators.convert import Product, apply

_GRACE_STEPS = 8  # a badly scaled matrix makes the first few residuals leap, and recovers
_RETRY_REDUCTION = 1 / 16  # near the rounding floor, look at the true residual this often


class Stopping(NamedTuple):
    rtol: Array
    atol: Array
    maxiter: Array


class Earlier(NamedTuple):
    """The steps by which another method reached the start."""

    iterations: Array
    history: History | None
    claimed: Array  # that it had met the tolerance


class Outcome(NamedTuple):
    x: PyTree
    info: Info
    reduction: Array  # the residual norm over that at zero
    is_zero: Array  # the right-hand side
    lesson: PyTree


class _Point(NamedTuple):
    """An iterate in the caller's units, and what the next cycle needs."""

    x: PyTree
    norm: Array  # of the recomputed residual, in units of b's largest entry
    r: Residual  # that residual, divided by `_zoom(norm)` as well
    goal: Array  # the rᴴr at which the cycle ends
    iterations: Array
    status: Array
    signs: tuple[Array, Array]  # by which A and M are multiplied to make them positive
    history: History | None
    lesson: PyTree


class _Signed(NamedTuple):
    operator: Product
    sign: Array

    def __call__(self, v: PyTree) -> PyTree:
        return trees.scale(self.sign, apply(self.operator, v))


def _zoom(norm: Array, r: PyTree) -> Array:
    """Keeps a late cycle's inner products as far from underflow as the first one's."""
    return trees.unit_near(lax.min(norm, lax.full_like(norm, 1)), r)


def _zoomed(r: PyTree, norm: Array, goal: Array, status: Array) -> tuple[PyTree, Array]:
    factor = trees.reciprocal(_zoom(norm, r))
    # Under `vmap`, finished lanes come along for the others' cycles and must not prolong them.
    goal = lax.select(status == RUNNING, goal * factor, lax.full_like(goal, np.inf))
    return trees.scale(factor, r), goal * goal


@functools.partial(jax.jit, static_argnames="plan", inline=True)
def iterate(
    method: Recurrence,
    system: System,
    M: Product | None,
    x0: PyTree,
    stopping: Stopping,
    plan: histories.Plan | None,
    observer: Observer | None,
    earlier: Earlier | None,
) -> Outcome:
    zero = system.zero()
    eps, b = trees.epsilon(zero), system.residual(None)
    peak = trees.max_abs(b)
    unit = trees.unit_near(lax.select(peak == 0, lax.full_like(peak, 1), peak), zero)
    per_unit = trees.reciprocal(unit)

    def measured(r: Residual) -> tuple[Residual, Array]:
        r = trees.scale(per_unit, r)
        return r, trees.norm(r.vector)

    def cycle(point: _Point) -> _Point:
        zoom = _zoom(point.norm, zero)
        operators: tuple[Any, Any] = system.A, M
        if method.takes_negative:
            operators = (
                _Signed(system.A, point.signs[0]),
                None if M is None else _Signed(M, point.signs[1]),
            )
        state, lowest, k, history = _run(
            method, *operators, point, zoom * unit, stopping.maxiter, observer
        )
        correction = trees.scale(point.signs[0] * zoom, state.x)
        x = trees.cast_like(trees.add_scaled(trees.widen(point.x), unit, correction), zero)
        r, norm = measured(system.residual(x))
        diverged = _diverged(state, lowest, k - point.iterations)
        ending = _Ending(
            helped=norm < method.progress * point.norm,
            broke=~method.stepped(state),
            capped=k >= stopping.maxiter,
            inconsistent=diverged & (point.norm > eps**0.5 * b_norm),
        )
        status, signs = _verdict(state, norm, tolerance, ending), point.signs
        # If the very first curvature is negative, start again on −A.
        negative = (k == 0) & (state.curvature < 0) & (state.inverse_rz != 0) & (signs[0] > 0)
        negative &= (status != int(Status.NON_FINITE)) & method.takes_negative
        status = first_that_holds((negative, RUNNING), otherwise=status)
        signs = trees.where(negative, (-signs[0], state.inverse_rz), signs)
        recurrence_was_right = (norm * trees.reciprocal(zoom)) ** 2 <= 4 * state.rr
        # CG's residual need not fall at each step, so a higher one alone condemns no iterate.
        suspect = diverged | (point.iterations > 0) | ~recurrence_was_right
        keep = lax.is_finite(norm) & ~(suspect & (norm > point.norm))
        index = lax.select(keep, k, np.int32(-1))
        history = histories.record_point(history, index, x, r.vector, norm * norm, unit)
        goal = lax.select(recurrence_was_right, eps * norm, _RETRY_REDUCTION * norm)
        goal = lax.select(diverged, 4 * zoom * lax.sqrt(lowest), goal)
        # Aim below the tolerance, as the recomputed residual will come out higher again.
        goal = lax.max(tolerance, goal)
        r, goal = _zoomed(r, norm, lax.select(negative, goal, goal / 2), status)
        x, norm = trees.where(keep, (x, norm), (point.x, point.norm))
        lesson = trees.where(point.iterations == 0, method.lesson(state), point.lesson)
        return _Point(x, norm, r, goal, k, status, signs, history, lesson)

    x, (r, b_norm) = zero, measured(b)
    norm, tolerance = b_norm, lax.max(stopping.rtol * b_norm, stopping.atol * per_unit)
    if x0 is not None:
        given_r, given_norm = measured(system.residual(x0))
        # Rounding in a start this far off would swamp the solution, as it would when b is zero.
        hopeless = ~(eps * given_norm <= b_norm) & trees.all_finite(x0)
        x, r, norm = trees.where(hopeless, (x, r, norm), (x0, given_r, given_norm))
    # A zero b gets a cycle of no steps. Its product exposes a function that holds b itself.
    solved = (norm <= tolerance) & (peak != 0)
    status = first_that_holds((~lax.is_finite(norm), Status.NON_FINITE), (solved, Status.CONVERGED))
    none: Any = np.int32(0)
    k, history = none, histories.empty(plan, zero, method.is_lanczos)
    goal = lax.max(tolerance, eps * norm)
    if earlier is not None:
        k, history, claimed = earlier
        goal = lax.select(claimed, lax.max(tolerance, _RETRY_REDUCTION * norm) / 2, goal)
    history = histories.record_point(history, k, x, r.vector, norm * norm, unit)
    r, goal = _zoomed(r, norm, goal, status)
    one = lax.full_like(norm, 1)
    start = _Point(x, norm, r, goal, k, status, (one, one), history, method.lesson(None))
    end = devices.while_loop(lambda point: point.status == RUNNING, cycle, start)
    end, negated = _as_positive(start, end, far=end.norm > eps**0.5 * b_norm)
    info = Info(end.status, end.iterations, end.norm * unit, end.history, _negated=negated)
    return Outcome(end.x, info, trees.quotient(end.norm, b_norm), peak == 0, end.lesson)


def _as_positive(start: _Point, end: _Point, far: Array) -> tuple[_Point, Array]:
    """A solve on −A still reports that A is not positive. If −A broke down too, it is undone."""
    negative = end.signs[0] < 0
    broke = (end.status == int(Status.NOT_POSITIVE_DEFINITE)) | (
        end.status == int(Status.BAD_PRECONDITIONER)
    )
    undone = negative & broke & far
    status = first_that_holds(
        (undone & (end.signs[1] < 0), Status.BAD_PRECONDITIONER),
        (negative & (end.status != int(Status.NON_FINITE)), Status.NOT_POSITIVE_DEFINITE),
        otherwise=end.status,
    )
    negated = lax.select(negative & ~undone, end.status, lax.full_like(end.status, RUNNING))
    end = trees.where(undone, start, end)._replace(status=status)
    return end, trees.cast(negated, np.int8)


def _diverged(state: State, lowest: Array, steps: Array) -> Array:
    """rᴴr can rise by at most the condition number, so a rise by 1/ε shows a singular matrix."""
    return (state.rr * trees.epsilon(state.r) > lowest) & (steps > _GRACE_STEPS)


class _Carry(NamedTuple):
    state: State
    lowest: Array  # rᴴr
    k: Array
    history: History | None


def _run(
    method: Recurrence,
    A: Any,
    M: Any,
    point: _Point,
    unit: Array,
    maxiter: Array,
    observer: Observer | None,
) -> _Carry:
    """Iterate on `point.r`, in multiples of `unit`, to the goal, the cap or a breakdown."""

    def unfinished(carry: _Carry) -> Array:
        state, lowest, k, _ = carry
        sound = method.can_go_on(state) & ~_diverged(state, lowest, k - point.iterations)
        return sound & (state.rr > point.goal) & (k < maxiter)

    def step(carry: _Carry) -> _Carry:
        state, lowest, k, history = carry
        state = method.advance(A, M, method.turn(A, M, state))
        as_given = state._replace(x=trees.scale(sign, state.x), alpha=sign * state.alpha)
        history = histories.record_step(history, k, point.x, method, as_given, unit)
        k += trees.cast(method.stepped(state), k.dtype)
        if observer is not None:
            x = trees.add_scaled(trees.widen(point.x), unit, as_given.x)
            goal, norm = unit * lax.sqrt(point.goal), unit * lax.sqrt(state.rr)
            observer.step(
                unfinished(carry) & (k > carry.k), k, maxiter, goal, x, residual_norm=norm
            )
        return _Carry(state, lax.min(lowest, state.rr), k, history)

    state, sign = method.start(A, M, *point.r), point.signs[0]
    end = devices.while_loop(
        unfinished, step, _Carry(state, state.rr, point.iterations, point.history)
    )
    if end.history is None:
        return end
    turned = method.turn(A, M, end.state)
    return end._replace(
        history=histories.record_direction(end.history, end.k, method, turned, unit)
    )


class _Ending(NamedTuple):
    helped: Array
    broke: Array
    capped: Array
    inconsistent: Array  # diverged while far from a solution


def _verdict(state: State, norm: Array, tolerance: Array, ending: _Ending) -> Array:
    helped, broke, capped, inconsistent = ending
    overflowed = ~lax.is_finite(norm + state.rr) | broke & ~lax.is_finite(state.curvature)
    # A breakdown at zero may be underflow or wide scaling, which a fresh cycle can get past.
    final = broke & ((state.inverse_rz < 0) | (state.curvature < 0) | ~helped)
    definite_M = lax.is_finite(state.inverse_rz) & (state.inverse_rz > 0)
    return first_that_holds(
        (norm <= tolerance, Status.CONVERGED),
        (overflowed, Status.NON_FINITE),
        (final & ~definite_M, Status.BAD_PRECONDITIONER),
        (final | inconsistent & ~helped, Status.NOT_POSITIVE_DEFINITE),
        (capped, Status.MAX_ITERATIONS),
        (~helped, Status.STAGNATED),
    )
