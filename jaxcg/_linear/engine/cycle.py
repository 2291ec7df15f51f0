"""The innermost loop: a recurrence's steps on one right-hand side."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxcg._core import devices, loops, trees
from jaxcg._core.info import History
from jaxcg._core.observer import Observer
from jaxcg._core.trees import PyTree
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.recurrence import Recurrence, Signs, State

_GRACE_STEPS = 8  # a badly scaled matrix makes the first few residuals leap, and recovers
_NOT_CARRIED = ("rz", "beta", "signs")  # each step finds them anew


class Course(NamedTuple):
    """A constant that travels with the other scalars needs no kernel of its own."""

    state: State
    lowest: Array  # rᴴr before the last step, which lets XLA fuse the newest one
    k: Array
    first_k: Array
    goal: Array  # the rᴴr at which it ends
    history: History | None

    def diverged(self) -> Array:
        """rᴴr can rise by at most the condition number, so 1/ε shows a singular matrix."""
        risen = self.state.rr * trees.epsilon(self.state.r) > self.lowest
        return risen & (self.k - self.first_k > _GRACE_STEPS)


class Frame(NamedTuple):
    """Where a cycle stands in the whole solve."""

    x: PyTree  # the point that it corrects
    unit: Array  # of its vectors, in the caller's units
    maxiter: Array
    observer: Observer | None
    check_every: int


def run(method: Recurrence, A: Any, M: Any, first: Course, frame: Frame) -> Course:
    """Iterate to the goal, the cap or a breakdown."""

    def unfinished(course: Course) -> Array:
        sound = method.can_go_on(course.state)
        sound = sound & ~course.diverged() if method.needs_definite else sound
        return sound & (course.state.rr > course.goal) & (course.k < frame.maxiter)

    def goes_on(course: Course) -> Array:
        pause = method.pauses(course.state)
        return unfinished(course) if pause is None else unfinished(course) & ~pause

    def step(course: Course) -> Course:
        state = method.advance(A, M, method.turn(A, M, course.state))
        is_watched = frame.observer is not None or histories.has_vectors(course.history)
        seen = method.current(A, M, state) if is_watched else state
        history = histories.record_step(course.history, course.k, frame.x, method, seen, frame.unit)
        k = course.k + trees.cast(method.stepped(state), course.k.dtype)
        if frame.observer is not None:
            x = trees.add_scaled(trees.widen(frame.x), frame.unit, seen.x)
            goal, norm = frame.unit * lax.sqrt(course.goal), frame.unit * lax.sqrt(state.rr)
            moved = goes_on(course) & (k > course.k)
            frame.observer.step(moved, k, frame.maxiter, goal, x, residual_norm=norm)
        lowest = lax.min(course.lowest, course.state.rr)
        return course._replace(state=state, lowest=lowest, k=k, history=history)

    def plain_step(course: Course) -> Course:
        """Under `vmap`, a lane that has finished takes a step of zero, and keeps its scalars."""
        idle = loops.idle(unfinished(course))
        stepped = _without(step(course._replace(state=_restored(course.state, idle))), _NOT_CARRIED)
        kept = trees.where(idle, _without(course, "xrp"), _without(stepped, "xrp"))
        vectors = {name: getattr(stepped.state, name) for name in "xrp"}
        return kept._replace(state=kept.state._replace(**vectors))

    def masked_step(course: Course) -> Course:
        taken, new = goes_on(course), step(course)
        rest = trees.where(taken, new._replace(state=None), course._replace(state=None))  # type: ignore[arg-type]
        return rest._replace(state=method.chosen(taken, new.state, course.state))

    def stretch(course: Course) -> Course:
        """Up to the end or a pause. Under `vmap`, a branch in each step would resume every time."""
        steps = step if frame.check_every == 1 else loops.repeated(masked_step, frame.check_every)
        end = loops.while_loop(goes_on, steps, course)
        return end._replace(state=method.resumed(A, M, end.state, unfinished(end)))

    is_plain = not jax.tree.leaves((first.state.memory, first.history, frame.observer))
    is_plain &= frame.check_every == 1
    if is_plain and not devices.in_shard_map() and not devices.is_spread(first):
        carried = _without(first, _NOT_CARRIED)
        end = loops.while_loop(
            lambda course: loops.in_any_lane(unfinished(course)), plain_step, carried
        )
        return end._replace(state=end.state._replace(signs=first.state.signs))
    never_pauses = method.pauses(first.state) is None
    end = stretch(first) if never_pauses else loops.while_loop(unfinished, stretch, first)
    if end.history is None or not method.needs_definite:
        return end
    turned = method.turn(A, M, end.state)
    history = histories.record_direction(end.history, end.k, method, turned, frame.unit)
    return end._replace(history=history)


def _restored(state: State, idle: Array) -> State:
    """With the signs that the last step kept. An idle lane has none, so that no step is sound, and
    β = 0, so that its direction cannot grow."""
    zero, of_A = lax.full_like(state.rr, 0), lax.sign(state.curvature)
    signs = Signs(lax.select(idle, zero, of_A), of_A * lax.sign(state.alpha))
    return state._replace(
        inverse_rz=lax.select(idle, zero, state.inverse_rz), signs=signs, beta=zero
    )


def _without(course: Course, names: Iterable[str]) -> Course:
    return course._replace(state=course.state._replace(**dict.fromkeys(names)))  # type: ignore[arg-type]
