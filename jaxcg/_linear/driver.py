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

from jaxcg._core import trees
from jaxcg._core.info import History, Info
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._core.trees import PyTree
from jaxcg._linear import history as histories
from jaxcg._linear.recurrence import Recurrence, State
from jaxcg._operators.convert import Operator, apply

_PROGRESS = 0.9  # a cycle that leaves more of the residual than this has not helped
_RETRY_REDUCTION = 1 / 16  # near the rounding floor, look at the true residual this often


class Stopping(NamedTuple):
    rtol: Array
    atol: Array
    maxiter: Array


class _Point(NamedTuple):
    """An iterate in the caller's units, and what the next cycle needs."""

    x: PyTree
    norm: Array  # of the recomputed residual, in units of b's largest entry
    r: PyTree  # that residual, divided by `_zoom(norm)` as well
    goal: Array  # the rᴴr at which the cycle ends
    iterations: Array
    status: Array
    history: History | None


def _zoom(norm: Array, r: PyTree) -> Array:
    """Keeps a late cycle's inner products as far from underflow as the first one's."""
    return trees.unit_near(lax.min(norm, lax.full_like(norm, 1)), r)


def _zoomed(r: PyTree, norm: Array, goal: Array, status: Array) -> tuple[PyTree, Array]:
    factor = trees.reciprocal(_zoom(norm, r))
    # Under `vmap`, finished lanes come along for the others' cycles and must not prolong them.
    goal = lax.select(status == RUNNING, goal * factor, lax.full_like(goal, np.inf))
    return trees.scale(factor, r), goal * goal


@functools.partial(jax.jit, static_argnames=("method", "plan"), inline=True)
def iterate(
    method: Recurrence,
    A: Operator,
    M: Operator | None,
    b: PyTree,
    x0: PyTree,
    stopping: Stopping,
    plan: histories.Plan | None,
) -> tuple[PyTree, Info, Array]:
    """Solve A x = b. Also returns the residual norm relative to that of b."""
    eps = trees.epsilon(b)
    unit = trees.unit_near(trees.max_abs(trees.widen(b)), b)
    per_unit = trees.reciprocal(unit)
    scaled_b = trees.scale(per_unit, trees.widen(b))
    b_norm = trees.norm(scaled_b)
    tolerance = lax.max(stopping.rtol * b_norm, stopping.atol * per_unit)

    def residual(x: PyTree) -> tuple[PyTree, Array]:
        r = trees.scale(per_unit, trees.subtract(trees.widen(b), apply(A, trees.widen(x))))
        return r, trees.norm(r)

    def cycle(point: _Point) -> _Point:
        zoom = _zoom(point.norm, b)
        state, iterations, history = _run(method, A, M, point, zoom * unit, stopping.maxiter)
        correction = trees.scale(zoom, state.x)
        x = trees.cast_like(trees.add_scaled(trees.widen(point.x), unit, correction), b)
        r, norm = residual(x)
        helped = norm < _PROGRESS * point.norm
        status = _verdict(state, norm, tolerance, helped, iterations >= stopping.maxiter)
        keep = lax.is_finite(norm) & ((status != int(Status.STAGNATED)) | (norm < point.norm))
        history = histories.record_point(
            history, lax.select(keep, iterations, np.int32(-1)), x, r, norm * norm, unit
        )
        recurrence_was_right = (norm * trees.reciprocal(zoom)) ** 2 <= 4 * state.rr
        goal = lax.select(recurrence_was_right, eps * norm, _RETRY_REDUCTION * norm)
        # Aim below the tolerance, as the recomputed residual will come out higher again.
        r, goal = _zoomed(r, norm, lax.max(tolerance, goal) / 2, status)
        x, norm = trees.where(keep, (x, norm), (point.x, point.norm))
        return _Point(x, norm, r, goal, iterations, status, history)

    x, r, norm = trees.zeros_like(b), scaled_b, b_norm
    if x0 is not None:
        given_r, given_norm = residual(x0)
        # Rounding in a start this far off would swamp the solution, as it would when b is zero.
        hopeless = ~(eps * given_norm <= b_norm) & trees.all_finite(x0)
        x, r, norm = trees.where(hopeless, (x, r, norm), (x0, given_r, given_norm))
    status = first_that_holds(
        (~lax.is_finite(norm), Status.NON_FINITE), (norm <= tolerance, Status.CONVERGED)
    )
    none: Any = np.int32(0)
    history = histories.record_point(histories.empty(plan, b), none, x, r, norm * norm, unit)
    r, goal = _zoomed(r, norm, lax.max(tolerance, eps * norm), status)
    start = _Point(x, norm, r, goal, none, status, history)
    end = lax.while_loop(lambda point: point.status == RUNNING, cycle, start)
    return end.x, Info(end.status, end.iterations, end.norm * unit, end.history), end.norm / b_norm


_Carry = tuple[State, Array, History | None]


def _run(method: Recurrence, A: Any, M: Any, point: _Point, unit: Array, maxiter: Array) -> _Carry:
    """Iterate on `point.r`, in multiples of `unit`, to the goal, the cap or a breakdown."""

    def unfinished(carry: _Carry) -> Array:
        state, k, _ = carry
        return (state.rr > point.goal) & (state.alpha != 0) & (k < maxiter)

    def step(carry: _Carry) -> _Carry:
        state, k, history = carry
        state = method.advance(A, method.turn(A, M, state))
        history = histories.record_step(history, k, point.x, state, unit)
        return state, k + trees.cast(state.alpha != 0, k.dtype), history

    start = method.start(A, point.r), point.iterations, point.history
    state, k, history = lax.while_loop(unfinished, step, start)
    if history is not None:
        history = histories.record_direction(history, k, method.turn(A, M, state), unit)
    return state, k, history


def _verdict(state: State, norm: Array, tolerance: Array, helped: Array, capped: Array) -> Array:
    broke = state.alpha == 0
    overflowed = ~lax.is_finite(norm + state.rr) | broke & ~lax.is_finite(state.curvature)
    # A breakdown at zero may be underflow or wide scaling, which a fresh cycle can get past.
    final = broke & ((state.inverse_rz < 0) | (state.curvature < 0) | ~helped)
    return first_that_holds(
        (norm <= tolerance, Status.CONVERGED),
        (overflowed, Status.NON_FINITE),
        (
            final & ~(lax.is_finite(state.inverse_rz) & (state.inverse_rz > 0)),
            Status.BAD_PRECONDITIONER,
        ),
        (final, Status.NOT_POSITIVE_DEFINITE),
        (capped, Status.MAX_ITERATIONS),
        (~helped, Status.STAGNATED),
    )
