"""`minimize` and `maximize`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, get_args

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcg._core import checks, devices, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.observer import Callback, observer
from jaxcg._core.trees import PyTree
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.driver import Stopping
from jaxcg._linear.engine.solve import Settings, run
from jaxcg._nonlinear.implicit import Minimiser, differentiable_minimum
from jaxcg._nonlinear.info import MinimizeInfo
from jaxcg._nonlinear.objective import traced_objective
from jaxcg._nonlinear.options import MethodOption, MethodOptions, RestartOption
from jaxcg._nonlinear.parameters import Held, as_data, parameters
from jaxcg._operators import convert


@across_devices
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: MethodOption = "hager-zhang",
    gtol: ArrayLike = 1e-5,
    maxiter: ArrayLike | None = None,
    line_search: str | None = None,
    restart: RestartOption = None,
    M: Any = None,
    has_aux: bool = False,
    history: histories.HistoryOption = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    memory: int | None = None,
    nonnegative_beta: bool | None = None,
    mu_max: ArrayLike | None = None,
    mu_factor: ArrayLike | None = None,
    trust_radius: ArrayLike | None = None,
    inner_rtol: ArrayLike | None = None,
    inner_maxiter: ArrayLike | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
) -> tuple[PyTree, MinimizeInfo]:
    """Find a local minimum of a smooth function by nonlinear conjugate gradients.

    It has converged when ‖∇f‖∞ ≤ gtol. The minimiser and `info.value` are differentiable, forward
    and reverse, in `args` and in whatever `fun` closes over.

    Args:
        fun: `fun(x, *args)` returns a real scalar. Its gradient comes from `jax.grad`.
        x0: The start: any pytree. Keys, flags, functions, and integers that `fun` leaves unused or
            needs as integers are no parameters, and come back unchanged.
        args: Further arguments of `fun`.
        method: "hager-zhang", "polak-ribiere", "hestenes-stiefel", "dai-yuan", "fletcher-reeves",
            "steepest-descent", "takahashi", "sloboda" or "newton-cg"; or a function
            `beta(new_gradient, old_gradient, direction)`.
        gtol: The tolerance on the largest entry of the gradient.
        maxiter: The most steps: 200 for each unknown, and at least 10,000, by default.
        line_search: "hager-zhang", "strong-wolfe" or "exact". Each method has its own default.
        restart: When to start again along the gradient: "never", "n" (the number of real
            unknowns), a number of steps, "powell", or a tuple of these. A direction that is not
            downhill always brings a restart.
        M: A positive definite approximation of the inverse Hessian, of any kind that `cg` takes.
        has_aux: Whether `fun` returns `(value, aux)`. `info.aux` is then the `aux` at the result.
        history, on_failure, progress, callback: As for `cg`.
        derivative_rtol: The tolerance of the Hessian solves made for derivatives; ε^⅔ by default.
        derivative_maxiter: Their cap; ten times the number of unknowns by default.
        memory: For "hager-zhang": the directions kept to mend lost orthogonality; 11 by default.
            0 gives the method without memory.
        nonnegative_beta: Whether to cut β off at zero, as "polak-ribiere" does by default.
        mu_max, mu_factor: For "sloboda": a step is accepted once the slope has fallen to
            min(mu_max, mu_factor ‖∇f‖₂) of its first size; 0.1 and 1 by default.
        trust_radius: For "newton-cg": the first radius; the length of `x0`, or 1, by default.
        inner_rtol, inner_maxiter: For "newton-cg": the tolerance and cap of the inner CG. By
            default the tolerance tightens as the gradient falls.
        axis_name: Inside `jax.shard_map`, the axis or axes over which `x0` is split. `fun` must
            return the total over them, by `jax.lax.psum`.

    Returns:
        The minimiser, or after a failure the best point found, and a `MinimizeInfo`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def rosenbrock(x):
        ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> x, info = jaxcg.minimize(rosenbrock, jnp.array([-1.2, 1.0]), gtol=1e-4)
        >>> x.round(2).tolist(), bool(info.converged)
        ([1.0, 1.0], True)
    """
    return _optimise(1, **locals())


@across_devices
def maximize(
    fun: Callable[..., Any], x0: PyTree, args: tuple[Any, ...] = (), **options: Any
) -> tuple[PyTree, MinimizeInfo]:
    """Find a local maximum, with the keywords of `minimize`.

    `info` holds the values and gradients of `fun` itself. `M` approximates the inverse of minus
    the Hessian, and a β function sees the gradients of minus `fun`.

    Example:
        >>> import jaxcg
        >>> x, info = jaxcg.maximize(lambda x: 3 - (x - 2) ** 2, 0.0)
        >>> print(f"{x:.3f} {info.value:.3f}")
        2.000 3.000
    """
    arguments = inspect.signature(minimize).bind(fun, x0, args, **options)
    arguments.apply_defaults()
    return _optimise(-1, **arguments.arguments)


def _takes_only_x(fun: Callable[..., Any]) -> bool:
    spec = inspect.getfullargspec(fun) if inspect.isfunction(fun) else None
    return spec is not None and len(spec.args) == 1 and spec.varargs is None


def _one_for_each_problem(fun: Callable[[PyTree], Any], x0: PyTree, has_aux: bool) -> PyTree:
    """Inside `shard_map`, JAX would add up the gradients of devices that share a start."""
    if not devices.in_shard_map():
        return x0
    devices.require_types("JAX miscounts the gradient of a psum")
    result = jax.eval_shape(fun, x0)
    value = result[0] if has_aux and isinstance(result, tuple | list) else result
    if devices.varying(value) & set(devices.reduced_axes()):
        raise ValueError(
            f"`fun` must return the total over the axes {devices.reduced_axes()}, by "
            "`jax.lax.psum`; got each device's own value."
        )
    return devices.vary(x0, devices.own_axes((value, x0)))


def _optimise(
    sign: int, fun: Any, x0: PyTree, args: Any, **given: Any
) -> tuple[PyTree, MinimizeInfo]:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, and comes first; got {type(fun).__name__}.")
    if isinstance(x0, list):
        x0 = checks.listed_numbers_as_array(x0)
    if isinstance(args, str) and _takes_only_x(fun):
        raise TypeError(f"`args` goes to `fun`; got {args!r}. Did you mean `method={args!r}`?")
    args = jax.tree.map(as_data, args if isinstance(args, tuple) else (args,))
    x0, held = parameters(
        "x0", x0, lambda x: fun(x, *args)[0] if given["has_aux"] else fun(x, *args)
    )
    if held is None:
        return _optimise_all(sign, lambda x: fun(x, *args), x0, given, None)
    if given["M"] is not None:
        M = convert.matrix_or_product("M", given["M"])
        given["M"] = lambda v: held.parameters_of(M(held.with_zeros(v)))
    if callable(beta := given["method"]):
        given["method"] = lambda *vectors: beta(*map(held.with_zeros, vectors))
    x, info = _optimise_all(sign, lambda x: fun(held(x), *args), x0, given, held)
    return held(x), dataclasses.replace(info, history=held.history(info.history))


def _optimise_all(
    sign: int, fun: Callable[[PyTree], Any], x0: PyTree, given: dict[str, Any], held: Held | None
) -> tuple[PyTree, MinimizeInfo]:
    x0 = _one_for_each_problem(fun, x0, given["has_aux"])
    M = convert.preconditioner(given["M"], "x0", x0)
    method = MethodOptions(*(given[name] for name in MethodOptions._fields)).build(x0, M)
    objective = traced_objective("fun", fun, x0, given["has_aux"], method.second_order)
    minimiser = Minimiser(method, M, x0, _settings(x0, given, held), devices.reduced_axes())
    return run(differentiable_minimum, minimiser, objective.with_factor(sign * objective.factor))


def _settings(x: PyTree, given: dict[str, Any], held: Held | None) -> Settings:
    def option(name: str, default: Any) -> Any:
        return default if given[name] is None else given[name]

    checks.choice("on_failure", given["on_failure"], get_args(OnFailure))
    dtype, n = trees.scalar_dtype(x), trees.size(x)
    zero: Any = np.zeros((), dtype)
    cap = checks.count("maxiter", option("maxiter", max(200 * n, 10_000)))
    rtol = option("derivative_rtol", trees.epsilon(x) ** (2 / 3))
    derivative_stopping = Stopping(
        checks.tolerance("derivative_rtol", rtol, dtype),
        zero,
        checks.count("derivative_maxiter", option("derivative_maxiter", 10 * n)),
    )
    return Settings(
        Stopping(zero, checks.tolerance("gtol", given["gtol"], dtype), cap),
        derivative_stopping,
        histories.plan(given["history"], cap, x),
        given["on_failure"],
        observer(given["callback"], given["progress"], held),
        lenient=given["derivative_rtol"] is None,
    )
