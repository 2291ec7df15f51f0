"""The error that comes from rounding the entries of A, which no residual of the rounded A shows.

A relative change δ in the diagonal D changes x by about δ xᴴD x / xᴴA x. For a smooth x on a fine
or anisotropic mesh that quotient is in the millions. The functions that take vectors return the
pairs whose inner products are needed, so that the caller can sum them along with its own.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import trees
from jaxcg._core.trees import PyTree
from jaxcg._linear.engine.recurrence import Recurrence

_TYPICAL = 0.3  # of ε: the relative change that rounding makes in a row's sum
_SPARE_BITS = 8  # an entry that ends in this many zeros, as an integer does, was not rounded
_LEAST_COHERENCE = 1 / 4  # unlike entries may still be multiples of one rounded element matrix
Pairs = list[tuple[PyTree, PyTree]]


def quotient_pairs(
    method: Recurrence, diagonal: PyTree, weights: PyTree, d: PyTree, image: PyTree
) -> Pairs:
    """For the quotient along d, where `image` is A d. It is the same in any units."""
    if diagonal is None:
        return []
    if method.is_hermitian:
        scaled = trees.weighted(trees.magnitudes(diagonal), d)
    else:
        d = scaled = trees.weighted(weights, trees.weighted(diagonal, d))
        image = trees.weighted(weights, image)
    pairs = [(d, scaled), (d, image)]
    return pairs if method.needs_definite else [*pairs, trees.magnitudes((d, image))]


def quotient(sums: list[Array], share: float) -> Array:
    """A lower estimate of the condition number."""
    size, energy = sums[0], lax.abs(sums[1])
    if len(sums) > 2:
        # The terms of this energy can cancel, so take no less than random signs would leave.
        energy = lax.max(energy, share * sums[2])
    return trees.fraction(size, energy)


def rounding_pairs(diagonal: Array | None) -> Pairs:
    if diagonal is None:
        return []
    entries = jnp.real(diagonal)
    limits = jnp.finfo(entries.dtype)
    # This sign is a hash of the entry: the same for equal ones, and zero for exact ones.
    signs = lax.sign(
        entries - lax.reduce_precision(entries, limits.nexp, limits.nmant - _SPARE_BITS)
    )
    return [(signs, lax.abs(signs)), (signs, signs)]


def relative_rounding(sums: list[Array], share: float) -> Array:
    """The δ above. Equal entries are rounded alike, while the errors of unlike ones average out."""
    net, count = sums
    coherent = lax.max(lax.abs(net), _LEAST_COHERENCE * count)
    return coherent * (_TYPICAL * trees.epsilon(net) * share**2)
