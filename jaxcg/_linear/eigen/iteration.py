"""The loop of LOBPCG (Knyazev, 2001): X ← the lowest Ritz vectors of [X, P, M (A X − B X Λ)].

The Gram matrices of X and P follow from the last step's. To start, and to check a result, X takes
the place of W in a basis that is otherwise empty, which computes everything afresh. Vectors are
rows here, so that each lies together in memory.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, draws, loops, precision, rows, trees
from jaxcg._core.division import fraction
from jaxcg._core.flat import adjoint_times, matmul
from jaxcg._core.matrix import Matrix
from jaxcg._core.status import RUNNING, Status, code, first_that_holds
from jaxcg._linear.eigen.pencil import Pencil, Span
from jaxcg._linear.eigen.ritz import rayleigh_ritz
from jaxcg._linear.eigen.verdict import Verdict, judged
from jaxcg._linear.engine.options import Settings
from jaxcg._operators import flattened
from jaxcg._operators.convert import apply_to_rows
from jaxcg._sparse.operator import SparseOperator

_ROUNDING = 32  # times ε ‖A‖ ‖v‖: a residual that may be nothing else
_PROGRESS = 0.7  # of the least shortfall so far
_PATIENCE = 4  # steps without that, and a quarter of all so far, once the residuals are that small
_LONG_PATIENCE = 50  # and half of all so far: then the Gram matrices may have drifted
_LOST = 100  # roundings: a direction that the constraints shrink further has none of its own
_GAUGED_EVERY = 4  # steps: then the last guard's turn at M measures the softness instead
_SHORT_ROWS = 12  # entries, with which a product is quicker than combining the earlier ones


class Measures(NamedTuple):
    values: Array
    norms: Array  # of the wanted pairs' residuals
    verdict: Verdict
    softness: Array  # (B v)ᴴ M (B v) for the last v, which gives the scale of M
    shortfall: Array  # the worst pair's measure, which is to reach the tolerance


class State(NamedTuple):
    basis: Array  # [X, P]
    images: list[Array | None]  # its products with A and B, unless those are cheap
    grams: list[Array]
    W: Array
    is_check: Array  # whether W holds X
    measures: Measures
    least: Array  # shortfall
    idle: Array
    checked: Array  # the shortfall at the last check
    status: Array
    k: Array
    history: Array | None


class _Problem(NamedTuple):
    pencil: Pencil
    constraints: Span | None
    M: Matrix | None
    wanted: int
    settings: Settings

    def product(self, which: int, v: Array) -> Array:
        operator, factor = (self.pencil.A, self.pencil.B)[which], self.pencil.factors[which]
        return v if operator is None else trees.scale(factor, apply_to_rows(operator, v))


def _is_cheap(A: Matrix | None) -> bool:
    return A is None or isinstance(A, SparseOperator) and A.nnz <= _SHORT_ROWS * A.shape[0]


def iterated(pencil: Pencil, M: Matrix | None, X: Array, count: int, settings: Settings) -> State:
    real, size, none = precision.scalar_dtype(X), len(X), jnp.zeros((), np.int32)
    empty, gram = lax.full_like(jnp.concatenate([X, X]), 0), jnp.zeros((2 * size,) * 2, X.dtype)
    each, no, inf = jnp.ones(count, real), jnp.array(False), jnp.asarray(np.inf, real)
    verdict = Verdict(each, each, each, each, jnp.zeros(count, bool), no)
    first = State(
        empty,
        [None if _is_cheap(v) else empty for v in (pencil.A, pencil.B)],
        [gram, gram],
        X,
        ~no,
        Measures(jnp.zeros(size, real), each, verdict, inf, inf),
        least=inf,
        idle=none,
        checked=inf,
        status=code(RUNNING),
        k=none,
        history=settings.recording and jnp.zeros(settings.recording.steps + 1, real),
    )
    step = functools.partial(_step, _Problem(pencil, pencil.constraints(), M, count, settings))
    return loops.unstacked_while_loop(lambda state: state.status == RUNNING, step, first)


def _rows_times(v: Array, factors: Array) -> Array:
    return v * precision.cast(factors, v.dtype)[:, None]


def _directions(problem: _Problem, old: State) -> Array:
    """W, without its parts along X, P and Y. Large ones would amplify the Gram matrices' errors."""
    W, constraints = (
        _rows_times(old.W, division.inverse(abs(old.W).max(axis=1))),
        problem.constraints,
    )
    pair = (old.basis, problem.product(1, W)) if old.images[1] is None else (old.images[1], W)
    W -= matmul(jnp.where(old.is_check, 0, rows.inner(*pair)).T, old.basis)
    if constraints is None:
        return W
    W = constraints.removed_from(W.T).T
    is_left = abs(W).max(axis=1) > _LOST * precision.epsilon(W)
    return constraints.removed_from(_rows_times(W, is_left).T).T


def _bordered(old: Array, new: Array, is_check: Array) -> Array:
    """The Gram matrix of [X, P, W], from that of [X, P] and the columns for W."""
    old, border = (jnp.where(is_check, 0, v) for v in (old, new[: len(old)]))
    return jnp.block([[old, border], [border.conj().T, new[len(old) :]]])


def _step(problem: _Problem, old: State) -> State:
    (rtol, _, maxiter), size = problem.settings.stopping, len(old.W)
    W = _directions(problem, old)
    S, of_W = jnp.concatenate([old.basis, W]), [problem.product(which, W) for which in (0, 1)]
    grams = [
        _bordered(v, rows.inner(S, new), old.is_check)
        for v, new in zip(old.grams, of_W, strict=True)
    ]
    ritz = rayleigh_ritz(grams[0], grams[1], size)
    C, is_finite = ritz.coefficients, trees.all_finite(grams)
    basis, grams = matmul(C.T, S), [adjoint_times(C, matmul(v, C)) for v in grams]
    images = [
        None if kept is None else matmul(C.T, jnp.concatenate([kept, new]))
        for kept, new in zip(old.images, of_W, strict=True)
    ]
    X = basis[:size]
    AX, BX = (problem.product(i, X) if v is None else v[:size] for i, v in enumerate(images))
    measures, W, is_rounded = _measured(problem, old, ritz.values, X, AX, BX)

    k = old.k + precision.cast(~old.is_check, np.int32)
    shortfall = jnp.where(ritz.is_live.all(), measures.shortfall, np.inf)
    has_gained = old.is_check | (shortfall < _PROGRESS * old.least)
    idle = jnp.where(has_gained, 0, old.idle + 1)
    is_met = (shortfall <= rtol) & measures.verdict.has_next
    status = first_that_holds(
        (~is_finite, Status.NON_FINITE),
        (~ritz.is_definite & (problem.pencil.B is not None), Status.NOT_POSITIVE_DEFINITE),
        (old.is_check & is_met, Status.CONVERGED),
        (old.is_check & is_rounded & (shortfall >= old.checked / 2), Status.STAGNATED),
        (old.is_check & (k >= maxiter), Status.MAX_ITERATIONS),
    )
    patience = jnp.where(is_rounded, _PATIENCE + k // 4, _LONG_PATIENCE + k // 2)
    is_check = is_met | (k >= maxiter) | (idle > patience)
    fresh = flattened.without_padding(problem.pencil.A, draws.noise_like(W[:1], k + 1)[0])
    is_filled = jnp.arange(size) == jnp.where(ritz.is_live.all(), -1, ritz.is_live.sum())
    W = jnp.where(is_filled[:, None], fresh[None], jnp.where(is_check, X, W))
    if (observer := problem.settings.observer) is not None:
        is_shown = ~old.is_check & (old.status == RUNNING)
        observer.step(is_shown, k, maxiter, rtol, None, residual_norm=shortfall)
    history = None if old.history is None else rows.write(old.history, k, shortfall)
    least = jnp.where(has_gained, shortfall, old.least)
    checked = jnp.where(old.is_check & (k > 0), shortfall, old.checked)
    return State(
        basis, images, grams, W, is_check, measures, least, idle, checked, status, k, history
    )


def _measured(
    problem: _Problem, old: State, values: Array, X: Array, AX: Array, BX: Array
) -> tuple[Measures, Array, Array]:
    """Return the measures, the preconditioned residuals, and whether only rounding may be left."""
    count, settings, eps = problem.wanted, problem.settings, precision.epsilon(X)
    R = AX - _rows_times(BX, values)
    if problem.constraints is not None:
        R = problem.constraints.removed_from_residual(R.T).T

    def dots(u: Array, v: Array) -> Array:
        return abs(jax.vmap(trees.dot)(u, v))

    norms, lengths = jnp.sqrt(dots(R, R)), jnp.ones_like(values)
    spans = lengths
    if problem.pencil.B is not None:
        lengths, spans = jnp.sqrt(dots(BX, BX)), jnp.sqrt(dots(X, X))
    plain = residuals = fraction(norms, lengths)
    W, softness = R, lengths[-1] ** 2
    if problem.M is not None:
        gauges = old.is_check | (old.k % _GAUGED_EVERY == _GAUGED_EVERY - 1)
        is_gauge = gauges & (jnp.arange(len(R)) == len(R) - 1)
        given = jnp.where(is_gauge[:, None], BX, R)
        W = flattened.without_padding(problem.pencil.A, apply_to_rows(problem.M, given).T).T
        energies = dots(given, W)
        softness = jnp.where(gauges, energies[-1], old.measures.softness)
        weighted = jnp.where(
            (energies > 0) & ~is_gauge, jnp.sqrt(fraction(energies, softness)), plain
        )
        residuals = jnp.minimum(plain, weighted)
    whole = fraction(spans, lengths) + abs(values).max()  # the size of A along each vector
    is_rounded = (plain <= _ROUNDING * eps * whole)[:count].all()
    # Values that are all zero have only that to be judged by, unless some rows hide the others.
    are_zero = is_rounded & (4 * abs(values[: count + 1]).max() <= plain[: count + 1].max())
    least_size = jnp.where(are_zero & problem.pencil.is_even, whole[0], 0)
    verdict = judged(values, residuals, count, settings.stopping.rtol, least_size)
    relative = fraction(plain[:count], verdict.sizes)
    shortfall = jnp.where(settings.has_tolerance, relative, verdict.aims).max()
    return Measures(values, norms[:count], verdict, softness, shortfall), W, is_rounded
