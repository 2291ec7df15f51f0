"""`least_squares`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcg._core import checks, devices, flat, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.trees import PyTree, pytree_dataclass
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.solve import run
from jaxcg._nonlinear.bounds import box_for
from jaxcg._nonlinear.fitting.cost import LOSSES, Fit
from jaxcg._nonlinear.fitting.trust_region import Tolerances, iterate
from jaxcg._nonlinear.implicit import Minimiser, differentiable_minimum
from jaxcg._nonlinear.info import MinimizeInfo
from jaxcg._nonlinear.minimize import DEFAULT_GTOL, MinimizeOptions
from jaxcg._nonlinear.parameters import Held, as_start, with_held, with_parameters
from jaxcg._operators import convert
from jaxcg._operators.function import Function, trace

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
    has_aux: bool = False,
    history: HistoryOption = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
) -> tuple[PyTree, MinimizeInfo]:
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
        axis_name: Inside `jax.shard_map`, the axis or axes over which the residual is split.

    Returns:
        The solution, or after a failure the best point found, and a `MinimizeInfo`.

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
        differentiated=True,
    )
    r = jax.eval_shape(trees.widen, traced.output[0])
    dtype, eps = trees.scalar_dtype((start, r)), trees.epsilon((start, traced.output[0]))
    f_scale = checks.tolerance("f_scale", f_scale, dtype)
    if not trees.is_traced(f_scale) and f_scale == 0:
        raise ValueError("`f_scale` must be positive; got 0.")
    one: Any = np.ones((), dtype)
    fit = Fit(traced, _traced_loss(loss, r), f_scale, one, box, _is_dense(dense, start, r))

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
    options = MinimizeOptions(
        DEFAULT_GTOL if is_lenient else 0.0,
        None,
        maxiter,
        history,
        on_failure,
        derivative_rtol,
        derivative_maxiter,
        progress,
        callback,
        monitor,
    )
    goal = Tolerances(*limits, to_rounding=is_lenient)  # type: ignore[misc]
    settings = options.checked(start, held)
    if settings.observer is not None and trees.is_complex(x0):
        whole = _Joined(held, jax.tree.map(lambda leaf: jnp.zeros((), leaf.dtype), x0))
        settings = dataclasses.replace(
            settings, observer=dataclasses.replace(settings.observer, whole=whole)
        )
    minimiser = Minimiser(goal, None, start, settings, devices.reduced_axes(), iterate)
    x, info = run(differentiable_minimum, minimiser, fit)
    if trees.is_complex(x0) and history == "full":
        names = ("iterates", "gradients", "directions")
        joined = {name: trees.join_complex(getattr(info.history, name), x0) for name in names}
        info = dataclasses.replace(info, history=dataclasses.replace(info.history, **joined))
    return with_held(held, trees.join_complex(x, x0), info)


@pytree_dataclass
class _Joined:
    """Makes the caller's tree of the real unknowns, for a callback."""

    held: Held | None
    like: PyTree

    def __call__(self, parts: PyTree) -> PyTree:
        x = jax.tree.map(
            lambda v, p: p[0] + 1j * p[1] if np.iscomplexobj(v) else p, self.like, parts
        )
        return x if self.held is None else self.held(x)


def _parts(result: Any, has_aux: bool) -> tuple[PyTree, PyTree]:
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"With `has_aux`, `residual` must return (residual, aux); got {result!r}.")
    r, aux = result if has_aux else (result, None)
    r = trees.split_complex(convert.as_floats(checks.vector("residual(x)", r)))
    return r, jax.tree.map(lambda leaf: checks.array("aux", leaf), aux)


def _total(r: PyTree) -> Any:
    return trees.dot(r, r)


def _traced_loss(loss: Any, r: PyTree) -> Function | None:
    if not callable(loss):
        checks.choice("loss", loss, LOSSES)
    if (rho := loss if callable(loss) else LOSSES[loss]) is None:
        return None

    def of_leaf(z: Any) -> Any:
        value = jnp.asarray(rho(z))
        if value.shape not in (z.shape, (3, *z.shape)):
            raise ValueError(f"`loss` must keep the shape {z.shape}; got {value.shape}.")
        # SciPy's kind returns its two derivatives as well.
        return trees.cast(value if value.shape == z.shape else value[0], z.dtype)

    return trace("loss", lambda z: jax.tree.map(of_leaf, z), r, differentiated=True)


def _is_dense(asked: bool | None, x: PyTree, r: PyTree) -> bool:
    is_split = devices.in_shard_map() or any(any(devices.spec(leaf)) for leaf in jax.tree.leaves(x))
    n, m = flat.length(x), flat.length(r)
    if asked is None:
        is_small = 0 < n <= _ALWAYS_DENSE or 0 < n <= _MOST_DENSE and n * m <= _MOST_DENSE_ENTRIES
        return is_small and not is_split
    checks.choice("dense", asked, (False, True))
    if asked and is_split:
        raise ValueError("`dense` needs an `x0` that is whole, outside `shard_map`.")
    checks.room_for("The Jacobian", asked * 24 * n * (m + n), "Pass `dense=False`.")
    return asked
