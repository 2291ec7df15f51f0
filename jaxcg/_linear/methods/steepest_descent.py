"""Steepest descent with exact line searches."""

from typing import Any

from jax.typing import ArrayLike

from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.options import DEFAULT_RTOL, Derivative, Options
from jaxcg._linear.engine.recurrence import Recurrence, State, precondition
from jaxcg._linear.engine.solve import run, solve_square, square_problem
from jaxcg._operators.convert import Product


@pytree_dataclass
class SteepestDescent(Recurrence):
    @property
    def is_lanczos(self) -> bool:
        return False

    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        z, rz = precondition(M, state)
        return state._replace(p=z, rz=rz)


@across_devices
def steepest_descent(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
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
    """Solve A x = b for a positive definite A by stepping along the residual, or along M r.

    It takes on the order of κ steps where `cg` takes √κ, so it serves comparison and teaching. The
    arguments, results and derivatives are those of `cg`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> x, info = jaxcg.steepest_descent(jnp.diag(jnp.array([1.0, 2.0])), jnp.ones(2))
        >>> x.round(3).tolist(), int(info.iterations)
        ([1.0, 0.5], 11)
    """
    options = Options.among(locals())
    return run(solve_square, *square_problem(SteepestDescent(), A, b, x0, M, options))
