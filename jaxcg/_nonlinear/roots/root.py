"""`root`."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxcg._core import checks, precision, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree
from jaxcg._core.warm_start import WarmStart
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.options import Options
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._linear.methods.gmres import gmres_for
from jaxcg._linear.methods.minres import Minres
from jaxcg._nonlinear.bounds import box_for
from jaxcg._nonlinear.preconditioning import builder_for
from jaxcg._nonlinear.roots.derivative import at_root
from jaxcg._nonlinear.roots.equation import Newton
from jaxcg._nonlinear.roots.info import RootInfo
from jaxcg._nonlinear.roots.newton import iterate
from jaxcg._nonlinear.roots.problem import has_tolerance, on_parts, posed
from jaxcg._operators import convert
from jaxcg._operators.function import trace

_DEFAULT_MAXITER = 200


@across_devices
def root(
    f: Callable[..., PyTree],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str = "gmres",
    has_aux: bool = False,
    bounds: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    precondition: Any = None,
    restart: int = 20,
    inner_maxiter: ArrayLike | None = None,
    warm_start: WarmStart | None = None,
    history: bool = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
) -> tuple[PyTree, RootInfo]:
    """Solve f(x, *args) = 0 by Newton's method, with Krylov solves and a watchdog on its steps.

    Unless you give a tolerance, it goes on until the estimated error is 1e-5 of x and of its change
    from `x0`, or 1e-7 in float64, or until only rounding is left; the units of the rows and of x
    then do not matter. The root is differentiable, forward and reverse, in `args` and in whatever
    `f` closes over. The other arguments are those of `cg`.

    Args:
        f: `f(x, *args)` returns a tree like x. Products with its Jacobian come from JAX.
        x0: The start: any pytree of real or complex arrays.
        method: For the linear solves: "gmres"; "cg" if the Jacobian is symmetric and definite, of
            either sign; or "minres" if it is symmetric.
        has_aux: Whether `f` returns `(value, aux)`. `info.aux` is then the `aux` at the root, with
            its derivative.
        bounds: `(lower, upper)`, as for `minimize`. f is evaluated only inside them. They choose
            among the roots and do not move one, so they get no derivative.
        rtol, atol: With either, it has converged when ‖f(x)‖₂ ≤ max(rtol ‖f(x0)‖₂, atol).
        maxiter: The most Newton steps; 200 by default.
        M: An approximation of the inverse of the Jacobian, for all steps.
        precondition: In place of `M`: an updatable one, such as `precond.auto(f, x0,
            updatable=True)`, which is updated from the Jacobian at each step and at the root; or a
            function of x that returns one there.
        restart: As for `gmres`.
        inner_maxiter: The most steps of one linear solve; ten times the unknowns by default.
        warm_start: A `jaxcg.WarmStart(x0)`. The steps from `x0`, and the adjoint solve, then start
            from the last roots and adjoints wherever those fit the Jacobian.
        history: Whether to keep `info.history.residual_norms`.
        derivative_rtol: The tolerance of the solves made for derivatives; 1e-5 by default, and
            1e-8 in float64.
        derivative_maxiter: Their most steps; ten times the unknowns by default.
        axis_name: Inside `jax.shard_map`, the axis or axes over which x and f are split.

    Returns:
        The root, or after a failure the point with the least residual, and a `RootInfo`.

    Example:
        >>> import jax, jaxcg
        >>> def cube_root(a):
        ...     return jaxcg.root(lambda x, a: x**3 - a, 1.0, (a,))[0]
        >>> print(f"{cube_root(8.0):.4f} {jax.grad(cube_root)(8.0):.4f}")
        2.0000 0.0833
    """
    options, problem = Options.among(locals()), posed(f, x0, args, has_aux)
    x0, start, equation = problem.x0, problem.start, problem.equation()
    precondition, n = builder_for(precondition, M, problem.value), trees.size(start)
    builder = precondition and trace(
        "precondition",
        lambda parts: _preconditioner(precondition(trees.join_complex(parts, x0)), x0),
        start,
    )
    newton = Newton(
        _recurrence(method, restart, start, M is not None or precondition is not None),
        builder,
        checks.count("inner_maxiter", 10 * n if inner_maxiter is None else inner_maxiter),
        has_tolerance(options),
        _preconditioner(M, x0),
        box_for(bounds, x0, x0, None),
    )
    settings = problem.settings(options, _DEFAULT_MAXITER, 10 * n)
    return problem.solved(equation, newton, settings, iterate, at_root)


def _preconditioner(M: Any, x0: PyTree) -> convert.Operator | None:
    operator = convert.preconditioner(M, "x0", x0)
    if operator is None or not precision.is_complex(x0):
        return operator
    return trace("M", on_parts("M", operator, x0), trees.split_complex(x0))


def _recurrence(method: str, restart: int, x: PyTree, has_M: bool) -> Recurrence:
    checks.choice("method", method, ("gmres", "cg", "minres"))
    if method == "gmres":
        return gmres_for(checks.positive_count("restart", restart), x)
    return ConjugateGradients() if method == "cg" else Minres(keeps_residual=has_M)
