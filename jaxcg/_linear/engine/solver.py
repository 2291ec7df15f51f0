"""One solve, for the answer or for a derivative: its task, its checks and its failure policy."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import failure, precision, trees
from jaxcg._core.info import Info
from jaxcg._core.primitives import not_linear
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import RUNNING, Status
from jaxcg._core.tangents import nan_where
from jaxcg._core.warm_start import Past
from jaxcg._linear.engine import driver, packing, textbook, thorough
from jaxcg._linear.engine.options import Settings, is_far_off
from jaxcg._linear.engine.projection import projected
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.system import SquareSystem, System
from jaxcg._linear.engine.task import Earlier, Iteration, Outcome, Task
from jaxcg._linear.engine.unrolled import Steps, textbook_steps, with_slope_of
from jaxcg._linear.engine.weights import square_system
from jaxcg._operators import convert

_STEPS_ARE_NOT_LINEAR = (
    "The steps of a solve are not linear in `b`, so with the unrolled `derivative` it cannot be "
    'transposed. Use `derivative="implicit"`, or `jax.vjp`.'
)
_ITERATIONS: dict[str, Iteration] = {
    "none": textbook.iterate,
    "estimate": driver.iterate,
    "thorough": thorough.iterate,
}


@pytree_dataclass
class Solver:
    """All that a solve needs but its system. None of it carries an implicit derivative."""

    method: Recurrence
    M: convert.Product | None
    x0: PyTree
    settings: Settings
    opening: Recurrence | None = None  # a cheaper method, which goes first and as far as it can
    answers_caller: bool = static(default=True)  # if not, only derivative solves can fail

    def task(self, is_primal: Array | None) -> Task:
        """The task of the caller's own solve or, unless `is_primal`, of a derivative's."""
        settings = self.settings
        task = Task(
            settings.derivative_stopping,
            recording=settings.recording,
            check_every=settings.check_every,
        )
        if is_primal is None:
            return task
        task = dataclasses.replace(
            task,
            stopping=trees.where(is_primal, settings.stopping, task.stopping),
            observer=settings.observer and dataclasses.replace(settings.observer, active=is_primal),
        )
        if self.x0 is None:
            return task
        # A start only has to meet a tolerance that was given. Otherwise it may hide any error.
        worst = np.asarray(1 / precision.epsilon(self.x0), precision.scalar_dtype(self.x0))
        return dataclasses.replace(
            task,
            x0=trees.where(is_primal, self.x0, trees.zeros_like(self.x0)),
            assumed_condition=jnp.where(is_primal & ~settings.has_tolerance, worst, 1),
        )

    def system(self, A: convert.Operator, b: PyTree, adjoint: Any = None) -> SquareSystem:
        """The system with A or its `adjoint`. Only a verdict reads A's entries."""
        if self.settings.verify == "none":
            return SquareSystem(adjoint or A, b)
        return square_system(self.method, A, b, adjoint)

    def solve(self, system: System, is_primal: Array | None, task: Task | None = None) -> Outcome:
        """Solve for the answer or, unless `is_primal`, for a derivative, under the failure policy.

        `task` replaces the solver's own start, after steps that were taken elsewhere.
        """
        task, opened = task or self.task(is_primal), None
        iterate = _ITERATIONS[self.settings.verify]
        if self.opening is not None:
            opens = driver.iterate if iterate is thorough.iterate else iterate
            opened = opens(self.opening, system, self.M, dataclasses.replace(task, is_opening=True))
            claimed = opened.reduction <= 4 * task.stopping.rtol
            earlier = Earlier(
                opened.info.iterations, opened.info.history, claimed, opened.info.error_estimate
            )
            task = dataclasses.replace(task, x0=opened.x, earlier=earlier, assumed_condition=None)
        found = packing.run(iterate, self.method, system, self.M, task)
        found = found._replace(by_product=(opened or found).by_product)
        return self._reported(system, task, found, is_primal)

    def _reported(
        self, system: System, task: Task, found: Outcome, is_primal: Array | None
    ) -> Outcome:
        """Return the outcome in the caller's terms, under the failure policy."""
        info = system.reported(found.info, task.stopping.rtol)
        if task.observer is not None:
            task.observer.end(info.status)
        found = found._replace(info=self.method.reported(info))
        return self._judged(found, task, jnp.array(True) if is_primal is None else ~is_primal)

    def solve_from(
        self, system: SquareSystem, past: Past, other: PyTree, is_primal: bool
    ) -> tuple[PyTree, Info]:
        """Solve from the best combination of the past solutions and the `other` vector."""
        flag = jnp.array(True) if is_primal else None
        is_strict = ~self.settings.has_tolerance & is_primal
        x0, condition = projected(system, past, other, self.method.needs_definite, is_strict)
        task = dataclasses.replace(self.task(flag), x0=x0, assumed_condition=condition)
        return self.solve(system, flag, task)[:2]

    def _judged(self, found: Outcome, task: Task, for_derivative: Array) -> Outcome:
        info, settings = found.info, self.settings
        # With no tolerance to meet, a derivative goes on until rounding stops it in some way.
        near = found.reduction <= precision.epsilon(found.x) ** 0.5
        near &= info.status != int(Status.NON_FINITE)
        worthless = found.worthless & ~(near & (task.stopping.rtol == 0))
        # It has no status to tell that it is worthless, so it must not look plausible.
        x = nan_where(for_derivative & worthless, found.x)
        if settings.on_failure != "ignore":
            unasked = (task.stopping.rtol == 0) | settings.lenient_derivative
            excused = unasked & ~worthless & (near | info.usable) & (info._negated == RUNNING)
            missed = (~info.converged | is_far_off(info, *task.stopping[:2])) & ~excused
            failed = lax.select(for_derivative, missed, settings.failed(info) & self.answers_caller)
            x, info = failure.enforce(settings.on_failure, x, info, failed, for_derivative)
        return found._replace(x=x, info=info)

    def fixed(self) -> tuple["Solver", Array | None]:
        """Itself without derivatives, and the monitor's counts, which keep theirs."""
        return lax.stop_gradient(self), self.settings.counts

    def unrolled(self, system: System) -> tuple[PyTree, Info]:
        """The solve, with the derivative of the very steps that it took."""
        (fixed, _), settings, is_primal = self.fixed(), self.settings, jnp.array(True)
        task = Task(fixed.settings.stopping, self.x0)
        steps = Steps(self.method, system, self.M, task, settings.unrolled)
        is_plain = (self.opening, settings.recording, settings.observer) == (None,) * 3
        if settings.verify == "none" and is_plain:
            found = fixed._reported(
                lax.stop_gradient(system), task, textbook_steps(steps), is_primal
            )
            return not_linear(found.x, _STEPS_ARE_NOT_LINEAR), lax.stop_gradient(found.info)
        found = fixed.solve(lax.stop_gradient(system), is_primal)
        return not_linear(with_slope_of(steps, found), _STEPS_ARE_NOT_LINEAR), found.info
