"""The checks of `verify="thorough"`: two more solves with A, whatever the method.

1. Iterative refinement. With the recomputed r, the error of x is d = A⁻¹r. While d is large it is
   added to x, and found again.
2. A small-sample error bound (Kenney and Laub, 1994). For a Gaussian g,

       y = A⁻¹ (g ∘ (|r| + ε |A| |x|))

   is the error that a residual of r's size, or rounding, would typically cause. The weights are
   those of LAPACK's forward error bound. Unlike r, g excites every mode, so y shows those that b
   hides.

The error is the larger of ‖d‖ and ‖y‖ over ‖x‖, and what rounding A's entries adds. If the method
cannot find d or y, A has a mode that it cannot resolve, and x may have any error along that.
Both solves share one loop, so as to compile once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, draws, loops, precision, reductions, trees
from jaxcg._core.accuracy import NO_DIGIT, Inaccuracy, allowed_error, inaccuracy
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import Status, first_that_holds
from jaxcg._linear.engine import driver, null_constants, outcome
from jaxcg._linear.engine.options import Stopping
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.system import Residual, SquareSystem, System
from jaxcg._linear.engine.task import Outcome, Task
from jaxcg._operators.convert import Product, apply

_CORRECTION_RTOL = 1e-2  # it only has to find the size of the error
# A mode holds about 1/√n of the probe, and less than a hundredth of that once in 125 times.
_LEAST_SHARE, _PROBE_RTOLS = 1e-2, (1e-4, 1e-3)
_SLACK = 3  # by which a check may miss its loosest tolerance, and still count as solved
_LARGE = 1 / 10  # of the allowed error: a smaller correction ends the refinement
_MOST_CORRECTIONS = 8  # each at least halves the last
_PROBE_CAP, _LEAST_PROBE_CAP = 2, 200  # times the steps so far, and in steps


class _Problem(NamedTuple):
    """What stays fixed during the checks."""

    method: Recurrence
    system: System
    M: Product | None
    task: Task
    tolerance: Array  # relative to ‖b‖
    without_null_constants: Callable[[Any], Any]


class _LoopState(NamedTuple):
    x: PyTree
    r: Residual
    error: Array
    correction: PyTree  # the last one
    correction_size: Array  # relative to x
    corrections: Array  # how many x holds
    steps: Array
    is_refining: Array  # if not, the probe is next
    is_running: Array
    is_unresolved: Array  # whether a check fell short


@jax.jit
@reductions.tuned()
def iterate(method: Recurrence, system: System, M: Product | None, task: Task) -> Outcome:
    found = driver.iterate(method, system, M, task)
    x, info, (rtol, atol, _) = found.x, found.info, task.stopping
    b_norm = trees.safe_norm(system.residual(None).vector)
    tolerance = lax.max(rtol, division.fraction(atol, b_norm))
    problem = _Problem(method, system, M, task, tolerance, _without_null_constants(system))
    # A solve that was capped or broke down is not usable, whatever a check finds.
    is_checked = (info._met() | info._stalled()) & (b_norm > 0)
    first = _LoopState(
        x,
        system.residual(x),
        error=info.error_estimate,
        correction=trees.zeros_like(precision.widen(x)),
        correction_size=lax.full_like(rtol, np.inf),
        corrections=lax.full_like(info.iterations, 0),
        steps=info.iterations,
        is_refining=is_checked,
        is_running=is_checked,
        is_unresolved=lax.full_like(is_checked, False),
    )
    end = loops.unstacked_while_loop(
        lambda loop: loop.is_running, functools.partial(_checked, problem, found), first
    )
    checked = _reported(problem, found, end, b_norm)
    is_wrong = ~(end.error < NO_DIGIT) & ~end.is_unresolved & ~checked.usable
    info, worthless = trees.where(is_checked, (checked, is_wrong), (info, found.worthless))
    return found._replace(x=end.x, info=info, worthless=worthless)


def _checked(problem: _Problem, found: Outcome, old: _LoopState) -> _LoopState:
    """Make the next check, which is a correction or the probe."""
    method, system, M, task, _, without_null_constants = problem
    correcting, probing = (
        system.correcting_rhs(old.r),
        system.probing_rhs(old.x, old.r, old.correction),
    )
    rhs = without_null_constants(trees.where(old.is_refining, correcting, probing))
    check = Task(_stopping(problem, old), check_every=task.check_every)
    solved = driver.iterate(method, checked := system.with_rhs(rhs), M, check)
    d = without_null_constants(solved.x)
    size = division.fraction(trees.safe_norm(d), trees.safe_norm(precision.widen(old.x)))
    loosest = jnp.where(old.is_refining, _CORRECTION_RTOL, _PROBE_RTOLS[1])
    # A residual of least squares cannot fall below the rounding of a large misfit.
    is_at_floor = (
        checked.reported(solved.info, check.stopping.rtol).converged & ~solved.info.converged
    )
    has_reached = ((solved.reduction <= _SLACK * loosest) | is_at_floor) & lax.is_finite(size)
    probed = old._replace(
        error=lax.max(old.error, size + found.entries_error),
        is_running=old.is_refining,
        is_unresolved=~has_reached,
    )
    refined = _refined(problem, old, d, size, has_reached, found.entries_error)
    refined = refined._replace(steps=old.steps + solved.info.iterations)
    return trees.where(old.is_refining, refined, probed)


def _stopping(problem: _Problem, loop: _LoopState) -> Stopping:
    rtol, _, maxiter = problem.task.stopping
    one = lax.full_like(rtol, 1)
    of_probe = jnp.clip(_LEAST_SHARE * draws.random_share(loop.x) * one, *_PROBE_RTOLS)
    is_capped = ~loop.is_refining & (loop.steps < (maxiter - _LEAST_PROBE_CAP) // _PROBE_CAP)
    cap = lax.select(is_capped, _PROBE_CAP * loop.steps + _LEAST_PROBE_CAP, maxiter)
    # Under `vmap`, finished lanes come along for the others' checks and must not prolong them.
    cap = lax.select(loop.is_running, cap, 0 * cap)
    return Stopping(lax.select(loop.is_refining, _CORRECTION_RTOL * one, of_probe), 0 * one, cap)


def _refined(
    problem: _Problem, old: _LoopState, d: PyTree, size: Array, has_reached: Array, floor: Array
) -> _LoopState:
    """Add the correction d if it helps. `floor` is the error that no correction can remove."""
    x = precision.stored_like(trees.add(precision.widen(old.x), d), old.x)
    r, allowed = problem.system.residual(x), allowed_error(problem.tolerance)
    is_large, is_converging = size > _LARGE * allowed, 2 * size < old.correction_size
    is_no_worse = trees.safe_norm(r.vector) <= trees.safe_norm(old.r.vector)
    helps = has_reached & is_converging & (is_large | is_no_worse) & trees.all_finite(x)
    x, r = trees.where(helps, (x, r), (old.x, old.r))
    count = old.corrections + precision.cast(helps, old.corrections.dtype)
    error = size + floor
    goes_on = helps & is_large & (count < _MOST_CORRECTIONS)
    return old._replace(
        x=x,
        r=r,
        error=error,
        correction=d,
        correction_size=size,
        corrections=count,
        is_refining=goes_on,
        is_running=goes_on | has_reached & (error <= allowed),  # the probe can only add to it
        is_unresolved=~has_reached,
    )


def _reported(problem: _Problem, found: Outcome, end: _LoopState, b_norm: Array) -> Info:
    """Return the `Info` of the corrected x. Its steps and history stay those of the first solve."""
    info, norm = found.info, trees.safe_norm(end.r.vector)
    is_met = lax.select(end.corrections > 0, norm <= problem.tolerance * b_norm, info._met())
    status = first_that_holds((is_met, Status.CONVERGED), otherwise=Status.STAGNATED)
    shown, negated = outcome.shown_statuses(status, found.signs.A < 0)
    error = lax.select((end.error < 1) & ~end.is_unresolved, end.error, lax.full_like(norm, 1))
    cause = inaccuracy(
        error,
        allowed_error(problem.tolerance),
        (2 * found.entries_error > error, Inaccuracy.ROUNDED_ENTRIES),
        (info._inaccuracy == int(Inaccuracy.UNEVEN_ROWS), Inaccuracy.UNEVEN_ROWS),
        (end.is_unresolved, Inaccuracy.UNRESOLVED),
    )
    return dataclasses.replace(
        info,
        status=shown,
        residual_norm=lax.select(end.corrections > 0, norm, info.residual_norm),
        error_estimate=error,
        _negated=negated,
        _inaccuracy=cause,
    )


def _without_null_constants(system: System) -> Callable[[Any], Any]:
    """A check with a part in the null space would have no solution."""
    if not isinstance(system, SquareSystem):
        return lambda v: v
    images = [apply(system.A, probe) for probe in null_constants.probes(system)]
    return functools.partial(null_constants.removed, null_constants.found(system, images))
