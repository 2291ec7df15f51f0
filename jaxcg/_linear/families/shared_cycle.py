"""Families of systems that share their first cycle.

The members take their steps together for as long as the shared recurrence is sound for them. Then
each is handed to the driver, which recomputes its residual, goes on with plain CG if that falls
short, and sets its status. So sharing can cost time, but never decides a result.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, division, loops, powers, precision, trees
from jaxcg._core.info import History, Info
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.late_move import FALL, SHORTCUT, STILL_TO_GO
from jaxcg._linear.engine.recurrence import State
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.engine.task import Earlier, Task

_MARGIN = 0.9  # of the tolerance: one member that just misses it costs a cycle for all


class Step(NamedTuple):
    """Each member's move x + α p, with a leading axis over the members."""

    p: PyTree
    p_norm: Array
    r: PyTree
    rr: Array
    curvature: Array
    alpha: Array  # zero where the recurrence has broken down
    beta: Array


class SharedRecurrence(Protocol):
    @property
    def is_lanczos(self) -> bool: ...

    def start(self, r: PyTree) -> Any:
        """What it carries, from rows of residuals whose entries are near 1."""

    def applies(self, carried: Any) -> Array | bool:
        """Whether it suits the residuals that it started from."""

    def step(self, carried: Any) -> tuple[Any, Step]: ...


class _Member(NamedTuple):
    start: PyTree
    unit: Array
    first_rr: Array
    goal: Array  # rᴴr
    correction: PyTree
    lowest: Array  # rᴴr
    travel: Array  # the length of its steps since the residual came near the goal
    active: Array
    iterations: Array
    history: History | None


def _join(
    solver: Solver, is_lanczos: bool, system: SquareSystem, task: Task
) -> tuple[_Member, PyTree]:
    x = precision.widen(system.zero() if task.x0 is None else task.x0)
    r, unit = powers.normalised(system.residual(task.x0).vector)
    b, b_unit = powers.normalised(system.residual(None).vector)
    b_norm, rr = trees.norm(b) * (b_unit / unit), trees.dot(r, r)
    (rtol, atol, maxiter), rounding = task.stopping, precision.epsilon(x) * rr**0.5
    goal = jnp.maximum(_MARGIN * jnp.maximum(rtol * b_norm, atol / unit), rounding)
    # The driver discards a start so far off that its rounding would swamp the solution.
    active = (rr > goal**2) & (maxiter > 0) & (rounding <= b_norm)
    none: Any = np.int32(0)
    history = histories.empty(solver.settings.recording, x, is_lanczos)
    history = histories.record_point(history, none, x, r, rr, unit)
    zeros = trees.zeros_like(r)
    member = _Member(x, unit, rr, goal**2, zeros, rr, 0 * rr, active, none, history)
    return member, trees.where(active, r, zeros)


def _follow(solver: Solver, task: Task, member: _Member, step: Step) -> _Member:
    moves = member.active & (step.alpha != 0) & jnp.isfinite(step.rr + step.curvature)
    diverged = moves & (step.rr * precision.epsilon(step.p) > member.lowest)
    moves &= ~diverged
    x = trees.where(
        moves, trees.add_scaled(member.correction, step.alpha, step.p), member.correction
    )
    x = trees.where(diverged, trees.zeros_like(x), x)
    alpha, rr, k = jnp.where(moves, step.alpha, 0), step.rr, member.iterations
    state = State(x, step.r, step.p, rr, rr, rr, step.curvature, alpha, step.beta)
    history = histories.record_step(
        member.history, k, member.start, solver.method, state, member.unit
    )
    k, maxiter = k + precision.cast(moves, k.dtype), task.stopping.maxiter
    if task.observer is not None:
        iterate = trees.add_scaled(member.start, member.unit, x)
        goal, norm = member.unit * jnp.sqrt(member.goal), member.unit * jnp.sqrt(rr)
        task.observer.step(moves, k, maxiter, goal, iterate, residual_norm=norm)
    is_late = moves & (member.lowest <= FALL**2 * member.goal)
    length = SHORTCUT * jnp.abs(alpha) * step.p_norm
    return member._replace(
        correction=x,
        travel=jnp.where(is_late, member.travel + length, member.travel),
        lowest=jnp.where(moves, jnp.minimum(member.lowest, rr), member.lowest),
        active=moves & (rr > member.goal) & (k < maxiter),
        iterations=k,
        history=history,
    )


class Groups(NamedTuple):
    """How the members finish, if the easy ones are not to wait for the hardest."""

    order: Array  # of difficulty
    size: int
    # From a group's data, residuals, goals and cap: its corrections, their rᴴr, and the steps.
    together: Callable[[PyTree, PyTree, Array, Array], tuple[PyTree, Array, Array]] | None


def _taken(tree: PyTree, indices: Array) -> PyTree:
    def of_leaf(leaf: Array) -> Array:
        sharding = devices.sharding_for([leaf], None, *devices.spec(leaf)[1:])
        return leaf.at[indices].get(out_sharding=sharding)

    return jax.tree.map(of_leaf, tree)


def _adopted(member: _Member, correction: PyTree, rr: Array, steps: Array) -> _Member:
    helped = member.active & (rr < member.lowest) & trees.all_finite(correction)
    return trees.where(
        helped, member._replace(correction=correction, lowest=rr, iterations=steps), member
    )


def solve_family(
    solver: Solver,
    shared: SharedRecurrence,
    system_of: Callable[[PyTree], SquareSystem],
    members: PyTree,
    is_primal: Array | None,
    groups: Groups | None = None,
) -> tuple[PyTree, Info]:
    """Solve `system_of` each row of `members`. `solver.x0` has a row for each too."""
    task = solver.task(is_primal)

    def join(given: PyTree, x0: PyTree) -> tuple[_Member, PyTree]:
        return _join(solver, shared.is_lanczos, system_of(given), dataclasses.replace(task, x0=x0))

    def step(carry: tuple[Any, _Member]) -> tuple[Any, _Member]:
        carried, steps = shared.step(carry[0])
        return carried, jax.vmap(lambda *each: _follow(solver, task, *each))(carry[1], steps)

    def hand_over(given: PyTree, member: _Member) -> tuple[PyTree, Info]:
        x = trees.add_scaled(member.start, member.unit, member.correction)
        x = trees.where(member.iterations > 0, x, member.start)
        claimed = member.lowest <= member.goal
        error = division.ratio(STILL_TO_GO * member.travel * member.unit, trees.safe_norm(x))
        earlier = Earlier(member.iterations, member.history, claimed, error)
        system = system_of(given)
        rest = dataclasses.replace(task, x0=precision.stored_like(x, system.b), earlier=earlier)
        if task.assumed_condition is not None:
            is_measured = FALL**2 * member.lowest <= member.first_rr
            condition = jnp.where(is_measured, 1, task.assumed_condition)
            rest = dataclasses.replace(rest, assumed_condition=condition)
        return solver.solve(system, is_primal, rest)[:2]

    joined, r = jax.vmap(join)(members, task.x0)
    _, joined = loops.while_loop(
        lambda carry: carry[1].active.any() & shared.applies(carry[0]),
        loops.repeated(step, task.check_every),  # a member that is not active stays still
        (shared.start(r), joined),
    )
    if groups is None:
        return jax.vmap(hand_over)(members, joined)

    def finish(chosen: Array) -> tuple[PyTree, Info]:
        given, own, residuals = _taken((members, joined, r), chosen)
        if groups.together is not None:
            goals = jnp.where(own.active, own.goal, np.inf)
            found = groups.together(given, residuals, goals, task.stopping.maxiter)
            own = jax.vmap(_adopted, (0, 0, 0, None))(own, *found)
        return jax.vmap(hand_over)(given, own)

    count = -(-len(groups.order) // groups.size)
    order = jnp.pad(groups.order, (0, -len(groups.order) % count), "edge")
    found = jax.tree.map(lambda v: lax.collapse(v, 0, 2), lax.map(finish, order.reshape(count, -1)))
    return _taken(found, jnp.argsort(groups.order))
