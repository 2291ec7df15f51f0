"""Conjugate gradients (Hestenes and Stiefel, 1952)."""

import dataclasses
from typing import Any

from jax.typing import ArrayLike

from jaxcg._core import checks, devices, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.warm_start import WarmStart
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.options import DEFAULT_RTOL, Derivative, Options, Verify
from jaxcg._linear.engine.recurrence import Recurrence, State, precondition
from jaxcg._linear.engine.solve import run, solve_square, square_problem
from jaxcg._linear.methods.flexible import Flexible
from jaxcg._linear.methods.mixed_precision import on_copy
from jaxcg._linear.methods.pipelined import Pipelined, TwoReductions
from jaxcg._operators.convert import Product


@pytree_dataclass
class ConjugateGradients(Recurrence):
    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        z, rz = precondition(M, state)
        beta = rz * state.inverse_rz
        return state._replace(p=trees.add_scaled(z, beta, state.p), rz=rz, beta=beta)


_VARIANTS: dict[str, Recurrence] = {
    "standard": ConjugateGradients(),
    "flexible": Flexible(),
    "pipelined": Pipelined(),
}


@across_devices
def cg(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    variant: str = "standard",
    low_precision: Any = None,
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
    """Solve A x = b for a symmetric (Hermitian) positive definite A by conjugate gradients.

    The solve has converged when the residual, recomputed from the returned x, satisfies
    ‖b − A x‖₂ ≤ max(rtol ‖b‖₂, atol). It goes on beyond that while rows in other units, or its own
    last steps, show that x is still wrong: test `info.usable`. It is differentiable to any order,
    forward and reverse, in `b` and in the entries of `A` or whatever `A` closes over.

    Args:
        A: A dense array, a SciPy sparse matrix, a BCOO or BCSR, a `jaxcg.sparse` operator, a linear
            function of a pytree, or an object with `@` or `.mv`.
        b: An array or, if `A` is a function, any pytree of real or complex arrays.
        x0: The starting point, shaped like `b`. Zero by default.
        rtol: The tolerance relative to ‖b‖₂.
        atol: The absolute tolerance.
        maxiter: The most steps to take; ten times the number of unknowns by default.
        M: A positive definite approximation of the inverse of `A`, of any kind that `A` may be.
        variant: "standard"; "flexible" for an `M` that varies, such as an inner solve; or
            "pipelined" for many devices, with one reduction and two products in each step.
        low_precision: A cheap copy of `A`, such as `A.astype("float32")`, to iterate on. It is
            given single-precision vectors. `A` corrects the iteration, and takes over if need be.
        warm_start: A `jaxcg.WarmStart`, to start this solve and its adjoint from the last ones.
        verify: How much this solve, and those for its derivatives, check. "none" is the textbook
            loop, which stops on the recurrence's own residual and estimates no error. "estimate"
            judges the error from the steps taken. "thorough" measures it by further solves, at two
            to three times the work.
        history: True keeps each step's scalars in `info.history`, "full" its vectors too. It needs
            a `maxiter` that is not traced.
        on_failure: What to do when this solve, or one for a derivative, does not converge or
            is far off: "ignore" (only set the status), "warn", "raise", or "nan" (return NaN).
            Unless you give a tolerance, a solve that is `usable` is good enough.
        derivative_rtol: The tolerance of derivative solves; `rtol` by default.
        derivative_maxiter: The cap of derivative solves; `maxiter` by default.
        derivative: "implicit" differentiates the solution, by another solve. "unrolled" gives the
            derivative of the steps taken, in `x0` and `M` too, and needs a static `maxiter`.
        monitor: A `jaxcg.Monitor`, whose gradient counts the solves of the backward pass.
        check_every: The steps between two tests of the loop's condition, each of which waits for
            the host on a GPU. Steps after the end are masked, so the results do not change.
        progress: Whether to show a progress bar. It needs tqdm.
        callback: Called on the host with a `jaxcg.Iterate` after each step, under `jit` too.
        axis_name: Inside `jax.shard_map`, the axis or axes over which the vectors are split.
        tol: Another name for `rtol`, as in `jax.scipy`.

    Returns:
        The solution, or after a failure the last sound iterate, and an `Info`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> x, info = jaxcg.cg(jnp.array([[2.0, -1.0], [-1.0, 2.0]]), jnp.array([3.0, 0.0]))
        >>> x.round(4).tolist(), bool(info.converged), int(info.iterations)
        ([2.0, 1.0], True, 2)
    """
    checks.choice("variant", variant, _VARIANTS)
    options = Options.among(locals())
    solver, operator, b = square_problem(_VARIANTS[variant], A, b, x0, M, options)
    if variant == "standard" and M is not None and devices.is_spread((operator, b)):
        solver = dataclasses.replace(solver, method=TwoReductions())
    if low_precision is not None:
        if variant == "pipelined":
            raise ValueError(
                "`low_precision` needs the standard or flexible `variant`; got 'pipelined'."
            )
        solver = dataclasses.replace(solver, opening=on_copy(low_precision, b))
    return run(solve_square, solver, operator, b)
