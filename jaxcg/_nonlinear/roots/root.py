"""`root`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcg._core import checks, devices, precision, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree
from jaxcg._core.tangents import with_value
from jaxcg._core.warm_start import WarmStart, checked_warm_start
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.solve import run
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._linear.methods.gmres import gmres_for
from jaxcg._linear.methods.minres import Minres
from jaxcg._nonlinear.implicit import Search, differentiable
from jaxcg._nonlinear.parameters import Joined, as_arguments, as_start
from jaxcg._nonlinear.preconditioning import builder_for
from jaxcg._nonlinear.roots.equation import Equation, Newton, at_root
from jaxcg._nonlinear.roots.info import RootInfo
from jaxcg._nonlinear.roots.newton import iterate
from jaxcg._operators import convert
from jaxcg._operators.function import trace

_DEFAULT_MAXITER = 200
_FLOAT64_RTOL = 1e-8  # of a derivative's solve, which should be as good as the root


@across_devices
def root(
    f: Callable[..., PyTree],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str = "gmres",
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
    """Solve f(x, *args) = 0 by Newton's method, with a line search and Krylov solves.

    Unless you give a tolerance, it goes on until the estimated relative error of x is 1e-5, or 1e-7
    in float64, or until only rounding is left; the units of the rows and of x then do not matter.
    The root is differentiable, forward and reverse, in `args` and in whatever `f` closes over. The
    other arguments are those of `cg`.

    Args:
        f: `f(x, *args)` returns a tree like x. Products with its Jacobian come from JAX.
        x0: The start: any pytree of real or complex arrays.
        method: For the linear solves: "gmres"; "cg" if the Jacobian is symmetric and definite, of
            either sign; or "minres" if it is symmetric.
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
        The root, or after a failure the last point reached, and a `RootInfo`.

    Example:
        >>> import jax, jaxcg
        >>> def cube_root(a):
        ...     return jaxcg.root(lambda x, a: x**3 - a, 1.0, (a,))[0]
        >>> print(f"{cube_root(8.0):.4f} {jax.grad(cube_root)(8.0):.4f}")
        2.0000 0.0833
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function of x; got {type(f).__name__}.")
    precondition = builder_for(precondition, M, lambda x: f(x, *args))
    checks.choice("history", history, (False, True))
    devices.require_types("a shared unknown cannot be told from a split one")
    x0, args = convert.as_floats(checks.vector("x0", as_start(x0))), as_arguments(args)
    x0 = devices.vary(x0, devices.own_axes(x0))
    if devices.in_shard_map():
        x0 = devices.vary(x0, devices.own_axes(jax.eval_shape(lambda x: f(x, *args), x0)))
    # f need not be holomorphic, so complex numbers are pairs of real ones here.
    start = trees.split_complex(x0)
    equation = Equation(trace("f", _on_parts("f", lambda x: f(x, *args), x0), start))
    builder = precondition and trace(
        "precondition",
        lambda parts: _preconditioner(precondition(trees.join_complex(parts, x0)), x0),
        start,
    )

    has_tolerance, n = rtol is not None or atol is not None, trees.size(start)
    usual = _FLOAT64_RTOL if precision.epsilon(x0) < 1e-10 else DEFAULT_RTOL
    options = Options.among(locals())._replace(
        rtol=0.0 if rtol is None else rtol,
        atol=0.0 if atol is None else atol,
        maxiter=_DEFAULT_MAXITER if maxiter is None else maxiter,
        derivative_rtol=usual if derivative_rtol is None else derivative_rtol,
        derivative_maxiter=10 * n if derivative_maxiter is None else derivative_maxiter,
        warm_start=_in_parts(checked_warm_start(warm_start, x0)),
    )
    settings = options.checked(start, n).with_leniency(not has_tolerance, derivative_rtol is None)
    if settings.observer is not None:
        observer = dataclasses.replace(settings.observer, whole=Joined.like(x0, None))
        settings = dataclasses.replace(settings, observer=observer)
    recurrence = _recurrence(method, restart, start, M is not None or precondition is not None)
    cap = checks.count("inner_maxiter", 10 * n if inner_maxiter is None else inner_maxiter)
    newton = Newton(recurrence, builder, cap, has_tolerance, _preconditioner(M, x0))
    x, info = run(differentiable, Search(newton, None, start, settings, iterate, at_root), equation)
    if info.warm_start is not None:
        joined = info.warm_start._mapped(lambda parts: trees.join_complex(parts, x0))
        info = dataclasses.replace(info, warm_start=joined)
    return trees.join_complex(x, x0), info


def _in_parts(warm: WarmStart | None) -> WarmStart | None:
    """The cotangent of a complex number is the conjugate of its parts'. This undoes that."""
    if warm is None or not precision.is_complex(warm):
        return warm
    return warm._mapped(lambda v: trees.split_complex(with_value(v, trees.conj(v))))


def _on_parts(name: str, function: Callable[..., PyTree], x0: PyTree) -> Callable[..., PyTree]:
    def checked(parts: PyTree) -> PyTree:
        image = function(trees.join_complex(parts, x0))
        if isinstance(x0, jax.Array) and isinstance(image, list):
            image = jnp.asarray(image)  # as SciPy takes it
        image = convert.as_floats(checks.vector(f"{name}(x)", image))
        checks.fits_in(f"`{name}(x)`", image, "`x0`", x0)
        return trees.split_complex(jax.tree.map(_complex_like, image, x0))

    return checked


def _complex_like(leaf: jax.Array, like: jax.Array) -> jax.Array:
    return precision.cast(leaf, like.dtype) if jnp.iscomplexobj(like) else leaf


def _preconditioner(M: Any, x0: PyTree) -> convert.Operator | None:
    operator = convert.preconditioner(M, "x0", x0)
    if operator is None or not precision.is_complex(x0):
        return operator
    return trace("M", _on_parts("M", operator, x0), trees.split_complex(x0))


def _recurrence(method: str, restart: int, x: PyTree, has_M: bool) -> Recurrence:
    checks.choice("method", method, ("gmres", "cg", "minres"))
    if method == "gmres":
        return gmres_for(checks.positive_count("restart", restart), x)
    return ConjugateGradients() if method == "cg" else Minres(keeps_residual=has_M)
