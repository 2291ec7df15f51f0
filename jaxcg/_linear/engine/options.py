"""The keywords that the linear solvers share: as given, and as checked."""

import dataclasses
from typing import Any, NamedTuple, get_args

import numpy as np
from jax import Array

from jaxcg._core import checks, trees
from jaxcg._core.failure import OnFailure
from jaxcg._core.observer import Callback, Observer, observer
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._linear.engine import history as histories

DEFAULT_RTOL = 1e-5


class Stopping(NamedTuple):
    rtol: Array
    atol: Array
    maxiter: Array


@pytree_dataclass
class Settings:
    stopping: Stopping
    derivative_stopping: Stopping
    plan: histories.Plan | None = static()
    on_failure: OnFailure = static()
    observer: Observer | None
    lenient: bool = static(default=False)  # the derivative's tolerance is not the user's own

    def unrecorded(self) -> "Settings":
        return dataclasses.replace(self, plan=None, observer=None)


class Options(NamedTuple):
    """In the order of `cg`'s signature."""

    rtol: Any
    atol: Any
    maxiter: Any
    history: histories.HistoryOption
    on_failure: OnFailure
    derivative_rtol: Any
    derivative_maxiter: Any
    progress: bool
    callback: Callback | None
    tol: Any = None

    def checked(self, x: PyTree, size: int) -> Settings:
        """Check the keywords for an unknown like `x`, in a system of the given size."""
        checks.choice("on_failure", self.on_failure, get_args(OnFailure))
        if self.tol is not None and self.rtol is not DEFAULT_RTOL:
            raise TypeError("`tol` is another name for `rtol`: pass one of them; got both.")
        dtype = trees.scalar_dtype(x)
        named_rtol = ("rtol", self.rtol) if self.tol is None else ("tol", self.tol)
        rtol = checks.tolerance(*named_rtol, dtype)
        cap = checks.count("maxiter", 10 * size if self.maxiter is None else self.maxiter)
        stopping = Stopping(rtol, checks.tolerance("atol", self.atol, dtype), cap)
        plan = histories.plan(self.history, cap, x)
        if self.derivative_rtol is not None:
            rtol = checks.tolerance("derivative_rtol", self.derivative_rtol, dtype)
        if self.derivative_maxiter is not None:
            cap = checks.count("derivative_maxiter", self.derivative_maxiter)
        no_atol: Any = np.zeros((), dtype)
        watching = observer(self.callback, self.progress)
        return Settings(stopping, Stopping(rtol, no_atol, cap), plan, self.on_failure, watching)
