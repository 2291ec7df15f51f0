"""From a public solver's arguments to a compiled, differentiable solve."""

import functools
from typing import Any, NamedTuple, get_args

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, failure, trees
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.status import Status
from jaxcg._core.trees import PyTree
from jaxcg._linear import history as histories
from jaxcg._linear.derivative import implicit_solve
from jaxcg._linear.driver import Stopping, iterate
from jaxcg._linear.recurrence import Recurrence
from jaxcg._operators import convert

DEFAULT_RTOL = 1e-5


class Options(NamedTuple):
    """The keywords that every linear solver shares, as the user gave them."""

    rtol: Any
    atol: Any
    maxiter: Any
    history: histories.HistoryOption
    on_failure: OnFailure
    derivative_rtol: Any
    derivative_maxiter: Any
    tol: Any

    def stopping(self, x: PyTree) -> tuple[Stopping, Stopping]:
        """The rules for the solve and for its derivatives."""
        if self.tol is not None and self.rtol is not DEFAULT_RTOL:
            raise TypeError("`tol` is another name for `rtol`: pass one of them; got both.")
        dtype = trees.scalar_dtype(x)
        named_rtol = ("rtol", self.rtol) if self.tol is None else ("tol", self.tol)
        rtol = checks.tolerance(*named_rtol, dtype)
        cap = checks.count("maxiter", 10 * trees.size(x) if self.maxiter is None else self.maxiter)
        stopping = Stopping(rtol, checks.tolerance("atol", self.atol, dtype), cap)
        if self.derivative_rtol is not None:
            rtol = checks.tolerance("derivative_rtol", self.derivative_rtol, dtype)
        if self.derivative_maxiter is not None:
            cap = checks.count("derivative_maxiter", self.derivative_maxiter)
        return stopping, Stopping(rtol, np.zeros((), dtype), cap)  # type: ignore[arg-type]


def solve_square(
    method: Recurrence, A: Any, b: PyTree, x0: PyTree, M: Any, options: Options
) -> tuple[PyTree, Info]:
    checks.choice("on_failure", options.on_failure, get_args(OnFailure))
    operator, b = convert.square_system(A, b)
    stopping, derivative_stopping = options.stopping(b)
    plan = histories.plan(options.history, stopping.maxiter, b)
    M, x0 = convert.preconditioner(M, "b", b), convert.starting_point(x0, "b", b)
    arguments = (operator, b, (M, x0, stopping, derivative_stopping))
    if trees.is_traced(arguments) or options.on_failure in ("ignore", "nan"):
        return _solve(method, plan, options.on_failure, *arguments)
    # No derivative can follow, so an ordinary Python warning or exception will do.
    x, info = _solve(method, plan, "ignore", *arguments)
    return failure.enforce(options.on_failure, x, info, ~info.converged)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    method: Recurrence,
    plan: histories.Plan | None,
    on_failure: OnFailure,
    A: convert.Operator,
    b: PyTree,
    aids: tuple[Any, PyTree, Stopping, Stopping],
) -> tuple[PyTree, Info]:
    M, x0, stopping, derivative_stopping = lax.stop_gradient(aids)

    def solve(rhs: PyTree, is_primal: Array | None) -> tuple[PyTree, Info]:
        if is_primal is None:
            start, rule, is_primal = None, derivative_stopping, jax.numpy.array(False)
        else:
            rule = trees.where(is_primal, stopping, derivative_stopping)
            start = None if x0 is None else trees.where(is_primal, x0, trees.zeros_like(x0))
        x, info, reduction = iterate(method, A, M, rhs, start, rule, plan)
        # A derivative has no status to show a NaN, so it must not pass for a zero.
        x = trees.nan_where(~is_primal & (info.status == int(Status.NON_FINITE)), x)
        if on_failure == "ignore":
            return x, info
        # With `atol` alone a derivative has no tolerance: it goes as far as rounding lets it.
        excused = ~is_primal & (rule.rtol == 0) & (reduction <= trees.epsilon(b) ** 0.5)
        return failure.enforce(on_failure, x, info, ~info.converged & ~excused, ~is_primal)

    def product(x: PyTree) -> PyTree:
        return convert.apply(A, x)

    return implicit_solve(product, b, solve)
