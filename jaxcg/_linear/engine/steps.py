"""The loop of a recurrence's steps, which every solve shares."""

from typing import Any, NamedTuple

from jax import Array, lax

from jaxcg._core import loops, precision, trees
from jaxcg._core.info import History
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine import late_move
from jaxcg._linear.engine.recurrence import OpenSigns, Recurrence, State
from jaxcg._linear.engine.task import Task

_GRACE_STEPS = 8  # a badly scaled matrix makes the first few residuals leap, and recovers


class Cycle(NamedTuple):
    """What stays fixed while a recurrence works on one residual."""

    method: Recurrence
    A: Any
    M: Any
    task: Task
    x: PyTree  # the point that it corrects
    unit: Array  # of its vectors, in the caller's units
    first_k: Array
    first_rr: Array
    goal: Array  # the squared norm at which it ends
    weights: PyTree = None  # of the residual in that norm


class LoopState(NamedTuple):
    """Only a verdict needs the last two. Those that start as `None` are not kept."""

    state: State
    k: Array
    history: History | None
    lowest_rr: Array | None = None  # before the last step
    path: late_move.Path | None = None


def to_the_end(cycle: Cycle, first: LoopState) -> LoopState:
    """Iterate to the goal, the cap or a breakdown."""
    method, goal = cycle.method, cycle.goal

    def stretch(loop: LoopState) -> LoopState:
        loop = to_a_pause(cycle, loop, goal)
        goes_on = is_due(cycle, loop, goal)

        def resumed() -> State:
            return weighed(cycle, method.resumed(cycle.A, cycle.M, loop.state, goes_on))

        if method.restarts:  # its iterate is not formed until then
            return loop._replace(state=resumed())
        return loop._replace(state=loops.cond(goes_on, resumed, lambda: loop.state))

    if method.pauses(first.state) is None:
        end = to_a_pause(cycle, first, goal)
    else:
        end = loops.unstacked_while_loop(lambda loop: is_due(cycle, loop, goal), stretch, first)
    if end.history is None or not method.needs_definite:
        return end
    last = method.next_direction(cycle.A, cycle.M, end.state)
    history = histories.record_direction(end.history, end.k, method, last, cycle.unit)
    return end._replace(history=history)


def to_a_pause(cycle: Cycle, first: LoopState, goal: Array) -> LoopState:
    """Iterate to that goal, the cap, a breakdown, or the method's own next pause."""
    method, check_every = cycle.method, cycle.task.check_every

    def goes_on(loop: LoopState) -> Array:
        wanted, pause = is_due(cycle, loop, goal), method.pauses(loop.state)
        return wanted if pause is None else wanted & ~pause

    def masked_step(old: LoopState) -> LoopState:
        taken = goes_on(old)
        new = _step(cycle, old, taken)
        rest = trees.where(taken, new[1:], old[1:])
        return LoopState(method.chosen(taken, new.state, old.state), *rest)

    if check_every > 1:
        return loops.while_loop(goes_on, loops.repeated(masked_step, check_every), first)

    def with_fields(loop: LoopState, fields: dict[str, Any]) -> LoopState:
        return loop._replace(state=loop.state._replace(**fields))

    def step(carry: LoopState) -> LoopState:
        loop = with_fields(carry, uncarried)
        # Under `vmap` a lane that has finished comes along, and must not be shown.
        return with_fields(_step(cycle, loop, cycle.task.observer and goes_on(loop)), blanks)

    uncarried = _uncarried_fields(first)
    blanks = dict.fromkeys(uncarried)
    end = loops.while_loop(
        lambda carry: goes_on(with_fields(carry, uncarried)), step, with_fields(first, blanks)
    )
    return with_fields(end, uncarried)


def _uncarried_fields(first: LoopState) -> dict[str, Any]:
    """Return the fields of `State` that no step needs from the last, as carrying one costs time."""
    names = ["beta", "rz"] + ["signs"] * (not isinstance(first.state.signs, OpenSigns))
    return {name: getattr(first.state, name) for name in names}


def is_due(cycle: Cycle, loop: LoopState, goal: Array) -> Array:
    """Whether another step towards that goal is wanted, and can be taken."""
    wanted = (loop.state.rr > goal) & (loop.k < cycle.task.stopping.maxiter)
    wanted &= cycle.method.can_go_on(loop.state)
    return wanted if loop.path is None else wanted & ~has_diverged(cycle, loop)


def has_diverged(cycle: Cycle, loop: LoopState) -> Array:
    """CG's rᴴr can rise by at most the condition number, so 1/ε shows a singular matrix."""
    assert loop.lowest_rr is not None
    risen = precision.epsilon(loop.state.x) * loop.state.rr > loop.lowest_rr
    return risen & (loop.k > cycle.first_k + _GRACE_STEPS)


def _step(cycle: Cycle, old: LoopState, is_shown: Any) -> LoopState:
    method, A, M, unit = cycle.method, cycle.A, cycle.M, cycle.unit
    state, observer = (
        method.advance(A, M, method.next_direction(A, M, old.state)),
        cycle.task.observer,
    )
    k = old.k + precision.cast(method.stepped(state), old.k.dtype)
    is_watched = observer is not None or histories.has_vectors(old.history)
    seen = method.current(A, M, state) if is_watched else state
    history = histories.record_step(old.history, old.k, cycle.x, method, seen, unit)
    if observer is not None:
        x = trees.add_scaled(precision.widen(cycle.x), unit, seen.x)
        goal, norm = unit * lax.sqrt(cycle.goal), unit * lax.sqrt(state.rr)
        maxiter = cycle.task.stopping.maxiter
        observer.step(is_shown & (k > old.k), k, maxiter, goal, x, residual_norm=norm)
    if cycle.weights is not None:
        rr = lax.select(method.stepped(state), weighed(cycle, state).rr, old.state.rr)
        state = state._replace(rr=rr)
    if old.lowest_rr is None:
        return LoopState(state, k, history)
    lowest_rr, path = lax.min(old.lowest_rr, old.state.rr), old.path
    if path is not None and method.follows_residual:
        path = path.extended(state, old.state.rr, lowest_rr, cycle.goal)
    return LoopState(state, k, history, lowest_rr, path)


def weighed(cycle: Cycle, state: State) -> State:
    """Return the state with `rr` in the cycle's own norm."""
    if cycle.weights is None:
        return state
    r = trees.weighted(cycle.weights, state.r)
    return state._replace(rr=trees.dot(r, r))
