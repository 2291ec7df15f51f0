"""The derivative of the steps that a solve took, rather than of the solution that they approach.

The value and the `info` are the driver's. Only a derivative runs the steps again, as a `scan`.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, loops, powers, precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import Status
from jaxcg._core.tangents import jvp_of_moving, nan_where, with_value
from jaxcg._linear.engine.driver import Outcome
from jaxcg._linear.engine.recurrence import Recurrence, State, with_signs
from jaxcg._linear.engine.system import System
from jaxcg._linear.engine.weights import with_weighted_rows
from jaxcg._operators.convert import Product

_STORED_WHOLE = 12  # so few steps are not worth computing twice


@pytree_dataclass
class Steps:
    method: Recurrence
    system: System
    M: Product | None
    x0: PyTree
    most: Any = static()
    # For the derivative, which is traced after the call has ended.
    axes: tuple[Any, ...] = static(default_factory=devices.reduced_axes)


def _iterate(steps: Steps, found: Outcome) -> PyTree:
    method, system, M = steps.method, steps.system, steps.M
    x0 = trees.where(found.is_warm, steps.x0, trees.zeros_like(steps.x0))
    r = powers.opaque(system.residual(x0))
    A = system.A
    if found.first_weights is not None:
        A, M = with_weighted_rows(A, M, found.first_weights)
        r = r._replace(vector=trees.weighted(found.first_weights, r.vector))
    unit = powers.unit_near(trees.max_abs(lax.stop_gradient(r)), r.vector)
    first = with_signs(method.start(A, M, *trees.scale(powers.reciprocal(unit), r)), found.signs)
    # Steps on a residual that is only rounding move nothing, and have wild derivatives.
    floor, own = precision.epsilon(r.vector) ** 2 * first.rr, devices.own_axes((first, found))

    def step(state: State, k: Array) -> tuple[State, None]:
        moved = method.advance(A, M, method.next_direction(A, M, state))
        taken = (k < found.info.iterations) & (state.rr > floor) & method.stepped(moved)
        if (pause := method.pauses(moved)) is not None:
            last, going = k + 1 == found.info.iterations, moved
            resume = functools.partial(method.resumed, A, M, going, jnp.array(True))
            moved = loops.cond(taken & (pause | last | (going.rr <= floor)), resume, lambda: going)
        return devices.vary(trees.where(taken, moved, state), own), None

    @jax.checkpoint
    def stretch(state: State, ks: Array) -> tuple[State, None]:
        needed = ks[0] < found.info.iterations
        return loops.cond(needed, lambda: lax.scan(step, state, ks)[0], lambda: state), None

    first = devices.vary(first, own)
    if steps.most <= _STORED_WHOLE:
        end, _ = lax.scan(step, first, jnp.arange(steps.most, dtype=np.int32))
    else:
        side = math.isqrt(steps.most - 1) + 1
        end, _ = lax.scan(stretch, first, jnp.arange(side**2, dtype=np.int32).reshape(side, side))
    x = trees.scale(unit, end.x)
    return precision.cast_like(x if x0 is None else trees.add(precision.widen(x0), x), found.x)


@jax.custom_jvp
def with_slope_of(steps: Steps, found: Outcome) -> PyTree:
    return found.x


@functools.partial(with_slope_of.defjvp, symbolic_zeros=True)
def _(primals: tuple[Steps, Outcome], tangents: tuple[Steps, Any]) -> tuple[PyTree, PyTree]:
    steps, found = primals

    def iterate(steps: Steps) -> PyTree:
        with devices.reducing_over(steps.axes or None):
            return _iterate(steps, found)

    x, tangent = jvp_of_moving(iterate, steps, tangents[0])
    with devices.reducing_over(steps.axes or None):
        spoilt = (found.info.status == int(Status.NON_FINITE)) | ~trees.all_finite(found.x)
    return trees.where(spoilt, found.x, with_value(found.x, x)), nan_where(spoilt, tangent)
