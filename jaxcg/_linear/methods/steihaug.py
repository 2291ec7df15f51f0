"""Steihaug's truncated CG (1983): a quadratic model minimised within a trust region."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg._core import checks, division, loops, powers, precision, trees
from jaxcg._core.accuracy import at_most
from jaxcg._core.devices import AxisName
from jaxcg._core.division import quotient
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.options import DEFAULT_RTOL
from jaxcg._linear.engine.recurrence import State, initial_state, take_step, with_residual
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._operators import convert
from jaxcg._operators.convert import Operator, Product, apply

_MEASURING_RTOL = 1e-2  # of the solve for the error, which is left out if `info` is not used


class Truncated(NamedTuple):
    x: PyTree
    length: Array  # of x, in the norm of M⁻¹
    decrease: Array  # of the model
    on_boundary: Array
    negative_curvature: Array
    iterations: Array
    status: Array


def within_radius(
    A: Product, M: Product | None, b: PyTree, radius: Any, rtol: Any, atol: Any, maxiter: Any
) -> Truncated:
    """CG from zero. Its iterates grow in the norm of M⁻¹, whose products follow from α and β."""
    r, unit = powers.normalised(b)
    state = initial_state(r)
    goal = (
        jnp.maximum(jnp.maximum(rtol, precision.epsilon(b)) * jnp.sqrt(state.rr), atol / unit) ** 2
    )
    limit = radius / unit

    def step(carry: tuple[State, Array, Array, Truncated]) -> tuple[State, Array, Array, Truncated]:
        state, xp, pp, so_far = carry
        state = ConjugateGradients().next_direction(A, M, state)
        xp, pp = state.beta * xp, state.rz + state.beta**2 * pp
        Ap = apply(A, state.p)
        curvature, speed = trees.dot(state.p, Ap), jnp.sqrt(jnp.abs(pp))
        # In units of the radius, as its square may not fit the dtype.
        gone = quotient(xp, speed)
        ahead, room = quotient(gone, limit), jnp.maximum(1 - quotient(so_far.length, limit) ** 2, 0)
        to_boundary = quotient(quotient(limit, speed) * room, ahead + jnp.sqrt(ahead**2 + room))
        leaves = (curvature <= 0) | (state.rz >= to_boundary * curvature)
        alpha = jnp.where(leaves, to_boundary, quotient(state.rz, curvature))
        finite = jnp.isfinite(curvature) & jnp.isfinite(state.rz)
        sound = finite & (state.rz > 0) & jnp.isfinite(alpha * speed * unit)
        alpha = jnp.where(sound, alpha, 0)
        state = with_residual(
            take_step(state, alpha, curvature), trees.add_scaled(state.r, -alpha, Ap)
        )
        along = gone + alpha * speed
        across = jnp.sqrt(jnp.maximum(so_far.length - gone, 0))
        across *= jnp.sqrt(jnp.abs(so_far.length + gone))
        k = so_far.iterations + precision.cast(sound, np.int32)
        status = first_that_holds(
            (finite & (state.rz <= 0), Status.BAD_PRECONDITIONER),
            (~sound, Status.NON_FINITE),
            (leaves | (state.rr <= goal), Status.CONVERGED),
            (k >= maxiter, Status.MAX_ITERATIONS),
        )
        length = jnp.where(sound, jnp.hypot(along, across), so_far.length)
        gain = jnp.where(sound, alpha * unit * (state.rz - alpha * curvature / 2) * unit, 0)
        so_far = Truncated(
            None, length, so_far.decrease + gain, leaves & sound, curvature <= 0, k, status
        )
        return state, xp + alpha * pp, pp, so_far

    zero, no, none = state.beta, jnp.array(False), jnp.int32(0)
    status = first_that_holds(
        (~jnp.isfinite(state.rr) | jnp.isnan(limit), Status.NON_FINITE),
        ((state.rr <= goal) | (limit <= 0), Status.CONVERGED),
        (none >= maxiter, Status.MAX_ITERATIONS),
    )
    first = (state, zero, zero, Truncated(None, zero, zero, limit <= 0, no, none, status))
    state, _, _, end = loops.while_loop(lambda carry: carry[3].status == RUNNING, step, first)
    return end._replace(x=trees.scale(unit, state.x), length=unit * end.length)


@pytree_dataclass
class TrustRegionInfo(Info):
    """An `Info` for `steihaug`. It has converged if it met the tolerance or reached the boundary.

    Attributes:
        error_estimate: Of the relative error in x as a solution of A x = b, from a short further
            solve. It is 1 on the boundary and at the cap, and does not affect a converged `usable`.
        on_boundary: Whether x lies on the boundary.
        negative_curvature: Whether it got there along a direction of curvature ≤ 0.
        decrease: How far the model lies below zero at x.
    """

    on_boundary: Any = None
    negative_curvature: Any = None
    decrease: Any = None

    def _measure(self, lane: tuple[int, ...]) -> str:
        place = "on" if np.asarray(self.on_boundary)[lane] else "inside"
        return f"{super()._measure(lane)}, {place} the boundary"


def _error(A: Product, M: Product | None, r: PyTree, found: Truncated, maxiter: Array) -> Array:
    """The correction that the residual calls for, relative to x. It is 1 where x is no solution."""
    is_inside = (found.status == int(Status.CONVERGED)) & ~found.on_boundary
    rest = within_radius(
        A, M, r, found.length, _MEASURING_RTOL, 0, jnp.where(is_inside, maxiter, 0)
    )
    error = division.fraction(trees.safe_norm(rest.x), trees.safe_norm(found.x))
    is_measured = is_inside & (rest.status <= int(Status.MAX_ITERATIONS)) & ~rest.on_boundary
    return jnp.where(is_measured | (trees.max_abs(r) == 0), at_most(error, 1), 1)


@jax.custom_jvp
def _solve(
    A: Operator, M: Operator | None, b: PyTree, limits: tuple
) -> tuple[PyTree, TrustRegionInfo]:
    _, rtol, atol, maxiter = limits
    found = within_radius(A, M, precision.widen(b), *limits)
    x = precision.stored_like(found.x, b)
    scaled_b, unit = powers.normalised(precision.widen(b))
    r = SquareSystem(A, b).residual(x).vector
    norm = trees.norm(trees.scale(1 / unit, r))
    met = norm <= jnp.maximum(rtol * trees.norm(scaled_b), atol / unit)
    false_claim = (found.status == int(Status.CONVERGED)) & ~found.on_boundary & ~met
    status = first_that_holds((false_claim, Status.STAGNATED), otherwise=found.status)
    error = _error(A, M, r, found, maxiter)
    flags = found.on_boundary, found.negative_curvature, found.decrease
    return x, TrustRegionInfo(
        status, found.iterations, norm * unit, None, *flags, error_estimate=error
    )


@_solve.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "`steihaug` has no derivative, as a step to the boundary solves nothing. Use `cg`, or "
        "apply `jax.lax.stop_gradient` to the arguments."
    )


_compiled = jax.jit(_solve)


@across_devices
def steihaug(
    A: Any,
    b: PyTree,
    radius: ArrayLike,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    axis_name: AxisName = None,
) -> tuple[PyTree, TrustRegionInfo]:
    """Lower ½ xᴴA x − bᴴx within ‖x‖ ≤ radius, for a symmetric A that may be indefinite.

    CG runs from zero until it converges, crosses the boundary or meets negative curvature; in the
    last two cases it stops on the boundary. For a Newton step, A is the Hessian and b is minus the
    gradient. With `M` the norm is that of M⁻¹. The other arguments are those of `cg`. The result
    is not differentiable.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> x, info = jaxcg.steihaug(jnp.diag(jnp.array([-1.0, 2.0])), jnp.array([1.0, 0.0]), 3.0)
        >>> x.round(4).tolist(), bool(info.negative_curvature)
        ([3.0, 0.0], True)
    """
    operator, b = convert.square_system(A, b)
    sizes = {"radius": radius, "rtol": rtol, "atol": atol}
    limits = [
        checks.tolerance(name, value, precision.scalar_dtype(b)) for name, value in sizes.items()
    ]
    cap = checks.count("maxiter", 10 * trees.size(b) if maxiter is None else maxiter)
    return _compiled(operator, convert.preconditioner(M, "b", b), b, (*limits, cap))
