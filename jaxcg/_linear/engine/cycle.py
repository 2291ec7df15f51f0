"""One cycle: a recurrence's steps on one residual, watched for what the verdict needs."""

from typing import Any, NamedTuple

from jax import Array, lax

from jaxcg._core import division, loops, trees
from jaxcg._core.info import History
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine import steps
from jaxcg._linear.engine.late_move import FALL, LateMove, Path
from jaxcg._linear.engine.recurrence import State
from jaxcg._linear.engine.steps import Cycle, LoopState
from jaxcg._linear.engine.verdict import Ending, Standing


class Run(NamedTuple):
    cycle: Cycle
    end: LoopState
    late: LateMove


def run(cycle: Cycle, state: State, history: History | None) -> Run:
    """Iterate to the goal, the cap or a breakdown."""
    state = steps.weighed(cycle, state)
    first = LoopState(state, cycle.first_k, history, lowest_rr=state.rr)
    if not cycle.method.needs_definite:
        return Run(cycle, *_past_a_landmark(cycle, first))
    zero = lax.full_like(state.rr, 0)
    end = steps.to_the_end(cycle, first._replace(path=Path(zero, zero)))
    assert end.path is not None
    return Run(cycle, end, LateMove(end.path.move(end.state)))


def _past_a_landmark(cycle: Cycle, first: LoopState) -> tuple[LoopState, LateMove]:
    """Iterate in stretches, which end at the landmark, at the method's pauses, and at the goal."""
    method, mark = cycle.method, FALL**2 * cycle.goal

    def stretch(carry: tuple[LoopState, tuple[PyTree, Array]]) -> Any:
        loop, landmark = carry
        is_far = loop.state.rr > mark
        # A pause would cost GMRES its basis, so it finds the landmark afterwards.
        goal = cycle.goal if method.restarts else lax.select(is_far, mark, cycle.goal)
        loop = steps.to_a_pause(cycle, loop, goal)
        goes_on = steps.is_due(cycle, loop, cycle.goal)
        state = method.resumed(cycle.A, cycle.M, loop.state, goes_on)
        if method.restarts:
            landmark = trees.where(is_far, method.landmark(loop.state, state, mark), landmark)
        else:
            landmark = trees.where(is_far & goes_on, (state.x, state.rr), landmark)
        return loop._replace(state=state), landmark

    end, (x, rr) = loops.unstacked_while_loop(
        lambda carry: steps.is_due(cycle, carry[0], cycle.goal),
        stretch,
        (first, (first.state.x, first.state.rr)),
    )
    return end, LateMove(trees.subtract(end.state.x, x), rr)


def ending(run: Run, before: Standing, is_first: Array, eps: float) -> Ending:
    cycle, end, _ = run
    method, state = cycle.method, end.state
    reached, capped = state.rr <= cycle.goal, end.k >= cycle.task.stopping.maxiter
    fault = first_that_holds((reached, RUNNING), otherwise=method.fault(state))
    ran_away = fault != RUNNING
    if method.needs_definite:
        ran_away = steps.has_diverged(cycle, end)
        fault = first_that_holds((ran_away, Status.NOT_POSITIVE_DEFINITE), otherwise=fault)
    finished = reached | (fault == RUNNING) & ~capped
    return Ending(
        is_first=is_first,
        is_from_afar=is_first & (before.accuracy.weighted > eps**0.5),
        took_steps=end.k > cycle.first_k,
        capped=capped,
        finished=finished,
        fault=fault,
        is_refuted=method.is_refuted(state),
        ran_away=ran_away,
        lowest=lax.sqrt(division.fraction(end.lowest_rr, cycle.first_rr)),
        aim=before.reduction,
    )
