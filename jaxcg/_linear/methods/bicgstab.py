"""BiCGStab (van der Vorst, 1992), preconditioned on the right."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import division, draws, precision, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import RUNNING, Status, code, first_that_holds
from jaxcg._core.warm_start import WarmStart
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.indefinite import IndefiniteRecurrence, gain_for, plain_state, root
from jaxcg._linear.engine.options import DEFAULT_RTOL, Derivative, Options, Verify
from jaxcg._linear.engine.recurrence import State
from jaxcg._linear.engine.solve import run, solve_square, square_problem
from jaxcg._operators.convert import Product, apply

# The cosine, in roundings, below which the shadow residual has lost sight of a vector. The first
# shadow is r itself, which a flow carries away. A random one fades too, but only to harmless noise.
_BLIND_FIRST, _BLIND_LATER = 100, 1e-3
_MOST_IDLE_RESTARTS = 3


class _Memory(NamedTuple):
    shadow: PyTree
    rho: Array  # shadowᴴ r
    blind: Array  # times ‖r‖, the ρ that counts as none
    first_rr: Array
    restart_rr: Array  # the lowest at any restart
    restarts: Array
    idle: Array  # restarts since then
    gain: Array
    paused: Array
    fault: Array


def _square(value: Array) -> Array:
    return jnp.real(value * value.conj())


def _stabilising_step(s: PyTree, t: PyTree) -> tuple[Array, Array]:
    """The ω that minimises ‖s − ω t‖, and whether t is finite.

    Where ω would vanish, as for a skew-symmetric A, any small step keeps the recurrence alive.
    """
    ts, tt, ss = trees.inners((t, s), (t, t), (s, s))
    is_flat = _square(ts) < precision.epsilon(s) * jnp.real(tt) * jnp.real(ss)
    return division.ratio(*trees.where(is_flat, (ss, ss + tt), (ts, tt))), lax.is_finite(
        lax.abs(ts)
    )


@pytree_dataclass
class Bicgstab(IndefiniteRecurrence):
    """A step takes two products. After a breakdown it starts again, with a random shadow."""

    name = "bicgstab"

    @property
    def is_hermitian(self) -> bool:
        return False

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        rr, none = trees.dot(r, r), np.int32(0)
        rho, blind = (
            precision.cast(rr, precision.field_dtype(r)),
            _BLIND_FIRST * precision.epsilon(r) * root(rr),
        )
        counts: Any = none, none, 0 * rr, np.False_, code(RUNNING)
        return plain_state(r, rr, r, _Memory(r, rho, blind, rr, rr, *counts))

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        old, eps = state.memory, precision.epsilon(state.x)
        Mp = apply(M, state.p)
        v = apply(A, Mp)
        gain = gain_for(v, old.gain)
        v = trees.scale(gain, v)
        (pivot,) = trees.inners((old.shadow, v))
        # The gain has brought v near p, so a far longer step is a division by rounding.
        seen = lax.abs(pivot) > eps * lax.abs(old.rho)
        alpha = division.quotient_where(seen, old.rho, pivot)
        s = trees.add_scaled(state.r, -alpha, v)
        Ms = apply(M, s)
        t = trees.scale(gain, apply(A, Ms))
        omega, finite = _stabilising_step(s, t)
        r = trees.add_scaled(s, -omega, t)
        rho, rr = trees.inners((old.shadow, r), (r, r))
        rr = jnp.real(rr)
        p = trees.add_scaled(state.p, -omega, v)
        p = trees.add_scaled(r, division.ratio(rho, pivot * omega), p)

        fault = first_that_holds(
            (~(finite & lax.is_finite(lax.abs(pivot))), Status.NON_FINITE),
            (~(eps**2 * rr <= old.first_rr), Status.BREAKDOWN),
        )
        sound = fault == RUNNING
        change = trees.add_scaled(trees.scale(alpha, Mp), omega, Ms)
        x = trees.where(sound, trees.add_scaled(state.x, gain, change), state.x)
        paused = ~seen | (omega == 0) | (lax.abs(rho) <= old.blind * lax.sqrt(rr))
        memory = old._replace(rho=rho, gain=gain, paused=paused, fault=fault)
        return state._replace(x=x, r=r, p=p, rr=lax.select(sound, rr, state.rr), memory=memory)

    def pauses(self, state: State) -> Array:
        return state.memory.paused

    def resumed(self, A: Any, M: Product | None, state: State, goes_on: Array) -> State:
        old, r = state.memory, state.r
        shadow, helped = (
            draws.noise_like(r, old.restarts + 1),
            state.rr < self.progress * old.restart_rr,
        )
        idle = lax.select(helped, 0 * old.idle, old.idle + 1)
        stuck = goes_on & (idle > _MOST_IDLE_RESTARTS)
        memory = old._replace(
            shadow=shadow,
            rho=trees.inners((shadow, r))[0],
            blind=lax.full_like(state.rr, _BLIND_LATER * precision.epsilon(r)),
            restart_rr=lax.min(old.restart_rr, state.rr),
            restarts=old.restarts + 1,
            idle=idle,
            gain=0 * old.gain,
            paused=lax.full_like(old.paused, False),
            fault=first_that_holds((stuck, Status.BREAKDOWN), otherwise=old.fault),
        )
        return state._replace(p=r, memory=memory)


@across_devices
def bicgstab(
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
    """Solve A x = b for any square A by BiCGStab, in constant memory.

    A step takes two products, and the residual does not fall steadily. After a breakdown the method
    starts again, and if that does not help the status is `BREAKDOWN`. The other arguments and the
    results are those of `cg`. A reverse derivative solves with the transposes of `A` and `M`.

    Args:
        M: Any approximation of the inverse of `A`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> x, info = jaxcg.bicgstab(jnp.array([[2.0, 1.0], [0.0, 1.0]]), jnp.array([4.0, 2.0]))
        >>> print(f"{x[0]:.3f} {x[1]:.3f}", bool(info.converged))
        1.000 2.000 True
    """
    options = Options.among(locals())
    return run(solve_square, *square_problem(Bicgstab(), A, b, x0, M, options))
