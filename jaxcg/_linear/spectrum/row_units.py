"""The units of a definite operator's rows, so that a root is right in each entry's own.

A row's norm is the root mean square of its products with Gaussian vectors. Dividing both sides by
the roots of those norms, a few times over, makes them even (Ruiz, 2001).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, draws, loops, powers, precision, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._operators.convert import apply

PROBES = 8
_ALIKE = 10  # the factor by which so few probes may scatter
_UNEVEN, _EVEN, _MOST_ROUNDS = 100, 16, 5  # ratios of norms at which scaling starts, and ends


class RowNorms(NamedTuple):
    each: PyTree
    least: Array  # that is not zero
    mean: Array
    trace: Array

    def own_length(self, length: Array, b_norm: Any = 0) -> Array:
        """Return what the `length` of a root times b would be, were all rows like the least."""
        share = jnp.minimum(division.fraction(_ALIKE * self.least, self.mean), 1) ** 0.5
        return jnp.clip(jnp.sqrt(_ALIKE * self.least) * b_norm, share * length, length)


def probes_like(like: PyTree) -> PyTree:
    return jax.tree.map(
        lambda *v: jnp.stack(v), *(draws.hashed_normal(like, seed) for seed in range(PROBES))
    )


def row_norms(A: Any, probes: PyTree) -> RowNorms:
    images = jax.vmap(lambda v: apply(A, v))(probes)

    def of_leaf(leaf: Array) -> Array:  # a mean of magnitudes stays in range, as squares do not
        return abs(leaf).mean(axis=0) * (np.pi / 2) ** 0.5

    each = jax.tree.map(of_leaf, images)
    least = division.inverse(trees.max_abs(jax.tree.map(division.inverse, each)))
    counted = jax.tree.map(jnp.sign, each)
    total, count = trees.dots((each, counted), (counted, counted))
    return RowNorms(each, least, division.ratio(total, count), trees.dot(probes, images) / PROBES)


def balancing(scaled_by: Callable[[Array], Any], probes: Array) -> tuple[Array, RowNorms]:
    """Return the scales, and the norms of the operator that is `scaled_by` them on both sides.

    They are powers of two, which a derivative may hold fixed; and ones, if the rows are even.
    """

    def is_due(carry: tuple[Array, RowNorms, Array]) -> Array:
        _, norms, k = carry
        is_uneven = trees.max_abs(norms.each) > jnp.where(k == 1, _UNEVEN, _EVEN) * norms.least
        return (k == 0) | is_uneven & (k <= _MOST_ROUNDS)

    def step(carry: tuple[Array, RowNorms, Array]) -> tuple[Array, RowNorms, Array]:
        scales, norms, k = carry
        roots = jnp.sqrt(jnp.where(norms.each > 0, norms.each, norms.mean))
        scales = jnp.where(k == 0, scales, scales / powers.unit_near(roots, roots))
        return scales, row_norms(scaled_by(scales), probes), k + 1

    ones = jnp.ones_like(probes[0], precision.scalar_dtype(probes))
    one = lax.full_like(trees.max_abs(ones), 1)
    first = ones, RowNorms(ones, one, one, one), jnp.int32(0)
    return loops.unstacked_while_loop(is_due, step, first)[:2]
