"""The derivative of the steps that a solve took, rather than of the solution that they approach.

Only a derivative runs the steps as a `scan`. With a verdict it repeats those of the driver, which
gives the value and the `info`. The textbook's steps decide for themselves, and so run once.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, loops, powers, precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import RUNNING, Status, code
from jaxcg._core.tangents import jvp_of_moving, nan_where, with_value
from jaxcg._linear.engine import steps as stepping
from jaxcg._linear.engine import textbook
from jaxcg._linear.engine.recurrence import Recurrence, State, with_signs
from jaxcg._linear.engine.system import System
from jaxcg._linear.engine.task import Outcome, Task
from jaxcg._linear.engine.weights import with_weighted_rows
from jaxcg._operators.convert import Product

_STORED_WHOLE = 12  # so few steps are not worth computing twice
_Carry = tuple[State, Array, Array]  # with the number of steps taken, and the fault that ended them


@pytree_dataclass
class Steps:
    method: Recurrence
    system: System
    M: Product | None
    task: Task
    most: Any = static()
    # For the derivative, which is traced after the call has ended.
    axes: tuple[Any, ...] = static(default_factory=devices.reduced_axes)


def _scanned(
    steps: Steps, A: Any, M: Any, first: State, is_due: Callable[[State, Array], Array], own: Any
) -> _Carry:
    """Step while `is_due`, given the state and the steps so far. `own` is for `devices.vary`."""
    method, floor = steps.method, precision.epsilon(first.x) ** 2 * first.rr

    def is_wanted(state: State, k: Array, fault: Array) -> Array:
        # Steps on a residual that is only rounding move nothing, and have wild derivatives.
        return is_due(state, k) & (state.rr > floor) & (fault == RUNNING)

    def step(carry: _Carry, _: None) -> tuple[_Carry, None]:
        (state, k, fault), wanted = carry, is_wanted(*carry)
        moved = method.advance(A, M, method.next_direction(A, M, state))
        taken = wanted & method.stepped(moved)
        fault = lax.select(wanted & ~taken, method.fault(moved), fault)
        k += precision.cast(taken, k.dtype)
        if (pause := method.pauses(moved)) is not None:
            resume = functools.partial(method.resumed, A, M, going := moved, jnp.array(True))
            moved = loops.cond(taken & (pause | ~is_wanted(going, k, fault)), resume, lambda: going)
        return devices.vary((trees.where(taken, moved, state), k, fault), own), None

    def repeated(body: Any, carry: _Carry, times: int) -> _Carry:
        return lax.scan(body, carry, length=times)[0]

    start = devices.vary((first, np.int32(0), code(RUNNING)), own)
    if steps.most <= _STORED_WHOLE:
        return repeated(step, start, steps.most)
    side = math.isqrt(steps.most - 1) + 1

    @jax.checkpoint
    def stretch(carry: _Carry, _: None) -> tuple[_Carry, None]:
        return loops.cond(
            is_wanted(*carry), lambda: repeated(step, carry, side), lambda: carry
        ), None

    return repeated(stretch, start, side)


def _repeated_steps(steps: Steps, found: Outcome) -> PyTree:
    method, system, M = steps.method, steps.system, steps.M
    x0 = trees.where(found.is_warm, steps.task.x0, trees.zeros_like(steps.task.x0))
    r = powers.opaque(system.residual(x0))
    A = system.A
    if found.first_weights is not None:
        A, M = with_weighted_rows(A, M, found.first_weights)
        r = r._replace(vector=trees.weighted(found.first_weights, r.vector))
    unit = powers.unit_near(trees.max_abs(lax.stop_gradient(r)), r.vector)
    first = with_signs(method.start(A, M, *trees.scale(powers.reciprocal(unit), r)), found.signs)
    own, count = devices.own_axes((first, found)), found.info.iterations
    x = trees.scale(unit, _scanned(steps, A, M, first, lambda _, k: k < count, own)[0].x)
    return precision.cast_like(x if x0 is None else trees.add(precision.widen(x0), x), found.x)


@jax.custom_jvp
def with_slope_of(steps: Steps, found: Outcome) -> PyTree:
    return found.x


@functools.partial(with_slope_of.defjvp, symbolic_zeros=True)
def _(primals: tuple[Steps, Outcome], tangents: tuple[Steps, Any]) -> tuple[PyTree, PyTree]:
    steps, found = primals
    with devices.reducing_over(steps.axes or None):
        x, tangent = jvp_of_moving(lambda steps: _repeated_steps(steps, found), steps, tangents[0])
        spoilt = (found.info.status == int(Status.NON_FINITE)) | ~trees.all_finite(found.x)
    return trees.where(spoilt, found.x, with_value(found.x, x)), nan_where(spoilt, tangent)


@jax.custom_jvp
def textbook_steps(steps: Steps) -> Outcome:
    """`textbook.iterate`, for a task without a history or an observer, with its derivative."""
    return textbook.iterate(steps.method, steps.system, steps.M, steps.task)


def _textbook_scan(steps: Steps) -> Outcome:
    start = textbook.started(steps.method, steps.system, steps.M, steps.task)
    cycle, first = start.cycle, start.loop

    def is_due(state: State, k: Array) -> Array:
        return stepping.is_due(cycle, first._replace(state=state, k=k), cycle.goal)

    own = devices.own_axes((first, steps.task))
    state, k, fault = _scanned(steps, cycle.A, cycle.M, first.state, is_due, own)
    fault = lax.select(fault == RUNNING, steps.method.fault(state), fault)
    found = textbook.ended(start, first._replace(state=state, k=k), fault)
    return lax.stop_gradient(found)._replace(x=found.x)


@functools.partial(textbook_steps.defjvp, symbolic_zeros=True)
def _(primals: tuple[Steps], tangents: tuple[Steps]) -> tuple[Outcome, Outcome]:
    with devices.reducing_over(primals[0].axes or None):
        found, slopes = jvp_of_moving(_textbook_scan, *primals, *tangents)
    spoilt = found.info.status == int(Status.NON_FINITE)
    return found, slopes._replace(x=nan_where(spoilt, slopes.x))
