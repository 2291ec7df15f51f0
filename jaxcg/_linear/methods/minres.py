"""MINRES (Paige and Saunders, 1975): Lanczos steps, and a QR factorisation that keeps up."""

from typing import Any, NamedTuple

from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import precision, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.division import inverse
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._core.warm_start import WarmStart
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.indefinite import IndefiniteRecurrence, gain_for, plain_state, root
from jaxcg._linear.engine.options import DEFAULT_RTOL, Derivative, Options, Verify
from jaxcg._linear.engine.recurrence import State
from jaxcg._linear.engine.solve import run, solve_square, square_problem
from jaxcg._operators.convert import Product, apply

_SINGULAR = 4  # roundings: ‖A r‖ below this share of ‖A‖ ‖r‖ shows that r is a null vector


class _Rotation(NamedTuple):
    """The last one, and what the rotations have made of the tridiagonal's next column."""

    cosine: Array
    sine: Array
    delta: Array
    epsilon: Array


class _Memory(NamedTuple):
    u: PyTree  # the next Lanczos vector, times β
    z: PyTree  # M u; None without M
    behind: PyTree  # the last Lanczos vector
    earlier: PyTree  # the direction before p
    beta: Array
    rotation: _Rotation
    gram: tuple[Array, Array, Array]  # pᴴp, pᴴearlier and earlierᴴearlier, in exact arithmetic
    remainder: Array  # the residual's M-norm
    size: Array  # of the tridiagonal
    gain: Array
    fault: Array


def _conditioned(M: Product | None, u: PyTree) -> tuple[PyTree, Array]:
    z = None if M is None else apply(M, u)
    return z, trees.dot(u, u if z is None else z)


@pytree_dataclass
class Minres(IndefiniteRecurrence):
    """With M it minimises another norm, so it carries r to know the plain one."""

    name = "minres"
    keeps_residual: bool = static()

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        (z, square), zeros, rr = _conditioned(M, r), trees.zeros_like(r), trees.dot(r, r)
        zero, beta = lax.full_like(rr, 0), root(square)
        fault = first_that_holds(
            (~lax.is_finite(square), Status.NON_FINITE),
            ((square <= 0) & (rr > 0), Status.BAD_PRECONDITIONER),
        )
        rotation = _Rotation(zero - 1, zero, zero, zero)
        memory = _Memory(r, z, zeros, zeros, beta, rotation, (zero,) * 3, beta, zero, zero, fault)
        state = plain_state(r, rr, zeros, memory)
        return state if self.keeps_residual else state._replace(r=None)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        old, eps = state.memory, precision.epsilon(state.x)
        per_beta = inverse(old.beta)
        v = trees.scale(per_beta, old.u if M is None else old.z)
        image = apply(A, v)
        gain = gain_for(image, old.gain)
        u = trees.add_scaled(trees.scale(gain, image), -old.beta, old.behind)
        alpha, behind = trees.dot(v, u), trees.scale(per_beta, old.u)
        u = trees.add_scaled(u, -alpha, behind)
        z, square = _conditioned(M, u)
        beta = root(square)

        cosine, sine, delta, epsilon = old.rotation
        above, diagonal = cosine * delta + sine * alpha, sine * delta - cosine * alpha
        size = lax.max(old.size, lax.max(lax.abs(alpha), beta))
        is_null = lax.abs(diagonal) + lax.abs(cosine * beta) <= _SINGULAR * eps * size
        # A direction is at most 1 / the least singular value long.
        (pp, pe, ee), gamma = old.gram, root(diagonal * diagonal + beta * beta)
        reach = 1 + above * (above * pp + 2 * epsilon * pe) + epsilon * epsilon * ee
        is_null |= eps * size * root(reach) > gamma
        fault = first_that_holds(
            (~lax.is_finite(square + alpha), Status.NON_FINITE),
            (square < -eps * size * size, Status.BAD_PRECONDITIONER),
            (is_null | (old.beta == 0), Status.STAGNATED),
        )
        sound, zero = fault == RUNNING, lax.full_like(beta, 0)
        per_gamma = lax.select(sound, inverse(gamma), zero)
        rotation = _Rotation(diagonal * per_gamma, beta * per_gamma, -cosine * beta, sine * beta)
        step, remainder = rotation.cosine * old.remainder, rotation.sine * old.remainder

        p = trees.add_scaled(trees.add_scaled(v, -epsilon, old.earlier), -above, state.p)
        p = trees.scale(per_gamma, p)
        x = trees.where(sound, trees.add_scaled(state.x, gain * step, p), state.x)
        r, rr = None, remainder * remainder
        if self.keeps_residual:
            r = trees.add_scaled(trees.scale(rotation.sine**2, state.r), -step * per_gamma, u)
            rr = trees.dot(r, r)
        gram = reach * per_gamma**2, -(above * pp + epsilon * pe) * per_gamma, pp
        memory = _Memory(u, z, behind, state.p, beta, rotation, gram, remainder, size, gain, fault)
        return state._replace(x=x, r=r, p=p, rr=lax.select(sound, rr, state.rr), memory=memory)


@across_devices
def minres(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    warm_start: WarmStart | None = None,
    verify: Verify = "estimate",
    history: HistoryOption = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    derivative: Derivative = "implicit",
    monitor: Monitor | None = None,
    check_every: int = 1,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
    tol: ArrayLike | None = None,
) -> tuple[PyTree, Info]:
    """Solve A x = b for a symmetric (Hermitian) A that may be indefinite, by MINRES.

    A may be singular if b lies in its range. Without `M` and `x0` the solution is then the
    shortest. The other arguments, the results and the derivatives are those of `cg`.

    Args:
        M: Positive definite, although A need not be. The tolerance is on the plain residual.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> x, info = jaxcg.minres(jnp.array([[1.0, 2.0], [2.0, 1.0]]), jnp.array([3.0, 0.0]))
        >>> print(f"{x[0]:.3f} {x[1]:.3f}", bool(info.converged))
        -1.000 2.000 True
    """
    options = Options.among(locals())
    method = Minres(keeps_residual=M is not None or history == "full")
    return run(solve_square, *square_problem(method, A, b, x0, M, options))
