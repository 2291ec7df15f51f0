"""What a minimisation reports."""

import dataclasses

import numpy as np
from jax import Array

from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.report import UNSET, Report
from jaxcg._core.status import Status


@pytree_dataclass
class MinimizeHistory:
    """The course of a minimisation, in the caller's units, with zeros after the last step.

    Attributes:
        values, grad_norms: f and ‖∇f‖∞ at the start and after each step.
        alphas: Step k moved x by `alphas[k]` times direction k.
        betas: `betas[j]` builds direction j + 1. It is zero at a restart, and for a direction that
            no β builds.
        iterates, gradients, directions: With `history="full"`, trees like `x` with a leading axis
            whose index 0 is the start. A complex gradient is the conjugate of `jax.grad`'s.
    """

    values: Array
    grad_norms: Array
    alphas: Array
    betas: Array
    iterates: PyTree = None
    gradients: PyTree = None
    directions: PyTree = None


_ROUNDING = f"If rounding is the cause, loosen `gtol` or {USE_FLOAT64}."
INSIDE = "Check `x0`, and keep it off a bound where the slope is infinite."
_TOO_LOOSE = (
    "The tolerance is too loose for these units. Give none, and the run goes on until x is right."
)
_ADVICE = {
    Status.MAX_ITERATIONS: "Raise `maxiter`, rescale the parameters, or pass a preconditioner `M`.",
    Status.STAGNATED: f"Neither the value nor the gradient improves any more. {_ROUNDING}",
    Status.LINE_SEARCH_FAILED: (
        "No acceptable step was found, even along the gradient. The function may have a kink here, "
        f"or a gradient that does not match its values. {_ROUNDING}"
    ),
    Status.BAD_PRECONDITIONER: (
        "gᴴ M g was not positive. `M` must be a symmetric positive definite approximation of the "
        "inverse Hessian."
    ),
    Status.BAD_BOUNDS: "A lower bound lies above its upper bound, or a bound is NaN.",
    Status.NON_FINITE: (
        "The function or a derivative is NaN or infinite at this point, or the function seems "
        f"unbounded. Check the sign of the function. {INSIDE}"
    ),
}


@pytree_dataclass
class MinimizeInfo(Report):
    """The outcome of `minimize` or `maximize`: a pytree of arrays that prints its `message`.

    Attributes:
        status: Compares with `jaxcg.Status`.
        converged: Whether the returned point meets the tolerance.
        usable: Whether it does or rounding stopped the run, and `error_estimate` is at most 1e-2.
        error_estimate: Of the relative error in x, which is at most 1.
        message: What happened and what to try. Read it, or `to_dict()` for a log, outside `jit`.
        iterations: Steps taken.
        value: f at the returned x: the one field that carries a derivative.
        grad_norm: ‖∇f‖∞ there or, with bounds, ‖x − clip(x − ∇f)‖∞.
        function_evaluations, gradient_evaluations: A value with its gradient counts one of each,
            and a Hessian product counts as a gradient.
        aux: With `has_aux`, what the function returned beside its value there.
        history: A `MinimizeHistory` if one was asked for, otherwise `None`.
    """

    status: Array
    iterations: Array
    value: Array
    grad_norm: Array
    function_evaluations: Array
    gradient_evaluations: Array
    aux: PyTree = None
    history: MinimizeHistory | None = None
    error_estimate: Array = dataclasses.field(default=UNSET, kw_only=True)
    _inaccuracy: Array = dataclasses.field(default=UNSET, kw_only=True)

    def __post_init__(self) -> None:
        self._fill_in("_inaccuracy", Inaccuracy.NOT_JUDGED, np.int8)
        self._fill_in("error_estimate", np.inf, getattr(self.grad_norm, "dtype", float))

    def _stalled(self) -> Array:
        return super()._stalled() | (self.status == int(Status.LINE_SEARCH_FAILED))

    def _advice_for(self, lane: tuple[int, ...], status: Status) -> str:
        if status != Status.CONVERGED or np.asarray(self.usable)[lane]:
            return self._advice(status)
        return "No step was taken. " * int(np.asarray(self.iterations)[lane] == 0) + _TOO_LOOSE

    def _measure(self, lane: tuple[int, ...]) -> str:
        value, norm = (float(np.asarray(field)[lane]) for field in (self.value, self.grad_norm))
        return f"value {value:.8g}, gradient norm {norm:.3g}"

    def _advice(self, status: Status) -> str:
        return _ADVICE.get(status, "")
