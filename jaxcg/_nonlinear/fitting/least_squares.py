"""`least_squares`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcg._core import checks, devices, flat, precision, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.solve import run
from jaxcg._nonlinear.bounds import box_for
from jaxcg._nonlinear.fitting.cost import Fit, at_fit
from jaxcg._nonlinear.fitting.driver import Goal, iterate
from jaxcg._nonlinear.fitting.info import FitInfo
from jaxcg._nonlinear.fitting.losses import loss_for
from jaxcg._nonlinear.implicit import Search, differentiable
from jaxcg._nonlinear.minimize import DEFAULT_GTOL, MinimizeOptions
from jaxcg._nonlinear.parameters import Held, Joined, as_start, with_held, with_parameters
from jaxcg._operators import convert
from jaxcg._operators.function import trace

_ALWAYS_DENSE, _MOST_DENSE, _MOST_DENSE_ENTRIES = 16, 200, 2**22  # unknowns; the same; of J
_DEFAULT_MAXITER = 2000
_ITERATIVE_FTOL = 1e-10  # the square of `cg`'s default, as each further digit costs inner steps


@across_devices
def least_squares(
    residual: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    loss: str | Callable[[Any], Any] = "linear",
    f_scale: ArrayLike = 1.0,
    ftol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    dense: bool | None = None,
    covariance: bool | str = False,
    has_aux: bool = False,
    history: HistoryOption = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
) -> tuple[PyTree, FitInfo]:
    """Find a local minimum of the cost ½ Σ residual(x)², by Gauss–Newton steps in a trust region.

    The unknowns are scaled by the Jacobian's columns, and no test depends on the units of x or of
    the residual. It has converged once any tolerance is met or, if you give none, once steps as
    small as rounding have ceased to help. The result and `info.value`, the cost, have their true
    derivatives, as for `minimize`, whose other arguments these are.

    Args:
        residual: `residual(x, *args)` returns an array or a pytree, real or complex.
        loss: For outliers: "soft_l1", "huber", "cauchy" or "arctan", as in SciPy, or a function
            ρ(z) of each square. The cost is then ½ Σ f_scale² ρ((residual / f_scale)²).
        f_scale: The size of residual from which on the loss takes it for an outlier.
        ftol: On the share of the cost that a Gauss–Newton step would remove. By default ε^(4/3),
            and at least 1e-10 unless the Jacobian is `dense`.
        xtol: On that step, relative to each entry of x; 2 ε by default.
        gtol: On the largest cosine between the residual and a column of the Jacobian; 0 by default.
        maxiter: The most steps; 2,000 by default.
        dense: Whether to form the Jacobian, as is done by default where it is small. Otherwise only
            its products are used, by CG.
        covariance: Whether to fill `info.covariance` and `info.standard_errors`, as SciPy's
            `curve_fit` finds them. "absolute" takes the residuals as already divided by their σ.
        axis_name: Inside `jax.shard_map`, the axis or axes over which the residual is split.

    Returns:
        The solution, or after a failure the best point found, and a `FitInfo`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> t = jnp.linspace(0, 1, 20)
        >>> def misfit(x, y):
        ...     return x[0] * jnp.exp(-x[1] * t) - y
        >>> x, info = jaxcg.least_squares(misfit, jnp.ones(2), (3 * jnp.exp(-2 * t),))
        >>> print(f"{x[0]:.3f} {x[1]:.3f}", bool(info.converged))
        3.000 2.000 True
    """
    given = as_start(x0)
    function, x0, held = with_parameters(
        "residual", residual, given, args, lambda y: _total(_parts(y, has_aux)[0])
    )
    devices.require_types("a shared unknown cannot be told from a split one")
    box = box_for(bounds, given, x0, held)
    if devices.in_shard_map():
        x0 = devices.vary(x0, devices.own_axes((jax.eval_shape(function, x0), x0, box)))
    # Complex numbers are pairs of real ones here.
    start = trees.split_complex(x0)
    traced = trace(
        "residual",
        lambda x: _parts(function(trees.join_complex(x, x0)), has_aux),
        start,
    )
    r = jax.eval_shape(precision.widen, traced.output[0])
    dtype, eps = precision.scalar_dtype((start, r)), precision.epsilon((start, traced.output[0]))
    checks.choice("covariance", covariance, (False, True, "absolute"))
    if covariance:
        _require_jacobian("covariance", start, r)
    one: Any = np.ones((), dtype)
    is_dense = _is_dense(dense, start, r)
    is_small = is_dense or 0 < flat.length(start) <= _MOST_DENSE and not _is_split(start)
    fit = Fit(traced, loss_for(loss, f_scale, r, dtype), one, box, is_dense, is_small)

    defaults = {
        "ftol": (ftol, max(eps ** (4 / 3), _ITERATIVE_FTOL * (not fit.is_dense))),
        "xtol": (xtol, 2 * eps),
        "gtol": (gtol, 0.0),
    }
    is_lenient = all(own is None for own, _ in defaults.values())
    limits = [
        checks.tolerance(k, usual if own is None else own, dtype)
        for k, (own, usual) in defaults.items()
    ]
    maxiter = _DEFAULT_MAXITER if maxiter is None else maxiter
    # This `gtol` only marks whether a tolerance was given.
    options = MinimizeOptions.among(
        {**locals(), "gtol": DEFAULT_GTOL if is_lenient else 1.0, "rtol": None}
    )
    goal = Goal(*limits, to_rounding=is_lenient, covariance=covariance)  # type: ignore[misc]
    settings = options.checked(start, held)
    if settings.observer is not None and precision.is_complex(x0):
        whole = Joined.like(x0, held)
        settings = dataclasses.replace(
            settings, observer=dataclasses.replace(settings.observer, whole=whole)
        )
    x, info = run(differentiable, Search(goal, None, start, settings, iterate, at_fit), fit)
    return with_held(held, trees.join_complex(x, x0), _in_callers_tree(info, x0, held))


def _parts(result: Any, has_aux: bool) -> tuple[PyTree, PyTree]:
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"With `has_aux`, `residual` must return (residual, aux); got {result!r}.")
    r, aux = result if has_aux else (result, None)
    r = trees.split_complex(convert.as_floats(checks.vector("residual(x)", r)))
    return r, jax.tree.map(lambda leaf: checks.array("aux", leaf), aux)


def _total(r: PyTree) -> Any:
    return trees.dot(r, r)


def _is_split(x: PyTree) -> bool:
    return devices.in_shard_map() or any(any(devices.spec(leaf)) for leaf in jax.tree.leaves(x))


def _require_jacobian(option: str, x: PyTree, r: PyTree) -> None:
    if _is_split(x):
        raise ValueError(f"`{option}` needs an `x0` that is whole, outside `shard_map`.")
    n, m = flat.length(x), flat.length(r)
    checks.room_for("The Jacobian", 24 * n * (m + n), f"Pass `{option}=False`.")


def _is_dense(asked: bool | None, x: PyTree, r: PyTree) -> bool:
    n, m = flat.length(x), flat.length(r)
    if asked is None:
        is_small = 0 < n <= _ALWAYS_DENSE or 0 < n <= _MOST_DENSE and n * m <= _MOST_DENSE_ENTRIES
        return is_small and not _is_split(x)
    checks.choice("dense", asked, (False, True))
    if asked:
        _require_jacobian("dense", x, r)
    return asked


def _in_callers_tree(info: FitInfo, x0: PyTree, held: Held | None) -> FitInfo:
    """The fit saw only the parameters, with each complex leaf as a pair of real ones."""

    def whole(tree: PyTree, join: Callable[..., Any]) -> PyTree:
        if tree is None:
            return None
        tree = jax.tree.map(lambda v, p: join(*p) if jnp.iscomplexobj(v) else p, x0, tree)
        return tree if held is None else held.alone(tree)

    history = info.history
    if history is not None and history.iterates is not None:
        names = ("iterates", "gradients", "directions")
        joined = {name: trees.join_complex(getattr(history, name), x0) for name in names}
        history = dataclasses.replace(history, **joined)
    return dataclasses.replace(
        info,
        history=history,
        standard_errors=whole(info.standard_errors, jax.lax.complex),
        _suspects=whole(info._suspects, jnp.logical_or),
    )
