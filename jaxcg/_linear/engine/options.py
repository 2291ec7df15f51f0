"""The keywords that the linear solvers share: as given, and as checked."""

import dataclasses
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from jax import Array

from jaxcg._core import checks, precision
from jaxcg._core.accuracy import allowed_error
from jaxcg._core.failure import OnFailure
from jaxcg._core.monitor import Monitor, as_counts
from jaxcg._core.observer import Callback, Observer, observer
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._core.report import Report
from jaxcg._core.status import Status
from jaxcg._core.warm_start import WarmStart, checked_warm_start
from jaxcg._linear.engine import history as histories

DEFAULT_RTOL = 1e-5  # known by its identity: an equal number from the caller is a demand
Derivative = Literal["implicit", "unrolled"]
Verify = Literal["none", "estimate", "thorough"]


class Stopping(NamedTuple):
    rtol: Array
    atol: Array
    maxiter: Array


def is_far_off(info: Report, rtol: Any, atol: Any) -> Array:
    """Whether x is more wrong than a relative tolerance stands for, whatever the residual."""
    return ~info.usable & (info.error_estimate > allowed_error(rtol)) & (atol == 0)


@pytree_dataclass
class Settings:
    stopping: Stopping
    derivative_stopping: Stopping
    recording: histories.Recording | None = static()
    on_failure: OnFailure = static()
    observer: Observer | None
    counts: Array | None  # of the monitor. Only it and `warm_start` have derivatives
    unrolled: int | None = static()  # the most steps to differentiate; None for the implicit rule
    check_every: int = static()
    verify: Verify = static()
    has_tolerance: Any  # whether the caller gave one, which x0 then only has to meet
    # Whether a usable solve will do, as the tolerance is not the caller's own.
    lenient: bool = static(default=False)
    lenient_derivative: bool = static(default=False)
    warm_start: WarmStart | None = None

    def failed(self, info: Report) -> Array:
        """Whether the policy applies to the solve that the caller asked for."""
        excused = info.usable & (info.status != int(Status.NOT_POSITIVE_DEFINITE)) & self.lenient
        return ~info.converged & ~excused | is_far_off(info, *self.stopping[:2])

    def quiet(self) -> "Settings":
        return dataclasses.replace(
            self, on_failure="ignore", lenient=False, lenient_derivative=False
        )

    def with_leniency(self, lenient: bool, lenient_derivative: bool) -> "Settings":
        """Without a policy it changes nothing, and would only cost another compilation."""
        if self.on_failure == "ignore":
            return self
        return dataclasses.replace(self, lenient=lenient, lenient_derivative=lenient_derivative)

    def unrecorded(self) -> "Settings":
        return dataclasses.replace(self, recording=None, observer=None)


class Options(NamedTuple):
    """The keywords as the caller gave them. A solver that lacks one gets its default."""

    rtol: Any = DEFAULT_RTOL
    tol: Any = None
    atol: Any = 0.0
    maxiter: Any = None
    verify: Verify = "estimate"
    warm_start: WarmStart | None = None
    history: histories.HistoryOption = False
    on_failure: OnFailure = "ignore"
    derivative_rtol: Any = None
    derivative_maxiter: Any = None
    derivative: Derivative = "implicit"
    monitor: Monitor | None = None
    check_every: int = 1
    progress: bool = False
    callback: Callback | None = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Pick them out of a public function's arguments, by name."""
        return cls(**{name: arguments[name] for name in cls._fields if name in arguments})

    def checked(self, x: PyTree, size: int, default_rtol: float = DEFAULT_RTOL) -> Settings:
        """Check the keywords for an unknown like `x`, in a system of the given size."""
        checks.choice("on_failure", self.on_failure, get_args(OnFailure))
        checks.choice("verify", self.verify, get_args(Verify))
        if self.tol is not None and self.rtol is not DEFAULT_RTOL:
            raise TypeError("`tol` is another name for `rtol`: pass one of them; got both.")
        dtype = precision.scalar_dtype(x)
        named_rtol = ("rtol", self.rtol) if self.tol is None else ("tol", self.tol)
        own_rtol = named_rtol[1] is not DEFAULT_RTOL
        rtol = checks.tolerance(named_rtol[0], named_rtol[1] if own_rtol else default_rtol, dtype)
        cap = checks.count("maxiter", 10 * size if self.maxiter is None else self.maxiter)
        stopping = Stopping(rtol, checks.tolerance("atol", self.atol, dtype), cap)
        recording = histories.recording(self.history, cap, x)
        if self.derivative_rtol is not None:
            rtol = checks.tolerance("derivative_rtol", self.derivative_rtol, dtype)
        if self.derivative_maxiter is not None:
            cap = checks.count("derivative_maxiter", self.derivative_maxiter)
        no_atol: Any = np.zeros((), dtype)
        own_atol = is_traced(stopping.atol) or bool(stopping.atol)
        settings = Settings(
            stopping,
            Stopping(rtol, no_atol, cap),
            recording,
            self.on_failure,
            observer(self.callback, self.progress),
            as_counts(self.monitor),
            self._unrolled(cap),
            check_every=checks.positive_count("check_every", self.check_every),
            verify=self.verify,
            has_tolerance=np.bool_(own_rtol or own_atol),
            warm_start=checked_warm_start(self.warm_start, x),
        )
        return settings.with_leniency(
            not own_rtol and not own_atol, not own_rtol and self.derivative_rtol is None
        )

    def _unrolled(self, cap: Any) -> int | None:
        checks.choice("derivative", self.derivative, get_args(Derivative))
        if self.derivative == "implicit":
            return None
        if self.derivative_rtol is not None or self.derivative_maxiter is not None:
            raise ValueError(
                "`derivative_rtol` and `derivative_maxiter` are for the solves of the implicit "
                "`derivative`; got 'unrolled', which makes none."
            )
        if self.warm_start is not None:
            raise ValueError(
                "`warm_start` needs the implicit `derivative`; got 'unrolled', whose value depends "
                "on the start. Pass `x0` instead."
            )
        return checks.static_count("maxiter", cap, "to unroll the steps")
