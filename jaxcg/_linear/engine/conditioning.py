"""The error that comes from rounding the entries of A, which no residual of the rounded A shows.

To first order, a relative change δ in the diagonal D changes x by δ xᴴD x / xᴴA x along itself. For
a smooth x on a fine or anisotropic mesh that quotient is in the millions. The estimate is

    error = δ κ min(sec θ, 5),    κ = xᴴ|D| x / |xᴴb|,    δ = 0.3 ε |mean of the roundings' signs|,

where θ is the angle between x and b in the metric of D. More steps cannot lessen this error, so it
is found after the last of them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, draws, loops, precision, trees
from jaxcg._core.accuracy import at_most
from jaxcg._core.pytrees import PyTree
from jaxcg._core.trees import Pair
from jaxcg._linear.engine.problem import Problem
from jaxcg._operators import adjoint
from jaxcg._operators.convert import apply

_TYPICAL = 0.3  # of ε: the relative change that rounding makes in a row's sum
_SPARE_BITS = 8  # an entry that ends in this many zeros, as an integer does, was not rounded
_MOST_HIDDEN = 5  # the factor by which the quotient of a rough vector may fall short


class _Sums(NamedTuple):
    """With W the inverse of each row's size. Without symmetry, x and b stand for W D x and W b."""

    size: Any  # xᴴ|D| x
    energy: Any  # xᴴb
    image_size: Any  # bᴴW b
    magnitudes: Any  # |x|ᴴ|b|, for an A that need not be definite
    net_sign: Any  # of the rows' roundings


def entries_error(problem: Problem, x: PyTree) -> Array:
    """Return the relative error of x, or zero if the entries of A are not known."""
    if problem.system.diagonal is None:
        return lax.full_like(problem.b_norm, 0)
    sums, share = trees.with_dots(_pairs(problem, x)), draws.random_share(x)
    energy = lax.abs(sums.energy)
    if sums.magnitudes is not None:
        # The terms of this energy can cancel, so take no less than random signs would leave.
        energy = lax.max(energy, share * sums.magnitudes)
    quotient = division.fraction(sums.size, energy)
    # The rough parts of x hold most of its energy, and hide the smooth ones, which move the most.
    secant = lax.sqrt(quotient * division.fraction(sums.image_size, energy))
    # Equal entries are rounded alike, while the errors of unlike ones average out.
    change = _TYPICAL * problem.demand.eps * share**2 * lax.abs(sums.net_sign)
    return change * quotient * at_most(secant, _MOST_HIDDEN)


def _pairs(problem: Problem, x: PyTree) -> _Sums:
    method, diagonal, rows = problem.method, problem.system.diagonal, problem.rows
    assert rows is not None
    x, b = trees.scale(problem.per_unit, (precision.widen(x), problem.b.vector))
    if method.is_hermitian:
        scaled, weighted = (
            trees.weighted(trees.magnitudes(diagonal), x),
            trees.weighted(rows.vector, b),
        )
    else:
        weights = rows.or_ones(problem.unit)
        x = scaled = trees.weighted(weights, trees.weighted(diagonal, x))
        b = weighted = trees.weighted(weights, b)
    magnitudes = None if method.needs_definite else Pair(*trees.magnitudes((x, b)))
    signs = _rounding_signs(problem.system.A, diagonal)
    return _Sums(
        Pair(x, scaled), Pair(x, b), Pair(b, weighted), magnitudes, Pair(signs, abs(signs))
    )


def _rounding_signs(A: Any, diagonal: Array) -> Array:
    """Return a sign for each row that is the same for equal rows, and zero for exact ones."""
    signs = lax.sign(_last_bits(diagonal))
    if adjoint.with_entries(lambda entries: entries, A) is None:
        return signs

    def of_all_entries() -> Array:
        return lax.sign(apply(adjoint.with_entries(_last_bits, A), lax.full_like(signs, 1)))

    # Scaling a matrix to a unit diagonal moves the rounding into the other entries.
    is_mostly_exact = trees.dot(signs, signs) < trees.size(signs) / 2
    return loops.cond(is_mostly_exact, of_all_entries, lambda: signs)


def _last_bits(entries: Array) -> Array:
    sizes = lax.abs(precision.widen(entries))
    limits = jnp.finfo(sizes.dtype)
    return sizes - lax.reduce_precision(sizes, limits.nexp, limits.nmant - _SPARE_BITS)
