"""`minimize` and `maximize`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.typing import ArrayLike

from jaxcg._core import checks, devices, precision, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.options import Options, Settings
from jaxcg._linear.engine.solve import run
from jaxcg._nonlinear.bounds import box_for
from jaxcg._nonlinear.driver import Minimisation, iterate
from jaxcg._nonlinear.implicit import Search, differentiable
from jaxcg._nonlinear.info import MinimizeInfo
from jaxcg._nonlinear.objective import traced_objective
from jaxcg._nonlinear.options import MethodOption, MethodOptions, RestartOption
from jaxcg._nonlinear.parameters import Held, as_start, with_held, with_parameters
from jaxcg._nonlinear.preconditioning import Current, builder_for
from jaxcg._nonlinear.stationary import at_minimum
from jaxcg._operators import convert
from jaxcg._operators.function import Function, trace

DEFAULT_GTOL = 1e-5  # known by its identity, it stands for no tolerance


@across_devices
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    method: MethodOption = "hager-zhang",
    gtol: ArrayLike = DEFAULT_GTOL,
    rtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    line_search: str | None = None,
    restart: RestartOption = None,
    M: Any = None,
    precondition: Any = None,
    has_aux: bool = False,
    history: histories.HistoryOption = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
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

    Unless you give a tolerance, it goes on until the estimated relative error of x is 1e-5, or 1e-7
    in float64, or until nothing helps; the units of the loss and of x then do not matter. With one
    it has converged when ‖∇f‖∞ ≤ max(gtol, rtol ‖∇f(x0)‖∞), and `info.usable` tells whether that
    has made x right. The minimiser and `info.value` are differentiable, forward and reverse, in
    `args` and in whatever `fun` closes over.

    Args:
        fun: `fun(x, *args)` returns a real scalar. Its gradient comes from `jax.grad`.
        x0: The start: any pytree. Keys, flags, functions, and integers that `fun` leaves unused or
            needs as integers are no parameters, and come back unchanged.
        args: Further arguments of `fun`.
        bounds: `(lower, upper)`, or SciPy's `Bounds`. Each is a scalar, or a tree that broadcasts
            against `x0`, with `None` or ±∞ for none. `fun` is evaluated only inside them, and
            x − clip(x − ∇f) takes the place of ∇f in the test. They may be traced, and
            differentiated in. The last three methods take none.
        method: "hager-zhang", "polak-ribiere", "hestenes-stiefel", "dai-yuan", "fletcher-reeves",
            "steepest-descent", "takahashi", "sloboda" or "newton-cg"; or a function
            `beta(new_gradient, old_gradient, direction)`.
        gtol: A tolerance on the largest entry of the gradient. It counts only if you pass it.
        rtol: That tolerance relative to the first gradient.
        maxiter: The most steps: 200 for each unknown, and at least 10,000, by default.
        line_search: "hager-zhang", "strong-wolfe" or "exact". Each method has its own default.
        restart: When to start again along the gradient: "never", "n" (the number of real
            unknowns), a number of steps, "powell", or a tuple of these. A direction that is not
            downhill always brings a restart.
        M: A positive definite approximation of the inverse Hessian, of any kind that `cg` takes.
        precondition: In place of `M`: an updatable one, such as `precond.auto(jax.grad(fun), x0,
            updatable=True)`, which is updated from the Hessian each time that the steps have
            doubled, and at the minimum; or a function of x that returns one there.
        has_aux: Whether `fun` returns `(value, aux)`. `info.aux` is then the `aux` at the result.
        history, on_failure, monitor, progress, callback: As for `cg`.
        derivative_rtol: The tolerance of the Hessian solves made for derivatives. By default they
            go as far as rounding allows, or in float64 to ε^⅔.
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
    choice = MethodOptions(
        method=method,
        line_search=line_search,
        restart=restart,
        memory=memory,
        nonnegative_beta=nonnegative_beta,
        mu_max=mu_max,
        mu_factor=mu_factor,
        trust_radius=trust_radius,
        inner_rtol=inner_rtol,
        inner_maxiter=inner_maxiter,
    )
    options = MinimizeOptions.among(locals())
    sign, fun = (-1, fun.fun) if isinstance(fun, _Maximised) else (1, fun)
    given = as_start(x0)
    objective, x0, held = with_parameters("fun", fun, given, args, lambda y: _value(y, has_aux))
    if held is not None:
        M, choice = _on_parameters(held, M, choice)
    x0 = _one_for_each_problem(objective, x0, has_aux)
    builder, M = None, convert.preconditioner(M, "x0", x0)
    if precondition is not None:
        builder = _builder(
            precondition, M, lambda x: sign * _value(objective(x), has_aux), x0, held
        )
    box = box_for(bounds, given, x0, held)
    x0 = devices.vary(x0, devices.own_axes(box))
    built = choice.build(x0, M if builder is None else Current(), is_bounded=box is not None)
    traced = traced_objective("fun", objective, x0, has_aux)
    may_choose_units = M is None and builder is None and not callable(method)
    plan = Minimisation(built, options.has_tolerance, may_choose_units, builder)
    search = Search(plan, M, x0, options.checked(x0, held), iterate, _at_minimum)
    traced = dataclasses.replace(traced, factor=sign * traced.factor, box=box)
    return with_held(held, *run(differentiable, search, traced))


@dataclasses.dataclass(frozen=True)
class _Maximised:
    fun: Any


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
    return minimize(_Maximised(fun), x0, args, **options)  # type: ignore[arg-type]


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


def _value(result: Any, has_aux: bool) -> Any:
    return result[0] if has_aux else result


def _at_minimum(search: Search, objective: Any, x: PyTree, info: MinimizeInfo) -> Any:
    """The equations there, with the M that `precondition` gives for their solves."""
    builder = search.plan.precondition
    return at_minimum(search, objective, x, info, builder and builder(lax.stop_gradient(x)))


def _builder(precondition: Any, M: Any, fun: Any, x0: PyTree, held: Held | None) -> Function:
    if held is not None:
        raise TypeError("`precondition` needs an `x0` whose leaves are all parameters. Pass `M`.")
    build: Any = builder_for(precondition, M, lambda x: trees.conj(jax.grad(fun)(x)))
    return trace("precondition", lambda x: convert.preconditioner(build(x), "x0", x0), x0)


def _on_parameters(held: Held, M: Any, choice: MethodOptions) -> tuple[Any, MethodOptions]:
    """The user's `M` and β take trees like `x0`."""
    if callable(beta := choice.method):
        choice = choice._replace(method=lambda *vectors: beta(*map(held.with_zeros, vectors)))
    if M is None:
        return None, choice
    product = convert.matrix_or_product("M", M)
    return lambda v: held.parameters_of(product(held.with_zeros(v))), choice


class MinimizeOptions(NamedTuple):
    gtol: Any
    rtol: Any
    maxiter: Any
    history: histories.HistoryOption
    on_failure: OnFailure
    derivative_rtol: Any
    derivative_maxiter: Any
    progress: bool
    callback: Callback | None
    monitor: Monitor | None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "MinimizeOptions":
        """Pick them out of a public function's arguments, by name."""
        return cls(*(arguments[name] for name in cls._fields))

    @property
    def has_tolerance(self) -> bool:
        return self.gtol is not DEFAULT_GTOL or self.rtol is not None

    def checked(self, x: PyTree, held: Held | None) -> Settings:
        """As a linear solver's, with `atol` for the bound on the gradient."""
        n, dtype = trees.size(x), precision.scalar_dtype(x)
        rtol, cap = self.derivative_rtol, self.derivative_maxiter
        # In single precision any tolerance can leave a badly scaled Hessian's solve far off.
        default_rtol = precision.epsilon(x) ** (2 / 3) * (precision.epsilon(x) < 1e-10)
        options = Options.among(self._asdict())._replace(
            rtol=0.0 if self.rtol is None else self.rtol,
            atol=checks.tolerance("gtol", 0.0 if self.gtol is DEFAULT_GTOL else self.gtol, dtype),
            maxiter=max(200 * n, 10_000) if self.maxiter is None else self.maxiter,
            derivative_rtol=default_rtol if rtol is None else rtol,
            derivative_maxiter=10 * n if cap is None else cap,
        )
        settings = options.checked(x, n)
        watching = settings.observer and dataclasses.replace(settings.observer, whole=held)
        settings = dataclasses.replace(settings, observer=watching)
        return settings.with_leniency(not self.has_tolerance, rtol is None)
