"""What `root` and `fixed_point` report."""

import dataclasses
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import rows
from jaxcg._core.accuracy import Inaccuracy, allowed_error, inaccuracy
from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.info import History, Info
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import Status
from jaxcg._linear.engine.options import Settings

_LINEAR_SOLVES = (
    'If the linear solves fall short, pass a preconditioner or raise `restart`; "cg" needs a '
    'symmetric definite Jacobian, and "minres" a symmetric one.'
)
_CAPPED_SOLVES = (
    "The linear solves keep reaching their cap, `inner_maxiter`. Pass a preconditioner, such as "
    "`precondition=jaxcg.precond.auto(f, x0, updatable=True)`."
)
_ADVICE = {
    Status.MAX_ITERATIONS: f"Raise `maxiter`, or start nearer to a root. {_LINEAR_SOLVES}",
    Status.STAGNATED: (
        "Newton's steps have ceased to help. If rounding is the cause, loosen the tolerance or "
        f"{USE_FLOAT64}. Otherwise the Jacobian may be singular here, or there may be no root "
        f"near and within any `bounds`. {_LINEAR_SOLVES}"
    ),
    Status.LINE_SEARCH_FAILED: (
        "No part of Newton's step lowers ‖f‖. There may be no root near and within any `bounds`, "
        "or f may have a jump or a NaN just ahead: try another start, or approach the parameters "
        f"in stages. {_LINEAR_SOLVES}"
    ),
    Status.NON_FINITE: "f or its Jacobian is not finite at this point. Check `x0`, `args` and `M`.",
    Status.BAD_PRECONDITIONER: '"cg" and "minres" need a definite `M`; "gmres" takes any.',
    Status.BAD_BOUNDS: "A lower bound lies above its upper one, or is NaN.",
}
_TRY_ROOT = "If f does not contract, solve f(x) − x = 0 with `jaxcg.root`."
_FIXED_POINT_ADVICE = {
    Status.MAX_ITERATIONS: f"Raise `maxiter` or `memory`. {_TRY_ROOT}",
    Status.STAGNATED: (
        f"f(x) − x has ceased to fall. If rounding is why, loosen the tolerance or {USE_FLOAT64}. "
        + _TRY_ROOT
    ),
    Status.NON_FINITE: f"f is not finite at an iterate. Check `x0` and `args`. {_TRY_ROOT}",
}
_TOO_LOOSE = "A small residual says little about x here. Give no tolerance, or a tighter one."


@pytree_dataclass
class RootInfo(Info):
    """An `Info` whose `iterations` are Newton's steps, and whose `residual_norm` is ‖f(x)‖₂.

    Attributes:
        linear_iterations: The steps of all linear solves together.
        function_evaluations: Of f itself.
        aux: With `has_aux`, what f returned beside its value at the result.
    """

    linear_iterations: Array = dataclasses.field(kw_only=True)
    function_evaluations: Array = dataclasses.field(kw_only=True)
    aux: PyTree = dataclasses.field(default=None, kw_only=True)

    def _advice_for(self, lane: tuple[int, ...], status: Status) -> str:
        if np.asarray(self._inaccuracy)[lane] == Inaccuracy.UNRESOLVED:
            return _CAPPED_SOLVES
        return self._advice(status) or _TOO_LOOSE * (not np.asarray(self.usable)[lane])

    def _advice(self, status: Status) -> str:
        return _ADVICE.get(status, "")


@pytree_dataclass
class FixedPointInfo(RootInfo):
    """A `RootInfo` whose `residual_norm` is ‖f(x) − x‖₂. It counts no `linear_iterations`."""

    def _advice(self, status: Status) -> str:
        return _FIXED_POINT_ADVICE.get(status, "")


_Kind = TypeVar("_Kind", bound=RootInfo)


def with_verdict(info: _Kind, rtol: Array, eps: float, solves_fell_short: Any = False) -> _Kind:
    cause = jnp.asarray(solves_fell_short) & ~info.converged, Inaccuracy.UNRESOLVED
    verdict = inaccuracy(info.error_estimate, allowed_error(jnp.maximum(rtol, eps / 10)), cause)
    return dataclasses.replace(info, _inaccuracy=verdict)


def reported(
    info: _Kind, x: PyTree, settings: Settings, eps: float, solves_fell_short: Any = False
) -> _Kind:
    """With its verdict, and with the warm start that holds x."""
    if settings.observer is not None:
        settings.observer.end(info.status)
    info = with_verdict(info, settings.stopping.rtol, eps, solves_fell_short)
    warm = settings.warm_start and settings.warm_start._after(x, info)
    return dataclasses.replace(info, warm_start=warm)


def recorded(history: History | None, k: Array, norm: Array) -> History | None:
    if history is None:
        return None
    return dataclasses.replace(history, residual_norms=rows.write(history.residual_norms, k, norm))
