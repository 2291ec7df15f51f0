"""The error that comes from rounding the entries of A, which no residual of the rounded A shows.

A relative change δ in the diagonal D changes x by about δ xᴴD x / xᴴA x. For a smooth x on a fine
or anisotropic mesh that quotient is in the millions. The functions that take vectors return the
pairs whose inner products are needed, so that the caller can sum them along with its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, loops, precision, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._operators import entries
from jaxcg._operators.adjoint import SquareAdjoint
from jaxcg._operators.convert import apply

_TYPICAL = 0.3  # of ε: the relative change that rounding makes in a row's sum
_SPARE_BITS = 8  # an entry that ends in this many zeros, as an integer does, was not rounded
_LEAST_COHERENCE = 1 / 4  # unlike entries may still be multiples of one rounded element matrix
_MOST_HIDDEN = 5  # the factor by which the quotient of a rough vector may fall short
Pairs = list[tuple[PyTree, PyTree]]


class Rounding(NamedTuple):
    size: Array  # the δ above
    margin: Array  # for smooth modes that a quotient misses, which only equal roundings all push


def quotient_pairs(
    method: Recurrence, diagonal: PyTree, weights: PyTree, d: PyTree, image: PyTree
) -> Pairs:
    """For the quotient along d, where `image` is A d. It is the same in any units."""
    if diagonal is None:
        return []
    weighted = trees.weighted(weights, image)
    if method.is_hermitian:
        scaled = trees.weighted(trees.magnitudes(diagonal), d)
    else:
        d = scaled = trees.weighted(weights, trees.weighted(diagonal, d))
        image = weighted
    pairs = [(d, scaled), (d, image), (image, weighted)]
    return pairs if method.needs_definite else [*pairs, trees.magnitudes((d, image))]


def quotient(sums: list[Array], share: float, margin: Array) -> Array:
    """An estimate of the condition number that d meets.

    The rough parts of d hold most of its energy, and hide the smooth ones, which move the most. So
    the quotient is raised by the secant of the angle between d and A d.
    """
    size, energy, image_size = sums[0], lax.abs(sums[1]), sums[2]
    if len(sums) > 3:
        # The terms of this energy can cancel, so take no less than random signs would leave.
        energy = lax.max(energy, share * sums[3])
    along = division.fraction(size, energy)
    return along * lax.min(lax.sqrt(along * division.fraction(image_size, energy)), margin)


def _last_bits(entries: Array) -> Array:
    """A hash of each magnitude: the same for equal ones, and zero for those that are exact."""
    sizes = lax.abs(precision.widen(entries))
    limits = jnp.finfo(sizes.dtype)
    return sizes - lax.reduce_precision(sizes, limits.nexp, limits.nmant - _SPARE_BITS)


def rounding_pairs(A: Any, diagonal: Array | None) -> Pairs:
    if diagonal is None:
        return []
    signs = lax.sign(_last_bits(diagonal))
    matrix = A.operator if isinstance(A, SquareAdjoint) else A
    if entries.are_known(matrix):
        # Scaling a matrix to a unit diagonal moves the rounding into the other entries.
        def of_rows() -> Array:
            return lax.sign(apply(entries.mapped(_last_bits, matrix), lax.full_like(own, 1)))

        own = signs
        is_mostly_exact = trees.dot(own, own) < trees.size(own) / 2
        signs = loops.cond(is_mostly_exact, of_rows, lambda: own)
    return [(signs, lax.abs(signs)), (signs, signs)]


def relative_rounding(sums: list[Array], share: float) -> Rounding:
    """Equal entries are rounded alike, while the errors of unlike ones average out."""
    net, count = sums
    coherent = lax.max(lax.abs(net), _LEAST_COHERENCE * count)
    margin = 1 + (_MOST_HIDDEN - 1) * division.fraction(lax.abs(net), count)
    return Rounding(coherent * (_TYPICAL * precision.epsilon(net) * share**2), margin)
