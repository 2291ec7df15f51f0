"""What the caller is told of a solve that has ended."""

import numpy as np
from jax import Array, lax

from jaxcg._core import precision, scalars, trees
from jaxcg._core.accuracy import NO_DIGIT, Inaccuracy, inaccuracy
from jaxcg._core.info import History, Info
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import Status, first_that_holds
from jaxcg._linear.engine.problem import Problem
from jaxcg._linear.engine.system import Residual
from jaxcg._linear.engine.verdict import Standing


def report(
    problem: Problem, end: Standing, entries_error: Array, k: Array, history: History | None
) -> tuple[Info, Array]:
    """Return the `Info`, and the status of the solve whatever the sign of A."""
    (status, shown, negated), (error, cause), norm = scalars.in_one_kernel(
        lambda: (
            _statuses(problem, end),
            _whole_error(problem, end, entries_error),
            end.accuracy.plain * problem.b_norm * problem.unit,
        )
    )
    info = Info(shown, k, norm, history, error_estimate=error, _negated=negated, _inaccuracy=cause)
    return info, status


def _statuses(problem: Problem, end: Standing) -> tuple[Array, Array, Array]:
    """Return the solve's own, the one that is shown, and the one for a negative definite A."""
    met = end.accuracy.plain <= problem.demand.tolerance
    status = first_that_holds((met, Status.CONVERGED), otherwise=end.status)
    return status, *shown_statuses(status, end.signs.A < 0)


def shown_statuses(status: Array, is_negative: Array) -> tuple[Array, Array]:
    """Return `Info`'s `status` and `_negated`, where `is_negative` says that −A was solved with."""
    is_negative &= status != int(Status.NON_FINITE)
    shown = first_that_holds((is_negative, Status.NOT_POSITIVE_DEFINITE), otherwise=status)
    return shown, precision.cast(first_that_holds((is_negative, status)), np.int8)


def _whole_error(problem: Problem, end: Standing, of_entries: Array) -> tuple[Array, Array]:
    """Return the error with the part that rounded entries add, and its `Inaccuracy`."""
    # Zero solves a zero b at once, unless the function is not linear.
    is_affine = (problem.b_norm == 0) & (end.accuracy.plain > problem.demand.tolerance)
    error = lax.select(is_affine, lax.full_like(of_entries, 1), end.accuracy.error)
    causes = [(of_entries > error, Inaccuracy.ROUNDED_ENTRIES)]
    if problem.rows is not None and problem.M is None:
        causes.append((problem.rows.is_uneven, Inaccuracy.UNEVEN_ROWS))
    error += of_entries
    cause = inaccuracy(error, problem.demand.allowed_error, *causes)
    return lax.select(error < 1, error, lax.full_like(error, 1)), cause


def is_worthless(
    problem: Problem, x: PyTree, r: Residual, end: Standing, k: Array, status: Array
) -> Array:
    """Whether x broke down, has no correct digit or, at the cap, is not on its way to one."""
    error, method = end.accuracy.error, problem.method
    is_wrong = ~(error < NO_DIGIT) & ~(error <= problem.demand.allowed_error)
    is_astray = (k > 0) & (end.accuracy.plain >= 1)
    if method.needs_definite:
        # From zero, every such method lowers the energy, and CG keeps x orthogonal to the residual.
        x = trees.scale(end.signs.A * problem.per_unit, precision.widen(x))
        xb, xr = (trees.dot(x, trees.scale(problem.per_unit, v.vector)) for v in (problem.b, r))
        is_astray &= ~(xb > 2 * lax.abs(xr)) if method.is_lanczos else ~(xb > -xr)
    capped = status == int(Status.MAX_ITERATIONS)
    has_failed = (status > int(Status.STAGNATED)) | lax.select(capped, is_astray, is_wrong)
    return has_failed & (problem.b_norm != 0)
