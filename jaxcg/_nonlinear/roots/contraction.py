"""The iteration x ← f(x): its safeguards and its verdict.

An extrapolated point, a leap, must bring ‖f(x) − x‖ under a bar, which falls unless records are
set. It must not go against f(x) − x, which leads to fixed points that repel. Otherwise plain steps
follow from the last point that was taken, and more of them each time. If all that leads nowhere,
the plain iteration runs from x0.

The error is the residual times ‖(I − f′)⁻¹‖, which the latest secants show. The origin of x is a
matter of choice, so it must be small beside the way from x0 too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, loops, powers, precision, reductions, trees
from jaxcg._core.accuracy import ALLOWED, at_most
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import RUNNING, Status, code, first_that_holds
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.options import Settings, Stopping
from jaxcg._nonlinear.accuracy import NEAR_ZERO
from jaxcg._nonlinear.roots.anderson import Secants, no_secants
from jaxcg._nonlinear.roots.info import FixedPointInfo, recorded

_LEEWAY = 2  # the bar over a record
_FADING = 0.9  # of the bar at each leap that sets no record, and of what a secant has shown
_LONGEST_PAUSE = 32
_LOST = 100  # steps without a record
_SUDDEN = 16  # a greater fall in one step may have uncovered a slow mode, which the next one shows
_NOISY = 1e-4  # of the change of x: an error at which a stall is put down to noise in f
_ROUNDING = 4  # times ε ‖x‖: a residual, or a change of it, that says nothing


class Aim(NamedTuple):
    stopping: Stopping
    wanted: Any  # the relative error at which it ends too, unless that is zero
    for_each_entry: Any  # the most relative residual, so that no unit hides an unknown
    eps: Any


class _Guard(NamedTuple):
    record: Array
    least_worst: Array  # of the entries' own relative residuals
    idle: Array  # steps since either fell
    bar: Array
    pause: Array  # the plain steps that are still due
    next_pause: Array

    def after(self, norm: Array, worst: Array, is_leap: Array, is_taken: Array) -> "_Guard":
        is_record, is_refused = is_taken & (norm < self.record), is_leap & ~is_taken
        bar = lax.select(is_leap & is_taken, _FADING * self.bar, self.bar)
        has_gained = is_record | is_taken & (worst < _FADING * self.least_worst)
        next_pause = jnp.where(is_leap & is_record, 1, self.next_pause)
        return _Guard(
            lax.select(is_record, norm, self.record),
            lax.select(has_gained, worst, self.least_worst),
            jnp.where(has_gained, 0, self.idle + 1),
            lax.select(is_record, _LEEWAY * norm, bar),
            lax.select(is_refused, next_pause, self.pause - 1),
            lax.select(is_refused, at_most(2 * next_pause, _LONGEST_PAUSE), next_pause),
        )


def _new_guard(one: Array, pause: float) -> _Guard:
    return _Guard(*(lax.full_like(one, v) for v in (np.inf, np.inf, 0, np.inf, pause, 1)))


class _Standing(NamedTuple):
    """Of the last point that was taken."""

    norm: Array
    length: Array  # of the way there
    start: Array  # the size of x0, which a fixed point at the origin is judged by
    amplification: Array
    error: Array


class _LoopState(NamedTuple):
    x: PyTree
    f: PyTree
    ahead: PyTree  # where f is evaluated next
    sizes: PyTree  # the largest that each entry has been
    secants: Secants | None
    standing: _Standing
    guard: _Guard
    is_leap: Array
    goal: Array
    status: Array  # a float, which shares a kernel with the others
    k: Array


@functools.partial(jax.jit, static_argnums=3)
def iterated(
    f: Callable[[PyTree], PyTree],
    x0: PyTree,
    guess: PyTree,
    memory: int,
    aim: Aim,
    settings: Settings,
) -> tuple[PyTree, FixedPointInfo]:
    """`guess`, if there is one, is the first leap. The program holds f only once."""
    x, dtype = precision.widen(x0), precision.scalar_dtype(precision.widen(x0))
    aim = Aim(aim.stopping, *(precision.cast(jnp.asarray(v), dtype) for v in aim[1:]))
    zero, one, zeros = jnp.zeros((), dtype), jnp.ones((), dtype), trees.zeros_like(x)
    scalars = (
        _Standing(np.inf * one, zero, zero, one, one),
        _new_guard(one, 0),
        jnp.array(False),
        zero,
    )
    first = _LoopState(
        x, x, x, zeros, no_secants(x, memory), *scalars, RUNNING * one, jnp.int32(-1)
    )
    first = loops.batched_with(f, first)
    guess = None if guess is None else precision.cast_like(guess, x)

    def step(carry: tuple[_LoopState, Any]) -> tuple[_LoopState, Any]:
        old, history = carry
        new = _advanced(old, f(old.ahead), x, guess, aim)
        if (observer := settings.observer) is not None:
            is_shown, maxiter = (old.status == RUNNING) & (new.k > 0), aim.stopping.maxiter
            observer.step(
                is_shown, new.k, maxiter, new.goal, new.x, residual_norm=new.standing.norm
            )
        return new, recorded(history, new.k, new.standing.norm)

    start = first, histories.empty(settings.recording, x, False)
    end, history = loops.while_loop(lambda carry: carry[0].status == RUNNING, step, start)
    info = FixedPointInfo(
        precision.cast(end.status, code(RUNNING).dtype),
        end.k,
        end.standing.norm,
        history,
        error_estimate=end.standing.error,
        linear_iterations=0 * end.k,
        function_evaluations=end.k + 1,
    )
    return precision.cast_like(end.x, x0), info


@jax.jit
@reductions.tuned()
def _advanced(old: _LoopState, image: PyTree, x0: PyTree, guess: PyTree, aim: Aim) -> _LoopState:
    """All of a step but f. The solve and its derivatives share one trace of it."""
    x, k, is_first = old.ahead, old.k + 1, old.k < 0
    g, dx, df = map(trees.subtract, (image, x, image), (x, old.x, old.f))
    own = jax.tree.map(lax.max, *trees.magnitudes((x, image)))
    sizes = jax.tree.map(lax.max, old.sizes, own)
    peak, worst = trees.max_abs_of_each(own, jax.tree.map(division.quotient, g, sizes))
    unit = powers.unit_near(peak, x)
    scaled, g, dx, df = trees.scale(powers.reciprocal(unit), (x, g, dx, df))
    dg = trees.subtract(df, dx)
    pairs = (g, g), (dg, dg), (dx, dx), (scaled, scaled), (dg, g), (dx, trees.subtract(g, dg))
    *squares, dg_g, forwards = trees.dots(*pairs)
    norm, change, step, size = unit * lax.sqrt(jnp.stack(squares))
    rounding = _ROUNDING * aim.eps * size
    is_finite = lax.is_finite(norm) & lax.is_finite(size)
    is_taken = is_finite & (~old.is_leap | (norm <= old.guard.bar) & ((forwards > 0) | (k == 1)))
    is_telling = (change > rounding) & lax.is_finite(change) & ~is_first
    guard = old.guard.after(norm, worst, old.is_leap, is_taken)

    before = old.standing
    shown = division.fraction(step, lax.max(change, rounding))
    amplification = lax.max(jnp.where(is_telling, _FADING, 1) * before.amplification, shown)
    # A residual that stays as it is, step after step, has at least that far to go.
    is_steady = is_taken & ~is_telling & ~is_first & (2 * change < norm)
    further = lax.select(old.is_leap, 2 * before.amplification, before.amplification + 1)
    amplification = lax.max(amplification, jnp.where(is_steady, further, 1))
    start = lax.select(is_first, size, before.start)
    standing = _Standing(norm, before.length + step, start, amplification, before.error)
    goal = lax.select(is_first, lax.max(aim.stopping.rtol * norm, aim.stopping.atol), old.goal)
    error, is_met, has_stalled = _verdict(
        aim, standing, before.norm, size, worst, goal, guard.idle, k
    )
    standing = trees.where(is_taken | is_first, standing._replace(error=error), before)
    x, image = trees.where(is_taken, (x, image), (old.x, old.f))

    ahead, is_leap, secants = image, jnp.array(False), old.secants
    if secants is not None:
        dg_dg = jnp.where(is_telling, squares[1], 0)
        secants, back = secants.extrapolated(g, dg, df, dg_g, dg_dg)
        is_leap = is_taken & ~is_first & (guard.pause <= 0) & ((norm > rounding) | is_steady)
        # Only a longer step can give a secant that is more than rounding.
        back = trees.add_scaled(back, jnp.where(is_steady, -amplification, 0), g)
        ahead = trees.where(is_leap, trees.add_scaled(ahead, -unit, back), ahead)
    if guess is not None:
        guesses = is_first & (trees.max_abs(guess) > 0)
        ahead, is_leap = trees.where(guesses, guess, ahead), is_leap | guesses
    is_broken, restarts = ~is_finite & ~old.is_leap, jnp.array(False)
    if secants is not None or guess is not None:
        restarts = (is_broken | (guard.idle > _LOST)) & ~is_first & (guard.pause < np.inf)
        again = x0, jnp.array(False), _new_guard(norm, np.inf)
        ahead, is_leap, guard = trees.where(restarts, again, (ahead, is_leap, guard))
        x = trees.where(restarts & (k < aim.stopping.maxiter), x0, x)
        standing = standing._replace(length=jnp.where(restarts, 0, standing.length))
    status = first_that_holds(
        (is_broken & ~restarts, Status.NON_FINITE),
        (is_taken & is_met & ~(is_steady & (aim.wanted > 0)), Status.CONVERGED),
        (is_taken & has_stalled & ~is_steady, Status.STAGNATED),
        (k >= aim.stopping.maxiter, Status.MAX_ITERATIONS),
    )
    status = precision.cast(status, norm.dtype)
    return _LoopState(x, image, ahead, sizes, secants, standing, guard, is_leap, goal, status, k)


def _verdict(
    aim: Aim,
    at: _Standing,
    last_norm: Array,
    size: Array,
    worst: Array,
    goal: Array,
    idle: Array,
    k: Array,
) -> tuple[Array, Array, Array]:
    """Return the relative error, whether the aim is met, and whether the fall has ended."""
    rounding = aim.eps * size
    distance = at.amplification * lax.max(at.norm, rounding / 2)
    extent = lax.min(lax.max(size, aim.eps * at.start), at.length)
    is_low = (at.norm <= 8 * _ROUNDING * rounding) | (distance <= _NOISY * extent)
    is_idle = (idle > 4 + precision.cast(k, idle.dtype) / 8) & (at.norm >= last_norm)
    has_stalled = (at.norm == 0) | is_low & is_idle
    size = lax.max(size, NEAR_ZERO * at.start)
    is_accurate = at.amplification * lax.max(at.norm, last_norm / _SUDDEN) <= aim.wanted * extent
    is_accurate |= lax.max(at.norm, last_norm / 2) <= rounding
    is_accurate &= distance <= ALLOWED * size
    is_met = lax.select(aim.wanted > 0, is_accurate, at.norm <= goal) & (
        worst <= aim.for_each_entry
    )
    is_met |= has_stalled & (aim.wanted > 0) & (distance <= ALLOWED * size)
    return at_most(division.fraction(distance, size), 1), is_met, has_stalled
