"""From a public solver's arguments to a compiled, differentiable solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, devices, failure, trees
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.observer import Callback, Observer, observer
from jaxcg._core.status import RUNNING, Status
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.derivative import implicit_solve
from jaxcg._linear.engine.driver import Earlier, Stopping, iterate
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.system import SquareSystem, System
from jaxcg._operators import convert

DEFAULT_RTOL = 1e-5


class Options(NamedTuple):
    """The keywords that every linear solver shares, as the user gave them."""

    rtol: Any
    maxiter: Any
    on_failure: OnFailure
    derivative_rtol: Any
    derivative_maxiter: Any
    atol: Any = 0.0
    history: histories.HistoryOption = False
    progress: bool = False
    callback: Callback | None = None
    tol: Any = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        return cls(**{name: arguments[name] for name in cls._fields if name in arguments})

    def settings(self, x: PyTree, size: int) -> "Settings":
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


class Task(NamedTuple):
    x0: PyTree
    stopping: Stopping
    is_primal: Array
    observer: Observer | None
    earlier: Earlier | None = None


@pytree_dataclass
class Solver:
    """All that a solve needs but its system. None of it carries a derivative."""

    method: Recurrence
    M: convert.Product | None
    x0: PyTree
    settings: Settings
    opening: Recurrence | None = None  # a cheaper method, which goes first and as far as it can

    def __call__(self, system: System, is_primal: Array | None) -> tuple[PyTree, Info]:
        """Solve for the answer or, unless `is_primal`, for a derivative."""
        return self.finish(system, self.task(is_primal))[:2]

    def task(self, is_primal: Array | None) -> Task:
        settings = self.settings
        if is_primal is None:
            return Task(None, settings.derivative_stopping, jnp.array(False), None)
        stopping = trees.where(is_primal, settings.stopping, settings.derivative_stopping)
        x0 = trees.where(is_primal, self.x0, trees.zeros_like(self.x0))
        watching = settings.observer and dataclasses.replace(settings.observer, active=is_primal)
        return Task(x0, stopping, is_primal, watching)

    def finish(self, system: System, task: Task) -> tuple[PyTree, Info, PyTree]:
        """Run the task to its end, under the failure policy. Also returns the first lesson."""
        settings, (x0, stopping, is_primal, watching, earlier) = self.settings, task
        first_lesson = None
        if self.opening is not None:
            x0, info, reduction, _, first_lesson = iterate(
                self.opening, system, self.M, x0, stopping, settings.plan, watching, earlier
            )
            earlier = Earlier(info.iterations, info.history, reduction <= 4 * stopping.rtol)
        x, info, reduction, is_zero, lesson = iterate(
            self.method, system, self.M, x0, stopping, settings.plan, watching, earlier
        )
        info = system.reported(info, stopping.rtol)
        lesson = lesson if self.opening is None else first_lesson
        if watching is not None:
            watching.end(info.status)
        # A derivative has no status to show a NaN, so it must not pass for a zero.
        x = trees.nan_where(~is_primal & ~is_zero & (info.status == int(Status.NON_FINITE)), x)
        if settings.on_failure == "ignore":
            return x, info, lesson
        # A derivative without a tolerance of its own may stop where rounding stops it.
        unasked = (stopping.rtol == 0) | settings.lenient
        excused = (
            ~is_primal
            & (info._negated == RUNNING)
            & unasked
            & (reduction <= trees.epsilon(x) ** 0.5)
        )
        failed = ~info.converged & ~excused
        return *failure.enforce(settings.on_failure, x, info, failed, ~is_primal), lesson


def run(compiled: Callable[..., Any], solver: Any, *problem: Any) -> tuple[PyTree, Any]:
    """Call a jitted solve, with an ordinary Python warning or exception wherever one will do."""
    policy = solver.settings.on_failure
    on_host = policy in ("warn", "raise") and not trees.is_traced((solver, problem))
    if on_host:
        quiet = dataclasses.replace(solver.settings, on_failure="ignore")
        solver = dataclasses.replace(solver, settings=quiet)
    with devices.on_mesh_of((solver, problem)):
        x, info = compiled(solver, *problem)
    return failure.enforce(policy, x, info, ~info.converged) if on_host else (x, info)


def prepare_square(
    method: Recurrence, A: Any, b: PyTree, x0: PyTree, M: Any, options: Options
) -> tuple[Solver, convert.Operator, PyTree]:
    operator, b = convert.square_system(A, b)
    M, x0 = convert.preconditioner(M, "b", b), convert.starting_point(x0, "b", b)
    return Solver(method, M, x0, options.settings(b, trees.size(b))), operator, b


@jax.jit
def solve_square(solver: Solver, A: convert.Operator, b: PyTree) -> tuple[PyTree, Info]:
    solver = lax.stop_gradient(solver)
    return implicit_solve(
        functools.partial(convert.apply, A),
        b,
        lambda rhs, is_primal: solver(SquareSystem(A, rhs), is_primal),
    )
