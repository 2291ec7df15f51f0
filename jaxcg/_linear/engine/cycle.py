"""One cycle: a recurrence's steps on one residual, until that has fallen by a given factor."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxcg._core import division, loops, precision, trees
from jaxcg._core.info import History
from jaxcg._core.observer import Observer
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine import late_move
from jaxcg._linear.engine.late_move import LateMove
from jaxcg._linear.engine.recurrence import Recurrence, State
from jaxcg._linear.engine.verdict import Ending

_GRACE_STEPS = 8  # a badly scaled matrix makes the first few residuals leap, and recovers


class Cycle(NamedTuple):
    """What stays fixed during the steps."""

    method: Recurrence
    A: Any
    M: Any
    weights: PyTree  # of the residual in the test for the goal, or `None`
    first_rr: Array
    goal: Array  # the squared norm at which it ends
    x: PyTree  # the point that it corrects
    unit: Array  # of its vectors, in the caller's units
    first_k: Array
    maxiter: Array
    observer: Observer | None
    check_every: int

    @property
    def landmark_rr(self) -> Array:
        return late_move.FALL**2 * self.goal


class LoopState(NamedTuple):
    state: State
    k: Array
    history: History | None
    lowest_rr: Array  # before the last step
    lowest_rz: Array | None = None  # of a definite method that has an M
    path: Any = None  # the `Path` of a definite method


class Run(NamedTuple):
    cycle: Cycle
    end: LoopState
    late: LateMove


def run(cycle: Cycle, state: State, history: History | None) -> Run:
    """Iterate to the goal, the cap or a breakdown."""
    method, state = cycle.method, _weighed(cycle, state)
    first = LoopState(state, cycle.first_k, history, state.rr)
    if not method.needs_definite:
        return Run(cycle, *_in_stretches(cycle, first))
    lowest_rz = None if cycle.M is None else lax.full_like(state.rr, np.inf)
    path = late_move.Path(*[lax.full_like(state.rr, 0)] * 2)
    end = _with_pauses(cycle, first._replace(lowest_rz=lowest_rz, path=path))
    if end.history is not None:
        last = method.next_direction(cycle.A, cycle.M, end.state)
        history = histories.record_direction(end.history, end.k, method, last, cycle.unit)
        end = end._replace(history=history)
    return Run(cycle, end, end.path.move(end.state, lax.min(cycle.landmark_rr, state.rr)))


def _with_pauses(cycle: Cycle, first: LoopState) -> LoopState:
    method, goal = cycle.method, cycle.goal
    if method.pauses(first.state) is None:
        return _steps(cycle, first, goal)

    def stretch(loop: LoopState) -> LoopState:
        loop = _steps(cycle, loop, goal)
        goes_on = _is_above(cycle, loop, goal)

        def resumed() -> State:
            return _weighed(cycle, method.resumed(cycle.A, cycle.M, loop.state, goes_on))

        return loop._replace(state=loops.cond(goes_on, resumed, lambda: loop.state))

    return loops.unstacked_while_loop(lambda loop: _is_above(cycle, loop, goal), stretch, first)


def _in_stretches(cycle: Cycle, first: LoopState) -> tuple[LoopState, LateMove]:
    """Each ends at the landmark, at the method's own next pause, or at the end."""
    method, mark = cycle.method, cycle.landmark_rr

    def stretch(carry: tuple[LoopState, tuple[PyTree, Array]]) -> Any:
        loop, landmark = carry
        is_far = loop.state.rr > mark
        # A pause would cost GMRES its basis, so it finds the landmark afterwards.
        goal = cycle.goal if method.restarts else lax.select(is_far, mark, cycle.goal)
        loop = _steps(cycle, loop, goal)
        goes_on = _is_above(cycle, loop, cycle.goal)
        state = method.resumed(cycle.A, cycle.M, loop.state, goes_on)
        if method.restarts:
            landmark = trees.where(is_far, method.landmark(loop.state, state, mark), landmark)
        else:
            landmark = trees.where(is_far & goes_on, (state.x, state.rr), landmark)
        return loop._replace(state=state), landmark

    end, (x, rr) = loops.unstacked_while_loop(
        lambda carry: _is_above(cycle, carry[0], cycle.goal),
        stretch,
        (first, (first.state.x, first.state.rr)),
    )
    return end, LateMove(trees.subtract(end.state.x, x), rr)


def ending(run: Run, is_first: Array) -> Ending:
    cycle, end, _ = run
    method, state = cycle.method, end.state
    reached, capped = state.rr <= cycle.goal, end.k >= cycle.maxiter
    fault = first_that_holds((reached, RUNNING), otherwise=method.fault(state))
    ran_away = fault != RUNNING
    if method.needs_definite:
        ran_away = _has_diverged(cycle, end)
        fault = first_that_holds((ran_away, Status.NOT_POSITIVE_DEFINITE), otherwise=fault)
    finished = reached | (fault == RUNNING) & ~capped
    lowest = lax.sqrt(division.fraction(end.lowest_rr, cycle.first_rr))
    took_steps, is_refuted = end.k > cycle.first_k, method.is_refuted(state)
    aim = lax.sqrt(division.fraction(cycle.goal, cycle.first_rr))
    return Ending(is_first, took_steps, capped, finished, fault, is_refuted, ran_away, lowest, aim)


def _has_diverged(cycle: Cycle, loop: LoopState) -> Array:
    """CG's rᴴM r can rise by at most the condition number, so 1/ε shows a singular matrix."""
    eps = precision.epsilon(loop.state.x)
    risen = eps * loop.state.rr > loop.lowest_rr
    if loop.lowest_rz is not None:
        risen &= eps * lax.abs(loop.state.rz) > loop.lowest_rz
    return risen & (loop.k > cycle.first_k + _GRACE_STEPS)


def _is_above(cycle: Cycle, loop: LoopState, goal: Array) -> Array:
    """Whether another step towards that goal is due, and can be taken."""
    is_due = cycle.method.can_go_on(loop.state) & (loop.state.rr > goal) & (loop.k < cycle.maxiter)
    return is_due & ~_has_diverged(cycle, loop) if cycle.method.needs_definite else is_due


def _steps(cycle: Cycle, first: LoopState, goal: Array) -> LoopState:
    method = cycle.method

    def goes_on(loop: LoopState) -> Array:
        is_due, pause = _is_above(cycle, loop, goal), method.pauses(loop.state)
        return is_due if pause is None else is_due & ~pause

    def masked_step(old: LoopState) -> LoopState:
        taken = goes_on(old)
        new = _step(cycle, old, taken)
        rest = trees.where(taken, new[1:], old[1:])
        return LoopState(method.chosen(taken, new.state, old.state), *rest)

    def step(loop: LoopState) -> LoopState:
        # Under `vmap` a lane that has finished comes along, and must not be shown.
        return _step(cycle, loop, cycle.observer and goes_on(loop))

    if cycle.check_every > 1:
        return loops.while_loop(goes_on, loops.repeated(masked_step, cycle.check_every), first)
    if not method.needs_definite:
        return loops.while_loop(goes_on, step, first)
    # The signs stay as they are, and each step finds β anew.
    fixed: dict[str, Any] = {"signs": first.state.signs, "beta": first.state.beta}
    fixed |= {"rz": first.state.rz} if cycle.M is None else {}

    def whole(loop: LoopState) -> LoopState:
        return loop._replace(state=loop.state._replace(**fixed))

    def lean(loop: LoopState) -> LoopState:
        return loop._replace(state=loop.state._replace(**dict.fromkeys(fixed)))  # type: ignore[arg-type]

    end = loops.while_loop(
        lambda loop: goes_on(whole(loop)), lambda loop: lean(step(whole(loop))), lean(first)
    )
    return whole(end)


def _step(cycle: Cycle, old: LoopState, is_shown: Any) -> LoopState:
    method, A, M, unit = cycle.method, cycle.A, cycle.M, cycle.unit
    state = method.advance(A, M, method.next_direction(A, M, old.state))
    k = old.k + precision.cast(method.stepped(state), old.k.dtype)
    is_watched = cycle.observer is not None or histories.has_vectors(old.history)
    seen = method.current(A, M, state) if is_watched else state
    history = histories.record_step(old.history, old.k, cycle.x, method, seen, unit)
    if cycle.observer is not None:
        x = trees.add_scaled(precision.widen(cycle.x), unit, seen.x)
        goal, norm = unit * lax.sqrt(cycle.goal), unit * lax.sqrt(state.rr)
        cycle.observer.step(is_shown & (k > old.k), k, cycle.maxiter, goal, x, residual_norm=norm)
    if cycle.weights is not None:
        rr = lax.select(method.stepped(state), _weighed(cycle, state).rr, old.state.rr)
        state = state._replace(rr=rr)
    lowest_rr, path = lax.min(old.lowest_rr, old.state.rr), old.path
    lowest_rz = None if old.lowest_rz is None else lax.min(old.lowest_rz, lax.abs(state.rz))
    if path is not None and method.follows_residual:
        path = path.extended(state, old.state.rr, lowest_rr, cycle.landmark_rr)
    return LoopState(state, k, history, lowest_rr, lowest_rz, path)


def _weighed(cycle: Cycle, state: State) -> State:
    if cycle.weights is None:
        return state
    r = trees.weighted(cycle.weights, state.r)
    return state._replace(rr=trees.dot(r, r))
